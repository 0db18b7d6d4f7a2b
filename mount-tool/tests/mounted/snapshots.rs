//! Snapshots and shared copies, as programs see them through the kernel and its caches.

use std::fs;
use std::io::Write;
use std::os::unix::fs::FileExt;

use rustix::io::Errno;

use crate::harness::*;

impl Pool {
    fn take(&self, name: &str) {
        self.ok(&["snapshot", "create", "pool.toml", name]);
    }

    fn snapshot_names(&self) -> Vec<String> {
        let listed = self.json(&["snapshot", "list", "pool.toml"]);
        listed.as_array().unwrap().iter().map(|snapshot| snapshot["name"].as_str().unwrap().into()).collect()
    }

    /// Expects all files under a snapshot as they are now.
    fn expect_in(&mut self, snapshot: &str) {
        let present = self.expected.iter().filter(|(name, _)| !name.starts_with(".snapshots"));
        let frozen: Vec<_> = present
            .map(|(name, data)| (format!(".snapshots/{snapshot}/{}", name.display()).into(), data.clone()))
            .collect();
        self.expected.extend(frozen);
    }
}

#[test]
fn a_snapshot_is_hidden_read_only_and_survives_a_crash_and_losses() {
    let mut pool = Pool::mounted_with(&Spec::usual(), "writeback");
    pool.fill();
    let mut open = pool.open("unsynced");
    open.write_all(b"still with the kernel").unwrap();
    pool.expected.insert("unsynced".into(), b"still with the kernel".into());
    assert!(!pool.file(".snapshots/monday").exists());
    pool.take("monday");
    drop(open);
    pool.expect_in("monday");
    pool.overwrite("large", MIB, 3 * MIB);
    pool.remove("tree/1/1/file-1");
    pool.verify();
    assert_eq!(pool.shell("ls -A mnt; ls mnt/.snapshots").succeeds(), "large\ntree\nunsynced\nmonday\n");
    assert_eq!(errno(fs::write(pool.file(".snapshots/monday/large"), "")), Errno::ROFS);
    assert_eq!(errno(fs::create_dir(pool.file(".snapshots/tuesday"))), Errno::ROFS);
    pool.sync();
    assert_eq!(pool.json(&["snapshot", "list", "pool.toml"])[0]["own_bytes"], 3 * MIB + 17);
    pool.crash_and_mount(&[]);
    pool.assert_survives(&[1, 2]);

    pool.unmount();
    pool.ok(&["salvage", "pool.toml", "out", "--snapshot", "monday"]);
    assert!(
        fs::read(pool.path("out/large")).unwrap() == pool.expected[std::path::Path::new(".snapshots/monday/large")]
    );
}

#[test]
fn restoring_replaces_all_that_the_kernel_has_cached() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        for name in ["dir/grows", "dir/shrinks", "dir/goes", "dir/stays", "held"] {
            pool.write(name, 100 * KIB);
        }
        let (before, expected) = (snapshot(&pool.file("")), pool.expected.clone());
        pool.take("good");
        pool.overwrite("dir/grows", 0, MIB);
        pool.truncate("dir/shrinks", 5);
        pool.remove("dir/goes");
        pool.write("dir/comes", 10);
        pool.truncate("held", 7);
        let (_held, unchanged, _dir) =
            (pool.open("held"), pool.open("dir/stays"), fs::File::open(pool.file("dir")).unwrap());
        pool.verify();
        assert!(!pool.file("dir/goes").exists());
        let (changed, later) = (snapshot(&pool.file("")), std::mem::replace(&mut pool.expected, expected));

        assert!(pool.ok(&["snapshot", "restore", "pool.toml", "good"]).contains("kept as before-restore-"));
        assert_eq!(snapshot(&pool.file("")), before);
        pool.verify();
        unchanged.read_exact_at(&mut [0; 10], 0).unwrap();
        pool.ok(&["snapshot", "restore", "pool.toml", &pool.snapshot_names()[1]]);
        assert_eq!(snapshot(&pool.file("")), changed);
        pool.expected = later;
        pool.verify();
    }
}

#[test]
fn restoring_follows_directories_that_have_moved_or_gone() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.shell("cd mnt; mkdir -p a/b/c gone/deep; echo 1 > a/b/c/f; echo 2 > gone/deep/f; ln a/b/c/f twin").succeeds();
    let before = snapshot(&pool.file(""));
    pool.take("good");
    pool.shell("cd mnt; mv a/b b; mv a b/c/a; echo more >> twin; rm -r gone; mkdir -p gone/other; mv b/c/f b/g")
        .succeeds();
    let (held, changed) = (fs::File::open(pool.file("b/c")).unwrap(), snapshot(&pool.file("")));
    assert!(!pool.file("a").exists() && !pool.file("b/c/f").exists());
    pool.ok(&["snapshot", "restore", "pool.toml", "good"]);
    // By name first, since a listing would refresh the names.
    assert!(changed.keys().all(|name| pool.file(name).exists() == before.contains_key(name)));
    assert_eq!(pool.shell("cd mnt; cat a/b/c/f twin gone/deep/f").succeeds(), "1\n1\n2\n");
    assert_eq!(snapshot(&pool.file("")), before);
    drop(held);
    pool.remount();
    assert_eq!(snapshot(&pool.file("")), before);
}

