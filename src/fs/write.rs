//! Writing. A write takes its quota, the room for its data and the room for its rows before it returns, or changes
//! nothing.

use std::ops::Range;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_meta::{InodeRecord, Transaction};
use mendfs_planner::config::PoolFile;
use mendfs_store::{Purpose, RowRoom, known_policy, policy_of};

use super::data::{ATOMIC_WRITE_BYTES, PAGE_BYTES, span, untaken_bytes};
use super::{Filesystem, FsError, Inode, flags, quotas, regular};

/// A shorter write need not wait behind the long ones.
const LINED_UP_BYTES: usize = 64 << 10;

/// One write that is committed whole or not at all, and what earlier attempts have found out about it.
struct Write<'a> {
    inode: Inode,
    offset: u64,
    data: &'a [u8],
    touch: bool,
    /// Whether `offset` is wherever the file ends.
    appends: bool,
    /// Whether its writer has been told of success already, so that no quota or flag may refuse it.
    is_accepted: bool,
    /// Whether it is known to alter nothing that an append-only file has.
    may_overlap: bool,
    /// Whether room was preallocated for some of it.
    is_preallocated: bool,
    /// `Promised` once there is no other room.
    purpose: Purpose,
}

/// Why a write was not taken yet.
enum Blocked {
    /// Its policy has no open stripe with room, and whether waiting can help.
    Stripes(String, Result<(), Error>),
    /// This many of its bytes may not fit beside the room that is preallocated.
    Spare(String, u64),
    /// The nodes have no room for its rows.
    Rows(String),
    /// It covers data of an append-only file.
    Overlap,
    /// A snapshot is being restored.
    Restoring,
}

impl<'a> Write<'a> {
    fn new(inode: Inode, offset: u64, data: &'a [u8], touch: bool) -> Self {
        let (appends, is_accepted, may_overlap, is_preallocated) = Default::default();
        Self { inode, offset, data, touch, appends, is_accepted, may_overlap, is_preallocated, purpose: Purpose::Write }
    }

    fn range(&self) -> Range<u64> {
        self.offset..self.offset + self.data.len() as u64
    }

    /// The policy whose preallocated room it takes, if any, and how many of its bytes that does not cover.
    ///
    /// Room that has yet to follow the file to its new policy is taken only when there is no other.
    fn preallocation(
        &mut self,
        txn: &Transaction,
        record: &InodeRecord,
        config: &PoolFile,
    ) -> Result<Option<(String, u64)>, FsError> {
        let first = (record.preallocated_bytes > 0)
            .then(|| txn.preallocations().overlapping(self.inode, self.range()).next())
            .flatten()
            .transpose()?;
        let Some((_, preallocated_under)) = first else { return Ok(None) };
        self.is_preallocated = true;
        let preallocated_under = known_policy(&preallocated_under, config);
        if preallocated_under != policy_of(record, config) && self.purpose == Purpose::Write {
            return Ok(None);
        }
        // A first write takes in the rest of the pages at its ends, which may have been written before.
        let covered_bytes = txn.preallocations().bytes_within(self.inode, record, self.range())? + 2 * PAGE_BYTES;
        Ok(Some((preallocated_under.to_owned(), (self.data.len() as u64).saturating_sub(covered_bytes))))
    }
}

impl Filesystem {
    /// Writes `data` at `offset`. With `touch`, that sets the times of modification and change.
    #[cfg_attr(not(doc), boxed)]
    pub async fn write(&self, inode: Inode, offset: u64, data: &[u8], touch: bool) -> Result<(), FsError> {
        span(offset, data.len() as u64)?;
        for (offset, data) in (offset..).step_by(ATOMIC_WRITE_BYTES).zip(data.chunks(ATOMIC_WRITE_BYTES)) {
            self.within_quotas(|| self.write_whole(Write::new(inode, offset, data, touch))).await?;
        }
        Ok(())
    }

    /// Adds `data` to the end of a file, all at once.
    #[doc(hidden)]
    #[cfg_attr(not(doc), boxed)]
    pub async fn append(&self, inode: Inode, data: &[u8]) -> Result<(), FsError> {
        self.within_quotas(|| self.write_whole(Write { appends: true, ..Write::new(inode, 0, data, true) })).await
    }

    /// Writes, all at once, what another machine has accepted under a lease. It may use the nodes' reserve.
    #[doc(hidden)]
    #[cfg_attr(not(doc), boxed)]
    pub async fn write_accepted(&self, inode: Inode, offset: u64, data: &[u8]) -> Result<(), FsError> {
        span(offset, data.len() as u64)?;
        self.write_whole(Write { is_accepted: true, ..Write::new(inode, offset, data, true) }).await
    }

