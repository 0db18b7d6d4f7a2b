//! Taking writes. Those of a file that is written in bulk go into leased stripes, and the rest through the owner.
//!
//! A write is buffered only once its room has been leased. Whatever else is done with the file first waits for what is
//! buffered, so the owner sees this client's changes to a file in their order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{BoxFuture, Shared, join_all};
use mendfs_base::boxed;
use mendfs_base::buffer::Buffer;
use mendfs_base::file::{Inode, Timestamp};
use mendfs_base::tasks::joined;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::Client;
use super::calls::Connection;
use super::sealing::LeasedStripe;
use crate::ClientError;
use crate::protocol::{Action, Change, MOST_LEASES, MOST_WRITE_BYTES, Reply};

/// A file is written in bulk once it has taken one part in this many of a chunk since it was last flushed.
const BULK_CHUNK_DIVISOR: usize = 8;
/// Buffered data is stored after this long, which with the period of a poll keeps it within five seconds.
const FLUSH_AFTER: Duration = Duration::from_secs(3);

#[derive(Default)]
struct Buffered {
    /// The first is being filled.
    stripes: VecDeque<LeasedStripe>,
    /// Ends when all stripes that have been closed are stored, or given up.
    sealed: Option<Shared<BoxFuture<'static, ()>>>,
    /// What has been written since the last flush.
    streamed_bytes: usize,
}

/// What the owner does not know yet of a file.
#[derive(Clone, Copy)]
pub(super) struct Unstored {
    pub end: u64,
    pub bytes: u64,
    pub modified: Timestamp,
}

#[derive(Default)]
struct Totals {
    /// The files that have any.
    unstored: BTreeMap<Inode, Unstored>,
    open_bytes: usize,
    sealing_bytes: usize,
    leases: usize,
}

#[derive(Default)]
pub(super) struct Buffers {
    files: Mutex<BTreeMap<Inode, Arc<tokio::sync::Mutex<Buffered>>>>,
    totals: Mutex<Totals>,
    freed: Notify,
}

impl Buffers {
    pub fn unstored(&self, inode: Inode) -> Option<Unstored> {
        self.totals.lock().unstored.get(&inode).copied()
    }

    pub fn has_unstored(&self) -> bool {
        !self.totals.lock().unstored.is_empty()
    }

    fn of(&self, inode: Inode) -> Option<Arc<tokio::sync::Mutex<Buffered>>> {
        self.files.lock().get(&inode).cloned()
    }

    /// Whether data of the file may be buffered, or may just have been stored.
    pub fn is_written(&self, inode: Inode) -> bool {
        self.files.lock().contains_key(&inode)
    }

    fn written_files(&self) -> Vec<Inode> {
        self.files.lock().keys().copied().collect()
    }

    /// Forgets a file that nobody is at work on, and that has nothing buffered.
    fn forget_if_idle(&self, inode: Inode) {
        let is_idle = |file: &Buffered| file.stripes.is_empty() && self.unstored(inode).is_none();
        let mut files = self.files.lock();
        if files.get(&inode).is_some_and(|it| Arc::strong_count(it) == 1 && it.try_lock().is_ok_and(|it| is_idle(&it)))
        {
            files.remove(&inode);
        }
    }

    fn note_sealed(&self, inode: Inode, (data_bytes, buffer_bytes): (usize, usize)) {
        let totals = &mut *self.totals.lock();
        (totals.sealing_bytes, totals.leases) = (totals.sealing_bytes - buffer_bytes, totals.leases - 1);
        totals.unstored.entry(inode).and_modify(|unstored| unstored.bytes -= data_bytes as u64);
        totals.unstored.retain(|_, unstored| unstored.bytes > 0);
        self.freed.notify_waiters();
    }
}

impl Client {
    /// Takes all of `data`, or fails. If it is longer than 1 MiB, a failure may leave its start written.
    #[boxed]
    pub async fn write(self: Arc<Self>, inode: Inode, offset: u64, data: &[u8]) -> Result<(), ClientError> {
        let connection = self.connection_for(inode).await?;
        let is_valid = offset.checked_add(data.len() as u64).is_some_and(|end| end <= i64::MAX as u64);
        if !connection.is_local && is_valid && self.buffer(&connection, inode, offset, data).await? {
            return Ok(());
        }
        for (offset, data) in (offset..).step_by(MOST_WRITE_BYTES).zip(data.chunks(MOST_WRITE_BYTES)) {
            self.change_unflushed(connection.client, Change::Write(inode, offset), copy_of(data)).await?;
        }
        Ok(())
    }

    /// Adds up to 1 MiB to the end of a file, all at once, whatever other machines add.
    #[boxed]
    pub async fn append(self: Arc<Self>, inode: Inode, data: &[u8]) -> Result<(), ClientError> {
        self.change_with(Change::Append(inode), copy_of(data)).await.map(drop)
    }

