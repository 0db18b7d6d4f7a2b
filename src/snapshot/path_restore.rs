//! Restoring one file or directory from a snapshot, all at once.
//!
//! Files that have not changed stay as they are, and a directory that is still there is filled in place. Any other
//! file is made anew and shares the snapshot's data, so a name outside the path never changes with it.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::file::{FileKind, Inode, Timestamp};
use mendfs_error::Error;
use mendfs_jobs::scheduler::Job;
use mendfs_meta::comparison::{Comparison, Tree, Versions};
use mendfs_meta::edits::{Edit, FileState};
use mendfs_meta::{Entry, InodeRecord, Transaction};
use mendfs_store::unless_short_of_room;

use crate::{PoolPlacing, Snapshotter};

const EXTENTS_A_STEP: usize = 128;

/// A directory of the tree, and a name in it.
type Place = (Inode, Bytes);

/// Work that waits. In each, `old` is a file of the snapshot.
enum Task {
    /// Makes this name what `old` is. With `is_whole` unset, a directory is only made, and not filled.
    Restore {
        place: Place,
        old: Inode,
        is_whole: bool,
    },
    /// Goes on down the path, from the directory at `place`.
    Descend {
        place: Place,
        old: Inode,
        depth: usize,
    },
    /// Removes the names of `dir` from `cookie` on, but for those that `old` has too.
    Prune {
        dir: Inode,
        old: Option<Inode>,
        cookie: u64,
    },
    Fill {
        dir: Inode,
        old: Inode,
        cookie: u64,
    },
    Remove {
        place: Place,
    },
    Content {
        inode: Inode,
        old: Inode,
        offset: u64,
    },
    Xattr {
        inode: Inode,
        old: Inode,
        name: Vec<u8>,
    },
    Make(Edit),
}

struct PathRestore<'a> {
    snapshot: Tree,
    path: &'a [&'a [u8]],
    placing: PoolPlacing,
    now: Timestamp,
    /// The last is done first.
    tasks: Vec<Task>,
    /// What each of the snapshot's files with several names has become.
    linked: BTreeMap<Inode, Inode>,
}

impl Snapshotter {
    /// Returns the name of the snapshot that keeps what the tree was. `path` is a list of names, and not empty.
    #[boxed]
    pub async fn restore_path<'a>(&'a self, name: &'a str, path: &'a [&'a [u8]]) -> Result<String, Error> {
        let snapshot = Tree::Snapshot(self.named(&self.metadata.read(), name)?.number);
        let _nothing_is_recoded = self.scheduler.turn(Job::Recode).await;
        self.tree.finish_joining().await?;
        let (now, placing) = ((self.world.clock)(), self.placing());
        let mut work = PathRestore { snapshot, path, placing, now, tasks: Vec::new(), linked: BTreeMap::new() };
        work.check(&self.metadata.read(), name)?;
        let restored = async {
            let rewrite = self.tree.begin_rewrite(now).await?;
            let mut step = |change: &mut Transaction| work.step(change);
            rewrite.run(&mut step).await?;
            rewrite.check_preallocations()?;
            let kept = self.dated_name(&self.metadata.read(), "before-restore")?;
            rewrite.end(Some(&kept), |_| Ok(()))?;
            self.note_replaced(Tree::Snapshot(rewrite.before()));
            Ok(kept)
        };
        let restored = restored.await;
        unless_short_of_room(self.tree.finish_restoring().await).and(restored)
    }

    /// The same for the root.
    #[boxed]
    pub async fn restore_all(&self, name: &str) -> Result<String, Error> {
        let kept = self.restore(name).await?;
        self.note_replaced(Tree::Snapshot(self.named(&self.metadata.read(), &kept)?.number));
        Ok(kept)
    }
}

