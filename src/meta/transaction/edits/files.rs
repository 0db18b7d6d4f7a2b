//! The edits of one file: its record, its extended attributes and its content.

use std::ops::Range;

use mendfs_base::file::{FileKind, Inode, NewFile};

use super::{EditError, FileState, Placing, ensure, has_name};
use crate::error::IndexError;
use crate::records::{Counter, InodeRecord, QuotaId};
use crate::transaction::Extent;
use crate::transaction::subjects::EditsMut;

const EXTENTS_A_STEP: usize = 256;
/// Twice what Linux can list, since new attributes may be set before old ones are removed.
const MOST_XATTR_NAME_BYTES: usize = 128 << 10;

/// `record` with the attributes of `state`.
fn with_state(record: InodeRecord, state: &FileState) -> InodeRecord {
    let &FileState { mode, uid, gid, device, size, accessed, modified, changed, born, flags, .. } = state;
    let (policy, quota, own_quota) = (state.policy.clone(), state.quota, state.own_quota);
    InodeRecord {
        mode,
        uid,
        gid,
        device,
        size,
        accessed,
        modified,
        changed,
        born,
        flags,
        policy,
        quota,
        own_quota,
        ..record
    }
}

impl EditsMut<'_, '_> {
    /// Tells whoever has cached the file's content that it is another now.
    fn revise(&self, record: &mut InodeRecord) -> Result<(), IndexError> {
        record.revision = self.txn.snapshots().last_number()?;
        Ok(())
    }

    fn join_quota(&mut self, quota: Option<QuotaId>, bytes: u64) -> Result<(), EditError> {
        self.txn.edits().check_quota(quota)?;
        Ok(self.txn.quotas_mut().charge(quota, bytes as i64, 1)?)
    }

    pub(super) fn create(&mut self, inode: Inode, state: &FileState, target: &[u8]) -> Result<bool, EditError> {
        if let Some(former) = self.txn.files().get(inode)? {
            let is_free = !has_name(inode, &former) && !self.txn.edits().has_entries(inode)?;
            ensure(is_free, "it makes a file that is there already")?;
            self.txn.orphans_mut().reap_some(inode)?;
            return Ok(false);
        }
        let new = NewFile { kind: state.kind, mode: 0, uid: 0, gid: 0, device: 0, target };
        let mut record = with_state(InodeRecord::new(&new, state.changed), state);
        record.links = if state.kind == FileKind::Directory { 2 } else { 0 };
        self.revise(&mut record)?;
        self.join_quota(state.quota, 0)?;
        self.txn.count(Counter::Files, 1)?;
        if state.kind == FileKind::Symlink {
            self.txn.files_mut().put_target(inode, target)?;
        }
        self.txn.files_mut().put(inode, &record);
        Ok(true)
    }

    pub(super) fn update(&mut self, inode: Inode, state: &FileState, placing: &dyn Placing) -> Result<bool, EditError> {
        let mut record = self.txn.edits().of_kind(state.kind, inode)?;
        ensure(state.kind == FileKind::Regular || state.size == record.size, "it resizes what has no content")?;
        if record.preallocated_bytes > 0 {
            let later = self.txn.preallocations().overlapping(inode, 0..u64::MAX).nth(EXTENTS_A_STEP).transpose()?;
            let end = later.map_or(u64::MAX, |(range, _)| range.start);
            self.txn.preallocations_mut().remove(inode, &mut record, 0..end)?;
            self.txn.files_mut().put(inode, &record);
            return Ok(false);
        }
        let tail = self.txn.extents().overlapping(inode, state.size..record.size).next().transpose()?;
        if let Some(tail) = tail {
            self.punch(inode, &mut tail.start.max(state.size), record.size)?;
            return Ok(false);
        }
        if state.quota != record.quota {
            self.join_quota(state.quota, record.data_bytes)?;
            self.txn.quotas_mut().charge(record.quota, -(record.data_bytes as i64), -1)?;
        }
        let mut updated = with_state(record.clone(), state);
        // A kernel that gathers writes trusts its own size and time of modification.
        if state.kind == FileKind::Regular && (updated.size, updated.modified) != (record.size, record.modified) {
            self.revise(&mut updated)?;
        }
        if updated.data_bytes > 0 && placing.policy(&updated) != placing.policy(&record) {
            self.txn.policies_mut().queue_strays(inode);
        }
        self.txn.files_mut().put(inode, &updated);
        Ok(true)
    }