#[test]
fn a_mount_inside_outlives_a_restore_that_leaves_its_way_alone() {
    needs_root();
    let pool = Pool::mounted(&Spec::usual());
    pool.shell("cd mnt; mkdir -p home/cache; echo old | tee home/file > home/cache/covered").succeeds();
    pool.take("good");
    pool.shell("cd mnt; echo newer | tee home/file home/extra > home/cache/covered; cat home/cache/covered").succeeds();
    let inner = Disk::mount(pool.file("home/cache"), MIB);
    fs::write(pool.file("home/cache/inner"), "inner\n").unwrap();
    pool.ok(&["snapshot", "restore", "pool.toml", "good"]);
    assert_eq!(pool.shell("cd mnt/home; test ! -e extra; cat file cache/inner").succeeds(), "old\ninner\n");
    drop(inner);
    assert_eq!(fs::read(pool.file("home/cache/covered")).unwrap(), b"old\n");
}

#[test]
fn a_name_that_is_taken_again_shows_only_the_new_snapshot() {
    let (pool, mut held) = (Pool::mounted(&Spec::usual()), Vec::new());
    let nightly = pool.file(".snapshots/nightly");
    for (day, absent) in [("monday", "tuesday"), ("tuesday", "monday")] {
        pool.shell(&format!("cd mnt; rm -f {absent}; touch {day}; printf {day} > file")).succeeds();
        assert!(!nightly.exists());
        pool.take("nightly");
        assert_eq!(fs::read_to_string(nightly.join("file")).unwrap(), day);
        assert!(nightly.join(day).exists() && !nightly.join(absent).exists());
        held.push(fs::File::open(nightly.join("file")).unwrap());
        assert_eq!(errno(fs::remove_dir(&nightly)), Errno::ROFS);
        pool.ok(&["snapshot", "delete", "pool.toml", "nightly"]);
    }
}

#[test]
fn bad_names_are_refused_and_a_deleted_snapshot_is_gone_at_once() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 4 * MIB);
    for name in ["a/b", "a\nb", "\x1b[31m", "", "..", &"x".repeat(256)] {
        pool.run(&["snapshot", "create", "pool.toml", name]).fails_with(&["cannot name a snapshot"]);
    }
    pool.take("één");
    pool.run(&["snapshot", "create", "pool.toml", "één"]).fails_with(&["already"]);
    pool.run(&["snapshot", "restore", "pool.toml", "éé"]).fails_with(&["did you mean"]);
    pool.remove("file");
    assert_eq!(fs::read(pool.file(".snapshots/één/file")).unwrap().len(), 4 * MIB);
    pool.ok(&["snapshot", "delete", "pool.toml", "één"]);
    assert!(!pool.file(".snapshots/één/file").exists() && fs::read_dir(pool.file(".snapshots")).unwrap().count() == 0);
    wait_until("the space is back", || {
        pool.sync();
        pool.chunk_bytes(1) == 0
    });
}

#[test]
fn a_real_directory_of_that_name_stays_and_snapshots_have_another() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write(".snapshots/mine", 10);
    pool.take("first");
    pool.verify();
    assert_eq!(pool.shell("ls mnt/.snapshots; ls -A mnt/.mendfs-snapshots/first").succeeds(), "mine\n.snapshots\n");
}

#[test]
fn the_schedule_keeps_its_newest_and_leaves_the_others() {
    let pool = Pool::mounted(&Spec::usual().top("snapshot_every = '1s'\nsnapshot_keep = 2"));
    pool.take("mine");
    let mut seen = std::collections::BTreeSet::new();
    wait_until("the oldest has gone", || {
        let names = pool.snapshot_names();
        seen.extend(names.clone());
        names.iter().for_each(|name| drop(fs::metadata(pool.file(".snapshots").join(name))));
        seen.len() > 3 && names.len() == 3 && names.contains(&"mine".into())
    });
    assert!(!pool.file(".snapshots").join(seen.first().unwrap()).exists());
}

#[test]
fn cp_takes_no_space_and_the_copies_part_when_one_changes() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 16 * MIB);
    pool.sync();
    pool.take("kept");
    let before = pool.chunk_bytes(1);
    pool.shell("cp mnt/file mnt/copy && cp mnt/.snapshots/kept/file mnt/rescued").succeeds();
    pool.sync();
    assert_eq!(pool.chunk_bytes(1), before);
    let content = pool.expected.values().next().unwrap().clone();
    pool.expected.extend(["copy", "rescued"].map(|name| (name.into(), content.clone())));
    pool.overwrite("copy", 5 * MIB, 100);
    pool.remove("file");
    pool.ok(&["snapshot", "delete", "pool.toml", "kept"]);
    pool.assert_survives(&[3, 4]);
}
