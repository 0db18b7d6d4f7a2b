//! `salvage`, when a pool no longer mounts.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::harness::*;

const RS: &str = "code = 'rs'\ntolerate = 1";

/// Two policies on three nodes each, with the journal on the first three.
fn halves() -> Pool {
    let (near, far) = (format!("{RS}\nnodes = ['n1', 'n2', 'n3']"), format!("{RS}\nnodes = ['n4', 'n5', 'n6']"));
    let pool = Pool::mounted(&Spec::new(6, &near).policy("far", &far));
    pool.directory_under("far");
    pool
}

fn described(root: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |path: PathBuf| {
        let (full, mut note) = (root.join(&path), [0; 16]);
        let found = fs::symlink_metadata(&full).unwrap();
        let note_len = rustix::fs::lgetxattr(&full, "user.note", &mut note).unwrap_or(0);
        let content = found.is_file().then(|| (blake3::hash(&fs::read(&full).unwrap()), found.nlink()));
        let stamp = (found.mode(), found.uid(), found.mtime(), found.mtime_nsec());
        (path, format!("{stamp:?} {content:?} {:?} {:?}", fs::read_link(&full).ok(), &note[..note_len]))
    };
    snapshot(root).into_keys().map(describe).collect()
}

#[test]
fn files_outlive_the_journals_holders_with_their_attributes_and_no_node_is_touched() {
    let mut pool = halves();
    pool.write("far/deep/er/file", 5 * MIB);
    pool.write("far/new\nline", 10);
    pool.overwrite("far/new\nline", 3 * MIB, 10);
    pool.shell(
        "cd mnt/far; ln deep/er/file twin; ln -s ../../outside link; mkfifo pipe; chmod 4750 twin
         touch -hd 2001-02-03T04:05:06.789 twin link deep",
    )
    .succeeds();
    rustix::fs::setxattr(pool.file("far/twin"), "user.note", b"kept", rustix::fs::XattrFlags::empty()).unwrap();
    let tree = described(&pool.file(""));
    pool.unmount();
    pool.delete_nodes(&[1, 2, 3]);
    pool.delete_index();
    let nodes = snapshot(&pool.path("nodes"));

    let salvaged = pool.json(&["salvage", "pool.toml", "saved"]);
    assert_eq!(salvaged["lost_paths"], serde_json::json!([]));
    assert_eq!(described(&pool.path("saved")), tree);
    assert!(fs::metadata(pool.path("saved/far/new\nline")).unwrap().blocks() < 1000, "holes stay holes");
    assert_eq!(snapshot(&pool.path("nodes")), nodes);
    assert!(!pool.path("pool.index").exists() && !pool.path("outside").exists());
}

#[test]
fn what_cannot_be_read_whole_is_named_and_left_out() {
    let mut pool = halves();
    pool.write("near", MIB);
    pool.write("far/file", MIB);
    pool.unmount();
    pool.delete_nodes(&[1, 2, 3, 4]);
    let outcome = pool.run(&["salvage", "pool.toml", "saved"]);
    assert!(outcome.code == 1 && outcome.stdout.contains("\n  near\n"), "{outcome:?}");
    assert_eq!(files_under(&pool.path("saved")), [(pool.path("saved/far/file"), MIB as u64)]);
    assert!(fs::read(pool.path("saved/far/file")).unwrap() == pool.expected[Path::new("far/file")]);
}

#[test]
fn a_target_that_holds_files_or_lies_in_a_node_is_refused() {
    let mut pool = halves();
    pool.unmount();
    pool.shell("mkdir used; echo mine > used/far; ln -s nodes/n2 disguised").succeeds();
    let before = snapshot(&pool.path(""));
    for target in ["used", "nodes/n1/saved", "disguised/saved"] {
        pool.run(&["salvage", "pool.toml", target]).fails_with(&["cannot salvage into"]);
    }
    assert_eq!(snapshot(&pool.path("")), before);
}
