//! Every build must receive the streams that earlier builds sent, and compare and send the snapshots that they took.
//!
//! `format-N-full.stream` and `format-N-changes.stream` are as [`send_both`] makes them.

use std::collections::BTreeMap;
use std::fs;

use futures::{StreamExt, TryStreamExt, stream};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::fs::{FileKind, Filesystem, Inode, Limits, RenameMode, XattrMode};
use mendfs_core::replication::{ReceiveOptions, SendOptions};
use mendfs_core::report::ChangeKind;
use tempfile::TempDir;

use super::{FILE_BYTES, contents, create, encrypted, kept, open};

async fn new_pool() -> (TempDir, Volume) {
    let root = TempDir::new().unwrap();
    let nodes: String = (1..=3).map(|node| format!("[[node]]\nname = 'n{node}'\npath = 'n{node}'\n")).collect();
    fs::write(root.path().join("pool.toml"), nodes + "[policy.default]\ncode = 'rs'\ntolerate = 1").unwrap();
    Volume::init(&PoolFile::load(&root.path().join("pool.toml")).unwrap()).await.unwrap();
    let volume = open(root.path(), false).await;
    (root, volume)
}

async fn send(volume: &Volume, name: &str, since: Option<&str>) -> Vec<u8> {
    let options = SendOptions { name: name.into(), since: since.map(Into::into), resume: None };
    volume.replication().send(&options).unwrap().try_concat().await.unwrap().concat()
}

async fn receive(volume: &Volume, bytes: Vec<u8>) {
    let (replication, options) = (volume.replication(), ReceiveOptions::default());
    let id = replication.stage(stream::iter([bytes.into()]).boxed(), options).await.unwrap();
    replication.apply(id, options).await.unwrap();
    replication.tidy(None).await.unwrap();
}

/// By path: a file's attributes in words, and its content.
async fn tree(fs: &Filesystem, top: Inode) -> BTreeMap<String, (String, Vec<u8>)> {
    let (mut tree, mut dirs) = (BTreeMap::new(), vec![(String::new(), top)]);
    while let Some((path, dir)) = dirs.pop() {
        for entry in fs.list(dir, 0, u64::MAX, usize::MAX).unwrap() {
            let (path, file) = (format!("{path}/{}", entry.name.escape_ascii()), entry.attributes);
            let content = match file.kind {
                FileKind::Regular => fs.read(file.inode, 0, 1 << 24).await.unwrap().to_vec(),
                FileKind::Symlink => fs.read_link(file.inode).unwrap(),
                _ => Vec::new(),
            };
            let names = fs.xattr_names(file.inode).unwrap();
            let said =
                format!("{:o} {}:{} {} {} {names:?}", file.mode, file.uid, file.gid, file.links, file.data_bytes);
            tree.insert(path.clone(), (said, content));
            dirs.extend((file.kind == FileKind::Directory).then_some((path, file.inode)));
        }
    }
    tree
}

/// Between them they have each kind of record that a pool at rest sends.
async fn send_both(volume: &Volume) -> [Vec<u8>; 2] {
    let fs = volume.fs();
    let dir = create(fs, Inode::ROOT, "dir", FileKind::Directory, b"").await;
    let file = create(fs, dir, "file", FileKind::Regular, b"").await;
    fs.write(file, 0, &contents("file"), true).await.unwrap();
    fs.set_xattr(file, b"user.gone", b"soon", XattrMode::Create).await.unwrap();
    create(fs, dir, "gone", FileKind::Fifo, b"").await;
    fs.take_snapshot("one").await.unwrap();

    let copy = create(fs, dir, "copy", FileKind::Regular, b"").await;
    fs.write(copy, 0, b"new data", true).await.unwrap();
    fs.copy_range(file, 0, copy, 100, 1 << 20).await.unwrap();
    fs.copy_range(copy, 0, copy, 20, 8).await.unwrap();
    fs.allocate(copy, 1 << 16, 4096, true).await.unwrap();
    fs.link(copy, dir, b"link").await.unwrap();
    fs.punch_hole(file, 10, 20).await.unwrap();
    fs.remove_xattr(file, b"user.gone").await.unwrap();
    fs.set_xattr(copy, b"user.note", b"kept", XattrMode::Create).await.unwrap();
    fs.unlink(dir, b"gone").await.unwrap();
    fs.rename(Inode::ROOT, b"dir", Inode::ROOT, b"moved", RenameMode::Replace).await.unwrap();
    create(fs, dir, "symlink", FileKind::Symlink, b"file").await;
    fs.set_quota(dir, Limits::default()).await.unwrap();
    fs.take_snapshot("two").await.unwrap();
    [send(volume, "one", None).await, send(volume, "two", Some("one")).await]
}

