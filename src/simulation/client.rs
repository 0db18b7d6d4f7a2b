//! Using a [`Filesystem`] as the kernel does, in the terms of the reference model.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_fs::{AttrChange, Attributes, FileKind, Filesystem, FsError, Inode, NewFile, RenameMode, Seek, XattrMode};
use rustix::io::Errno;

use super::model::{BEFORE_RESTORE, Change, Data, File, Ranges, Slot, Tree, UMASK};

fn new_file(kind: FileKind, mode: u16, target: &[u8]) -> NewFile<'_> {
    NewFile { kind, mode, uid: 0, gid: 0, device: 0, target }
}

pub(super) fn is_no_space(error: &FsError) -> bool {
    matches!(error, FsError::Volume(_)) && error.errno() == Errno::NOSPC.raw_os_error()
}

/// Makes a change, and returns the file that it gave a name, which the caller is to forget.
pub(super) async fn apply(fs: &Filesystem, change: &Change) -> Result<Option<Inode>, FsError> {
    let set = async |file, change| fs.set_attributes(file, change).await.map(drop);
    match *change {
        Change::Create { at: Slot(dir, ref name), kind, mode, ref target } => {
            return Ok(Some(fs.create_masked(dir, name, new_file(kind, mode, &target.0), UMASK).await?.inode));
        }
        Change::Publish { dir, ref data, ref at } => {
            let file = fs.create_unnamed(dir, new_file(FileKind::Regular, 0o666, &[]), UMASK).await?.inode;
            let linked = async {
                fs.write(file, 0, &data.0, true).await?;
                fs.link(file, at.0, &at.1).await
            }
            .await;
            fs.forget(file, 1);
            return Ok(Some(linked?.inode));
        }
        Change::Link { file, at: Slot(dir, ref name) } => return Ok(Some(fs.link(file, dir, name).await?.inode)),
        Change::Unlink(Slot(dir, ref name)) => fs.unlink(dir, name).await?,
        Change::RemoveDir(Slot(dir, ref name)) => fs.remove_dir(dir, name).await?,
        Change::Rename { ref from, ref to, mode } => fs.rename(from.0, &from.1, to.0, &to.1, mode).await?,
        Change::RenameLeavingWhiteout { ref from, ref to } => {
            fs.rename_leaving_whiteout((from.0, &from.1), (to.0, &to.1), RenameMode::Replace, (0, 0)).await?;
            return Ok(Some(fs.lookup(from.0, &from.1)?.inode));
        }
        Change::SetFlags { file, flags } => fs.set_flags(file, flags).await?,
        Change::SetQuota { dir, limits } => {
            let outcome = match limits {
                Some(limits) => fs.set_quota(dir, limits).await,
                None => fs.remove_quota(dir).await,
            };
            // It holds even if its commit has failed.
            if fs.quotas_over(dir).await?.iter().find(|quota| quota.dir == dir).map(|quota| quota.limits) != limits {
                outcome?;
            }
        }
        Change::SetMode { file, mode } => set(file, with!(AttrChange::default(), mode: Some(mode))).await?,
        Change::SetXattr { file, ref name, value: Some(ref value) } => {
            fs.set_xattr(file, name, &value.0, XattrMode::Either).await?;
        }
        Change::SetXattr { file, ref name, value: None } => fs.remove_xattr(file, name).await?,
        Change::Write { file, offset, ref data } => fs.write(file, offset as u64, &data.0, true).await?,
        Change::Truncate { file, size } => {
            set(file, with!(AttrChange::default(), size: Some(size as u64))).await?;
        }
        Change::Allocate { file, offset, len, keeps_size } => {
            fs.allocate(file, offset as u64, len as u64, keeps_size).await?
        }
        Change::ZeroRange { file, offset, len } => fs.zero_range(file, offset as u64, len as u64, false).await?,
        Change::PunchHole { file, offset, len } => fs.punch_hole(file, offset as u64, len as u64).await?,
        Change::TakeSnapshot(_) | Change::DeleteSnapshot(_) | Change::Restore(..) => {
            let before = fs.snapshots().await?;
            let outcome = match change {
                Change::TakeSnapshot(name) => fs.take_snapshot(name).await,
                Change::Restore(name, _) => fs.restore_snapshot(name).await.map(drop),
                &Change::DeleteSnapshot(place) => fs.delete_snapshot(&before[place].name).await,
                _ => unreachable!(),
            };
            // It holds even if its commit has failed.
            if fs.snapshots().await?.len() == before.len() {
                outcome?;
            }
        }
        Change::Copy { from, from_offset, to, offset, ref len } => {
            let (from, to) = ((from, from_offset as u64), (to, offset as u64));
            match fs.copy_until(from, to, len.get() as u64, std::future::pending()).await {
                (0, outcome) | (_, outcome @ Ok(())) => outcome?,
                (copied_bytes, Err(_)) => len.set(copied_bytes as usize),
            }
        }
    }
    Ok(None)
}

