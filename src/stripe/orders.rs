//! The work that a served node does on chunks, so that they need not pass through the mount.
//!
//! Orders and reports cross the wire, so any change here needs a new version of the protocol.

mod fingerprint;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::format::{self, FormatError};
use mendfs_base::tasks::offload;
use mendfs_codes::Recipe;
use mendfs_net::MOST_BODY_BYTES;
use mendfs_node::{Backend, Contact, Identity, NodeError};
use serde::{Deserialize, Serialize};

pub(super) use self::fingerprint::{fingerprint_bytes, fingerprints};
use super::chunk::{ChunkId, Geometry, split_symbols};
use super::layout::SYMBOL_GRAIN_BYTES;
use super::read::run;

#[derive(Debug, Serialize, Deserialize)]
pub enum Order {
    /// Reported as a [`Sent`], with the symbols as the body.
    Send(Share),
    /// Reported as a [`Rebuilt`].
    Rebuild(Rebuild),
    /// Reported as the bytes a second that come from this address.
    Probe(String),
    /// Reported as nothing, with this many bytes as the body.
    Fill(u32),
    /// From version 3 on. Reported as a [`Rebuilt`] for each, or `None` if that made no sense.
    Run(Run),
}

/// Several stripes for one newcomer, which carries them out side by side.
#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Run {
    /// Stripes of one layout share theirs, which can be long.
    recipes: Vec<Bytes>,
    /// Each without its recipe, and with the number of that.
    rebuilds: Vec<(Rebuild, usize)>,
}

impl Run {
    pub const MOST_STRIPES: usize = 16;

    pub(super) fn push(&mut self, mut rebuild: Rebuild) {
        let recipe = std::mem::take(&mut rebuild.recipe);
        let known = self.recipes.iter().position(|known| *known == recipe);
        self.rebuilds.push((rebuild, known.unwrap_or(self.recipes.len())));
        self.recipes.extend(known.is_none().then_some(recipe));
    }

    fn is_sound(&self) -> bool {
        let is_sound = |(rebuild, recipe): &(Rebuild, usize)| rebuild.is_sound() && *recipe < self.recipes.len();
        self.rebuilds.len() <= Self::MOST_STRIPES && self.rebuilds.iter().all(is_sound)
    }

    pub fn into_rebuilds(self) -> impl Iterator<Item = Rebuild> {
        let Self { recipes, rebuilds } = self;
        rebuilds.into_iter().map(move |(rebuild, recipe)| Rebuild { recipe: recipes[recipe].clone(), ..rebuild })
    }
}

/// What one helper makes of its chunk.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Share {
    pub home: Identity,
    pub chunk: ChunkId,
    pub geometry: Geometry,
    /// The symbols to read, rising.
    pub reads: Vec<usize>,
    pub treatment: Treatment,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Treatment {
    AsRead,
    /// By an encoded recipe, into this many symbols.
    Combine(Bytes, usize),
    /// Into fingerprints under this seed.
    Fold(u64),
}

/// The bytes that a helper read, and what was wrong with its chunk if it sends nothing.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Sent {
    pub read_bytes: u64,
    pub flaw: Option<Flaw>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Flaw {
    Missing,
    Damaged,
    LaterFormat,
}

/// One newcomer hears the helpers, computes every lost chunk, and hands the others theirs.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rebuild {
    /// Each helper's address and share.
    pub helpers: Vec<(String, Share)>,
    /// Encoded. From all that is heard to all symbols of the new chunks. From version 3 on it may be empty, for a
    /// copy: what the one helper sends is then the chunk.
    pub recipe: Bytes,
    pub newcomers: Vec<(Contact, ChunkId, Geometry)>,
    /// Which of them the order is for.
    pub lead: usize,
}

