//! What differs between two states of the tree.
//!
//! A file that is newer than the earlier state is known by its number, and an older one by the index of past rows. So
//! finding the files costs what has changed. Each function reads a bounded number of rows, and says where to go on.

mod content;
mod names;

use std::collections::BTreeSet;
use std::iter::successors;
use std::ops::Range;

use mendfs_base::file::{FileKind, Inode};

pub use self::content::ChangedRange;
pub use self::names::ChangedEntry;
use super::Transaction;
use super::past::serial_of;
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{ChangedKey, Era, InodeKey, InodeRecord, JoiningKey, QuotaId, QuotaKey, QuotaRecord, RecodeKey};

const ROWS_A_STEP: usize = 512;

/// One state of the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tree {
    /// Not even a root.
    Nothing,
    Snapshot(u32),
    Present,
}

impl Tree {
    /// The number under which a file is read in this state.
    pub fn place(self, inode: Inode) -> Inode {
        if let Self::Snapshot(number) = self { inode.in_snapshot(number) } else { inode }
    }
}

/// What one step has found, and where the next begins.
pub struct Step<T, Next> {
    pub found: Vec<T>,
    pub next: Option<Next>,
}

/// One number's records in two states. A file with no name is in neither.
#[derive(Clone)]
pub struct Versions {
    pub inode: Inode,
    pub old: Option<InodeRecord>,
    pub new: Option<InodeRecord>,
    is_one_file: bool,
}

impl Versions {
    /// Both records, if they are of one file. A received tree brings its own numbers, so two files may have had one.
    pub fn of_one_file(&self) -> Option<(&InodeRecord, &InodeRecord)> {
        self.old.as_ref().zip(self.new.as_ref()).filter(|_| self.is_one_file)
    }

    pub fn has_directory(&self) -> bool {
        self.old.iter().chain(&self.new).any(|record| record.kind == FileKind::Directory)
    }
}

#[derive(Clone, Copy)]
struct Side {
    tree: Tree,
    era: Era,
    is_indexed: bool,
}

/// Two states, either of which may be the later.
#[derive(Clone, Copy)]
pub struct Comparison<'t> {
    txn: &'t Transaction<'t>,
    old: Side,
    new: Side,
}

impl Transaction<'_> {
    /// `None` if a snapshot has been deleted.
    pub fn compare(&self, old: Tree, new: Tree) -> Result<Option<Comparison<'_>>, IndexError> {
        Ok(self.side(old)?.zip(self.side(new)?).map(|(old, new)| Comparison { txn: self, old, new }))
    }

    fn side(&self, tree: Tree) -> Result<Option<Side>, IndexError> {
        let snapshot = match tree {
            Tree::Nothing => return Ok(Some(Side { tree, era: 0, is_indexed: true })),
            Tree::Present if self.shown_era().is_none() => {
                return Ok(Some(Side { tree, era: Era::MAX, is_indexed: true }));
            }
            Tree::Present => self.shown_snapshot()?,
            Tree::Snapshot(number) => self.snapshots().get(number)?,
        };
        Ok(snapshot.map(|snapshot| Side { tree, era: snapshot.era, is_indexed: snapshot.is_indexed }))
    }
}

impl<'t> Comparison<'t> {
    /// The earlier state, and the later.
    fn in_order(self) -> (Side, Side) {
        if self.old.era <= self.new.era { (self.old, self.new) } else { (self.new, self.old) }
    }

    /// The eras whose past rows lie between the two states.
    fn eras(self) -> Range<Era> {
        let (earlier, later) = self.in_order();
        earlier.era..later.era
    }

    /// The files from `start` on that may differ, in order.
    pub fn touched(self, start: Inode) -> Result<Step<Inode, Inode>, IndexError> {
        let (earlier, later) = self.in_order();
        if start.0 <= earlier.era && earlier.era < later.era {
            let Step { found, next } = if earlier.is_indexed { self.indexed(start)? } else { self.scanned(start)? };
            return Ok(Step { found, next: next.or(Some(Inode(earlier.era + 1))) });
        } else if earlier.era == later.era {
            return Ok(Step { found: Vec::new(), next: None });
        }
        let newer = self.txn.all(Some(&InodeKey { inode: later.tree.place(start) })).take(ROWS_A_STEP);
        let found = newer.map(|row| row.map(|(key, _)| key.inode.plain())).collect::<Result<Vec<_>, _>>()?;
        let next = found.get(ROWS_A_STEP - 1).map(|last| Inode(last.0 + 1));
        Ok(Step { found, next })
    }

