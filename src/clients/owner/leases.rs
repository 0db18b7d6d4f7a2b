//! The stripes that clients have leased, and the quota that is promised to them.
//!
//! A client accepts writes up to the size of a leased stripe without asking. Its room is reserved like that of any open
//! stripe. Its quota is only counted here, so a write that might not fit beside all leases first has them ended.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use mendfs_base::file::{FileKind, Inode};
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_fs::FsError;
use mendfs_meta::{IndexError, InodeRecord, Transaction};
use mendfs_node::Link;
use mendfs_store::{
    Components, Folders, Gate, MetadataStore, Purpose, RowRoom, Space, StripeLease, StripeWriter, WriteIntents,
    policy_of,
};
use mendfs_stripe::{ChunkId, Stripe, StripeId, StripeRecord};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::session::Session;
use crate::protocol::{ClientId, MOST_LEASES, PlacedStripe};

/// No sum of promises overflows, and no quota is likely to have as much.
const MOST_PROMISED_BYTES: u64 = 1 << 50;

/// Bytes that may yet count towards some quota, until this is dropped.
pub(super) struct Promise(Arc<AtomicU64>, u64);

impl Drop for Promise {
    fn drop(&mut self) {
        self.0.fetch_sub(self.1, SeqCst);
    }
}

pub(super) struct Leased {
    pub client: ClientId,
    pub inode: Inode,
    pub stripe: StripeLease,
    /// The chunks that came through the owner, whose links have counted them.
    relayed: Positions,
    _quota: Option<Promise>,
}

impl Leased {
    /// To be called once its record has been published.
    pub fn recorded(self, record: &StripeRecord) {
        let Stripe { layout, links, .. } = &self.stripe.stripe;
        for position in (Positions::all(links.len()) - record.bad - self.relayed).iter() {
            links[position].note_stored(layout.geometry(position, record.symbol_bytes as usize).file_bytes());
        }
        self.stripe.recorded(record.bad);
    }
}

pub(super) struct Leases {
    members: Arc<mendfs_membership::Members>,
    intents: Arc<WriteIntents>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    stripe_writer: Arc<StripeWriter>,
    gate: Arc<Gate>,
    leased: Mutex<BTreeMap<StripeId, Leased>>,
    /// For all quotas together, which errs on the safe side.
    promised_bytes: Arc<AtomicU64>,
    ended: Notify,
}

impl Leases {
    pub fn new(store: &Components) -> Self {
        let Components { members, intents, metadata, space, stripe_writer, gate, .. } = store.clone();
        let (leased, promised_bytes, ended) = Default::default();
        Self { members, intents, metadata, space, stripe_writer, gate, leased, promised_bytes, ended }
    }

    /// Counts bytes that a file, or a directory's new file, may gain. Says too whether its quotas hold all that is
    /// promised. `None` if none limits its bytes.
    pub fn promise(&self, inode: Inode, bytes: u64) -> Result<Option<(Promise, bool)>, IndexError> {
        let seen = self.metadata.read();
        seen.files().get(inode)?.map_or(Ok(None), |record| self.promise_in(&seen, &record, bytes))
    }

    fn promise_in(
        &self,
        seen: &Transaction,
        record: &InodeRecord,
        bytes: u64,
    ) -> Result<Option<(Promise, bool)>, IndexError> {
        let quotas = seen.quotas().chain(record.own_quota.or(record.quota))?;
        let rooms = quotas.iter().filter_map(|(_, quota)| Some(quota.limits.bytes?.saturating_sub(quota.bytes)));
        let bytes = bytes.min(MOST_PROMISED_BYTES);
        Ok(rooms.min().map(|room| {
            let promised_bytes = self.promised_bytes.fetch_add(bytes, SeqCst) + bytes;
            (Promise(self.promised_bytes.clone(), bytes), promised_bytes <= room)
        }))
    }

    /// `None` if the client is to write through the owner, which knows all the ways to find room.
    pub async fn grant(&self, session: &Session, inode: Inode, file_bytes: u64) -> Option<PlacedStripe> {
        // One try each to make a plan and to work out the spare bytes, and more if others outdate those.
        for _ in 0..5 {
            self.gate.admit().await.ok()?;
            match self.try_grant(session, inode, file_bytes).ok()? {
                Ok(granted) => return granted,
                Err((policy, None)) => drop(self.space.allocator(&policy, Purpose::Write).await.ok()?),
                Err((policy, Some(bytes))) => self.space.estimate_spare(&policy, bytes).await.then_some(())?,
            }
        }
        None
    }

