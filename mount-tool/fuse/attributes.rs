//! What the kernel is told of a file, and for how long it may believe that.
//!
//! The block count comes from the daemon, which has not seen dirty pages. A count of 0 makes `tar -S` take the whole
//! file for a hole, so that is given only once the pages have been flushed. Under `writeback` the kernel knows the
//! size and times by itself, and while a file is being written `stat` always asks and gets an upper estimate.

use std::time::{Duration, Instant};

use fuser::{Errno, Generation};
use mendfs_core::fs::{AttrChange, Attributes, FileKind, FsError, Inode};
use tokio::time::{sleep, timeout};

use super::Shared;
use super::call::Call;
use super::caller::has_set_id;
use super::convert::{self, CACHE_TIME, Outcome, Shown};
use super::durability::Subject;
use super::open_files::{Handle, Moment};

/// An estimate counts every hole as data, and under `writeback` this much more: about what the kernel can hold back.
const UNSEEN_BYTES: u64 = 64 << 20;
/// After this long, `stat` makes do with an estimate.
const FLUSH_TIMEOUT: Duration = Duration::from_millis(250);
/// A release reaches the daemon a moment after `close` has returned.
const RELEASE_TIMEOUT: Duration = Duration::from_millis(10);

/// A number that was given out and lost in a crash is given out again, so a file handle also holds the time of birth.
/// And a new generation has the kernel drop all that it knows of a file, which is why a restored file has one.
pub fn generation(file: &Attributes) -> Generation {
    let born = file.born.map_or(0, |born| born.0 as u32);
    Generation(if file.inode == Inode::ROOT { 0 } else { born.wrapping_add(file.revision).into() })
}

impl Shared {
    /// `file` must have been read after `since`.
    pub(super) fn show(&self, file: &Attributes, since: Moment) -> Shown {
        if file.kind == FileKind::Regular
            && self.is_count_in_doubt(file)
            && self.files.may_have_had_dirty_pages(file.inode, since)
        {
            self.estimate(file, Duration::ZERO)
        } else {
            self.exact(file, CACHE_TIME)
        }
    }

    /// Whether it matters if the block count leaves dirty pages out.
    fn is_count_in_doubt(&self, file: &Attributes) -> bool {
        self.has_writeback || (file.size > 0 && file.data_bytes + file.kept_bytes == 0)
    }

    /// Reads a file's attributes, and shows them.
    pub(super) fn read_and_show(&self, read: impl FnOnce() -> Result<Attributes, FsError>) -> Outcome<Shown> {
        let since = self.files.now();
        Ok(self.show(&read()?, since))
    }

    /// For an open file that is about to be used.
    pub(super) fn show_in_use(&self, file: &Attributes, since: Moment) -> Shown {
        let shown = self.show(file, since);
        if self.has_writeback && shown.valid_for.is_zero() {
            self.estimate(file, self.files.estimate_time(file.inode))
        } else {
            shown
        }
    }

    fn exact(&self, file: &Attributes, valid_for: Duration) -> Shown {
        // A write may clear set-id bits without the kernel's hearing of it. And under `allow_root`, asking about each
        // directory on the way is what keeps other users from all that is cached beneath it.
        let is_uncacheable = has_set_id(file)
            || file.inode == Inode::SNAPSHOTS
            || (self.guards_entry && file.kind == FileKind::Directory);
        // Snapshots come and go behind the kernel's back.
        let is_snapshot = file.inode.is_snapshot_root() && file.inode != Inode::SNAPSHOTS;
        Shown {
            attr: convert::file_attr(file),
            valid_for: if is_uncacheable { Duration::ZERO } else { valid_for },
            name_valid_for: if is_snapshot { Duration::ZERO } else { CACHE_TIME },
            generation: generation(file),
            is_birth_known: file.born.is_some(),
            flags: file.flags,
        }
    }

    fn estimate(&self, file: &Attributes, valid_for: Duration) -> Shown {
        let mut shown = self.exact(file, valid_for);
        let unseen_bytes = if self.has_writeback { UNSEEN_BYTES } else { 0 };
        shown.attr.blocks = shown.attr.blocks.max(convert::blocks(file.size)) + convert::blocks(unseen_bytes);
        shown
    }

    /// What `stat` shows.
    pub(super) async fn stat(&self, inode: Inode) -> Outcome<Shown> {
        if self.has_writeback && !self.files.has_paused(inode) {
            // Flushing would only slow the writer, and never catch up with it.
            if self.files.may_await_release(inode, Instant::now()) {
                sleep(RELEASE_TIMEOUT).await;
            }
        } else if self.files.may_have_dirty_pages(inode) && self.is_count_in_doubt(&self.fs.attributes(inode)?) {
            let is_all_seen = !self.files.may_have_dirty_holes(inode)
                || matches!(timeout(FLUSH_TIMEOUT, self.barrier.flush()).await, Ok(Ok(true)));
            if is_all_seen {
                let file = self.fs.attributes(inode)?;
                return Ok(if self.is_count_in_doubt(&file) {
                    self.exact(&file, Duration::ZERO)
                } else {
                    self.read_and_show(|| Ok(file))?
                });
            }
        }
        self.read_and_show(|| self.fs.attributes(inode))
    }

    /// Answers the kernel's question before it uses an open file. Under `writeback` that is the one chance to refuse a
    /// write, so that a program that never syncs does not write on and on into nothing.
    pub(super) fn stat_in_use(&self, inode: Inode, handle: Handle) -> Outcome<Shown> {
        let since = self.files.now();
        let file = self.fs.attributes(inode)?;
        // The same question comes before a read at the end of the file, which must not fail.
        if self.has_writeback && !handle.reads() {
            if file.flags.immutable {
                return Err(Errno::EPERM.into());
            }
            if let Some((errno, free_bytes)) = self.files.take_failure(inode)
                && self.fs.usage_at(inode)?.free_bytes <= free_bytes
            {
                return Err(errno.into());
            }
        }
        Ok(self.show_in_use(&file, since))
    }
}

impl Call {
    pub async fn set_attributes(
        &self,
        inode: Inode,
        mut change: AttrChange,
        subject: Option<Subject>,
    ) -> Outcome<Shown> {
        // Stores through a mapping are stamped when they arrive, which must not undo a time that is set after them.
        let sets_time = change.modified.is_some() && change.size.is_none();
        if sets_time && !self.has_writeback && self.files.may_have_dirty_holes(inode) {
            self.flush_pages().await?;
        }
        if change.drop_privileges && change.mode.is_none() {
            change.mode = self.caller.mode_without_set_group_id(&self.fs.attributes(inode)?);
        }
        let (since, work) = (self.files.now(), self.fs.set_attributes(inode, change));
        let file = match subject {
            None => work.await?,
            Some(subject) if change.size.is_none() => self.change(subject, work).await?,
            Some(subject) => {
                let file = work.await?;
                self.commit_if_required(subject).await?;
                file
            }
        };
        Ok(self.show(&file, since))
    }

    /// Clears a file's set-id bits before someone without privileges changes its data.
    pub async fn drop_privileges(&self, inode: Inode) -> Result<(), FsError> {
        if let Some(change) = self.caller.change_before_write(&self.fs.attributes(inode)?) {
            self.fs.set_attributes(inode, change).await?;
        }
        Ok(())
    }
}
