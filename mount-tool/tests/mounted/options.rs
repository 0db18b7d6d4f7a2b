//! Mount options, given to `mendfs mount` and through mount(8).

use std::fs::{self, File};
use std::process::Command;

use rustix::io::Errno;

use crate::harness::*;

/// Runs a script in a mount namespace of its own, where `mount` and `umount` find the helpers.
fn with_helpers(pool: &Pool, script: &str) -> Outcome {
    needs_fuse();
    let install = format!(
        "mkdir -p up work; mount -t overlay overlay -o lowerdir=/sbin/,upperdir=up,workdir=work /sbin/
         for name in mount mount.fuse mount.fuseblk umount.fuse umount.fuseblk; do ln -sf {BINARY} /sbin/$name.mendfs; done
         trap '{BINARY} unmount mnt >/dev/null 2>&1 || :' EXIT"
    );
    run(Command::new("unshare")
        .args(["--mount", "sh", "-ec", &format!("{install}\n{script}")])
        .current_dir(pool.path("")))
}

fn new_pool() -> Pool {
    let pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    pool
}

#[test]
fn every_generic_option_is_taken_or_refused_by_name() {
    let taken = "async,atime,noatime,auto,noauto,defaults,dev,nodev,diratime,nodiratime,dirsync,noexec,exec,group,iversion,\
                 noiversion,nomand,_netdev,nofail,relatime,norelatime,strictatime,nostrictatime,lazytime,nolazytime,suid,\
                 nosuid,silent,loud,owner,ro,rw,sync,user,nouser,users,nosymfollow,symfollow";
    let mut pool = Pool::mounted_with(&Spec::usual(), taken);
    pool.write("file", 10);
    for refused in ["mand", "context=label", "remount"] {
        let outcome = pool.run(&["mount", "pool.toml", "mnt", "-o", refused]);
        assert!(outcome.code == 2 && outcome.stderr.contains(refused), "{outcome:?}");
    }
}

#[test]
fn nosymfollow_stops_symlinks() {
    needs_root();
    let pool = Pool::mounted_with(&Spec::usual(), "nosymfollow");
    pool.shell("touch mnt/file; ln -s file mnt/link").succeeds();
    assert_eq!(errno(File::open(pool.file("link"))), Errno::LOOP);
}

#[test]
fn suid_and_dev_take_effect_through_mount_only_when_asked_for() {
    needs_root();
    let pool = new_pool();
    let probe = "rm -f mnt/*; cp /usr/bin/id mnt; chmod 4755 mnt/id; mknod mnt/null c 1 3
                 setpriv --reuid 65534 mnt/id -u; cat mnt/null 2>/dev/null && echo device; umount mnt";
    let fstab = "echo $PWD/pool.toml $PWD/mnt mendfs allow_other,dev > fstab; mount --bind fstab /etc/fstab";
    for (mount, expected) in [
        ("mount -t mendfs -o allow_other,suid,dev pool.toml mnt", "0\ndevice\n"),
        ("mount -t mendfs -o allow_other pool.toml mnt", "65534\n"),
        ("mount -t mendfs -oallow_other,dev,suid,nodev pool.toml mnt", "0\n"),
        (&format!("{fstab}; mount $PWD/mnt"), "65534\ndevice\n"),
    ] {
        assert_eq!(with_helpers(&pool, &format!("{mount}; {probe}")).succeeds(), expected, "{mount}");
    }
}

#[test]
fn writeback_takes_effect_from_fstab_and_outlasts_a_remount() {
    needs_root();
    let script = format!(
        "echo $PWD/pool.toml $PWD/mnt mendfs writeback > fstab; mount --bind fstab /etc/fstab; mount $PWD/mnt
         mount -o remount,noexec $PWD/mnt; {BINARY} quota set mnt --bytes 1; printf 12345 | dd of=mnt/file conv=fsync"
    );
    let outcome = with_helpers(&new_pool(), &script);
    assert!(outcome.stderr.contains("fsync failed"), "{outcome:?}");
}

#[test]
fn a_remount_changes_the_options_and_commits() {
    needs_root();
    let pool = new_pool();
    let script = "mount -t mendfs pool.toml mnt; echo one > mnt/file
                  mount -o remount,ro mnt; touch mnt/file 2>&1 | grep -q Read-only
                  mount -o remount,rw,noexec mnt; echo two >> mnt/file; findmnt -no VFS-OPTIONS mnt; umount mnt
                  mount -t mendfs -o ro pool.toml mnt; cat mnt/file; mount -o remount,rw mnt";
    let outcome = with_helpers(&pool, script);
    assert_eq!(outcome.stdout, "rw,nosuid,nodev,noexec,relatime\none\ntwo\n", "{outcome:?}");
    assert!(outcome.code == 32 && outcome.stderr.contains("unmount it to write"), "{outcome:?}");
}

#[test]
fn a_mount_with_too_few_nodes_refuses_writers_without_telling_the_kernel() {
    let mut pool = Pool::mounted(&Spec::new(4, MSR));
    pool.write("file", 100);
    pool.unmount();
    pool.move_away(&[1, 2]);
    pool.mount();
    assert!(fs::read_to_string(pool.path("log")).unwrap().contains("mounting read-only"));
    assert!(!rustix::fs::statvfs(pool.file("")).unwrap().f_flag.contains(rustix::fs::StatVfsMountFlags::RDONLY));
    assert_eq!(errno(File::options().write(true).open(pool.file("file"))), Errno::ROFS);
    assert_eq!(errno(File::create(pool.file("new"))), Errno::ROFS);
    pool.verify();
}
