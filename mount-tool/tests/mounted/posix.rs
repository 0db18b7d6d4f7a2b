//! The promises of `docs/semantics.md`, each checked again after a remount where it should last.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File, FileTimes, Permissions};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{DirEntryExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt, symlink};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, UNIX_EPOCH};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::{CWD, FallocateFlags, FileType, FlockOperation, Mode, OFlags, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::harness::*;

fn xattr(path: &Path, name: &str) -> Result<Vec<u8>, Errno> {
    let mut value = vec![0; 64 * KIB];
    rustix::fs::getxattr(path, name, &mut value[..]).map(|len| value[..len].to_vec())
}

#[test]
fn writes_and_truncations_at_any_offset_match_a_plain_file() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        let mut random = StdRng::seed_from_u64(2);
        pool.write("file", 0);
        for step in 1..=120 {
            let offset = random.random_range(0..6 * MIB);
            match step % 12 {
                0 => pool.truncate("file", offset),
                5 => pool.sync(),
                _ => pool.overwrite("file", offset, random.random_range(1..300 * KIB)),
            }
            if step % 40 == 0 {
                pool.remount();
                pool.verify();
            }
        }
        File::options().append(true).open(pool.file("file")).unwrap().write_all(b"tail").unwrap();
        pool.expected.get_mut(Path::new("file")).unwrap().extend(b"tail");
        pool.remount();
        pool.verify();
    }
}

#[test]
fn every_kind_of_file_keeps_its_number_mode_and_times() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("dir/file", 5000);
    fs::hard_link(pool.file("dir/file"), pool.file("link")).unwrap();
    symlink("dir/file", pool.file("symlink")).unwrap();
    for (name, kind) in [("fifo", FileType::Fifo), ("socket", FileType::Socket)] {
        rustix::fs::mknodat(CWD, pool.file(name), kind, Mode::from_raw_mode(0o640), 0).unwrap();
    }
    fs::set_permissions(pool.file("dir"), Permissions::from_mode(0o3750)).unwrap();
    let (long_ago, far_ahead) =
        (UNIX_EPOCH - Duration::new(86_400, 1), UNIX_EPOCH + Duration::new(1 << 33, 999_999_999));
    pool.open("link").set_times(FileTimes::new().set_accessed(long_ago).set_modified(far_ahead)).unwrap();
    let before = snapshot(&pool.file(""));

    pool.unmount();
    pool.delete_index();
    pool.mount();
    assert_eq!(snapshot(&pool.file("")), before);
    let file = fs::metadata(pool.file("symlink")).unwrap();
    assert_eq!((file.nlink(), file.accessed().unwrap(), file.modified().unwrap()), (2, long_ago, far_ahead));
}

#[test]
fn rename_replaces_refuses_and_exchanges() {
    let mut pool = Pool::mounted(&Spec::usual());
    for name in ["a", "b", "c", "full/file"] {
        pool.write(name, 100);
    }
    let rename = |from, to, flags| rustix::fs::renameat_with(CWD, pool.file(from), CWD, pool.file(to), flags);
    fs::create_dir(pool.file("empty")).unwrap();
    assert_eq!(rename("a", "b", RenameFlags::NOREPLACE), Err(Errno::EXIST));
    assert_eq!(rename("empty", "full", RenameFlags::empty()), Err(Errno::NOTEMPTY));
    assert_eq!(errno(fs::remove_dir(pool.file("full"))), Errno::NOTEMPTY);
    rename("c", "full", RenameFlags::EXCHANGE).unwrap();
    pool.rename("a", "b");
    for (from, to) in [("c", "full"), ("full/file", "c/file")] {
        let content = pool.expected.remove(Path::new(from)).unwrap();
        pool.expected.insert(to.into(), content);
    }
    pool.remount();
    pool.verify();
    assert!(!pool.file("a").exists());
}

