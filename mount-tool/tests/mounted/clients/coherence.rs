//! Three mounts behave as one filesystem.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use super::{MOUNTS, Mounts};
use crate::harness::*;

#[test]
fn names_and_attributes_change_everywhere_at_once() {
    let mounts = Mounts::new(105);
    let list = |mount: &str| fs::read_dir(mounts.at(mount)).unwrap().map(|entry| entry.unwrap().file_name());
    let expect = |present: &str, absent: &str, mode: u32| {
        for mount in MOUNTS {
            assert_eq!(fs::metadata(mounts.at(format!("{mount}/{present}/file"))).unwrap().mode() & 0o777, mode);
            assert!(!mounts.at(format!("{mount}/{absent}")).exists());
            assert_eq!(list(mount).collect::<Vec<_>>(), [present]);
        }
    };
    assert!(MOUNTS.iter().all(|mount| !mounts.at(format!("{mount}/0")).exists()));
    mounts.pool().shell("mkdir a/0; touch b/0/file; chmod 400 mnt/0/file").succeeds();
    for round in 0..60 {
        let (mount, [old, new]) = (MOUNTS[round % 3], [round, round + 1].map(|name| name.to_string()));
        expect(&old, &new, 0o400 + round as u32);
        fs::rename(mounts.at(format!("{mount}/{old}")), mounts.at(format!("{mount}/{new}"))).unwrap();
        fs::set_permissions(mounts.at(format!("{mount}/{new}/file")), fs::Permissions::from_mode(0o401 + round as u32))
            .unwrap();
    }
}

#[test]
fn a_name_that_is_replaced_again_and_again_is_never_missing() {
    const NAMES: usize = 60;
    let (mounts, is_over) = (Mounts::new(122), AtomicBool::new(false));
    mounts.pool().shell(&format!("mkdir mnt/dir; for n in $(seq {NAMES}); do echo >mnt/dir/$n; done")).succeeds();
    let replace = |mount: &str, name: usize| {
        mounts.write(format!("{mount}/new-{name}"), b"\n");
        fs::rename(mounts.at(format!("{mount}/new-{name}")), mounts.at(format!("{mount}/dir/{name}"))).unwrap();
    };
    let look = |mount: &str| {
        assert_eq!(fs::read_dir(mounts.at(format!("{mount}/dir"))).unwrap().count(), NAMES);
        assert_eq!(fs::read(mounts.at(format!("{mount}/dir/{NAMES}"))).unwrap(), b"\n");
    };
    thread::scope(|scope| {
        let readers = ["a", "b"].map(|mount| {
            let is_over = &is_over;
            scope.spawn(move || (0..).take_while(|_| !is_over.load(Relaxed)).for_each(|_| look(mount)))
        });
        let writer = scope.spawn(|| (0..200).for_each(|round| replace("mnt", NAMES - round % 2))).join();
        is_over.store(true, Relaxed);
        assert!(writer.is_ok() && readers.map(|reader| reader.join().is_ok()) == [true; 2]);
    });
}

#[test]
fn a_synced_write_shows_through_files_that_are_open_and_cached() {
    let mounts = Mounts::new(106);
    mounts.write("mnt/file", &[0; 8192]);
    let open = |mount| File::options().read(true).write(true).open(mounts.at(format!("{mount}/file"))).unwrap();
    let (files, mut expected) = (MOUNTS.map(open), vec![0; 8192]);
    let modified = files[0].metadata().unwrap().modified().unwrap();
    for round in 0..150 {
        let (writer, data) = (&files[round % 3], noise(round.to_string(), 5000));
        // Mostly neither the size nor the time tells of the change.
        let offset = if round % 10 == 0 { expected.len() - 100 } else { round * 7 };
        writer.write_all_at(&data, offset as u64).unwrap();
        writer.set_modified(modified).and_then(|()| writer.sync_data()).unwrap();
        expected.resize(expected.len().max(offset + data.len()), 0);
        expected[offset..][..data.len()].copy_from_slice(&data);
        for file in files.iter().flat_map(|file| vec![file; 1 + round % 4]) {
            let mut found = vec![0; expected.len() + 1];
            let len = file.read_at(&mut found, 0).unwrap();
            assert!(found[..len] == expected, "round {round}: {len} bytes for {}", expected.len());
        }
    }
}

#[test]
fn appends_and_exclusive_creates_are_atomic_across_mounts() {
    const RECORD_BYTES: usize = 3001;
    let mounts = Mounts::new(107);
    let work = |mount: &str| {
        let mut log = File::options().append(true).create(true).open(mounts.at(format!("{mount}/log"))).unwrap();
        let wins = (0..150).filter(|&round: &u8| {
            log.write_all(&[&[mount.as_bytes()[0]], &[round; RECORD_BYTES - 1][..]].concat()).unwrap();
            let seen = fs::read(mounts.at(format!("{mount}/log"))).unwrap();
            assert!(
                seen.chunks(RECORD_BYTES).all(|record| record[0] > 0 && record[2..].iter().all(|&it| it == record[1]))
            );
            let made = File::create_new(mounts.at(format!("{mount}/{round}")));
            made.inspect_err(|error| assert_eq!(error.kind(), ErrorKind::AlreadyExists)).is_ok()
        });
        wins.count()
    };
    let wins = thread::scope(|scope| MOUNTS.map(|mount| scope.spawn(move || work(mount))).map(|it| it.join().unwrap()));
    assert_eq!(wins.iter().sum::<usize>(), 150);
    let log = fs::read(mounts.at("b/log")).unwrap();
    assert_eq!((log.len(), log.chunks(RECORD_BYTES).collect::<BTreeSet<_>>().len()), (450 * RECORD_BYTES, 450));
}

#[test]
fn a_file_that_is_open_anywhere_outlives_its_name_and_no_longer() {
    let (mounts, data) = (Mounts::new(108), noise("kept", 8 * MIB));
    mounts.write("mnt/file", &data);
    mounts.assert_everywhere("file", &data);
    mounts.pool().sync();
    let file = File::open(mounts.at("a/file")).unwrap();
    fs::remove_file(mounts.at("b/file")).unwrap();
    mounts.pool().sync();
    let mut found = vec![0; data.len()];
    file.read_exact_at(&mut found, 0).unwrap();
    assert!(found == data && file.metadata().unwrap().nlink() == 0);
    drop(file);
    wait_until("its room is free", || {
        mounts.pool().sync();
        mounts.pool().stored_bytes() < MIB as u64
    });
}

#[test]
fn a_tree_that_has_been_read_is_read_again_while_the_owner_is_stopped() {
    let mounts = Mounts::new(109);
    let fill =
        "mkdir -p mnt/tree/below; for n in $(seq 40); do seq $n >mnt/tree/below/$n; done; ln -s below mnt/tree/link";
    mounts.pool().shell(fill).succeeds();
    let read =
        || mounts.pool().shell("! test -e a/tree/absent; timeout -s KILL 30 tar -C a -c tree | cksum").succeeds();
    let first = read();
    mounts.pool().signal(rustix::process::Signal::STOP);
    let second = read();
    mounts.pool().signal(rustix::process::Signal::CONT);
    assert_eq!(first, second);
}