    fn indexed(self, start: Inode) -> Result<Step<Inode, Inode>, IndexError> {
        let (eras, mut found) = (self.eras(), BTreeSet::new());
        let first_from = |era: Era| {
            let row = self.txn.all(Some(&ChangedKey { era, inode: Inode(0) })).next()?;
            Some(row.map(|(key, ())| key.era))
        };
        // Once a step is full, this is the first file that is left for the next.
        let mut end = Inode(eras.start + 1);
        for era in successors(first_from(eras.start), |last| first_from(last.as_ref().ok()? + 1)) {
            let Some(era) = Some(era?).filter(|era| eras.contains(era)) else { break };
            for row in self.txn.onward(&ChangedKey { era, inode: start }) {
                let Some(inode) = Some(row?.0.inode).filter(|&inode| inode < end) else { break };
                found.insert(inode);
                if found.len() > ROWS_A_STEP {
                    end = found.pop_last().unwrap_or(end);
                }
            }
        }
        Ok(Step { found: found.into_iter().collect(), next: Some(end) })
    }

    /// For a snapshot of an earlier release, the past records of all eras are read.
    fn scanned(self, start: Inode) -> Result<Step<Inode, Inode>, IndexError> {
        let (eras, mut found, mut last) = (self.eras(), Vec::new(), start);
        for (count, row) in self.txn.all_past(&[InodeKey::TABLE], &InodeKey { inode: start }.to_bytes()).enumerate() {
            let row = row?;
            let inode = Inode(serial_of(&row.key));
            if inode.0 > eras.start {
                break;
            } else if count >= ROWS_A_STEP && inode != last {
                return Ok(Step { found, next: Some(inode) });
            } else if eras.contains(&row.era) && found.last() != Some(&inode) {
                found.push(inode);
            }
            last = inode;
        }
        Ok(Step { found, next: None })
    }

    /// A record as it is stored, with what a snapshot does not show of it.
    fn record(self, side: Side, inode: Inode) -> Result<Option<InodeRecord>, IndexError> {
        if inode.0 > side.era {
            return Ok(None);
        }
        Ok(self.txn.get(&InodeKey { inode: side.tree.place(inode) })?.filter(|record| record.links > 0))
    }

    pub fn versions(self, inode: Inode) -> Result<Versions, IndexError> {
        let (old, new) = (self.record(self.old, inode)?, self.record(self.new, inode)?);
        let target = |side: Side| self.txn.files().target(side.tree.place(inode));
        // These are what never changes in a file.
        let is_one_file = match (&old, &new) {
            (Some(old), Some(new)) if (old.kind, old.born) == (new.kind, new.born) => {
                old.kind != FileKind::Symlink || target(self.old)? == target(self.new)?
            }
            _ => inode == Inode::ROOT,
        };
        Ok(Versions { inode, old, new, is_one_file })
    }

    /// One quota in the old state, and in the new.
    pub fn quota(self, quota: QuotaId) -> Result<[Option<QuotaRecord>; 2], IndexError> {
        let of = |side: Side| match side.tree {
            Tree::Nothing => Ok(None),
            tree => self.txn.get(&QuotaKey { quota: tree.place(Inode(quota)).0 }),
        };
        Ok([of(self.old)?, of(self.new)?])
    }

    /// The quotas of either state, from `start` on.
    pub fn quotas(self, start: QuotaId) -> Result<Step<QuotaId, QuotaId>, IndexError> {
        let mut all = BTreeSet::new();
        for side in [self.old, self.new].into_iter().filter(|side| side.tree != Tree::Nothing) {
            for row in self.txn.all(Some(&QuotaKey { quota: side.tree.place(Inode(start)).0 })).take(ROWS_A_STEP + 1) {
                all.insert(Inode(row?.0.quota).plain().0);
            }
        }
        let mut all = all.into_iter();
        Ok(Step { found: all.by_ref().take(ROWS_A_STEP).collect(), next: all.next() })
    }

    /// The directories of the new state whose children have yet to join a quota, each with the cookie to go on from.
    pub fn joining(self, start: Inode) -> Result<Step<(Inode, u64), Inode>, IndexError> {
        let rows = self.txn.all(Some(&JoiningKey { dir: self.new.tree.place(start) }));
        one_step(rows.map(|row| row.map(|(key, cookie)| (key.dir.plain(), cookie))))
    }

    /// Those whose children have yet to follow their policy, each with the user whose files alone do.
    pub fn spreading(self, start: Inode) -> Result<Step<(Inode, Option<u32>), Inode>, IndexError> {
        let rows = self.txn.all(Some(&RecodeKey { inode: self.new.tree.place(start) }));
        let Step { found: queued, next } =
            one_step(rows.map(|row| row.map(|(key, owner)| (key.inode.plain(), owner))))?;
        let mut found = Vec::new();
        for (inode, owner) in queued {
            let is_directory = self.record(self.new, inode)?.is_some_and(|record| record.kind == FileKind::Directory);
            found.extend(is_directory.then_some((inode, owner)));
        }
        Ok(Step { found, next })
    }
}

fn one_step<T>(
    rows: impl Iterator<Item = Result<(Inode, T), IndexError>>,
) -> Result<Step<(Inode, T), Inode>, IndexError> {
    let mut found = rows.take(ROWS_A_STEP + 1).collect::<Result<Vec<_>, _>>()?;
    let next = found.split_off(found.len().min(ROWS_A_STEP)).pop().map(|(inode, _)| inode);
    Ok(Step { found, next })
}