    /// Returns `false`, with nothing of the file left in a buffer, if the data is to go through the owner.
    async fn buffer(
        self: &Arc<Self>,
        connection: &Connection,
        inode: Inode,
        offset: u64,
        data: &[u8],
    ) -> Result<bool, ClientError> {
        let file = self.buffers.files.lock().entry(inode).or_default().clone();
        let mut file = file.lock().await;
        file.streamed_bytes += data.len();
        if file.stripes.front().is_some_and(|stripe| stripe.session != connection.client) {
            self.close_stripes(inode, &mut file, |_| true);
        }
        if file.streamed_bytes < self.world.tuning.chunk_bytes / BULK_CHUNK_DIVISOR
            || !self.lease(connection, inode, &mut file, (offset, data.len())).await?
        {
            self.close_stripes(inode, &mut file, |_| true);
            join_all(file.sealed.take()).await;
            return Ok(false);
        }
        let (mut rest, mut start) = (data, offset);
        for stripe in &mut file.stripes {
            let taken = stripe.take(start, rest);
            (rest, start) = (&rest[taken..], start + taken as u64);
        }
        {
            let (unstored, modified) = (&mut self.buffers.totals.lock().unstored, (self.world.clock)());
            let unstored = unstored.entry(inode).or_insert(Unstored { end: 0, bytes: 0, modified });
            *unstored = Unstored { end: unstored.end.max(start), bytes: unstored.bytes + data.len() as u64, modified };
        }
        self.close_stripes(inode, &mut file, |stripe| stripe.room() == 0);
        Ok(true)
    }

    /// Leases stripes until the file's have room for a write. Returns whether they have.
    async fn lease(
        self: &Arc<Self>,
        connection: &Connection,
        inode: Inode,
        file: &mut Buffered,
        (offset, len): (u64, usize),
    ) -> Result<bool, ClientError> {
        let most_bytes = self.world.budget.sealing_bytes();
        while file.stripes.iter().map(LeasedStripe::room).sum::<usize>() < len {
            let freed = self.buffers.freed.notified();
            let (open_bytes, sealing_bytes, leases) = {
                let totals = self.buffers.totals.lock();
                (totals.open_bytes, totals.sealing_bytes, totals.leases)
            };
            if sealing_bytes >= most_bytes || (leases >= MOST_LEASES && sealing_bytes > 0) {
                freed.await;
                continue;
            } else if open_bytes >= 2 * most_bytes {
                return Ok(false);
            }
            // A large file gets longer stripes.
            let lease = Action::Lease(inode, offset.min(file.streamed_bytes as u64));
            let Reply::Leased(Some(placed)) =
                self.act(connection.client, (lease, Vec::new()), |_, _, _| ()).await?.reply
            else {
                return Ok(false);
            };
            let layout = self.layout_of(&placed).ok_or(ClientError::Garbled)?;
            let stripe = LeasedStripe::new(connection.client, placed, layout);
            let totals = &mut *self.buffers.totals.lock();
            (totals.open_bytes, totals.leases) = (totals.open_bytes + stripe.buffer_bytes(), totals.leases + 1);
            file.stripes.push_back(stripe);
        }
        Ok(true)
    }

    /// Starts to store the first stripes, as far as they pass `test`.
    fn close_stripes(self: &Arc<Self>, inode: Inode, file: &mut Buffered, test: impl Fn(&LeasedStripe) -> bool) {
        while let Some(stripe) = file.stripes.pop_front_if(|stripe| test(stripe)) {
            let (client, earlier, bytes) = (self.clone(), file.sealed.take(), (stripe.len(), stripe.buffer_bytes()));
            {
                let totals = &mut *self.buffers.totals.lock();
                (totals.open_bytes, totals.sealing_bytes) =
                    (totals.open_bytes - bytes.1, totals.sealing_bytes + bytes.1);
            }
            let sealing = self.world.runtime.spawn(async move {
                client.seal(inode, stripe, join_all(earlier).map(drop)).await;
                client.buffers.note_sealed(inode, bytes);
            });
            file.sealed = Some(joined(sealing).boxed().shared());
        }
    }

    /// Returns when the owner has all that is buffered of a file, or it is known to be lost.
    pub(super) async fn flush(self: &Arc<Self>, inode: Inode) {
        let Some(file) = self.buffers.of(inode) else { return };
        let sealed = {
            let mut file = file.lock().await;
            file.streamed_bytes = 0;
            self.close_stripes(inode, &mut file, |_| true);
            file.sealed.clone()
        };
        drop(file);
        join_all(sealed).await;
        self.buffers.forget_if_idle(inode);
    }

    pub(super) async fn flush_all(self: &Arc<Self>) {
        join_all(self.buffers.written_files().into_iter().map(|inode| self.flush(inode))).await;
    }

    /// For one file, or with `None` for all.
    pub(super) fn start_flushing(self: &Arc<Self>, inode: Option<Inode>) {
        let client = self.clone();
        self.world.runtime.spawn(async move {
            match inode {
                Some(inode) => client.flush(inode).await,
                None => client.flush_all().await,
            }
        });
    }

    /// Starts to store what has been buffered for long.
    pub(super) fn close_old_stripes(self: &Arc<Self>) {
        for inode in self.buffers.written_files() {
            if let Some(file) = self.buffers.of(inode)
                && let Ok(mut file) = file.try_lock()
            {
                self.close_stripes(inode, &mut file, |stripe| stripe.leased + FLUSH_AFTER <= Instant::now());
            }
        }
    }
}

fn copy_of(data: &[u8]) -> Bytes {
    let mut buffer = Buffer::for_overwrite(data.len());
    buffer.copy_from_slice(data);
    buffer.freeze()
}
