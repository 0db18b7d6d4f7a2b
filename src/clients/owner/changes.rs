//! Making a client's change: ending the leases that are in its way, changing the tree, and recalling what it outdates.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::file::{Inode, NewFile, Timestamp};
use mendfs_error::Error;
use mendfs_fs::{Filesystem, FsError, Observer};
use mendfs_meta::Extent;
use mendfs_store::policy_of;
use mendfs_stripe::{StripeId, StripeRecord};

use super::Owner;
use super::attempt::Attempt;
use super::facts::Facts;
use super::leases::{Leased, Promise};
use super::session::{Done, Session};
use crate::protocol::{
    Action, Change, ClientId, Fallocate, MOST_WRITE_BYTES, NOW, Piece, Recall, Refusal, Reply, Stamp,
};

impl Owner {
    pub(super) async fn act(
        self: Arc<Self>,
        session: Arc<Session>,
        call: (u16, u64),
        action: Action,
        data: Bytes,
    ) -> Done {
        Done::of(match action {
            Action::Change(..) if data.len() > MOST_WRITE_BYTES => Err(Refusal::Garbled),
            Action::Change(change, replayed) => {
                self.recalls.count_change(session.id, 1);
                let done = self.change(&session, call, &change, replayed, &data).await;
                self.recalls.count_change(session.id, -1);
                return done;
            }
            Action::Lease(inode, file_bytes) => Ok(Reply::Leased(self.leases.grant(&session, inode, file_bytes).await)),
            Action::EndLease(id, may_have_chunks) => {
                self.leases.end(session.id, id, may_have_chunks);
                Ok(Reply::Done)
            }
            Action::Lock(inode, lock) => self.locks.set(&session, inode, lock).map(Reply::Conflict),
        })
    }

    async fn change(
        &self,
        session: &Arc<Session>,
        call: (u16, u64),
        change: &Change,
        replayed: Option<Stamp>,
        data: &[u8],
    ) -> Done {
        let attempt = Arc::new(Attempt::new((session.clone(), self.uncommitted.clone()), call, change, replayed));
        let (fs, time) = (self.fs.observed_by(attempt.clone()), replayed.map(|stamp| stamp.time));
        let promise = self.end_leases_before(session.id, change, data.len() as u64).await;
        let make = || self.make(session.id, (&fs, &*attempt), change, data, time);
        let mut outcome = make().await;
        if matches!(outcome, Err(Failure::Fs(FsError::OverQuota | FsError::Volume(Error::NoSpace))))
            && !change.is_flush()
        {
            self.flush_clients().await;
            outcome = make().await;
        }
        drop(promise);
        let made = attempt.finish();
        if made.touched.is_empty() {
            // A refusal too tells of the files.
            self.make_shareable(session.id, &change.subjects()).await;
        }
        self.recalls.settle(session.id, made.touched.files.iter().copied()).await;
        // These cannot be made again: their steps are not marked, and a new owner deletes chunks that have no record.
        let is_urgent = change.has_steps() || matches!(change, Change::Record(..));
        let reply = async {
            let count = outcome.map_err(|failure| match failure {
                Failure::Fs(error) => session.check().err().unwrap_or_else(|| error.into()),
                Failure::NoLease => Refusal::NoLease,
            })?;
            if (is_urgent || made.is_shared) && replayed.is_none() {
                self.commit().await?;
            }
            Ok(Reply::Changed(made.stamp, count))
        };
        Done { reply: reply.await, touched: made.touched.into() }
    }

    /// Has other clients store what they have buffered, where the change must come after that or may take its quota.
    async fn end_leases_before(&self, client: ClientId, change: &Change, data_bytes: u64) -> Option<Promise> {
        let (growing, ordered) = match change {
            Change::Write(inode, _) => (Some((*inode, data_bytes)), Vec::new()),
            Change::Append(inode) => (Some((*inode, data_bytes)), vec![*inode]),
            Change::Fallocate(inode, _, len, _) => (Some((*inode, *len)), vec![*inode]),
            Change::Copy { to, len, .. } => (Some((to.0, *len)), change.subjects()),
            Change::Link(_, to) => (Some((to.dir, u64::MAX)), Vec::new()),
            Change::Rename { from, to, .. } if from.dir != to.dir => (Some((to.dir, u64::MAX)), Vec::new()),
            Change::SetAttributes(inode, _) | Change::SetFlags(inode, _) => (None, vec![*inode]),
            _ => (None, Vec::new()),
        };
        // A fault of the index stays with it, and the change reports it.
        let promise = growing.and_then(|(inode, bytes)| self.leases.promise(inode, bytes).ok()?);
        let is_tight = promise.as_ref().is_some_and(|(_, fits)| !fits);
        if is_tight || !ordered.is_empty() {
            let is_in_the_way = |other, inode| is_tight || (other != client && ordered.contains(&inode));
            let leases = self.leases.select(|leased| is_in_the_way(leased.client, leased.inode));
            for &(client, inode, _) in &leases {
                self.recalls.tell(client, Recall::Flush(Some(inode)));
            }
            self.leases.ended(&leases).await;
        }
        promise.map(|(promise, _)| promise)
    }

