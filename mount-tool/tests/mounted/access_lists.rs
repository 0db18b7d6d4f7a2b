//! POSIX access control lists, set as the attributes that `setfacl` would set.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown};
use std::path::Path;

use rustix::fs::XattrFlags;
use rustix::io::Errno;
use rustix::process::{Gid, Uid};

use crate::harness::*;

const ACCESS: &str = "system.posix_acl_access";
const DEFAULT: &str = "system.posix_acl_default";

/// The permissions of the owner, of the user nobody, of the group, of the mask and of others.
fn list(permissions: [u8; 5]) -> Vec<u8> {
    let entry = |(tag, allowed): (u8, u8)| {
        [[tag, 0, allowed, 0], if tag == 2 { NOBODY } else { u32::MAX }.to_le_bytes()].concat()
    };
    [2, 0, 0, 0].into_iter().chain([1, 2, 4, 16, 32].into_iter().zip(permissions).flat_map(entry)).collect()
}

fn set(path: &Path, name: &str, permissions: [u8; 5]) {
    rustix::fs::setxattr(path, name, &list(permissions), XattrFlags::empty()).unwrap();
}

fn get(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = [0; 100];
    rustix::fs::getxattr(path, name, &mut value).map(|len| value[..len].to_vec())
}

fn mode(path: &Path) -> u32 {
    fs::metadata(path).unwrap().mode() & 0o7777
}

#[test]
fn a_default_list_is_inherited_in_place_of_the_umask() {
    let mut pool = Pool::mounted(&Spec::usual());
    fs::create_dir(pool.file("dir")).unwrap();
    set(&pool.file("dir"), DEFAULT, [7, 7, 5, 7, 1]);
    pool.shell("cd mnt; umask 077; mkdir dir/below; touch dir/below/file plain; mkfifo dir/fifo").succeeds();
    pool.remount();
    for name in [ACCESS, DEFAULT] {
        assert_eq!(get(&pool.file("dir/below"), name), Ok(list([7, 7, 5, 7, 1])));
    }
    assert_eq!(get(&pool.file("dir/below/file"), ACCESS), Ok(list([6, 7, 5, 6, 0])));
    assert_eq!(
        ["dir/below", "dir/below/file", "dir/fifo", "plain"].map(|name| mode(&pool.file(name))),
        [0o771, 0o660, 0o660, 0o600]
    );
    assert_eq!(get(&pool.file("plain"), ACCESS), Err(Errno::NODATA));
}

#[test]
fn the_mode_and_the_list_follow_each_other() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 10);
    let path = pool.file("file");
    set(&path, ACCESS, [6, 7, 0, 5, 4]);
    assert_eq!(mode(&path), 0o654);
    fs::set_permissions(&path, Permissions::from_mode(0o710)).unwrap();
    assert_eq!(get(&path, ACCESS), Ok(list([7, 7, 0, 1, 0])));

    let long = list([6, 0, 4, 0, 0]);
    let no_more_than_a_mode = [&long[..12], &long[20..28], &long[36..]].concat();
    rustix::fs::setxattr(&path, ACCESS, &no_more_than_a_mode, XattrFlags::empty()).unwrap();
    assert_eq!((mode(&path), get(&path, ACCESS)), (0o640, Err(Errno::NODATA)));
}

#[test]
fn a_list_lets_a_user_in_as_far_as_its_mask_allows() {
    needs_root();
    let mut pool = Pool::mounted_with(&Spec::usual(), "allow_other");
    pool.write("file", 10);
    for (mask, expected) in [(6, [true, true]), (4, [true, false]), (1, [false, false])] {
        set(&pool.file("file"), ACCESS, [6, 6, 0, mask, 0]);
        let may = ["wc mnt/file", "echo >> mnt/file"].map(|script| pool.shell_as_nobody(script).code == 0);
        assert_eq!(may, expected, "mask {mask}");
    }
}

#[test]
fn a_list_from_a_stranger_to_the_group_clears_set_group_id() {
    needs_root();
    let mut pool = Pool::mounted_with(&Spec::usual(), "allow_other");
    pool.write("file", 10);
    for (group, expected) in [(4001, 0o2750), (4002, 0o750)] {
        let path = pool.file("file");
        chown(&path, Some(NOBODY), Some(group)).unwrap();
        fs::set_permissions(&path, Permissions::from_mode(0o2700)).unwrap();
        let as_owner = move || {
            rustix::thread::set_thread_groups(&[Gid::from_raw(4001)]).unwrap();
            rustix::thread::set_thread_uid(Uid::from_raw(NOBODY)).unwrap();
            set(&path, ACCESS, [7, 0, 5, 5, 0]);
        };
        std::thread::spawn(as_owner).join().unwrap();
        assert_eq!(mode(&pool.file("file")), expected);
    }
}
