//! The changes that the owner has answered and not yet committed, which the next owner may lack.

use std::collections::BTreeMap;

use bytes::Bytes;
use mendfs_base::file::Inode;

use crate::protocol::{Change, Stamp};

/// About what a change takes beside its data.
const CHANGE_BYTES: usize = 256;

#[derive(Clone)]
pub(super) struct Logged {
    pub slot: u16,
    pub number: u64,
    pub stamp: Stamp,
    /// `None` if the owner is this process, whose changes no other can be asked to make again.
    pub replay: Option<(Change, Bytes)>,
    pub files: Vec<Inode>,
}

impl Logged {
    fn bytes(&self) -> usize {
        CHANGE_BYTES + self.replay.as_ref().map_or(0, |(_, data)| data.len())
    }
}

#[derive(Default)]
pub(super) struct ReplayLog {
    /// By sequence number.
    changes: BTreeMap<u64, Logged>,
    bytes: usize,
    /// The files that have lost changes which had returned success, until `fsync` has said so. With each, whether it
    /// has been open ever since.
    lost: BTreeMap<Inode, bool>,
    /// The same for `syncfs`.
    has_lost_any: bool,
}

impl ReplayLog {
    pub fn add(&mut self, logged: Logged) {
        self.bytes += logged.bytes();
        self.changes.insert(logged.stamp.sequence, logged).inspect(|earlier| self.bytes -= earlier.bytes());
    }

    pub fn note_committed(&mut self, sequence: u64) {
        self.changes.extract_if(..=sequence, |_, _| true).for_each(|(_, logged)| self.bytes -= logged.bytes());
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn all(&self) -> Vec<Logged> {
        self.changes.values().cloned().collect()
    }

    pub fn note_lost(&mut self, files: &[Inode]) {
        self.lost.extend(files.iter().map(|&inode| (inode, true)));
        self.has_lost_any = true;
    }

    /// Gives up on all that is left. Returns how many changes those were.
    pub fn lose_all(&mut self) -> usize {
        let changes = std::mem::take(&mut self.changes);
        self.bytes = 0;
        changes.values().for_each(|logged| self.note_lost(&logged.files));
        changes.len()
    }

    /// A later writer's `close` has nothing to do with the loss.
    pub fn note_reopened(&mut self, inode: Inode) {
        self.lost.entry(inode).and_modify(|is_open| *is_open = false);
    }

    pub fn has_lost_while_open(&self, inode: Inode) -> bool {
        self.lost.get(&inode) == Some(&true)
    }

    /// Returns whether this file, or with `None` any, has lost changes since that was last asked.
    pub fn take_lost(&mut self, inode: Option<Inode>) -> bool {
        match inode {
            Some(inode) => self.lost.remove(&inode).is_some(),
            None => std::mem::take(&mut self.has_lost_any),
        }
    }
}