    /// Returns the bytes that were copied, if any.
    async fn make(
        &self,
        client: ClientId,
        (fs, attempt): (&Filesystem, &Attempt),
        change: &Change,
        data: &[u8],
        replayed_time: Option<Timestamp>,
    ) -> Result<u64, Failure> {
        let adopt = |inode| Facts::new(self, client).adopt(inode);
        match change {
            Change::Create { at, kind, mode, umask, owner: (uid, gid), device, target } => {
                let new = NewFile { kind: *kind, mode: *mode, uid: *uid, gid: *gid, device: *device, target };
                let made = match &at.name[..] {
                    b"" => fs.create_unnamed(at.dir, new, *umask).await?,
                    name => fs.create_masked(at.dir, name, new, *umask).await?,
                };
                adopt(made.inode);
            }
            Change::Link(inode, at) => adopt(fs.link(*inode, at.dir, &at.name).await?.inode),
            Change::Unlink(at) => fs.unlink(at.dir, &at.name).await?,
            Change::RemoveDir(at) => fs.remove_dir(at.dir, &at.name).await?,
            Change::Rename { from, to, mode, whiteout: None } => {
                fs.rename(from.dir, &from.name, to.dir, &to.name, *mode).await?;
            }
            Change::Rename { from, to, mode, whiteout: Some(owner) } => {
                fs.rename_leaving_whiteout((from.dir, &from.name), (to.dir, &to.name), *mode, *owner).await?;
            }
            &Change::SetAttributes(inode, mut change) => {
                let now = replayed_time.unwrap_or_else(|| fs.now());
                for time in [&mut change.accessed, &mut change.modified].into_iter().flatten() {
                    *time = if *time == NOW { now } else { *time };
                }
                fs.set_attributes(inode, change).await?;
            }
            Change::SetFlags(inode, flags) => fs.set_flags(*inode, *flags).await?,
            Change::SetXattr(inode, name, value, mode) => fs.set_xattr(*inode, name, value, *mode).await?,
            Change::RemoveXattr(inode, name) => fs.remove_xattr(*inode, name).await?,
            &Change::Fallocate(inode, offset, len, mode) => match mode {
                Fallocate::Allocate { keeps_size } => fs.allocate(inode, offset, len, keeps_size).await?,
                Fallocate::Zero { keeps_size } => fs.zero_range(inode, offset, len, keeps_size).await?,
                Fallocate::Punch => fs.punch_hole(inode, offset, len).await?,
            },
            &Change::Copy { from, to, len } => {
                let (copied_bytes, outcome) = fs.copy_until(from, to, len, std::future::pending()).await;
                return Ok(if copied_bytes > 0 { copied_bytes } else { outcome.map(|()| 0)? });
            }
            Change::Write(inode, offset) if replayed_time.is_none() => fs.write(*inode, *offset, data, true).await?,
            Change::Write(inode, offset) | Change::WriteAccepted(inode, offset) => {
                fs.write_accepted(*inode, *offset, data).await?;
            }
            Change::Append(inode) => {
                self.appended.lock().put(*inode, ());
                fs.append(*inode, data).await?;
            }
            Change::Record(inode, id, record, pieces) => {
                self.record(client, attempt, (*inode, *id), record, pieces).await?
            }
        }
        Ok(0)
    }

    /// Points a file at a stripe that the client has written.
    async fn record(
        &self,
        client: ClientId,
        attempt: &Attempt,
        (inode, id): (Inode, StripeId),
        record: &StripeRecord,
        pieces: &[Piece],
    ) -> Result<(), Failure> {
        let extents = not_overwritten(pieces.iter().map(|piece| piece.extent(inode, id)));
        // Once it is taken, the end of the session can no longer make garbage of chunks that are getting a record.
        let mut lease: Option<Leased> = None;
        let recording = self.tree.change(|change| {
            let now = attempt.before(change, self.fs.now())?;
            lease = lease.take().or_else(|| self.leases.take(client, id));
            let Some(Leased { stripe, .. }) = lease.as_ref().filter(|it| it.inode == inode && it.stripe.admits(record))
            else {
                return Ok::<_, FsError>(false);
            };
            let (layout, full_bytes) = (&stripe.stripe.layout, stripe.data_bytes());
            let mut file = change.files().get(inode)?.ok_or(FsError::NotFound)?;
            change.stripes_mut().put_record(id, record, layout)?;
            extents.iter().try_for_each(|&extent| change.extents_mut().write(&mut file, extent))?;
            change.stripes_mut().note_sealed(id, full_bytes)?;
            if layout.policy != policy_of(&file, &self.roster().config) {
                change.policies_mut().queue_strays(inode);
            }
            file.touch(now);
            change.files_mut().put(inode, &file);
            self.activity.note_changed();
            self.activity.note_served();
            attempt.after(change).map(|()| true)
        });
        let is_recorded = recording.await?;
        lease.filter(|_| is_recorded).ok_or(Failure::NoLease)?.recorded(record);
        Ok(())
    }
}

/// What is left of writes that are made in this order. A stripe whose extents replaced each other in the file could have
/// none for a moment, and would be freed.
fn not_overwritten(writes: impl Iterator<Item = Extent>) -> Vec<Extent> {
    let mut left: Vec<Extent> = Vec::new();
    for write in writes {
        let around = |earlier: &Extent| [earlier.within(0..write.start), earlier.within(write.end()..u64::MAX)];
        left = left.iter().flat_map(around).filter(|part| part.len > 0).chain([write]).collect();
    }
    left
}

enum Failure {
    Fs(FsError),
    NoLease,
}

impl From<FsError> for Failure {
    fn from(error: FsError) -> Self {
        Self::Fs(error)
    }
}
