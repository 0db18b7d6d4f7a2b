//! Every build must open, whole, the pools that earlier builds stored.
//!
//! `format-N.tar` is a pool as [`store`] leaves it, and `format-N-encrypted.tar` one with what format 1 lacks. Once a
//! format is released, its archives and what the checks expect of them never change.

mod encrypted;
mod streams;

use std::fs;
use std::path::Path;

use mendfs_core::config::PoolFile;
use mendfs_core::fs::{FileKind, Filesystem, Inode, NewFile, XattrMode};
use mendfs_core::report::Health;
use mendfs_core::{OpenOptions, Volume};
use tempfile::TempDir;

const POLICIES: [&str; 7] = ["default", "msr", "two-valued", "lrc", "broadcast", "cluster", "service-rate"];
const FILE_BYTES: usize = 5000;
const HOLE_BYTES: usize = 1 << 20;

fn contents(name: &str) -> Vec<u8> {
    let mut bytes = vec![0; FILE_BYTES];
    blake3::Hasher::new().update(name.as_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// The files of one stage under one policy. A `service-rate` policy takes two at a time.
fn names(stage: &str, policy: &str) -> [String; 2] {
    [1, 2].map(|number| format!("{stage}-{policy}-{number}"))
}

async fn open(root: &Path, read_only: bool) -> Volume {
    let mut options = OpenOptions::default();
    (options.read_only, options.background) = (read_only, false);
    Volume::open(PoolFile::load(&root.join("pool.toml")).unwrap(), options).await.unwrap()
}

async fn create(fs: &Filesystem, parent: Inode, name: &str, kind: FileKind, target: &[u8]) -> Inode {
    let new = NewFile { kind, mode: 0o750, uid: 1000, gid: 100, device: 0, target };
    fs.create(parent, name.as_bytes(), new).await.unwrap().inode
}

async fn write_under_every_policy(volume: &Volume, stage: &str) {
    for policy in POLICIES {
        let mut files = Vec::new();
        for name in names(stage, policy) {
            let file = create(volume.fs(), Inode::ROOT, &name, FileKind::Regular, b"").await;
            if policy != "service-rate" {
                volume.set_policy(file, policy).await.unwrap();
            }
            volume.fs().write(file, 0, &contents(&name), true).await.unwrap();
            files.push(file);
        }
        if policy == "service-rate" {
            volume.hot(policy, &files).await.unwrap();
        }
    }
    volume.sync().await.unwrap();
}

/// An archive of a pool with repaired stripes, degraded stripes, and changes that only its journal holds.
async fn store() -> Vec<u8> {
    let root = TempDir::new().unwrap();
    let at = |path: &str| root.path().join(path);
    fs::write(at("pool.toml"), include_str!("pool.toml")).unwrap();
    Volume::init(&PoolFile::load(&at("pool.toml")).unwrap()).await.unwrap();
    let volume = open(root.path(), false).await;

    write_under_every_policy(&volume, "repaired").await;
    fs::remove_dir_all(at("nodes/n1")).unwrap();
    assert!(volume.repair().await.unwrap().rebuilt_bytes > 0);

    write_under_every_policy(&volume, "degraded").await;
    let newer = locate(&volume, "degraded-msr-1").await.stripes[0].id;
    assert!(delete_chunks(&at("nodes/n2"), newer) >= POLICIES.len() - 1);

    let fs = volume.fs();
    lengthen_the_journal(fs).await;
    let folder = create(fs, Inode::ROOT, "folder", FileKind::Directory, b"").await;
    let file = create(fs, folder, "sparse", FileKind::Regular, b"").await;
    fs.write(file, HOLE_BYTES as u64, &contents("sparse"), true).await.unwrap();
    fs.set_xattr(file, b"user.note", b"kept", XattrMode::Create).await.unwrap();
    fs.link(file, Inode::ROOT, b"hard link").await.unwrap();
    create(fs, folder, "symlink", FileKind::Symlink, b"sparse").await;
    fs.fsync().await.unwrap();
    assert_eq!(volume.locate(file).await.unwrap().unsealed_bytes, FILE_BYTES as u64);

    archived(root.path(), volume).await
}

/// Room is laid out beyond a long journal, whose end is then marked.
async fn lengthen_the_journal(fs: &Filesystem) {
    for round in 0..5 {
        fs.set_xattr(Inode::ROOT, b"user.filler", &[round; 60_000], XattrMode::Either).await.unwrap();
        fs.fsync().await.unwrap();
    }
    fs.remove_xattr(Inode::ROOT, b"user.filler").await.unwrap();
}

/// The nodes as a crash would leave them.
async fn archived(root: &Path, volume: Volume) -> Vec<u8> {
    let mut archive = tar::Builder::new(Vec::new());
    archive.mode(tar::HeaderMode::Deterministic);
    archive.append_path_with_name(root.join("pool.toml"), "pool.toml").unwrap();
    archive.append_dir_all("nodes", root.join("nodes")).unwrap();
    volume.close().await.unwrap();
    archive.into_inner().unwrap()
}

/// Deletes the chunks of stripes from `first_stripe` on, and counts them.
fn delete_chunks(folder: &Path, first_stripe: u64) -> usize {
    let delete = |path: &Path| {
        let stripe = path.file_name()?.to_str()?.split('-').next()?;
        (u64::from_str_radix(stripe, 16).ok()? >= first_stripe).then(|| fs::remove_file(path).unwrap())
    };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .map(|path| if path.is_dir() { delete_chunks(&path, first_stripe) } else { delete(&path).iter().count() })
        .sum()
}

async fn locate(volume: &Volume, name: &str) -> mendfs_core::report::Whereabouts {
    volume.locate(volume.fs().lookup(Inode::ROOT, name.as_bytes()).unwrap().inode).await.unwrap()
}

async fn check_files(volume: &Volume) {
    let fs = volume.fs();
    for (stage, policy) in ["repaired", "degraded"].into_iter().flat_map(|stage| POLICIES.map(|policy| (stage, policy)))
    {
        for name in names(stage, policy) {
            let file = fs.lookup(Inode::ROOT, name.as_bytes()).unwrap().inode;
            assert!(fs.read(file, 0, 2 * FILE_BYTES).await.unwrap() == contents(&name), "{name}");
            assert_eq!(locate(volume, &name).await.stripes[0].policy, policy);
        }
    }
    let folder = fs.lookup(Inode::ROOT, b"folder").unwrap().inode;
    let file = fs.lookup(folder, b"sparse").unwrap();
    assert_eq!((file.mode, file.uid, file.gid, file.links, file.data_bytes), (0o750, 1000, 100, 2, FILE_BYTES as u64));
    assert_eq!(fs.lookup(Inode::ROOT, b"hard link").unwrap(), file);
    assert!(
        fs.read(file.inode, 0, 2 * HOLE_BYTES).await.unwrap() == [vec![0; HOLE_BYTES], contents("sparse")].concat()
    );
    assert_eq!(fs.xattr(file.inode, b"user.note").unwrap()[..], b"kept"[..]);
    assert_eq!(fs.read_link(fs.lookup(folder, b"symlink").unwrap().inode).unwrap()[..], b"sparse"[..]);
}

async fn check(archive: &[u8]) {
    let root = TempDir::new().unwrap();
    tar::Archive::new(archive).unpack(root.path()).unwrap();

    // Each node away in turn makes reads use the stored parity.
    for node in 1..=7 {
        let (place, aside) = (root.path().join(format!("nodes/n{node}")), root.path().join("aside"));
        fs::rename(&place, &aside).unwrap();
        let volume = open(root.path(), true).await;
        check_files(&volume).await;
        volume.close().await.unwrap();
        fs::rename(&aside, &place).unwrap();
    }

    let volume = open(root.path(), false).await;
    assert_eq!(volume.status().await.unwrap().state, Health::Degraded);
    assert!(volume.repair().await.unwrap().rebuilt_bytes > 0);
    let scrubbed = volume.scrub().await.unwrap();
    assert!(scrubbed.verified_bytes > 0 && scrubbed.damage_found.is_empty(), "{scrubbed:?}");
    assert_eq!(volume.status().await.unwrap().state, Health::Healthy);
    check_files(&volume).await;
    volume.close().await.unwrap();
}

fn kept(name: &str) -> Vec<u8> {
    fs::read(Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/stored_pool").join(name)).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pool_of_format_1_opens_whole() {
    check(&kept("format-1.tar")).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn pools_of_format_2_open_whole() {
    check(&kept("format-2.tar")).await;
    encrypted::check(&kept("format-2-encrypted.tar")).await;
}

/// `scripts/store-pool` keeps these archives.
#[tokio::test(flavor = "multi_thread")]
async fn a_pool_of_this_build_opens_whole() {
    let (plain, encrypted) = (store().await, encrypted::store().await);
    assert!(plain.windows(8).any(|bytes| bytes == b"mendlend"), "the journal has no mark");
    check(&plain).await;
    encrypted::check(&encrypted).await;
    if let Ok(stem) = std::env::var("MENDFS_KEEP_ARCHIVE") {
        fs::write(format!("{stem}.tar"), plain).unwrap();
        fs::write(format!("{stem}-encrypted.tar"), encrypted).unwrap();
    }
}
