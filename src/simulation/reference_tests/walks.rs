//! Names that move while a policy or a quota is on its way through a tree.

use futures::FutureExt;
use mendfs_fs::{FileKind, Filesystem, Inode, Limits, NewFile, POLICY_XATTR, RenameMode, XattrMode};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;

use crate::machine::Machine;
use crate::pools::{FOUR_PLUS_TWO, Pool};

fn new(kind: FileKind) -> NewFile<'static> {
    NewFile { kind, mode: 0o700, uid: 0, gid: 0, device: 0, target: &[] }
}

async fn make(fs: &Filesystem, dir: Inode, name: &str, kind: FileKind) -> Inode {
    let inode = fs.create(dir, name.as_bytes(), new(kind)).await.unwrap().inode;
    if kind == FileKind::Regular {
        fs.write(inode, 0, &[1; 100], true).await.unwrap();
    }
    inode
}

/// No walk goes on unless the test asks for it.
async fn quiet_pool() -> (Pool, Machine, Volume) {
    let pool = Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) };
    let machine = Machine::new(0, pool.drives());
    let volume = pool.start(&machine).await;
    (pool, machine, volume)
}

#[tokio::test(start_paused = true)]
async fn a_file_that_moves_before_the_walk_reaches_it_still_gets_the_policy() {
    let (_, _, volume) = quiet_pool().await;
    let (fs, root) = (volume.fs(), Inode::ROOT);
    let top = make(fs, root, "top", FileKind::Directory).await;
    let deep = make(fs, top, "deep", FileKind::Directory).await;
    let folder = make(fs, deep, "folder", FileKind::Directory).await;
    let mut files = vec![make(fs, folder, "inside", FileKind::Regular).await];
    for name in ["renamed", "exchanged", "linked"] {
        files.push(make(fs, deep, name, FileKind::Regular).await);
    }
    let outsider = make(fs, root, "outsider", FileKind::Regular).await;
    make(fs, root, "exchanged", FileKind::Regular).await;
    fs.set_xattr(top, POLICY_XATTR.as_bytes(), b"other", XattrMode::Either).await.unwrap();

    // The root stands for any place that the walk has passed.
    fs.rename(deep, b"folder", root, b"folder", RenameMode::Replace).await.unwrap();
    fs.rename(deep, b"renamed", root, b"renamed", RenameMode::Replace).await.unwrap();
    fs.rename(root, b"exchanged", deep, b"exchanged", RenameMode::Exchange).await.unwrap();
    fs.link(files[3], root, b"linked").await.unwrap();
    fs.unlink(deep, b"linked").await.unwrap();
    fs.rename(root, b"outsider", root, b"still-outside", RenameMode::Replace).await.unwrap();
    let unnamed = fs.create_unnamed(deep, new(FileKind::Regular), 0).await.unwrap().inode;
    fs.write(unnamed, 0, &[1; 100], true).await.unwrap();
    volume.set_policy(top, "other").await.unwrap();
    fs.link(unnamed, top, b"named").await.unwrap();

    volume.set_policy(deep, "other").await.unwrap();
    volume.sync().await.unwrap();
    for (file, policy) in files.into_iter().chain([unnamed]).map(|file| (file, "other")).chain([(outsider, "default")])
    {
        let found = volume.locate(file).await.unwrap();
        assert_eq!([&found.policy, &found.stripes[0].policy], [policy; 2], "{file:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_quota_counts_its_whole_tree_although_names_move_and_the_pool_is_closed_halfway() {
    let (pool, machine, volume) = quiet_pool().await;
    let fs = volume.fs();
    let mut dirs = vec![Inode::ROOT];
    for depth in 0..4 {
        dirs.push(make(fs, dirs[depth], "dir", FileKind::Directory).await);
        make(fs, dirs[depth + 1], "file", FileKind::Regular).await;
    }
    assert!(fs.set_quota(dirs[1], Limits::default()).now_or_never().is_none());
    volume.close().await.unwrap();

    let read_only = pool.open(&machine, OpenOptions::for_reading()).await.unwrap();
    assert!(!read_only.fs().quotas().await.unwrap()[0].is_counted);
    read_only.close().await.unwrap();

    let volume = pool.open(&machine, OpenOptions::default()).await.unwrap();
    volume.fs().rename(dirs[3], b"dir", dirs[1], b"lifted", RenameMode::Replace).await.unwrap();
    let quota = &volume.fs().quotas().await.unwrap()[0];
    assert_eq!((quota.is_counted, quota.used_bytes, quota.used_files), (true, 400, 7));
}
