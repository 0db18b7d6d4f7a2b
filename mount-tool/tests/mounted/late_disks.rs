//! Disks that are not there when the pool is mounted, or that take no writes.

use std::fs;

use rustix::mount::MountFlags;

use crate::harness::*;

const THREE_COPIES: &str = "code = 'rs'\ntolerate = 2";

#[test]
fn a_mount_that_began_without_its_disks_becomes_writable() {
    let mut pool = Pool::mounted(&Spec::new(4, MSR));
    pool.write("old", MIB);
    pool.unmount();
    pool.move_away(&[1, 2]);
    pool.mount();
    let held = fs::File::open(pool.file("old")).unwrap();
    assert_eq!(errno(fs::write(pool.file("new"), "")), rustix::io::Errno::ROFS);
    pool.bring_back(&[1, 2]);
    wait_until("it is writable", || fs::write(pool.file("new"), "").is_ok());
    assert!(held.sync_all().is_ok(), "it is still the same mount");
    drop(held);
    pool.write("new", MIB);
    pool.assert_survives(&[3, 4]);
}

#[test]
fn a_mount_that_began_on_a_stale_node_mounts_anew_when_the_others_appear() {
    let mut pool = Pool::mounted(&Spec::new(3, THREE_COPIES));
    pool.move_away(&[1]);
    pool.write("later", MIB);
    pool.unmount();
    pool.bring_back(&[1]);
    pool.move_away(&[2, 3]);
    pool.mount();
    assert!(!pool.file("later").exists());
    pool.bring_back(&[2, 3]);
    wait_until("the later state is mounted", || pool.file("later").exists());
    pool.write("new", MIB);
    pool.wait_until_healthy();
    pool.assert_survives(&[2, 3]);
}

#[test]
fn a_minority_acknowledges_nothing_until_the_others_are_back() {
    let mut pool = Pool::mounted(&Spec::new(3, THREE_COPIES));
    let put = |name: &str| fs::File::create(pool.file(name)).and_then(|file| file.sync_all());
    pool.move_away(&[2, 3]);
    assert!(put("refused").is_err());
    pool.bring_back(&[2, 3]);
    wait_until("it is writable", || put("taken").is_ok());
    pool.crash();
    pool.move_away(&[1]);
    pool.mount();
    assert!(pool.file("taken").exists());
}

#[test]
fn a_read_only_disk_is_still_read() {
    needs_root();
    let pool = Pool::described(&Spec::new(3, "code = 'rs'\ntolerate = 1"));
    let _disk = pool.attach_disk(1, 64 * MIB);
    let mut pool = pool.started();
    pool.write("file", 6 * MIB);
    pool.unmount();
    rustix::mount::mount_remount(pool.node(1), MountFlags::RDONLY, "").unwrap();
    pool.mount();
    pool.write("more", MIB);
    pool.sync();
    pool.move_away(&[3]);
    assert!(fs::read(pool.file("file")).unwrap() == pool.expected[std::path::Path::new("file")]);
    pool.crash();
}

/// The mount point of an absent XFS disk can have that disk's filesystem id, as that of a bind mount always has.
#[test]
fn a_mount_point_with_the_absent_disks_id_is_not_filled() {
    needs_root();
    let pool = Pool::described(&Spec::usual().self_healing());
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap().replace("nodes/n1", "point/n1");
    fs::write(pool.path("pool.toml"), text).unwrap();
    pool.shell("mkdir disk point").succeeds();
    rustix::mount::mount_bind(pool.path("disk"), pool.path("point")).unwrap();
    let mut pool = pool.started();
    pool.write("file", 5 * MIB);
    pool.unmount();
    rustix::mount::unmount(pool.path("point"), rustix::mount::UnmountFlags::DETACH).unwrap();
    pool.mount();
    pool.run(&["repair", "pool.toml"]);
    pool.verify();
    assert!(snapshot(&pool.path("point")).is_empty());
}