    /// The inner error is a policy that needs a plan, or else a reckoning of this many spare bytes.
    #[expect(clippy::type_complexity)]
    fn try_grant(
        &self,
        session: &Session,
        inode: Inode,
        file_bytes: u64,
    ) -> Result<Result<Option<PlacedStripe>, (String, Option<u64>)>, FsError> {
        let mut change = self.metadata.begin();
        let record = change.files().get(inode)?.ok_or(FsError::NotFound)?;
        let is_plain = !(record.is_frozen || record.flags.immutable || record.flags.append_only);
        let own_leases = self.leased.lock().values().filter(|leased| leased.client == session.id).count();
        if record.kind != FileKind::Regular
            || !is_plain
            || own_leases >= MOST_LEASES
            || session.check().is_err()
            || change.restore().era().is_some()
            || change.quotas().is_joining()?
            || self.metadata.row_room() > RowRoom::Plenty
        {
            return Ok(Ok(None));
        }
        let policy = policy_of(&record, &self.members.roster().config).to_owned();
        let Some(mut rooms) = self.space.try_reserve_stripes(&change, &policy, Purpose::Write, (1, file_bytes))? else {
            return Ok(Err((policy, None)));
        };
        let room = rooms.pop().ok_or(Error::NoSpace)?;
        let bytes = room.data_bytes() as u64;
        let quota = self.promise_in(&change, &record, bytes)?;
        if quota.as_ref().is_some_and(|(_, fits)| !fits) {
            return Ok(Ok(None));
        } else if !self.space.draw_spare(&change, &policy, bytes)? {
            return Ok(Err((policy, Some(bytes))));
        }
        let stripe = self.stripe_writer.lease(&mut change, room)?;
        let (placed, _quota) = (PlacedStripe::of(&stripe.stripe), quota.map(|(promise, _)| promise));
        self.leased
            .lock()
            .insert(placed.id, Leased { client: session.id, inode, stripe, relayed: Positions::NONE, _quota });
        Ok(Ok(Some(placed)))
    }

    /// The node that a chunk of a leased stripe belongs on, for the owner to pass it on.
    pub fn relay(&self, client: ClientId, chunk: ChunkId) -> Option<Arc<Link>> {
        let (mut all, position) = (self.leased.lock(), usize::from(chunk.position));
        let Leased { stripe, relayed, .. } = all.get_mut(&chunk.stripe).filter(|leased| leased.client == client)?;
        let link = stripe.stripe.links.get(position).filter(|_| stripe.stripe.chunk(position) == chunk)?;
        relayed.insert(position);
        Some(link.clone())
    }

    /// The caller says what has become of it, or drops it.
    pub fn take(&self, client: ClientId, id: StripeId) -> Option<Leased> {
        let taken = self.leased.lock().extract_if(id..=id, |_, leased| leased.client == client).next();
        self.ended.notify_waiters();
        taken.map(|(_, leased)| leased)
    }

    pub fn end(&self, client: ClientId, id: StripeId, may_have_chunks: bool) {
        match self.take(client, id) {
            Some(leased) if !may_have_chunks => leased.stripe.unused(),
            // They may have arrived after the lease had run out, and its chunks had been deleted.
            None if may_have_chunks => self.intents.doubt_everywhere(Folders::of(id)),
            _ => {}
        }
    }

    pub fn end_all(&self, client: ClientId) {
        let _ended: Vec<_> = self.leased.lock().extract_if(.., |_, leased| leased.client == client).collect();
        self.ended.notify_waiters();
    }

    /// Those that pass `test`, each with its client and its file.
    pub fn select(&self, test: impl Fn(&Leased) -> bool) -> Vec<(ClientId, Inode, StripeId)> {
        let all = self.leased.lock();
        all.iter().filter(|(_, leased)| test(leased)).map(|(&id, leased)| (leased.client, leased.inode, id)).collect()
    }

    pub async fn ended(&self, leases: &[(ClientId, Inode, StripeId)]) {
        loop {
            let ended = self.ended.notified();
            if !leases.iter().any(|(.., id)| self.leased.lock().contains_key(id)) {
                return;
            }
            ended.await;
        }
    }
}
