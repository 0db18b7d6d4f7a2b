//! Stripes on nodes: writing them, reading them verified, and rebuilding their chunks.
//!
//! Nothing here touches metadata. A [`Stripe`] notes what it read and what it found damaged,
//! and its owner records that.

mod chunk;
mod compress;
mod copy;
mod delegate;
mod dispatch;
mod fetch;
mod frames;
mod layout;
pub mod orders;
mod packing;
mod read;
mod read_memory;
mod rebuild;
mod unpack;
mod write;

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_node::{CHUNK_FOLDERS, Link, NodeId};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

#[cfg(feature = "test-support")]
pub use chunk::parse_untrusted as parse_untrusted_chunk;
pub use chunk::{ChunkId, Geometry};
pub use delegate::{DelegationError, Hop};
pub use dispatch::Dispatcher;
#[cfg(feature = "test-support")]
pub use frames::parse_untrusted as parse_untrusted_frames;
pub use frames::{Packed, pack};
pub use layout::{Layout, LayoutId, LayoutRecord};
pub use packing::{Framing, Packing};
pub use read_memory::ReadMemory;
pub use write::PutOutcome;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct StripeId(pub u64);

impl StripeId {
    const SHARDS: u64 = 1 << 63;
    /// This many stripes in a row share a folder, so that a small pool has few folders.
    pub const RUN: u64 = 64;

    /// The stripe that holds a part of the checkpoint. Stripes of data are counted from 1, and never get this far.
    pub fn of_part(number: u64) -> Self {
        Self(number | Self::SHARDS)
    }

    pub(crate) fn is_shards(self) -> bool {
        self.0 >= Self::SHARDS
    }

    pub fn folder(self) -> u8 {
        (self.0 / Self::RUN % u64::from(CHUNK_FOLDERS)) as u8
    }
}

/// What the metadata keeps about a stripe.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StripeRecord {
    pub layout: LayoutId,
    pub symbol_bytes: u32,
    /// The length of the data, without padding and before any compression.
    pub data_bytes: u32,
    /// For each position, a random number that changes whenever the chunk's content does.
    pub generations: Vec<u64>,
    /// Chunks that were never written, or were found missing or damaged.
    pub bad: Positions,
    /// Present if the data is cut into frames.
    #[serde(deserialize_with = "mendfs_base::format::unless_ended")]
    pub salt: Option<Framing>,
}

impl StripeRecord {
    /// Which of the equal parts of its data has this offset.
    pub fn lane_of(&self, offset: u32, lanes: usize) -> usize {
        (offset as usize / (self.data_bytes as usize / lanes).max(1)).min(lanes - 1)
    }
}

/// What I/O through one [`Stripe`] did, by position.
#[derive(Clone, Debug, Default)]
pub struct Meter {
    pub moved: Vec<Moved>,
    /// Chunks that were missing from a node that answered.
    pub missing: Positions,
    /// Chunks that failed a check or could not be read.
    pub damaged: Positions,
    /// Chunks in a later format, which must be left as they are.
    pub unknown: Positions,
}

impl Meter {
    fn count(&mut self, position: usize, read_bytes: u64, wire_bytes: u64) {
        self.moved[position] += Moved { read_bytes, wire_bytes, ..Moved::default() };
    }
}

/// One node's part in some I/O.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Moved {
    /// From its storage.
    pub read_bytes: u64,
    /// The symbols that the code has it send.
    pub sent_bytes: u64,
    /// What really left it. Only a served node can send less than it reads.
    pub wire_bytes: u64,
    /// What it handed on to other newcomers.
    pub passed_bytes: u64,
}

impl std::ops::AddAssign for Moved {
    fn add_assign(&mut self, more: Self) {
        self.read_bytes += more.read_bytes;
        self.sent_bytes += more.sent_bytes;
        self.wire_bytes += more.wire_bytes;
        self.passed_bytes += more.passed_bytes;
    }
}

pub type NodeTraffic = BTreeMap<NodeId, Moved>;

