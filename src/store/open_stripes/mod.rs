//! Stripes that are still in memory: filling them, and sealing them onto the nodes.
//!
//! Extents point into such a stripe as into any other. It leaves only under a transaction, and only after its record
//! has been published or its last extent has gone. So its data is always here or on the nodes.

mod sealing;

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytes::Bytes;
use futures::future::{BoxFuture, Shared};
use mendfs_base::boxed;
use mendfs_base::buffer::Buffer;
use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_membership::Members;
use mendfs_meta::{Extent, IndexError, Life, LoggedStripe, Piece, Transaction};
use mendfs_node::environment::World;
use mendfs_stripe::{Layout, StripeId, StripeRecord};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::metadata::{Change, MetadataStore};
use super::space::{Purpose, Space, StripeReservation};
use super::stripe_writer::StripeWriter;

/// Waiting for a stripe to be sealed beats writing this many chunks' worth of it to every holder of the log as well.
const AWAITED_CHUNK_DIVISOR: usize = 4;
/// However much of the memory for sealing the others hold, a policy may use one part in this many.
const OWN_SHARE_DIVISOR: usize = 8;

/// The end of one attempt to seal a stripe.
pub(super) type Sealed = Shared<BoxFuture<'static, Result<(StripeRecord, Arc<Layout>), Error>>>;

struct Unsealed {
    policy: String,
    len: usize,
    body: Body,
}

enum Body {
    Open {
        buffer: Buffer,
        reservation: StripeReservation,
        touched: Instant,
    },
    Sealing {
        data: Bytes,
        sealed: Sealed,
    },
    /// The nodes did not take it. It is tried again.
    Stuck {
        data: Bytes,
    },
}

impl Unsealed {
    fn read(&self, range: Range<usize>) -> Option<Bytes> {
        (range.end <= self.len).then(|| match &self.body {
            Body::Open { buffer, .. } => Bytes::copy_from_slice(&buffer[range]),
            Body::Sealing { data, .. } | Body::Stuck { data } => data.slice(range),
        })
    }

    /// How much more it takes; `None` unless it is open.
    fn room(&self) -> Option<usize> {
        if let Body::Open { reservation, .. } = &self.body { Some(reservation.data_bytes() - self.len) } else { None }
    }

    fn sealing(&self) -> Option<Sealed> {
        if let Body::Sealing { sealed, .. } = &self.body { Some(sealed.clone()) } else { None }
    }
}

type Stripes = BTreeMap<StripeId, Unsealed>;

pub struct OpenStripes {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    stripe_writer: Arc<StripeWriter>,
    stripes: Mutex<Stripes>,
    /// One for each policy, so that nodes which hang hold up only those who write to them.
    lines: Mutex<BTreeMap<String, Arc<tokio::sync::Mutex<()>>>>,
    /// How often a stripe was reserved, and a node then had no room for its chunk.
    refusals: AtomicU64,
}

impl OpenStripes {
    pub(super) fn new(
        world: World,
        members: Arc<Members>,
        metadata: Arc<MetadataStore>,
        space: Arc<Space>,
        stripe_writer: Arc<StripeWriter>,
        logged_stripes: BTreeMap<StripeId, LoggedStripe>,
    ) -> Self {
        let stuck = |(id, LoggedStripe { policy, data, .. }): (StripeId, LoggedStripe)| {
            (id, Unsealed { policy, len: data.len(), body: Body::Stuck { data: data.into() } })
        };
        Self {
            world,
            members,
            metadata,
            space,
            stripe_writer,
            stripes: Mutex::new(logged_stripes.into_iter().map(stuck).collect()),
            lines: Mutex::default(),
            refusals: AtomicU64::new(0),
        }
    }

    /// Returns when the writers that lined up earlier have gone on. If those that wait for the nodes overtook each
    /// other, a file would be scattered over its stripes, and a degraded read would decode each several times.
    #[boxed]
    pub async fn line_up(&self, policy: &str) -> tokio::sync::OwnedMutexGuard<()> {
        let line = self.lines.lock().entry(policy.to_owned()).or_default().clone();
        line.lock_owned().await
    }

