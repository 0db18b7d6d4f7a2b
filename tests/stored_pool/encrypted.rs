//! An encrypted pool with compressed stripes, snapshots, shared data, shared digits and an exact cluster code.

use std::fs;
use std::path::Path;

use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::fs::{FileKind, Filesystem, Inode};
use mendfs_core::report::{Health, NodeState};
use tempfile::TempDir;

use super::{archived, contents, create, open};

const POLICIES: [&str; 3] = ["default", "twins", "exact"];

fn pool_text() -> String {
    let racks = ["rack = 'a'", "rack = 'a'", "rack = 'b'", "rack = 'b'", "", "", ""];
    let node = |(keys, n)| format!("[[node]]\nname = 'n{n}'\npath = 'nodes/n{n}'\nrequest_cost = '512 KiB'\n{keys}\n");
    let nodes: String = racks.into_iter().zip(1..).map(node).collect();
    format!(
        "key_file = 'key'\n{nodes}
        [policy.default]\ncode = 'rs'\ntolerate = 2\ncompress = 'zstd'
        [policy.twins]\ncode = 'msr'\ntolerate = 2\ncompress = 'lz4'
        [policy.exact]\ncode = 'cluster'\ntolerate = 2\nnodes = ['n1', 'n2', 'n3', 'n4', 'n5']
        cross_helpers = 3\nalpha = 2\nbeta_intra = 2\nbeta_cross = 1\n"
    )
}

/// Two frames, which shrink.
fn text(policy: &str) -> Vec<u8> {
    contents(policy).repeat(if policy == "exact" { 4 } else { 8 })
}

pub fn leave_key(root: &Path) {
    fs::write(root.join("key"), "stored for good\n").unwrap();
}

pub async fn store() -> Vec<u8> {
    let root = TempDir::new().unwrap();
    fs::write(root.path().join("pool.toml"), pool_text()).unwrap();
    leave_key(root.path());
    Volume::init(&PoolFile::load(&root.path().join("pool.toml")).unwrap()).await.unwrap();
    let volume = open(root.path(), false).await;
    for policy in POLICIES {
        let file = create(volume.fs(), Inode::ROOT, policy, FileKind::Regular, b"").await;
        volume.set_policy(file, policy).await.unwrap();
        volume.fs().write(file, 0, &text(policy), true).await.unwrap();
    }
    let (original, copy) =
        (find(volume.fs(), "default"), create(volume.fs(), Inode::ROOT, "copy", FileKind::Regular, b"").await);
    volume.fs().copy_range(original, 0, copy, 0, 1 << 20).await.unwrap();
    volume.fs().take_snapshot("kept").await.unwrap();
    volume.fs().unlink(Inode::ROOT, b"twins").await.unwrap();
    volume.close().await.unwrap();

    let volume = open(root.path(), false).await;
    volume.fs().write(original, 0, b"changed", true).await.unwrap();
    volume.fs().fsync().await.unwrap();
    archived(root.path(), volume).await
}

fn find(fs: &Filesystem, path: &str) -> Inode {
    path.split('/').fold(Inode::ROOT, |dir, name| fs.lookup(dir, name.as_bytes()).unwrap().inode)
}

pub async fn check(archive: &[u8]) {
    let root = TempDir::new().unwrap();
    tar::Archive::new(archive).unpack(root.path()).unwrap();
    leave_key(root.path());
    // Reads must use the stored parity, and then the repair its own coefficients.
    fs::remove_dir_all(root.path().join("nodes/n1")).unwrap();
    let volume = open(root.path(), false).await;
    let fs = volume.fs();
    let read = async |path: &str| fs.read(find(fs, path), 0, 1 << 20).await.unwrap();
    for policy in POLICIES {
        assert!(read(&format!(".snapshots/kept/{policy}")).await == text(policy), "{policy}");
    }
    assert!(
        read("copy").await == text("default") && read("default").await == [b"changed", &text("default")[7..]].concat()
    );
    // The pool remembers the filesystem that it was made on. On any other, `repair` takes n1 for an unmounted disk.
    assert!(volume.replace_node("n1").await.unwrap().rebuilt_bytes > 0);
    assert!(volume.scrub().await.unwrap().damage_found.is_empty());
    let status = volume.status().await.unwrap();
    assert_eq!((status.state, status.nodes["n1"].state), (Health::Healthy, NodeState::Online));
    assert!(volume.summary().compression_ratio > Some(3.0) && volume.summary().mixed_bytes == 0);
    assert_eq!(fs.snapshots().await.unwrap()[0].own_bytes, text("twins").len() as u64);
    volume.close().await.unwrap();
}