impl PathRestore<'_> {
    fn shown(&self, depth: usize) -> String {
        String::from_utf8_lossy(&self.path[..depth].join(&b'/')).into_owned()
    }

    /// Refuses what cannot be done before anything is, and sets the first task.
    fn check(&mut self, seen: &Transaction, snapshot: &str) -> Result<(), Error> {
        let root = self.snapshot.place(Inode::ROOT);
        let (mut old, mut present) = (root, Some(Inode::ROOT));
        for (depth, name) in self.path.iter().enumerate() {
            let find = |dir| if name.len() > u8::MAX.into() { Ok(None) } else { seen.directories().entry(dir, name) };
            let missing = || Error::NotInSnapshot { snapshot: snapshot.into(), path: self.shown(self.path.len()) };
            old = find(old)?.ok_or_else(missing)?.inode;
            if let Some(dir) = present {
                self.check_directory(seen, dir, depth)?;
                present = find(dir)?.map(|entry| entry.inode);
            }
        }
        self.descend(seen, (Inode::ROOT, root), 0)
    }

    fn check_directory(&self, seen: &Transaction, dir: Inode, depth: usize) -> Result<(), Error> {
        let is_directory = seen.files().known(dir)?.kind == FileKind::Directory;
        if is_directory { Ok(()) } else { Err(Error::NoLongerDirectory(self.shown(depth))) }
    }

    /// Sets the tasks for the name at `depth`, which lies in `dir`.
    fn descend(&mut self, seen: &Transaction, (dir, old): (Inode, Inode), depth: usize) -> Result<(), Error> {
        self.check_directory(seen, dir, depth)?;
        let place = (dir, Bytes::copy_from_slice(self.path[depth]));
        let old = seen.directories().entry(old, &place.1)?.ok_or(Error::SnapshotGone)?.inode;
        let is_whole = depth + 1 == self.path.len();
        self.tasks.extend((!is_whole).then(|| Task::Descend { place: place.clone(), old, depth: depth + 1 }));
        self.tasks.push(Task::Restore { place, old, is_whole });
        Ok(())
    }

    /// Does one task. Returns whether none is left.
    fn step(&mut self, txn: &mut Transaction) -> Result<bool, Error> {
        self.compared(txn)?;
        match self.tasks.pop() {
            None => return Ok(true),
            Some(Task::Restore { place, old, is_whole }) => self.restore(txn, place, old, is_whole)?,
            Some(Task::Descend { place: (dir, name), old, depth }) => {
                let inner = txn.directories().entry(dir, &name)?.ok_or(Error::NoSuchFile)?.inode;
                self.descend(txn, (inner, old), depth)?;
            }
            Some(Task::Prune { dir, old, cookie }) => {
                if let Some(listed) = txn.directories().listing(dir, cookie).next().transpose()? {
                    let stays =
                        old.map(|old| txn.directories().entry(old, &listed.name)).transpose()?.flatten().is_some();
                    self.tasks.push(Task::Prune { dir, old, cookie: listed.cookie + 1 });
                    self.tasks.extend((!stays).then(|| Task::Remove { place: (dir, listed.name.into()) }));
                }
            }
            Some(Task::Fill { dir, old, cookie }) => {
                if let Some(listed) = txn.directories().listing(old, cookie).next().transpose()? {
                    self.tasks.push(Task::Fill { dir, old, cookie: listed.cookie + 1 });
                    self.tasks.push(Task::Restore {
                        place: (dir, listed.name.into()),
                        old: listed.inode,
                        is_whole: true,
                    });
                }
            }
            Some(Task::Remove { place }) => self.remove(txn, place)?,
            Some(Task::Content { inode, old, offset }) => {
                let parts = txn.extents().parts(old, offset..u64::MAX, EXTENTS_A_STEP)?;
                self.tasks.extend(parts.get(EXTENTS_A_STEP - 1).map(|last| Task::Content {
                    inode,
                    old,
                    offset: last.end(),
                }));
                self.tasks.extend(parts.iter().rev().map(|part| {
                    Task::Make(Edit::Share {
                        inode,
                        start: part.start,
                        end: part.end(),
                        from: old,
                        from_start: part.start,
                    })
                }));
            }
            Some(Task::Xattr { inode, old, name }) => {
                let value = txn.files().xattr(old, &name)?.map(Bytes::from);
                self.tasks.push(Task::Make(Edit::Xattr { inode, name: name.into(), value }));
            }
            Some(Task::Make(mut edit)) => {
                if !txn.edits_mut().make_some(&mut edit, &self.placing)? {
                    self.tasks.push(Task::Make(edit));
                }
            }
        }
        Ok(false)
    }

    /// The snapshot is the new state, since that is what the tree becomes.
    fn compared<'t>(&self, seen: &'t Transaction) -> Result<Comparison<'t>, Error> {
        seen.compare(Tree::Present, self.snapshot)?.ok_or(Error::SnapshotGone)
    }

    fn is_unchanged(&self, seen: &Transaction, file: &Versions) -> Result<bool, Error> {
        let (Some((present, old)), both) = (file.of_one_file(), self.compared(seen)?) else { return Ok(false) };
        let state = |record: &InodeRecord| {
            (FileState { changed: self.now, quota: None, ..FileState::of(record) }, record.preallocated_bytes)
        };
        let mut next = Some(0);
        while let Some(start) = next {
            let step = both.content(file, start)?;
            if !step.found.is_empty() {
                return Ok(false);
            }
            next = step.next;
        }
        Ok(state(present) == state(old) && both.xattrs(file)?.is_empty())
    }

    fn restore(&mut self, txn: &mut Transaction, place: Place, old: Inode, is_whole: bool) -> Result<(), Error> {
        let file = self.compared(txn)?.versions(old.plain())?;
        let record = file.new.clone().ok_or(Error::SnapshotGone)?;
        let Some(Entry { inode, .. }) = txn.directories().entry(place.0, &place.1)? else {
            return self.make(txn, place, (old, &record), is_whole);
        };
        let present = txn.files().known(inode)?;
        if !is_whole {
            // A directory above the path stays as it is.
        } else if (record.kind, present.kind) == (FileKind::Directory, FileKind::Directory) {
            let FileState { born, quota, own_quota, .. } = FileState::of(&present);
            let state = FileState { born, quota, own_quota, changed: self.now, ..FileState::of(&record) };
            self.fill(txn, inode, old, state)?;
            self.tasks.push(Task::Prune { dir: inode, old: Some(old), cookie: 0 });
        } else if inode == file.inode
            && self.linked.get(&old).is_none_or(|&own| own == inode)
            && self.is_unchanged(txn, &file)?
        {
            self.linked.extend((record.links > 1).then_some((old, inode)));
        } else {
            self.tasks.extend([Task::Restore { place: place.clone(), old, is_whole }, Task::Remove { place }]);
        }
        Ok(())
    }

    /// The attributes are set last, since the directory's times change on the way.
    fn fill(&mut self, seen: &Transaction, dir: Inode, old: Inode, state: FileState) -> Result<(), Error> {
        self.tasks.extend([Task::Make(Edit::Update { inode: dir, state }), Task::Fill { dir, old, cookie: 0 }]);
        let names = [seen.files().xattr_names(dir)?, seen.files().xattr_names(old)?].concat();
        self.tasks.extend(names.into_iter().map(|name| Task::Xattr { inode: dir, old, name }));
        Ok(())
    }

    /// Gives a free name to a copy of `old`, or to the one that has been made already.
    fn make(
        &mut self,
        txn: &mut Transaction,
        (dir, name): Place,
        (old, record): (Inode, &InodeRecord),
        is_whole: bool,
    ) -> Result<(), Error> {
        let (host, cookie) = (self.touch(txn, dir)?, txn.files_mut().new_serial()?);
        let link = |inode| Edit::Link { dir, name, entry: Entry { inode, cookie } };
        if let Some(&inode) = self.linked.get(&old) {
            self.tasks.push(Task::Make(link(inode)));
            return Ok(());
        }
        let (inode, quota) = (Inode(cookie), txn.quotas().in_force(host.own_quota.or(host.quota))?);
        let mut edits = VecDeque::new();
        let limits = record.own_quota.map(|own| self.compared(txn)?.quota(own).map_err(Error::from)).transpose()?;
        let limits = limits.and_then(|[_, old]| old).map(|own| own.limits);
        let own_quota = limits.map(|_| txn.files_mut().new_serial()).transpose()?;
        let state = FileState { quota, own_quota, changed: self.now, born: Some(self.now), ..FileState::of(record) };
        let target = txn.files().target(old)?.unwrap_or_default().into();
        edits.extend([Edit::Create { inode, state: state.clone(), target }, link(inode)]);
        if let Some((own, limits)) = own_quota.zip(limits) {
            edits.extend([Edit::DetachQuota { quota: own }, Edit::AttachQuota { quota: own, outer: quota }]);
            edits.push_back(Edit::SettleQuota { quota: own, dir: Some(inode), limits });
        }
        for range in txn.preallocations().overlapping(old, 0..u64::MAX).take_while(|_| record.preallocated_bytes > 0) {
            let (range, _) = range?;
            edits.push_back(Edit::Preallocate { inode, start: range.start, end: range.end });
        }
        if record.kind == FileKind::Directory && is_whole {
            self.fill(txn, inode, old, state)?;
        } else {
            self.linked.extend((record.kind != FileKind::Directory && record.links > 1).then_some((old, inode)));
            self.tasks.extend(txn.files().xattr_names(old)?.into_iter().map(|name| Task::Xattr { inode, old, name }));
            self.tasks.push(Task::Content { inode, old, offset: 0 });
        }
        self.tasks.extend(edits.into_iter().rev().map(Task::Make));
        Ok(())
    }

    /// As any other removal, it leaves a file that is open to whoever has it.
    fn remove(&mut self, txn: &mut Transaction, (dir, name): Place) -> Result<(), Error> {
        let inode = txn.directories().entry(dir, &name)?.ok_or(Error::NoSuchFile)?.inode;
        if txn.directories().listing(inode, 0).next().is_some() {
            self.tasks.extend([Task::Remove { place: (dir, name) }, Task::Prune { dir: inode, old: None, cookie: 0 }]);
            return Ok(());
        }
        let mut record = txn.edits_mut().unlink(dir, &name)?;
        (record.links, record.changed) = (if record.kind == FileKind::Directory { 0 } else { record.links }, self.now);
        txn.quotas_mut().lift(&mut record)?;
        txn.files_mut().put(inode, &record);
        if record.links == 0 {
            txn.orphans_mut().add(inode);
        }
        self.touch(txn, dir).map(drop)
    }

    fn touch(&self, txn: &mut Transaction, dir: Inode) -> Result<InodeRecord, Error> {
        let mut record = txn.files().known(dir)?;
        record.touch(self.now);
        txn.files_mut().put(dir, &record);
        Ok(record)
    }
}
