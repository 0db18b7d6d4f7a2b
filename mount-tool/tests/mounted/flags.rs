//! The flags of `chattr`, and the times that files are stamped with.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::time::SystemTime;

use rustix::fs::{IFlags, OFlags, ioctl_getflags, ioctl_setflags};
use rustix::io::Errno;

use crate::harness::*;

fn set_flags(pool: &Pool, name: &str, flags: IFlags) -> Result<(), Errno> {
    ioctl_setflags(File::open(pool.file(name)).unwrap(), flags)
}

#[track_caller]
fn assert_refused(pool: &Pool, scripts: &[&str]) {
    for script in scripts {
        assert!(pool.shell(&format!("cd mnt; {script}")).stderr.contains("not permitted"), "{script}");
    }
}

const ALTERATIONS: [&str; 8] = [
    ": > dir/file",
    "truncate -s 1 dir/file",
    "chmod 600 dir/file",
    "touch -d 2001-01-01 dir/file",
    "ln dir/file link",
    "mv dir/file moved",
    "mv other dir/file",
    "rm dir/file",
];

fn pool_with(name: &str, flags: IFlags) -> Pool {
    needs_root();
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("dir/file", 5000);
    pool.write("other", 10);
    set_flags(&pool, name, flags).unwrap();
    pool.remount();
    assert_eq!(ioctl_getflags(File::open(pool.file(name)).unwrap()), Ok(flags));
    pool
}

#[test]
fn an_immutable_file_takes_no_change_until_the_flag_goes() {
    let mut pool = pool_with("dir/file", IFlags::IMMUTABLE);
    assert_refused(&pool, &ALTERATIONS);
    assert_refused(&pool, &["echo >> dir/file", "touch dir/file"]);
    pool.verify();
    set_flags(&pool, "dir/file", IFlags::empty()).unwrap();
    pool.remove("dir/file");
}

#[test]
fn an_append_only_file_only_grows() {
    let mut pool = pool_with("dir/file", IFlags::APPEND);
    assert_refused(&pool, &ALTERATIONS);
    let (mut file, more) = (File::options().append(true).open(pool.file("dir/file")).unwrap(), noise("more", 3 * MIB));
    file.write_all(&more).and_then(|()| file.sync_all()).unwrap();
    pool.expected.get_mut(std::path::Path::new("dir/file")).unwrap().extend(more);

    // The kernel lets a program drop `O_APPEND` again.
    rustix::fs::fcntl_setfl(&file, OFlags::empty()).unwrap();
    assert_eq!(errno(file.write_all_at(b"forged", 0)), Errno::PERM);
    pool.verify();
    drop(file);

    pool.unmount();
    pool.mount_with(&["-o", "writeback"]);
    let file = File::options().append(true).open(pool.file("dir/file")).unwrap();
    rustix::fs::fcntl_setfl(&file, OFlags::empty()).unwrap();
    file.write_all_at(b"forged", 0).unwrap();
    assert!(file.sync_all().is_err());
    pool.verify();
    drop(file);
    pool.remount();
    pool.verify();
}

#[test]
fn a_protected_directory_keeps_its_names() {
    for flags in [IFlags::IMMUTABLE, IFlags::APPEND] {
        let pool = pool_with("dir", flags);
        assert_refused(&pool, &["rm dir/file", "mv dir/file moved", "mv other dir/file", "mv dir moved"]);
        pool.shell("echo >> mnt/dir/file").succeeds();
        assert_eq!(pool.shell("mkdir mnt/dir/new").code == 0, flags == IFlags::APPEND);
    }
}

#[test]
fn what_was_written_before_a_file_turned_immutable_is_kept() {
    needs_root();
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        let mut file = File::create(pool.file("file")).unwrap();
        file.write_all(b"before").unwrap();
        ioctl_setflags(&file, IFlags::IMMUTABLE).unwrap();
        assert_eq!(errno(file.write_all(b"after")), Errno::PERM);
        file.sync_all().unwrap();
        drop(file);
        pool.remount();
        assert_eq!(fs::read(pool.file("file")).unwrap(), b"before");
    }
}

#[test]
fn a_flag_that_would_do_nothing_is_refused() {
    let pool = Pool::mounted(&Spec::usual());
    assert_eq!(set_flags(&pool, "", IFlags::COMPRESSED), Err(Errno::OPNOTSUPP));
    set_flags(&pool, "", IFlags::NODUMP).unwrap();
    assert_eq!(ioctl_getflags(pool.open("new")), Ok(IFlags::NODUMP));
}

#[test]
fn changes_that_the_kernel_does_not_see_leave_no_stale_attributes() {
    let mut pool = Pool::mounted(&Spec::usual().policy("other", "code = 'rs'\ntolerate = 2"));
    pool.write("dir/file", 10);
    let before = snapshot(&pool.file(""));
    wait_until("the time of change moves", || {
        ["dir", "dir/file"].into_iter().for_each(|name| set_flags(&pool, name, IFlags::NODUMP).unwrap());
        snapshot(&pool.file("")).iter().all(|(name, shown)| before[name] != *shown)
    });
    pool.ok(&["policy", "set", "mnt/dir", "other"]);
    pool.ok(&["quota", "set", "mnt/dir", "--bytes", "1MiB"]);
    let shown = snapshot(&pool.file(""));
    pool.remount();
    assert_eq!(snapshot(&pool.file("")), shown);
}

#[test]
fn the_time_of_birth_never_changes() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("earlier", 10);
    let before = fs::metadata(pool.file("earlier")).unwrap().modified().unwrap();
    pool.write("file", 10);
    let born = fs::metadata(pool.file("file")).unwrap().created().unwrap();
    assert!((before..=SystemTime::now()).contains(&born));
    pool.shell("echo >> mnt/file; touch -d 2001-01-01 mnt/file; mv mnt/file mnt/moved").succeeds();
    pool.remount();
    assert_eq!(fs::metadata(pool.file("moved")).unwrap().created().unwrap(), born);
}

#[test]
fn stamps_by_the_daemon_and_by_the_kernel_are_in_order() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        let mut stamps = Vec::new();
        for number in 0..50 {
            let (dir, file) = (pool.file(number.to_string()), pool.file(format!("{number}/file")));
            fs::create_dir(&dir).and_then(|()| fs::write(&file, "text")).unwrap();
            let [dir, file] = [dir, file].map(|path| fs::metadata(path).unwrap());
            stamps.extend([dir.created(), file.created(), file.modified()].map(Result::unwrap));
        }
        assert!(stamps.is_sorted(), "{stamps:?}");
    }
}