#[derive(Debug, Default, Serialize, Deserialize)]
pub struct Rebuilt {
    /// For each helper; `None` if it could not be reached.
    pub pulls: Vec<Option<Pull>>,
    /// For each newcomer, whether its chunk is durable. Empty if nothing was computed.
    pub stored: Vec<bool>,
    /// The chunks that went to the other newcomers.
    pub passed_bytes: u64,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Pull {
    pub sent: Sent,
    /// The message, as it arrived.
    pub wire_bytes: u64,
    /// The time that the link has been in use since the last pull over it ended.
    pub busy_micros: u64,
}

impl Order {
    pub fn encode(&self) -> Bytes {
        format::encode(self).into()
    }

    /// `None` unless it can be carried out, in bounded memory.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        postcard::from_bytes(bytes).ok().filter(|order| match order {
            Self::Send(share) => share.is_sound(),
            Self::Rebuild(rebuild) => rebuild.is_sound(),
            Self::Run(run) => run.is_sound(),
            Self::Probe(_) => true,
            Self::Fill(bytes) => *bytes as usize <= MOST_BODY_BYTES,
        })
    }
}

fn is_chunk(Geometry { symbols, symbol_bytes }: Geometry) -> bool {
    let payload_bytes = symbols.saturating_mul(symbol_bytes);
    symbol_bytes.is_multiple_of(SYMBOL_GRAIN_BYTES) && (1..=MOST_BODY_BYTES).contains(&payload_bytes)
}

fn decode_recipe(encoded: &[u8], inputs: usize, outputs: usize) -> Option<Recipe> {
    postcard::from_bytes(encoded)
        .ok()
        .filter(|recipe: &Recipe| (recipe.inputs(), recipe.outputs()) == (inputs, outputs))
}

impl Share {
    fn is_sound(&self) -> bool {
        is_chunk(self.geometry)
            && self.reads.is_sorted_by(|left, right| left < right)
            && self.reads.last().is_some_and(|&last| last < self.geometry.symbols)
            && self.sent_symbols() <= self.reads.len()
    }

    fn sent_symbols(&self) -> usize {
        if let Treatment::Combine(_, sent) = self.treatment { sent } else { self.reads.len() }
    }

    /// The length of each symbol that is sent.
    pub fn width(&self) -> usize {
        let symbol_bytes = self.geometry.symbol_bytes;
        if let Treatment::Fold(_) = self.treatment { fingerprint_bytes(symbol_bytes) } else { symbol_bytes }
    }

    pub fn sent_bytes(&self) -> usize {
        self.sent_symbols() * self.width()
    }

    /// The memory that the helper needs.
    pub fn work_bytes(&self) -> usize {
        let is_copied = !matches!(self.treatment, Treatment::AsRead);
        self.reads.len() * self.geometry.symbol_bytes + if is_copied { self.sent_bytes() } else { 0 }
    }

    /// Reads, verifies and treats the symbols. An error is the node's, and says nothing about the chunk.
    #[boxed]
    pub async fn carry_out(self, node: &dyn Backend) -> Result<(Sent, Vec<Bytes>), NodeError> {
        let (geometry, width) = (self.geometry, self.geometry.symbol_bytes);
        let ranges = geometry.runs(&self.reads, &(0..width));
        let flawed = |read_bytes, flaw| Ok((Sent { read_bytes, flaw: Some(flaw) }, Vec::new()));
        let mut parts = match node.read(self.home, &self.chunk.name(), &geometry.in_file(&ranges, true)).await {
            Ok(parts) => parts,
            Err(NodeError::NoSuchObject(_)) => return flawed(0, Flaw::Missing),
            Err(NodeError::Io { .. }) => return flawed(0, Flaw::Damaged),
            Err(error) => return Err(error),
        };
        let read_bytes = parts.iter().map(|part| part.len() as u64).sum();
        offload(read_bytes as usize, move || {
            let key = self.chunk.key(self.home.pool);
            match geometry.tags(&parts.remove(0)) {
                Ok(tags) if geometry.verify_all(key, &tags, &ranges, &parts) => {}
                Err(FormatError::UnknownVersion(_)) => return flawed(read_bytes, Flaw::LaterFormat),
                _ => return flawed(read_bytes, Flaw::Damaged),
            }
            Ok((Sent { read_bytes, flaw: None }, self.treat(parts)?))
        })
        .await
    }