#[test]
fn a_listing_shows_each_lasting_name_once_while_the_directory_changes() {
    let pool = Pool::mounted(&Spec::usual());
    let lasting: BTreeSet<_> = (0..1500).map(|number| format!("lasting-{number}")).collect();
    for (number, name) in lasting.iter().enumerate() {
        File::create(pool.file(name)).unwrap();
        if number % 3 == 0 {
            File::create(pool.file(format!("removed-{number}"))).unwrap();
        }
    }
    let mut seen = BTreeSet::new();
    for (number, entry) in fs::read_dir(pool.file("")).unwrap().map(Result::unwrap).enumerate() {
        let name = entry.file_name().into_string().unwrap();
        if lasting.contains(&name) {
            assert_eq!(entry.ino(), entry.metadata().unwrap().ino());
            assert!(seen.insert(name));
        }
        // As many names arrive as are listed, and still the listing ends.
        File::create(pool.file(format!("new-{number}"))).unwrap();
        fs::remove_file(pool.file(format!("removed-{}", 1500usize.saturating_sub(number)))).ok();
    }
    assert_eq!(seen, lasting);
}

#[test]
fn an_unlinked_file_lives_until_it_is_closed() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 5 * MIB);
    let content = pool.expected[Path::new("file")].clone();
    let file = pool.open("file");
    pool.remove("file");
    file.write_all_at(b"more", content.len() as u64).unwrap();
    pool.sync();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    let mut found = vec![0; content.len() + 4];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == [&content[..], b"more"].concat());
    assert_eq!(file.metadata().unwrap().nlink(), 0);

    drop(file);
    wait_until("the space is back", || {
        pool.sync();
        pool.chunk_bytes(1) < 100 * KIB as u64
    });
}

#[test]
fn holes_are_punched_found_and_copied() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        pool.write("file", 3 * MIB);
        let (file, mib) = (pool.open("file"), MIB as u64);
        rustix::fs::fallocate(&file, FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE, mib, mib).unwrap();
        rustix::fs::fallocate(&file, FallocateFlags::ZERO_RANGE, 3 * mib - 10, 20).unwrap();
        rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 4 * mib).unwrap();
        assert_eq!(rustix::fs::fallocate(&file, FallocateFlags::COLLAPSE_RANGE, 0, mib), Err(Errno::OPNOTSUPP));
        assert_eq!(rustix::fs::seek(&file, SeekFrom::Hole(0)), Ok(mib));
        assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(mib)), Ok(2 * mib));
        assert_eq!(rustix::fs::seek(&file, SeekFrom::Data(3 * mib)), Err(Errno::NXIO));
        assert_eq!(rustix::fs::copy_file_range(&file, Some(&mut 7), pool.open("copy"), None, 8 * MIB), Ok(4 * MIB - 7));
        drop(file);

        let content = pool.expected.get_mut(Path::new("file")).unwrap();
        content[MIB..2 * MIB].fill(0);
        content.truncate(3 * MIB - 10);
        content.resize(4 * MIB, 0);
        let copy = content[7..].to_vec();
        pool.expected.insert("copy".into(), copy);
        pool.overwrite("file", 100, 100);
        pool.remount();
        pool.verify();
        let taken_bytes = |name| fs::metadata(pool.file(name)).unwrap().blocks() * 512;
        assert_eq!([taken_bytes("file"), taken_bytes("copy")], [4 * mib, 2 * mib]);
    }
}

#[test]
fn extended_attributes_last() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 0);
    let (path, long) = (pool.file("file"), noise("value", 20 * KIB));
    let set = |name, value: &[u8], flags| rustix::fs::setxattr(&path, name, value, flags);
    set("user.long", &long, XattrFlags::CREATE).unwrap();
    set("user.gone", b"", XattrFlags::empty()).unwrap();
    assert_eq!(set("user.long", b"", XattrFlags::CREATE), Err(Errno::EXIST));
    assert_eq!(set("user.absent", b"", XattrFlags::REPLACE), Err(Errno::NODATA));
    assert_eq!(set("system.unknown", b"", XattrFlags::empty()), Err(Errno::OPNOTSUPP));
    rustix::fs::removexattr(&path, "user.gone").unwrap();

    pool.remount();
    assert_eq!(xattr(&path, "user.long"), Ok(long));
    assert_eq!(xattr(&path, "user.gone"), Err(Errno::NODATA));
    assert_eq!(rustix::fs::getxattr(&path, "user.long", &mut [0; 10]), Err(Errno::RANGE));
    let mut names = [0; 100];
    let len = rustix::fs::listxattr(&path, &mut names).unwrap();
    assert_eq!(&names[..len], b"user.long\0");
}

