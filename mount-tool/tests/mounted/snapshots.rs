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
    let mut pool = Pool::mounted(&Spec::usual());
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
    let mut pool = Pool::mounted(&Spec::usual());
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
        seen.len() > 3 && names.len() == 3 && names.contains(&"mine".into())
    });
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
