//! Quotas on trees. The simulation checks their totals under every change and fault.

use std::fs::{self, File};
use std::io::Write;

use rustix::fs::FallocateFlags;
use rustix::io::Errno;
use serde_json::json;

use crate::harness::*;

fn used(pool: &Pool, path: &str) -> [u64; 2] {
    let quota = &pool.json(&["quota", "show", path])[0];
    ["used_bytes", "used_files"].map(|field| quota[field].as_u64().unwrap())
}

#[test]
fn a_tree_holds_exactly_its_quota_and_df_shows_that() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("dir/below/old", MIB);
    pool.ok(&["quota", "set", "mnt/dir", "--bytes", "4MiB"]);
    pool.ok(&["quota", "set", "mnt/dir", "--files", "4"]);
    let shown = rustix::fs::statvfs(pool.file("dir/below")).unwrap();
    assert_eq!([shown.f_blocks, shown.f_bavail].map(|blocks| (blocks * shown.f_frsize) as usize), [4 * MIB, 3 * MIB]);
    assert_eq!([shown.f_files, shown.f_ffree], [4, 2]);

    pool.write("dir/new", 3 * MIB);
    let mut more = File::create(pool.file("dir/more")).unwrap();
    assert_eq!(errno(more.write_all(b"x").and_then(|()| more.sync_all())), Errno::DQUOT);
    assert_eq!(rustix::fs::fallocate(&more, FallocateFlags::empty(), 0, 1), Err(Errno::DQUOT));
    assert_eq!(errno(fs::create_dir(pool.file("dir/fifth"))), Errno::DQUOT);
    pool.overwrite("dir/new", 100, MIB);
    pool.write("outside", 5 * MIB);
    pool.remove("dir/below/old");
    pool.write("dir/again", MIB);
    pool.verify();
}

#[test]
fn a_writer_that_never_syncs_is_stopped() {
    for mode in BOTH_MODES {
        let pool = Pool::mounted_with(&Spec::usual(), mode);
        pool.ok(&["quota", "set", "mnt", "--bytes", "2MiB"]);
        let outcome = pool.shell("dd if=/dev/zero of=mnt/file bs=1M count=8000");
        assert!(outcome.stderr.contains("error writing") && outcome.stderr.contains("quota"), "{outcome:?}");
        assert!(used(&pool, "mnt")[0] <= 2 * MIB as u64);
    }
}

#[test]
fn the_figures_are_exact_after_a_crash() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.shell("mkdir -p mnt/dir/wide; cd mnt/dir/wide; seq 1100 | xargs touch").succeeds();
    pool.write("dir/held", MIB);
    pool.ok(&["quota", "set", "mnt/dir", "--bytes", "1GiB"]);
    let _held = pool.open("dir/held");
    pool.remove("dir/held");
    pool.write("dir/synced", 5000);
    pool.sync();
    assert_eq!(used(&pool, "mnt/dir"), [MIB as u64 + 5000, 1103]);
    fs::write(pool.file("dir/unsynced"), [1; 700]).unwrap();

    pool.crash_and_mount(&[]);
    let files = files_under(&pool.file("dir"));
    assert_eq!(used(&pool, "mnt/dir"), [files.iter().map(|(_, len)| len).sum(), files.len() as u64 + 1]);
}

#[test]
fn only_what_can_be_counted_at_once_crosses_a_quota() {
    let mut pool = Pool::mounted(&Spec::usual());
    for (name, len) in [("in/own", 10), ("small", 100), ("large", 2000), ("tree/leaf", 1), ("limited/leaf", 20)] {
        pool.write(name, len);
    }
    pool.ok(&["quota", "set", "mnt/in", "--bytes", "1000"]);
    pool.ok(&["quota", "set", "mnt/limited", "--files", "5"]);
    let rename = |from: &str| fs::rename(pool.file(from), pool.file("in").join(from));
    rename("small").and_then(|()| rename("limited")).unwrap();
    assert_eq!([errno(rename("large")), errno(rename("tree"))], [Errno::DQUOT, Errno::XDEV]);
    assert_eq!(errno(fs::hard_link(pool.file("in/own"), pool.file("link"))), Errno::XDEV);
    fs::hard_link(pool.file("in/own"), pool.file("in/link")).unwrap();
    assert_eq!(errno(fs::rename(pool.file("in/link"), pool.file("link"))), Errno::XDEV);
    pool.shell("mv mnt/tree mnt/in").succeeds();
    wait_until("all is counted", || used(&pool, "mnt/in") == [131, 6]);

    pool.ok(&["quota", "remove", "mnt/in"]);
    fs::hard_link(pool.file("in/own"), pool.file("link")).unwrap();
    pool.unmount();
    let left =
        json!([{"path": "/in/limited", "used_bytes": 20, "limit_bytes": null, "used_files": 1, "limit_files": 5}]);
    assert_eq!(pool.json(&["quota", "list", "pool.toml"]), left);
}

#[test]
fn the_command_explains_what_it_cannot_do() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("two\nlines/file", 100);
    pool.run(&["quota", "set", "mnt/two\nlines/file", "--files", "1"]).fails_with(&["not a directory"]);
    pool.run(&["quota", "set", ".", "--files", "1"]).fails_with(&["not in a mounted pool"]);
    pool.run(&["quota", "remove", "mnt"]).fails_with(&["no quota"]);
    for flags in [&["--bytes", "plenty"][..], &["--files", "1.5"], &[]] {
        assert_eq!(pool.run(&[&["quota", "set", "mnt"], flags].concat()).code, 2, "{flags:?}");
    }
    let outcome = pool.run(&["quota", "set", "mnt/two\nlines", "--bytes", "10", "--files", "none"]);
    assert!(outcome.stderr.contains("already holds more") && outcome.stdout.contains(r"/two\nlines"), "{outcome:?}");
}