#[test]
fn the_policy_is_an_inherited_attribute() {
    let mut pool = Pool::mounted(&Spec::usual().policy("plain", "code = 'rs'\ntolerate = 1"));
    pool.write("dir/old", MIB);
    pool.sync();
    let set = |value: &[u8]| rustix::fs::setxattr(pool.file("dir"), "user.mendfs.policy", value, XattrFlags::empty());
    assert_eq!(set(b"nonsense"), Err(Errno::INVAL));
    set(b"plain").unwrap();
    pool.write("dir/below/new", 10);
    assert_eq!(xattr(&pool.file("dir/below/new"), "user.mendfs.policy").unwrap(), b"plain");
    assert_eq!(xattr(&pool.file(""), "user.mendfs.policy").unwrap(), b"default");
    wait_until("the old file is re-encoded", || {
        pool.json(&["where", "mnt/dir/old"])["stripes"][0]["policy"] == "plain"
    });
    pool.remount();
    pool.verify();
}

#[test]
fn odd_names_are_stored_as_given() {
    let mut pool = Pool::mounted(&Spec::usual());
    let names: [&[u8]; 5] = [b"\xff\xfe", &[b'x'; 255], b"two\nlines", b"\"'\\", b"<script>"];
    names.iter().for_each(|name| pool.write(OsStr::from_bytes(name), 10));
    assert_eq!(errno(File::create(pool.file("x".repeat(256)))), Errno::NAMETOOLONG);
    pool.assert_survives(&[1, 2]);
    assert!(snapshot(&pool.file("")).keys().eq(pool.expected.keys()));
    pool.run(&[OsStr::new("where"), OsStr::from_bytes(b"mnt/\xff\xfe")]).succeeds();
}

#[test]
fn locks_exclude_each_other() {
    let pool = Pool::mounted(&Spec::usual());
    let (first, second) = (pool.open("file"), pool.open("file"));
    rustix::fs::flock(&first, FlockOperation::LockExclusive).unwrap();
    assert_eq!(rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared), Err(Errno::WOULDBLOCK));
    rustix::fs::flock(&first, FlockOperation::Unlock).unwrap();
    rustix::fs::flock(&second, FlockOperation::NonBlockingLockShared).unwrap();
}

#[test]
fn direct_io_and_the_page_cache_agree() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        pool.write("file", 2 * MIB);
        let direct = File::options()
            .read(true)
            .write(true)
            .custom_flags(OFlags::DIRECT.bits() as i32)
            .open(pool.file("file"))
            .unwrap();
        direct.write_all_at(b"unaligned", 4090).unwrap();
        pool.expected.get_mut(Path::new("file")).unwrap()[4090..4099].copy_from_slice(b"unaligned");
        pool.verify();
        pool.overwrite("file", MIB - 3, 6);
        let mut found = vec![0; 2 * MIB];
        direct.read_exact_at(&mut found, 0).unwrap();
        assert!(found == pool.expected[Path::new("file")]);
    }
}

#[test]
fn a_program_copied_in_runs_from_its_mapping_on_a_degraded_pool() {
    let mut pool = Pool::mounted(&Spec::usual());
    run(Command::new("cp").arg("-p").arg("/bin/sh").arg(pool.file("sh"))).succeeds();
    pool.sync();
    pool.remount();
    pool.delete_nodes(&[1, 2]);
    assert_eq!(run(Command::new(pool.file("sh")).args(["-c", "echo $((6 * 7))"])).succeeds(), "42\n");
}
