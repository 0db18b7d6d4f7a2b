//! The locks of `fcntl` and `flock`. The owner has everybody's, and a client its own, to claim them from the next owner.

use std::collections::BTreeMap;

use mendfs_base::file::Inode;
use serde::{Deserialize, Serialize};

use crate::protocol::ClientId;

/// The two kinds never conflict with each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum LockKind {
    Fcntl,
    Flock,
}

/// What a range is set to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub enum LockMode {
    Unlocked,
    Shared,
    Exclusive,
}

/// A lock on the bytes from `first` to `last`, both included.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[allow(missing_docs)]
pub struct FileLock {
    pub kind: LockKind,
    pub mode: LockMode,
    /// The process or the open file that has it, as its own kernel numbers those.
    pub holder: u64,
    pub pid: u32,
    pub first: u64,
    pub last: u64,
}

impl FileLock {
    /// Gives up all of a holder's locks of one kind.
    pub fn release(kind: LockKind, holder: u64) -> Self {
        Self { kind, mode: LockMode::Unlocked, holder, pid: 0, first: 0, last: u64::MAX }
    }

    fn overlaps(&self, other: &Self) -> bool {
        self.first <= other.last && other.first <= self.last
    }

    fn touches(&self, other: &Self) -> bool {
        self.first <= other.last.saturating_add(1) && other.first <= self.last.saturating_add(1)
    }
}

#[derive(Default)]
pub(crate) struct LockTable(BTreeMap<Inode, Vec<(ClientId, FileLock)>>);

impl LockTable {
    /// A lock of somebody else's that keeps `client` from taking `wanted`.
    pub fn conflict(&self, inode: Inode, client: ClientId, wanted: &FileLock) -> Option<(ClientId, FileLock)> {
        let conflicts = |(other, held): &&(ClientId, FileLock)| {
            wanted.mode != LockMode::Unlocked
                && (*other, held.holder) != (client, wanted.holder)
                && held.kind == wanted.kind
                && held.overlaps(wanted)
                && [held.mode, wanted.mode].contains(&LockMode::Exclusive)
        };
        self.0.get(&inode)?.iter().find(conflicts).copied()
    }

    /// Sets a range, whatever others hold. The holder's own locks are split and merged as POSIX has it.
    pub fn set(&mut self, inode: Inode, client: ClientId, mut new: FileLock) {
        let (range, mut kept) = (new, Vec::new());
        for (other, held) in self.0.remove(&inode).unwrap_or_default() {
            if (other, held.holder, held.kind) != (client, new.holder, new.kind) || !held.touches(&range) {
                kept.push((other, held));
            } else if held.mode == new.mode {
                (new.first, new.last) = (new.first.min(held.first), new.last.max(held.last));
            } else {
                kept.extend((held.first < range.first).then(|| (other, FileLock { last: range.first - 1, ..held })));
                kept.extend((held.last > range.last).then(|| (other, FileLock { first: range.last + 1, ..held })));
            }
        }
        kept.extend((new.mode != LockMode::Unlocked).then_some((client, new)));
        if !kept.is_empty() {
            self.0.insert(inode, kept);
        }
    }

    pub fn on(&self, inode: Inode) -> impl Iterator<Item = &FileLock> {
        self.0.get(&inode).into_iter().flatten().map(|(_, lock)| lock)
    }

    pub fn of(&self, client: ClientId) -> impl Iterator<Item = (Inode, FileLock)> {
        let all =
            self.0.iter().flat_map(|(&inode, locks)| locks.iter().map(move |&(other, lock)| (other, inode, lock)));
        all.filter_map(move |(other, inode, lock)| (other == client).then_some((inode, lock)))
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::LockMode::*;
    use super::*;

    const BYTES: usize = 12;

    #[test]
    fn ranges_are_split_merged_and_refused_as_a_mode_for_each_byte_would_be() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut table, mut modes) = (LockTable::default(), [[Unlocked; BYTES]; 3]);
        for _ in 0..5000 {
            let (client, first) = (random.random_range(0..3), random.random_range(0..BYTES));
            let (last, mode) =
                (random.random_range(first..BYTES), [Unlocked, Shared, Exclusive][random.random_range(0..3)]);
            let id = ClientId(client as u64);
            let lock =
                FileLock { mode, first: first as u64, last: last as u64, ..FileLock::release(LockKind::Fcntl, 7) };
            let clashes = |&held: &LockMode| held != Unlocked && mode != Unlocked && [held, mode].contains(&Exclusive);
            let is_refused = (0..3).any(|other| other != client && modes[other][first..=last].iter().any(clashes));
            assert_eq!(table.conflict(Inode::ROOT, id, &lock).is_some(), is_refused);
            assert!(table.conflict(Inode::ROOT, id, &FileLock { kind: LockKind::Flock, ..lock }).is_none());
            if !is_refused {
                table.set(Inode::ROOT, id, lock);
                modes[client][first..=last].fill(mode);
            }
            let mut held = [Unlocked; BYTES];
            table.of(id).for_each(|(_, lock)| held[lock.first as usize..=lock.last as usize].fill(lock.mode));
            let runs = held.chunk_by(PartialEq::eq).filter(|run| run[0] != Unlocked).count();
            assert_eq!((held, table.of(id).count()), (modes[client], runs));
        }
    }
}