fn written_ranges(fs: &Filesystem, inode: Inode) -> Ranges {
    let (mut written, mut end) = (Ranges::default(), 0);
    while let Ok(start) = fs.seek(inode, end, Seek::Data) {
        end = fs.seek(inode, start, Seek::Hole).unwrap();
        written.insert(start as usize..end as usize);
    }
    written
}

/// All that a filesystem shows.
#[derive(Debug)]
pub(super) struct Seen {
    /// An unreadable file appears as zeros.
    pub tree: Tree,
    /// A file in a snapshot has that one's place in the list for its number.
    pub unreadable: BTreeSet<Inode>,
}

impl Seen {
    /// Without the snapshots.
    pub(super) async fn of_present(fs: &Filesystem) -> Self {
        let mut seen = Self::under(fs, fs.attributes(Inode::ROOT).unwrap()).await;
        seen.add_quotas(fs).await;
        seen
    }

    pub(super) async fn of(fs: &Filesystem) -> Self {
        let mut seen = Self::of_present(fs).await;
        for (place, entry) in fs.list(Inode::SNAPSHOTS, 0, u64::MAX, usize::MAX).unwrap().into_iter().enumerate() {
            let (name, frozen) = (String::from_utf8(entry.name).unwrap(), Self::under(fs, entry.attributes).await);
            let name = if name.starts_with(BEFORE_RESTORE) { BEFORE_RESTORE.into() } else { name };
            seen.unreadable.extend(frozen.unreadable.iter().map(|inode| inode.in_snapshot(place as u32)));
            Arc::make_mut(seen.tree.0.get_mut(&Inode::ROOT).unwrap()).snapshots.push((name, frozen.tree));
        }
        seen
    }

