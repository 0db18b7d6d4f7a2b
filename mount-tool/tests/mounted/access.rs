//! What another local user can and cannot do.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::process::Command;

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use rustix::process::Uid;

use crate::harness::*;

fn shared_pool() -> Pool {
    Pool::mounted_with(&Spec::usual().policy("plain", "code = 'rs'\ntolerate = 1"), "allow_other,suid")
}

fn file_with_mode(pool: &mut Pool, name: &str, mode: u32) {
    pool.write(name, 100);
    fs::set_permissions(pool.file(name), Permissions::from_mode(mode)).unwrap();
}

#[test]
fn the_nodes_the_index_and_the_socket_are_private() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", MIB);
    pool.sync();
    let stored = pool.chunks(1).into_iter().chain((1..=6).flat_map(|node| pool.metadata_files(node)));
    for path in stored.map(|(path, _)| path).chain([pool.path("pool.index"), pool.path("pool.index/control.sock")]) {
        assert_eq!(fs::metadata(&path).unwrap().mode() & 0o077, 0, "{path:?}");
    }
}

#[test]
fn modes_are_enforced_and_a_write_clears_set_id_bits() {
    needs_root();
    let mut pool = shared_pool();
    file_with_mode(&mut pool, "secret", 0o600);
    assert!(pool.shell_as_nobody("cat mnt/secret").stderr.contains("denied"));
    for script in ["echo more >> mnt/tool", ": > mnt/tool"] {
        file_with_mode(&mut pool, "tool", 0o6777);
        pool.shell_as_nobody(script).succeeds();
        assert_eq!(fs::metadata(pool.file("tool")).unwrap().mode() & 0o7777, 0o777, "{script}");
    }
}

#[test]
fn set_group_id_without_execute_goes_only_when_a_stranger_to_the_group_writes() {
    needs_root();
    let mut pool = shared_pool();
    for (group, mode_after) in [(0, 0o666), (NOBODY, 0o2666)] {
        for script in ["echo more >> mnt/file", "truncate -s 5 mnt/file", "fallocate -l 5000 mnt/file"] {
            pool.write("file", 100);
            chown(pool.file("file"), None, Some(group)).unwrap();
            fs::set_permissions(pool.file("file"), Permissions::from_mode(0o2666)).unwrap();
            pool.shell_as_nobody(script).succeeds();
            assert_eq!(fs::metadata(pool.file("file")).unwrap().mode() & 0o7777, mode_after, "{script}");
        }
    }
}

#[test]
fn allow_root_keeps_others_from_all_that_the_kernel_has_cached() {
    needs_root();
    let mut pool = Pool::mounted_with(&Spec::usual(), "allow_root");
    pool.write("dir/file", 100);
    pool.shell("ln -s target mnt/link").succeeds();
    for script in ["wc mnt/dir/file", "stat mnt/dir/file", "ls mnt/dir", "readlink -v mnt/link", "stat mnt"] {
        pool.shell(script).succeeds();
        assert!(pool.shell_as_nobody(script).stderr.contains("denied"), "{script}");
    }
}

#[test]
fn another_user_cannot_command_the_daemon() {
    needs_root();
    let pool = shared_pool();
    run(Command::new("cp").arg(BINARY).arg(pool.path("mendfs"))).succeeds();
    for command in ["traffic pool.toml --reset", "policy set mnt plain", "unmount mnt"] {
        pool.shell_as_nobody(&format!("./mendfs {command}")).fails_with(&["owner"]);
    }
    // Even with the modes opened up by mistake, the daemon looks at who is asking.
    for path in ["pool.index", "pool.index/control.sock"] {
        fs::set_permissions(pool.path(path), Permissions::from_mode(0o777)).unwrap();
    }
    pool.shell_as_nobody("./mendfs policy set mnt plain").fails_with(&["daemon's user"]);
    assert_eq!(pool.json(&["where", "mnt"])["policy"], "default");
}

#[test]
fn only_a_files_owner_sets_its_policy() {
    needs_root();
    let mut pool = shared_pool();
    file_with_mode(&mut pool, "theirs", 0o666);
    file_with_mode(&mut pool, "mine", 0o644);
    chown(pool.file("mine"), Some(NOBODY), None).unwrap();
    let paths = [pool.file("theirs"), pool.file("mine")];
    let as_nobody = move || {
        rustix::thread::set_thread_uid(Uid::from_raw(NOBODY)).unwrap();
        paths.map(|path| rustix::fs::setxattr(path, "user.mendfs.policy", b"plain", XattrFlags::empty()))
    };
    assert_eq!(std::thread::spawn(as_nobody).join().unwrap(), [Err(Errno::PERM), Ok(())]);
}

/// Runs `script` as an ordinary user with a FUSE device open to all, as on a desktop, after `setup` as root.
/// The mounts are the script's own, so the machine's device keeps its mode.
fn on_a_desktop(pool: &Pool, setup: &str, script: &str) -> Outcome {
    needs_root();
    needs_fuse();
    run(Command::new("cp").arg(BINARY).arg(pool.path("mendfs"))).succeeds();
    let device = "mkdir dev; mount -t tmpfs none dev; mknod -m 666 dev/fuse c 10 229; mount --bind dev/fuse /dev/fuse";
    let user = format!("setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups");
    let whole = format!("chown -R {NOBODY} .; {device}; {setup}; exec {user} sh -ec \"$0\"");
    let mut apart = Command::new("unshare");
    run(apart.args(["--mount", "sh", "-ec", &whole, script]).current_dir(pool.path("")))
}

const INIT_AND_MOUNT: &str = "./mendfs init pool.toml >/dev/null 2>&1; ./mendfs mount pool.toml mnt";

#[test]
fn an_ordinary_user_with_no_fusermount3_is_told_to_install_it_and_still_has_the_demo() {
    let hide = "for helper in /bin/fusermount* /sbin/fusermount*; do
        [ ! -f $helper ] || mount --bind /dev/null $helper; done";
    on_a_desktop(&Pool::described(&Spec::usual()), hide, INIT_AND_MOUNT).fails_with(&["fusermount3", "fuse3"]);
    let told = on_a_desktop(&Pool::described(&Spec::usual()), hide, "./mendfs demo here").succeeds();
    assert!(["fusermount3", "mendfs put", "every byte matches"].iter().all(|words| told.contains(words)), "{told}");
}

#[test]
fn an_ordinary_user_mounts_with_fusermount3() {
    needs_program("fusermount3");
    let work = "trap './mendfs unmount mnt' EXIT; echo kept > mnt/file; ./mendfs sync pool.toml; cat mnt/file";
    let outcome = on_a_desktop(&Pool::described(&Spec::usual()), ":", &format!("{INIT_AND_MOUNT}; {work}"));
    let said = "Mounted pool.toml on mnt.\nAll data written so far is in coded stripes.\nkept\nUnmounted mnt.\n";
    assert_eq!(outcome.succeeds(), said);
}