    async fn write_whole(&self, mut write: Write<'_>) -> Result<(), FsError> {
        self.inner.metadata.prefetch().data(write.inode, write.range());
        let (inner, mut search, mut waits_since, mut place) = (&self.inner, None, None, None);
        if write.data.len() >= LINED_UP_BYTES {
            let record = regular(&inner.metadata.read(), write.inode)?;
            place = Some(inner.open.line_up(policy_of(&record, &inner.members.roster().config)).await);
        }
        loop {
            inner.gate.admit().await?;
            let blocked = self.try_write(&mut write)?;
            // Any other wait is this write's own, and must hold up nobody behind it.
            place.take_if(|_| !matches!(blocked, Some(Blocked::Stripes(_, Ok(())))));
            let (way, policy) = match blocked {
                None => return Ok(()),
                Some(Blocked::Overlap) => {
                    self.check_unchanged(&write).await?;
                    write.may_overlap = true;
                    continue;
                }
                Some(Blocked::Restoring) => {
                    inner.tree.finish_restoring().await?;
                    continue;
                }
                Some(Blocked::Rows(policy)) => (Err(Error::NoSpace), policy),
                Some(Blocked::Spare(policy, bytes)) => {
                    let fits = inner.space.estimate_spare(&policy, bytes).await;
                    (if fits { Ok(()) } else { Err(Error::NoSpace) }, policy)
                }
                Some(Blocked::Stripes(policy, Ok(()))) => (inner.open.make_way(&policy, write.purpose).await, policy),
                Some(Blocked::Stripes(policy, failed)) => (failed, policy),
            };
            place.take_if(|_| way.is_err());
            match (way, &mut search) {
                (Err(Error::NoSpace), None) => search = Some(self.inner.reclaimer.search_for_space().await),
                (Err(Error::NoSpace), Some(search)) => match search.widen(&policy, write.purpose).await {
                    Err(_) if (write.is_preallocated || write.is_accepted) && write.purpose == Purpose::Write => {
                        write.purpose = Purpose::Promised;
                    }
                    widened => widened?,
                },
                (Err(error), _) if inner.members.outwait(&error, &mut waits_since).await => {}
                (way, _) => way?,
            }
        }
    }

    /// `None` if it wrote.
    fn try_write(&self, write: &mut Write) -> Result<Option<Blocked>, FsError> {
        let (inner, inode, mut txn) = (&self.inner, write.inode, self.inner.metadata.begin());
        if txn.restore().era().is_some() {
            return Ok(Some(Blocked::Restoring));
        }
        let mut record = regular(&txn, inode)?;
        if write.appends {
            write.offset = span(record.size, write.data.len() as u64)?.start;
        }
        if write.is_accepted { flags::check_thawed(&record) } else { flags::check_extensible(&record) }?;
        if record.flags.append_only && write.offset < record.size && !write.may_overlap && !write.is_accepted {
            return Ok(Some(Blocked::Overlap));
        }
        if record.quota.is_some() && !write.is_accepted {
            quotas::check_growth(&txn, &record, untaken_bytes(&txn, inode, &record, write.range())?)?;
        }
        let roster = inner.members.roster();
        let (own, preallocated) =
            (policy_of(&record, &roster.config), write.preallocation(&txn, &record, &roster.config)?);
        let (policy, unreserved_bytes) =
            preallocated.as_ref().map_or((own, write.data.len() as u64), |(policy, bytes)| (policy, *bytes));
        let is_promised = preallocated.is_some() || write.is_accepted;
        if inner.metadata.row_room() > if is_promised { RowRoom::Promised } else { RowRoom::Plenty } {
            return Ok(Some(Blocked::Rows(policy.to_owned())));
        } else if !write.is_accepted && !inner.space.draw_spare(&txn, policy, unreserved_bytes)? {
            return Ok(Some(Blocked::Spare(policy.to_owned(), unreserved_bytes)));
        }
        let extents = match inner.open.append(&mut txn, (policy, write.purpose), (inode, write.offset), write.data) {
            Ok(Some(extents)) => extents,
            blocked => return Ok(Some(Blocked::Stripes(policy.to_owned(), blocked.map(drop)))),
        };
        let is_stray = policy != own;
        self.stamped(&mut txn, |txn, now| {
            if is_stray {
                txn.policies_mut().queue_strays(inode);
            }
            extents.into_iter().try_for_each(|extent| txn.extents_mut().write(&mut record, extent))?;
            if write.touch {
                record.touch(now);
            }
            txn.files_mut().put(inode, &record);
            Ok(())
        })?;
        inner.activity.note_served();
        inner.open.seal_full(&mut txn)?;
        Ok(None)
    }

    /// Refuses a write that would alter data. An append comes with the rest of its page, and pages in any order.
    async fn check_unchanged(&self, write: &Write<'_>) -> Result<(), FsError> {
        let &Write { inode, offset, data, .. } = write;
        let parts = self.inner.metadata.read().extents().parts(inode, write.range(), usize::MAX)?;
        let stored = self.read(inode, offset, data.len()).await?;
        let mut ranges = parts.iter().map(|part| (part.start - offset) as usize..(part.end() - offset) as usize);
        if ranges.all(|range| stored.get(range.clone()) == data.get(range)) { Ok(()) } else { Err(FsError::Protected) }
    }
}