    /// Copies `data` into the policy's open stripes, and returns the extents to write. The caller publishes those
    /// through [`Self::seal_full`].
    ///
    /// `None` means that nothing was copied, and that [`Self::make_way`] must run first.
    pub fn append(
        &self,
        change: &mut Change,
        (policy, purpose): (&str, Purpose),
        (inode, mut start): (Inode, u64),
        mut data: &[u8],
    ) -> Result<Option<Vec<Extent>>, Error> {
        let (room, is_backed_up) = {
            let stripes = self.stripes.lock();
            let own = stripes.values().filter(|stripe| stripe.policy == policy);
            (own.filter_map(Unsealed::room).sum(), self.is_backed_up(&stripes, policy))
        };
        if data.len() > room
            && (is_backed_up || !self.open(change, (policy, purpose), (inode, start), data.len() - room)?)
        {
            return Ok(None);
        }
        let mut extents = Vec::new();
        for (&stripe, Unsealed { policy: own, len, body }) in self.stripes.lock().iter_mut() {
            if let Body::Open { buffer, reservation, touched } = body
                && own == policy
                && let Some(part) = data.split_off(..data.len().min(reservation.data_bytes() - *len))
                && !part.is_empty()
            {
                buffer[*len..][..part.len()].copy_from_slice(part);
                extents.push(Extent {
                    inode,
                    start,
                    len: part.len() as u32,
                    stripe,
                    offset: *len as u32,
                    life: Life::default(),
                });
                (*len, start, *touched) = (*len + part.len(), start + part.len() as u64, Instant::now());
            }
        }
        Ok(Some(extents))
    }

    /// Opens stripes enough for `data_bytes`, or none. Publishes, so that their ids are never given again.
    fn open(
        &self,
        change: &mut Change,
        (policy, purpose): (&str, Purpose),
        (inode, start): (Inode, u64),
        data_bytes: usize,
    ) -> Result<bool, Error> {
        let file_bytes = change.files().get(inode)?.filter(|file| start >= file.size).map_or(0, |file| file.data_bytes);
        let Some(reservations) = self.space.try_reserve_stripes(change, policy, purpose, (data_bytes, file_bytes))?
        else {
            return Ok(false);
        };
        for reservation in reservations {
            let (id, buffer) = (change.stripes_mut().new_id()?, Buffer::for_overwrite(reservation.data_bytes()));
            change.publish();
            let body = Body::Open { buffer, reservation, touched: Instant::now() };
            self.stripes.lock().insert(id, Unsealed { policy: policy.to_owned(), len: 0, body });
        }
        Ok(true)
    }

    /// Whether a policy must wait for some of its own stripes. Those of another, which may be stuck, never stop it.
    fn is_backed_up(&self, stripes: &Stripes, policy: &str) -> bool {
        let closed = || stripes.values().filter(|stripe| stripe.room().is_none());
        let own_bytes: usize = closed().filter(|stripe| stripe.policy == policy).map(|stripe| stripe.len).sum();
        let most_bytes = self.world.budget.sealing_bytes();
        closed().map(|stripe| stripe.len).sum::<usize>() >= most_bytes && own_bytes > most_bytes / OWN_SHARE_DIVISOR
    }

    /// The policy of a stripe, if it is here.
    pub fn policy(&self, id: StripeId) -> Option<String> {
        self.stripes.lock().get(&id).map(|stripe| stripe.policy.clone())
    }

    /// The policy of a stripe, sealed or not. It leaves memory only after its record has been published, which `seen`
    /// holds up.
    pub fn policy_at(&self, seen: &Transaction, stripe: StripeId) -> Result<Option<String>, IndexError> {
        let sealed = seen.stripes().record(stripe)?.map(|record| seen.stripes().layout_of(&record).policy.clone());
        Ok(sealed.or_else(|| self.policy(stripe)))
    }

    pub fn is_empty(&self) -> bool {
        self.stripes.lock().is_empty()
    }

    /// A range of a stripe, if it is here.
    pub(super) fn read(&self, id: StripeId, range: Range<usize>) -> Option<Result<Bytes, Error>> {
        self.stripes.lock().get(&id).map(|stripe| stripe.read(range).ok_or(Error::Unreadable(id.0)))
    }

    /// What a commit must hold of each stripe beyond the `logged` bytes, with any seal that is better waited for.
    pub(super) fn pieces(&self, cut: &Transaction, logged: impl Fn(StripeId) -> usize) -> Vec<(Piece, Option<Sealed>)> {
        let piece = |(&id, stripe): (&StripeId, &Unsealed)| {
            let offset = logged(id);
            let bytes = stripe.read(offset..stripe.len).filter(|bytes| !bytes.is_empty())?;
            let is_long = bytes.len() >= self.world.tuning.chunk_bytes / AWAITED_CHUNK_DIVISOR;
            let piece = Piece { stripe: id, policy: stripe.policy.clone(), offset: offset as u32, bytes };
            Some((piece, stripe.sealing().filter(|_| is_long), stripe.sealing().is_some()))
        };
        let pieces: Vec<_> = self.stripes.lock().iter().filter_map(piece).collect();
        // The record of a stripe that died while it was being sealed would outlive a crash, with nothing to free it.
        let is_wanted = |(piece, _, is_sealing): &(Piece, _, bool)| {
            !is_sealing || !matches!(cut.stripes().live(piece.stripe), Ok(0))
        };
        pieces.into_iter().filter(is_wanted).map(|(piece, sealed, _)| (piece, sealed)).collect()
    }
}