/// One stripe and the nodes that hold it now.
pub struct Stripe {
    pub id: StripeId,
    pub record: StripeRecord,
    pub layout: Arc<Layout>,
    pub links: Vec<Arc<Link>>,
    /// Members that have been replaced and can still be read, with the position that each held.
    former: Vec<(usize, Arc<Link>)>,
    /// `None` caches nothing, and lets every read decode at once.
    memory: Option<Arc<ReadMemory>>,
    is_behind_one_link: bool,
    /// Chunks that no read uses.
    avoided: Positions,
    meter: Mutex<Meter>,
}

impl Stripe {
    pub fn new(id: StripeId, record: StripeRecord, layout: Arc<Layout>, links: Vec<Arc<Link>>) -> Self {
        let meter = Mutex::new(Meter { moved: vec![Moved::default(); links.len()], ..Meter::default() });
        Self {
            id,
            record,
            layout,
            links,
            former: Vec::new(),
            memory: None,
            is_behind_one_link: false,
            avoided: Positions::NONE,
            meter,
        }
    }

    pub fn with_former_holders(self, former: Vec<(usize, Arc<Link>)>) -> Self {
        Self { former, ..self }
    }

    /// For a reader whose own link may be what is slow. Then turning to other nodes only adds to its queue.
    pub fn behind_one_link(self) -> Self {
        Self { is_behind_one_link: true, ..self }
    }

    /// Another handle, with a meter of its own.
    fn avoiding(&self, avoided: Positions) -> Self {
        Self {
            avoided,
            former: self.former.clone(),
            memory: self.memory.clone(),
            is_behind_one_link: self.is_behind_one_link,
            ..Self::new(self.id, self.record.clone(), self.layout.clone(), self.links.clone())
        }
    }

    pub fn meter(&self) -> Meter {
        self.meter.lock().clone()
    }

    /// The nodes that this handle has read from: more than one if it has decoded.
    pub fn nodes_read(&self) -> Vec<NodeId> {
        let meter = self.meter.lock();
        self.links
            .iter()
            .zip(&meter.moved)
            .filter(|(_, moved)| moved.read_bytes > 0)
            .map(|(link, _)| link.id())
            .collect()
    }

    /// Adds the bytes that each node has read and sent for this handle.
    pub fn add_traffic_to(&self, traffic: &mut NodeTraffic) {
        let meter = self.meter.lock();
        for (link, &moved) in self.links.iter().zip(&meter.moved).filter(|(_, moved)| **moved != Moved::default()) {
            *traffic.entry(link.id()).or_default() += moved;
        }
    }

    pub fn chunk(&self, position: usize) -> ChunkId {
        ChunkId { stripe: self.id, position: position as u8, generation: self.record.generations[position] }
    }

    pub fn geometry(&self, position: usize) -> Geometry {
        self.layout.geometry(position, self.symbol_bytes())
    }

    pub fn online(&self) -> Positions {
        self.positions_where(Link::is_online)
    }

    /// The chunks that are worth asking for when the intact ones are too few.
    pub(crate) fn reachable(&self) -> Positions {
        self.positions_where(Link::is_readable) | self.former.iter().map(|(position, _)| *position).collect()
    }

    /// The chunks that are believed to be readable now.
    pub fn intact(&self) -> Positions {
        self.online() - self.record.bad - self.faults()
    }

    /// Whether some of the data lies in no intact chunk as it is.
    pub fn needs_decoding(&self) -> bool {
        let (code, intact) = (&self.layout.code, self.intact());
        (0..code.data_symbols()).any(|symbol| code.home(symbol).is_none_or(|home| !intact.contains(home.position)))
    }

    /// The chunks that I/O through this handle found wanting.
    pub fn faults(&self) -> Positions {
        let meter = self.meter.lock();
        meter.missing | meter.damaged | meter.unknown
    }

    fn positions_where(&self, test: impl Fn(&Link) -> bool) -> Positions {
        (0..self.links.len()).filter(|&position| test(&self.links[position])).collect()
    }

    fn symbol_bytes(&self) -> usize {
        self.record.symbol_bytes as usize
    }

    /// The length of the data with its padding.
    fn padded_bytes(&self) -> usize {
        self.symbol_bytes() * self.layout.code.data_symbols()
    }
}
