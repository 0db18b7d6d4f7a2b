//! Files made with no name, whiteouts, and overlayfs, which needs both of its upper layer.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};

use rustix::fs::{AtFlags, CWD, Mode, OFlags, RenameFlags};

use crate::harness::*;

#[test]
fn a_temporary_file_outlives_a_crash_only_if_it_was_linked() {
    let mut pool = Pool::mounted(&Spec::usual());
    let make = |data: &[u8]| {
        let flags = OFlags::TMPFILE | OFlags::WRONLY | OFlags::CLOEXEC;
        let mut file = File::from(rustix::fs::open(pool.file(""), flags, Mode::RUSR).unwrap());
        file.write_all(data).unwrap();
        assert_eq!(file.metadata().unwrap().nlink(), 0);
        file
    };
    let (linked, _nameless) = (make(b"kept"), make(&noise("nameless", 5 * MIB)));
    let own_path = format!("/proc/self/fd/{}", linked.as_raw_fd());
    rustix::fs::linkat(CWD, own_path, CWD, pool.file("named"), AtFlags::SYMLINK_FOLLOW).unwrap();
    pool.sync();
    assert!(pool.status()["data_bytes"].as_u64() > Some(5 * MIB as u64));

    pool.crash_and_mount(&[]);
    pool.sync();
    assert_eq!(pool.shell("ls -A mnt; cat mnt/named").succeeds(), "named\nkept");
    assert_eq!(pool.status()["data_bytes"], 4);
}

#[test]
fn a_rename_can_leave_a_whiteout() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("old", 10);
    rustix::fs::renameat_with(CWD, pool.file("old"), CWD, pool.file("new"), RenameFlags::WHITEOUT).unwrap();
    pool.remount();
    let left = fs::metadata(pool.file("old")).unwrap();
    assert!(left.file_type().is_char_device() && left.rdev() == 0);
    assert_eq!(fs::metadata(pool.file("new")).unwrap().len(), 10);
}

#[test]
fn an_overlay_keeps_its_changes_on_the_mount() {
    needs_root();
    let mut pool = Pool::mounted(&Spec::usual());
    pool.shell("mkdir -p lower/dir merged mnt/upper mnt/work; for f in a b c dir/d; do echo $f > lower/$f; done")
        .succeeds();
    let in_overlay = |pool: &Pool, script: &str| {
        let mount = "mount -t overlay overlay -o lowerdir=lower,upperdir=mnt/upper,workdir=mnt/work merged";
        pool.shell(&format!("unshare --mount sh -ec '{mount}; cd merged; {script}'")).succeeds()
    };
    in_overlay(&pool, "mv a renamed; rm b; echo more >> c; rm -r dir; mkdir dir");
    pool.remount();
    assert_eq!(in_overlay(&pool, "find . -mindepth 1 | sort; cat renamed c"), "./c\n./dir\n./renamed\na\nc\nmore\n");
}