    /// One tree, by the files' own numbers.
    pub(super) async fn under(fs: &Filesystem, root: Attributes) -> Self {
        let mut seen = Self { tree: Tree::default(), unreadable: BTreeSet::new() };
        let (mut links, mut found) = (BTreeMap::new(), vec![root]);
        while let Some(Attributes { inode, kind, mode, size, links: count, flags, data_bytes, kept_bytes, .. }) =
            found.pop()
        {
            if links.insert(inode.plain(), count as usize).is_some() {
                continue;
            }
            let mut file = File { flags, ..File::new(kind, mode, Data::default()) };
            match kind {
                FileKind::Directory => {
                    for entry in fs.list(inode, 0, fs.listing_end(inode).unwrap(), usize::MAX).unwrap() {
                        assert_eq!(fs.lookup(inode, &entry.name).unwrap(), entry.attributes);
                        fs.forget(entry.attributes.inode, 1);
                        assert!(file.entries.insert(entry.name, entry.attributes.inode.plain()).is_none());
                        found.push(entry.attributes);
                    }
                }
                FileKind::Symlink => file.data = Data(Arc::new(fs.read_link(inode).unwrap().to_vec())),
                _ => {
                    let read = fs.read(inode, 0, size as usize + 1).await.inspect_err(|error| {
                        tracing::info!("cannot read {inode:?}: {error:?}");
                        seen.unreadable.insert(inode.plain());
                    });
                    file.data = Data(Arc::new(read.map_or_else(|_| vec![0; size as usize], |bytes| bytes.to_vec())));
                    assert_eq!(file.data.0.len() as u64, size);
                    file.written = written_ranges(fs, inode);
                    for kept in if inode.is_frozen() { Vec::new() } else { fs.preallocated_space(inode).0 } {
                        file.preallocated.insert(kept.start as usize..kept.end as usize);
                    }
                    assert_eq!(
                        (file.written.total() as u64, file.preallocated.total() as u64),
                        (data_bytes, kept_bytes)
                    );
                }
            }
            for name in fs.xattr_names(inode).unwrap() {
                let value = fs.xattr(inode, &name).unwrap().to_vec();
                file.xattrs.insert(name.to_vec(), Data(Arc::new(value)));
            }
            seen.tree.0.insert(inode.plain(), Arc::new(file));
        }
        links.into_iter().for_each(|(inode, count)| assert_eq!(count, seen.tree.links(inode), "links of {inode:?}"));
        seen
    }

    /// Also checks the totals of quotas and of preallocated space against the files.
    async fn add_quotas(&mut self, fs: &Filesystem) {
        let (tree, quotas) = (&mut self.tree, fs.quotas().await.unwrap());
        for (&inode, file) in tree.0.iter_mut().filter(|_| !quotas.is_empty()) {
            let (file, over) = (Arc::make_mut(file), fs.quotas_over(inode).await.unwrap());
            file.limits = over.iter().find(|quota| quota.dir == inode).map(|quota| quota.limits);
            file.counted_by = over.iter().map(|quota| quota.dir).find(|&dir| dir != inode);
        }
        // Files that are held with no name count too, and cannot be seen.
        let is_all_seen = fs.usage().files == tree.0.len() as u64;
        let is_right = |total: u64, seen: u64| total == seen || (total > seen && !is_all_seen);
        let kept_bytes = tree.0.values().map(|file| file.preallocated.total() as u64).sum();
        assert!(is_right(fs.preallocated_space(Inode::ROOT).1, kept_bytes), "the files keep {kept_bytes} bytes");
        for quota in &quotas {
            if !quota.is_counted {
                tree.count_under(quota.dir, quota.dir);
                continue;
            }
            let (bytes, files) = tree.used(quota.dir);
            assert!(
                is_right(quota.used_bytes, bytes) && is_right(quota.used_files, files),
                "{quota:?}: {bytes}, {files}"
            );
        }
    }

    /// Whether this is `tree`, as far as it can be read.
    pub(super) fn agrees_with(&self, tree: &Tree) -> bool {
        let (own, expected) = (self.tree.snapshots(), tree.snapshots());
        let is_alike = |place: usize| {
            own[place].0 == expected[place].0
                && self.is_like(&own[place].1, &expected[place].1, Inode::ROOT.in_snapshot(place as u32))
        };
        own.len() == expected.len() && self.is_like(&self.tree, tree, Inode::ROOT) && (0..own.len()).all(is_alike)
    }

    fn is_like(&self, own: &Tree, expected: &Tree, root: Inode) -> bool {
        let agrees = |inode: Inode, seen: &File, expected: &File| {
            if self.unreadable.contains(&inode.beside(root)) {
                *seen == File { data: Data(Arc::new(vec![0; expected.data.0.len()])), ..expected.clone() }
            } else if inode == Inode::ROOT {
                *seen == File { snapshots: seen.snapshots.clone(), ..expected.clone() }
            } else {
                seen == expected
            }
        };
        own.0.keys().eq(expected.0.keys()) && own.0.iter().all(|(inode, file)| agrees(*inode, file, &expected.0[inode]))
    }
}