    /// What is sent for the verified runs of symbols.
    pub(super) fn treat(self, runs: Vec<Bytes>) -> Result<Vec<Bytes>, NodeError> {
        let width = self.geometry.symbol_bytes;
        Ok(match self.treatment {
            Treatment::AsRead => runs,
            Treatment::Combine(recipe, sent) => {
                let recipe = decode_recipe(&recipe, self.reads.len(), sent).ok_or_else(senseless)?;
                vec![run(&recipe, &split_symbols(&runs, width), sent, width)]
            }
            Treatment::Fold(seed) => vec![fingerprints(&split_symbols(&runs, width), seed)],
        })
    }
}

impl Rebuild {
    fn is_sound(&self) -> bool {
        let Some(&(_, _, Geometry { symbol_bytes, .. })) = self.newcomers.get(self.lead) else { return false };
        let is_plain = |share: &Share| share.is_sound() && share.width() == symbol_bytes;
        self.helpers.len() + self.newcomers.len() <= mendfs_codes::MAX_WIDTH
            && self.helpers.iter().all(|(_, share)| is_plain(share))
            && self
                .newcomers
                .iter()
                .all(|&(_, _, geometry)| is_chunk(geometry) && geometry.symbol_bytes == symbol_bytes)
    }

    /// The memory that the newcomer needs.
    pub fn work_bytes(&self) -> usize {
        let heard = self.helpers.iter().map(|(_, share)| share.sent_bytes());
        heard.chain(self.newcomers.iter().map(|(_, _, geometry)| geometry.payload_bytes())).sum()
    }

    /// The file of each new chunk, from what the helpers sent.
    pub fn compute(&self, heard: &[Bytes]) -> Result<Vec<Vec<Bytes>>, NodeError> {
        if let ([], [payload], [new]) = (&self.recipe[..], heard, &self.newcomers[..])
            && payload.len() == new.2.payload_bytes()
        {
            return Ok(vec![Self::file_of(new, payload.clone())]);
        }
        let width = self.newcomers[self.lead].2.symbol_bytes;
        let (heard, outputs) = (split_symbols(heard, width), self.newcomers.iter().map(|new| new.2.symbols).sum());
        let recipe = decode_recipe(&self.recipe, heard.len(), outputs).ok_or_else(senseless)?;
        let mut rebuilt = run(&recipe, &heard, outputs, width);
        Ok(self.newcomers.iter().map(|new| Self::file_of(new, rebuilt.split_to(new.2.payload_bytes()))).collect())
    }

    /// The mount may be older than the server, so these bytes are part of the protocol.
    fn file_of((contact, chunk, geometry): &(Contact, ChunkId, Geometry), payload: Bytes) -> Vec<Bytes> {
        vec![geometry.header(chunk.key(contact.home.pool), std::slice::from_ref(&payload)), payload]
    }
}

pub fn senseless() -> NodeError {
    NodeError::Server("the request makes no sense".into())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::StripeId;
    use mendfs_node::contract::{OURS, pattern};

    #[test]
    fn a_newcomer_writes_the_chunks_that_a_mount_of_protocol_1_reads() {
        let geometry = Geometry { symbols: 1, symbol_bytes: 128 };
        let (chunk, contact) = (
            ChunkId { stripe: StripeId(5), position: 1, generation: 2 },
            Contact { address: String::new(), home: OURS, epoch: None },
        );
        let file = Rebuild::file_of(&(contact, chunk, geometry), pattern(128)).concat();
        assert_eq!(&file[..12], b"mendchnx\x02\0\0\0");
        assert_eq!(&blake3::hash(&file).to_hex()[..32], "5cd298abfe68d2e643b7f67003300777");
    }
}