/// `scripts/store-pool` keeps these streams.
#[tokio::test(flavor = "multi_thread")]
async fn streams_of_format_3_and_of_this_build_are_received_whole() {
    let (_folder, source) = new_pool().await;
    let own = send_both(&source).await;
    if let Ok(stem) = std::env::var("MENDFS_KEEP_ARCHIVE") {
        ["full", "changes"]
            .iter()
            .zip(&own)
            .for_each(|(name, bytes)| fs::write(format!("{stem}-{name}.stream"), bytes).unwrap());
    }
    for streams in [own, [kept("format-3-full.stream"), kept("format-3-changes.stream")]] {
        let (_folder, target) = new_pool().await;
        for bytes in streams {
            receive(&target, bytes).await;
        }
        assert_eq!(tree(target.fs(), Inode::ROOT).await, tree(source.fs(), Inode::ROOT).await);
        assert_eq!(target.fs().quotas().await.unwrap(), source.fs().quotas().await.unwrap());
        assert_eq!(target.summary().data_bytes, source.summary().data_bytes);
        assert!(target.summary().data_bytes < 2 * FILE_BYTES as u64);
        target.close().await.unwrap();
    }
    source.close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_of_format_2_is_compared_and_sent() {
    let (root, (_folder, target)) = (TempDir::new().unwrap(), new_pool().await);
    tar::Archive::new(&kept("format-2-encrypted.tar")[..]).unpack(root.path()).unwrap();
    encrypted::leave_key(root.path());
    let changes = async |source: &Volume, new| -> Vec<_> {
        source.diff("kept", new).await.unwrap().into_iter().map(|change| (change.change, change.path)).collect()
    };
    let mut expected = vec![(ChangeKind::Modified, b"default".to_vec()), (ChangeKind::Removed, b"twins".to_vec())];
    let source = open(root.path(), true).await;
    assert_eq!(changes(&source, None).await, expected);
    receive(&target, send(&source, "kept", None).await).await;
    let frozen = source.fs().lookup(Inode::SNAPSHOTS, b"kept").unwrap().inode;
    assert_eq!(tree(target.fs(), Inode::ROOT).await, tree(source.fs(), frozen).await);
    source.close().await.unwrap();

    let source = open(root.path(), false).await;
    source.fs().write(source.fs().lookup(Inode::ROOT, b"exact").unwrap().inode, 0, b"later", true).await.unwrap();
    source.fs().take_snapshot("later").await.unwrap();
    expected.insert(1, (ChangeKind::Modified, b"exact".to_vec()));
    assert_eq!(changes(&source, Some("later")).await, expected);
    let stream = send(&source, "later", Some("kept")).await;
    assert!(stream.len() < 1000, "{}", stream.len());
    receive(&target, stream).await;
    assert_eq!(tree(target.fs(), Inode::ROOT).await, tree(source.fs(), Inode::ROOT).await);
    source.close().await.unwrap();
    target.close().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pool_of_format_1_is_sent() {
    let (root, (_folder, target)) = (TempDir::new().unwrap(), new_pool().await);
    tar::Archive::new(&kept("format-1.tar")[..]).unpack(root.path()).unwrap();
    let source = open(root.path(), false).await;
    for (name, since) in [("one", None), ("two", Some("one"))] {
        source.fs().take_snapshot(name).await.unwrap();
        receive(&target, send(&source, name, since).await).await;
        assert_eq!(tree(target.fs(), Inode::ROOT).await, tree(source.fs(), Inode::ROOT).await);
        let file = source.fs().lookup(Inode::ROOT, b"hard link").unwrap().inode;
        source.fs().write(file, 0, name.as_bytes(), true).await.unwrap();
    }
    assert_eq!(source.diff("one", Some("two")).await.unwrap().len(), 2);
    source.close().await.unwrap();
    target.close().await.unwrap();
}