    pub(super) fn set_xattr(&mut self, inode: Inode, name: &[u8], value: Option<&[u8]>) -> Result<(), EditError> {
        self.txn.edits().file(inode)?;
        let Some(value) = value else { return Ok(self.txn.files_mut().delete_xattr(inode, name)?) };
        let name_bytes: usize = self.txn.files().xattr_names(inode)?.iter().map(|name| name.len() + 1).sum();
        ensure(name_bytes < MOST_XATTR_NAME_BYTES, "a file has too many attributes")?;
        Ok(self.txn.files_mut().put_xattr(inode, name, value)?)
    }

    /// A regular file's record, and where a step from `start` towards `end` stops.
    fn step(&self, inode: Inode, start: u64, end: u64) -> Result<(InodeRecord, u64), EditError> {
        let mut record = self.txn.edits().of_kind(FileKind::Regular, inode)?;
        ensure(start < end && end <= record.size, "it has content beyond the end of a file")?;
        self.revise(&mut record)?;
        let end = self.txn.extents().step_end(inode, &record, start..end, EXTENTS_A_STEP)?;
        Ok((record, end))
    }

    pub(super) fn punch(&mut self, inode: Inode, start: &mut u64, end: u64) -> Result<bool, EditError> {
        let (mut record, stop) = self.step(inode, *start, end)?;
        self.txn.extents_mut().clear(inode, &mut record, *start..stop)?;
        self.txn.files_mut().put(inode, &record);
        *start = stop;
        Ok(stop == end)
    }

    pub(super) fn share(
        &mut self,
        (inode, start): (Inode, &mut u64),
        end: u64,
        (from, from_start): (Inode, &mut u64),
        placing: &dyn Placing,
    ) -> Result<bool, EditError> {
        const NO_DATA: &str = "it shares data that is not there";
        let (mut record, stop) = self.step(inode, *start, end)?;
        let source = *from_start..from_start.checked_add(stop - *start).ok_or(EditError::Unsound(NO_DATA))?;
        // Laying one part would free the next.
        ensure(from != inode || source.end <= *start, NO_DATA)?;
        let parts = self.txn.extents().parts(from, source, EXTENTS_A_STEP)?;
        ensure(!parts.is_empty(), NO_DATA)?;
        let mut has_strays = false;
        for part in parts {
            ensure(part.start == *from_start, NO_DATA)?;
            has_strays |= !placing.suits(self.txn, &record, part.stripe)?;
            self.txn.extents_mut().write_shared(&mut record, Extent { inode, start: *start, ..part })?;
            (*start, *from_start) = (*start + u64::from(part.len), part.end());
        }
        if has_strays {
            self.txn.policies_mut().queue_strays(inode);
        }
        self.txn.files_mut().put(inode, &record);
        Ok(*start == end)
    }

    pub(super) fn preallocate(
        &mut self,
        inode: Inode,
        range: Range<u64>,
        placing: &dyn Placing,
    ) -> Result<(), EditError> {
        let mut record = self.txn.edits().of_kind(FileKind::Regular, inode)?;
        let is_bare = self.txn.extents().parts(inode, range.clone(), 1)?.is_empty()
            && self.txn.preallocations().overlapping(inode, range.clone()).next().is_none();
        ensure(is_bare, "it preallocates what is not a hole")?;
        let policy = placing.policy(&record).to_owned();
        self.txn.preallocations_mut().add(inode, &mut record, range, &policy)?;
        self.txn.files_mut().put(inode, &record);
        Ok(())
    }
}
