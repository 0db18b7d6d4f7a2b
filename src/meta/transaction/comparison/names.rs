//! The entries of a directory, and the extended attributes of a file, that differ between two states.

use std::collections::BTreeSet;

use mendfs_base::file::{FileKind, Inode};

use super::{Comparison, ROWS_A_STEP, Side, Step, Versions};
use crate::error::IndexError;
use crate::keys::Key;
use crate::records::{Entry, EntryKey, InodeRecord};

/// One name in two states of a directory. The entries have the files' own numbers.
pub struct ChangedEntry {
    pub name: Vec<u8>,
    pub old: Option<Entry>,
    pub new: Option<Entry>,
}

/// Names in the order of their keys, which is by length first.
type Names = BTreeSet<(usize, Vec<u8>)>;

fn is_directory(record: &Option<InodeRecord>) -> bool {
    record.as_ref().is_some_and(|record| record.kind == FileKind::Directory)
}

fn plain(entry: Entry) -> Entry {
    Entry { inode: entry.inode.plain(), ..entry }
}

impl Comparison<'_> {
    /// The names from `start` on that differ, the shortest first. All do if the directory is not one in both states.
    pub fn entries(self, dir: &Versions, start: &[u8]) -> Result<Step<ChangedEntry, Vec<u8>>, IndexError> {
        match (is_directory(&dir.old), is_directory(&dir.new)) {
            (true, true) => self.entries_of_both(dir, start),
            (false, false) => Ok(Step { found: Vec::new(), next: None }),
            (is_old, _) => {
                let mut rows = self.listed(if is_old { self.old } else { self.new }, dir.inode, start)?;
                let next = rows.split_off(rows.len().min(ROWS_A_STEP)).pop().map(|(name, _)| name);
                let changed = |(name, entry)| ChangedEntry {
                    name,
                    old: is_old.then_some(entry),
                    new: (!is_old).then_some(entry),
                };
                Ok(Step { found: rows.into_iter().map(changed).collect(), next })
            }
        }
    }

    /// One more than a step takes.
    fn listed(self, side: Side, dir: Inode, start: &[u8]) -> Result<Vec<(Vec<u8>, Entry)>, IndexError> {
        let rows = self.txn.onward(&EntryKey { dir: side.tree.place(dir), name: start.into() });
        rows.take(ROWS_A_STEP + 1).map(|row| row.map(|(key, entry)| (key.name, plain(entry)))).collect()
    }

    fn entries_of_both(self, dir: &Versions, start: &[u8]) -> Result<Step<ChangedEntry, Vec<u8>>, IndexError> {
        let is_one = dir.of_one_file().is_some();
        let Step { found: names, next } =
            if is_one { self.touched_names(dir.inode, start)? } else { self.all_names(dir.inode, start)? };
        let mut found = Vec::new();
        for name in names {
            let of = |side: Side| self.txn.directories().entry(side.tree.place(dir.inode), &name);
            let (old, new) = (of(self.old)?.map(plain), of(self.new)?.map(plain));
            let is_same = match old {
                _ if old != new => false,
                Some(entry) => is_one && self.versions(entry.inode)?.of_one_file().is_some(),
                None => true,
            };
            found.extend((!is_same).then_some(ChangedEntry { name, old, new }));
        }
        Ok(Step { found, next })
    }

    fn all_names(self, dir: Inode, start: &[u8]) -> Result<Step<Vec<u8>, Vec<u8>>, IndexError> {
        let both = [self.listed(self.old, dir, start)?, self.listed(self.new, dir, start)?];
        let names: Names = both.into_iter().flatten().map(|(name, _)| (name.len(), name)).collect();
        let mut names = names.into_iter().map(|(_, name)| name);
        Ok(Step { found: names.by_ref().take(ROWS_A_STEP).collect(), next: names.next() })
    }

    fn touched_names(self, dir: Inode, start: &[u8]) -> Result<Step<Vec<u8>, Vec<u8>>, IndexError> {
        let start = EntryKey { dir, name: start.into() }.to_bytes();
        let (eras, mut found, mut last) = (self.eras(), Vec::new(), None);
        for (count, row) in self.txn.all_past(&start[..=size_of::<Inode>()], &start).enumerate() {
            let row = row?;
            let name = EntryKey::from_bytes(&row.key).ok_or(IndexError::Inconsistent { table: EntryKey::TABLE })?.name;
            if count >= ROWS_A_STEP && last.as_ref() != Some(&row.key) {
                return Ok(Step { found, next: Some(name) });
            } else if eras.contains(&row.era) && found.last() != Some(&name) {
                found.push(name);
            }
            last = Some(row.key);
        }
        Ok(Step { found, next: None })
    }

    /// The extended attributes that the new state has set or removed, the shortest name first.
    pub fn xattrs(self, file: &Versions) -> Result<Vec<Vec<u8>>, IndexError> {
        let (files, [old, new]) = (self.txn.files(), [self.old, self.new].map(|side| side.tree.place(file.inode)));
        if file.new.is_none() {
            return Ok(Vec::new());
        } else if file.of_one_file().is_none() {
            return files.xattr_names(new);
        }
        let both = [files.xattr_names(old)?, files.xattr_names(new)?];
        let mut changed = Vec::new();
        for (_, name) in both.into_iter().flatten().map(|name| (name.len(), name)).collect::<Names>() {
            if files.xattr(old, &name)? != files.xattr(new, &name)? {
                changed.push(name);
            }
        }
        Ok(changed)
    }
}
