//! A layout is what many stripes have in common: a policy, a code and the node of each position.

use std::collections::HashMap;
use std::sync::{Arc, LazyLock, Weak};

use mendfs_base::buffer::PAGE_BYTES;
use mendfs_base::format;
use mendfs_codes::{Code, CodeError, CodeSpec, Positions};
use mendfs_node::NodeId;
use mendfs_planner::config::DEFAULT_POLICY;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{Geometry, Packing, StripeRecord};

/// Wide stripes get shorter chunks, so that a few of them still fit in memory.
const MOST_STRIPE_BYTES: usize = 12 << 20;
const MOST_LONG_STRIPE_BYTES: usize = 32 << 20;
const LONG_CHUNK_FACTOR: usize = 8;
/// No stripe is longer, whatever its record says.
const MOST_STORED_BYTES: usize = 256 << 20;
/// The codes work on multiples of this.
pub(super) const SYMBOL_GRAIN_BYTES: usize = 64;
/// From here on, padding a symbol to whole pages wastes little and allows direct I/O.
const PAGED_SYMBOL_BYTES: usize = 8 * PAGE_BYTES;

/// A hash of the layout's record, so equal layouts are stored once.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LayoutId(pub [u8; 16]);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct LayoutRecord {
    pub policy: String,
    pub code: CodeSpec,
    pub nodes: Vec<NodeId>,
    /// Left out if it is plain, so that such a layout has the id that it had in format 1.
    #[serde(skip_serializing_if = "Packing::is_plain", deserialize_with = "format::unless_ended")]
    pub packing: Packing,
}

impl LayoutRecord {
    pub fn id(&self) -> LayoutId {
        let mut id = [0; 16];
        blake3::Hasher::new().update(&format::encode(self)).finalize_xof().fill(&mut id);
        LayoutId(id)
    }

    /// The id of the plan's own layout: before any turn of its digits, and any functional repair.
    pub fn shape(self) -> LayoutId {
        Self { code: self.code.original(), ..self }.id()
    }
}

pub struct Layout {
    pub id: LayoutId,
    /// The same for layouts that differ only in their turn, or in the coefficients that repairs gave them.
    pub shape: LayoutId,
    /// How many nodes a whole stripe can lose.
    pub tolerates: usize,
    pub policy: String,
    pub code: Arc<Code>,
    pub nodes: Vec<NodeId>,
    pub packing: Packing,
}

impl Layout {
    pub fn new(record: LayoutRecord) -> Result<Arc<Self>, CodeError> {
        let code = shared_code(&record.code)?;
        if record.nodes.len() != code.width() {
            return Err(CodeError::Inconsistent("a layout needs one node for each position"));
        }
        let tolerates = code.margin(Positions::all(code.width())).unwrap_or(0);
        Ok(Arc::new(Self {
            id: record.id(),
            shape: record.clone().shape(),
            tolerates,
            policy: record.policy,
            code,
            nodes: record.nodes,
            packing: record.packing,
        }))
    }

    pub fn record(&self) -> LayoutRecord {
        LayoutRecord {
            policy: self.policy.clone(),
            code: self.code.spec().clone(),
            nodes: self.nodes.clone(),
            packing: self.packing,
        }
    }

    /// Whether the stripes hold several files coded across each other.
    pub fn is_hot(&self) -> bool {
        matches!(self.code.spec(), CodeSpec::Xor { .. }) && self.policy != DEFAULT_POLICY
    }

    /// Whether functional repairs have left some of the data with no plain copy, so that reading it takes a decode.
    pub fn is_mixed(&self) -> bool {
        matches!(self.code.spec(), CodeSpec::Regenerating { generator: Some(_), .. })
            && (0..self.code.data_symbols()).any(|symbol| self.code.home(symbol).is_none())
    }

    /// Into how many equal parts the data falls: one for each hot file, or else one in all.
    pub fn lanes(&self) -> usize {
        if self.is_hot() { self.code.data_symbols() } else { 1 }
    }

    /// What each node stores for a byte of data.
    pub fn shares(&self) -> impl Iterator<Item = (NodeId, f64)> {
        let share = |position| self.code.symbols_at(position) as f64 / self.code.data_symbols() as f64;
        self.nodes.iter().enumerate().map(move |(position, &node)| (node, share(position)))
    }

    /// Whether a stripe could have these lengths.
    pub fn holds(&self, record: &StripeRecord) -> bool {
        let (data_bytes, symbol_bytes) = (record.data_bytes as usize, record.symbol_bytes as usize);
        let padded_bytes = symbol_bytes * self.code.data_symbols();
        let needed_bytes = if record.salt.is_some() {
            self.lanes() * self.packing.table_bytes(data_bytes / self.lanes())
        } else {
            data_bytes
        };
        symbol_bytes.is_multiple_of(SYMBOL_GRAIN_BYTES)
            && (1..=padded_bytes).contains(&needed_bytes)
            && padded_bytes.max(data_bytes) <= MOST_STORED_BYTES
    }

    /// Whether its stripes are cut into frames even if none of those shrinks.
    pub fn is_always_framed(&self) -> bool {
        self.packing.is_encrypted || (self.is_hot() && !self.packing.is_plain())
    }

    /// The data that surely fits in a stripe which codes `coded_bytes`.
    pub fn capacity(&self, coded_bytes: usize) -> usize {
        if self.is_always_framed() {
            self.lanes() * self.packing.capacity(coded_bytes / self.lanes())
        } else {
            coded_bytes
        }
    }

    pub fn geometry(&self, position: usize, symbol_bytes: usize) -> Geometry {
        Geometry { symbols: self.code.symbols_at(position), symbol_bytes }
    }

    /// The data that a full stripe holds when chunks are about `chunk_bytes` long.
    pub fn full_bytes(&self, chunk_bytes: usize) -> usize {
        self.full_bytes_within(chunk_bytes, MOST_STRIPE_BYTES)
    }

    /// The same for a stripe on nodes whose requests are dear.
    pub fn long_bytes(&self, chunk_bytes: usize) -> usize {
        self.long_bytes_within(chunk_bytes, MOST_LONG_STRIPE_BYTES)
    }

    /// The same, with chunks that are only as long as `most_bytes` of data allow.
    pub fn long_bytes_within(&self, chunk_bytes: usize, most_bytes: usize) -> usize {
        self.full_bytes_within(LONG_CHUNK_FACTOR * chunk_bytes, most_bytes.min(MOST_LONG_STRIPE_BYTES))
    }

    fn full_bytes_within(&self, chunk_bytes: usize, most_bytes: usize) -> usize {
        let most_symbols = (0..self.nodes.len()).map(|position| self.code.symbols_at(position)).max().unwrap_or(1);
        let symbol_bytes = (chunk_bytes / most_symbols).min(most_bytes / self.code.data_symbols());
        let grain = if chunk_bytes >= PAGED_SYMBOL_BYTES { PAGE_BYTES } else { SYMBOL_GRAIN_BYTES };
        (symbol_bytes / grain).max(1) * grain * self.code.data_symbols()
    }

    /// The shortest symbols that hold `data_bytes`.
    pub fn symbol_bytes(&self, data_bytes: usize) -> usize {
        let exact = data_bytes.div_ceil(self.code.data_symbols()).max(1);
        exact.next_multiple_of(if exact >= PAGED_SYMBOL_BYTES { PAGE_BYTES } else { SYMBOL_GRAIN_BYTES })
    }

    pub fn padded_bytes(&self, data_bytes: usize) -> usize {
        self.symbol_bytes(data_bytes) * self.code.data_symbols()
    }
}

/// Layouts that differ only in their nodes share one code, and with it its compiled recipes.
fn shared_code(spec: &CodeSpec) -> Result<Arc<Code>, CodeError> {
    static CODES: LazyLock<Mutex<HashMap<CodeSpec, Weak<Code>>>> = LazyLock::new(Mutex::default);
    if matches!(spec, CodeSpec::Regenerating { .. }) {
        // Such a code remembers its random draws, which must follow from one pool's seed alone.
        return Code::new(spec).map(Arc::new);
    }
    let mut codes = CODES.lock();
    if let Some(code) = codes.get(spec).and_then(Weak::upgrade) {
        return Ok(code);
    }
    let code = Arc::new(Code::new(spec)?);
    codes.retain(|_, code| code.strong_count() > 0);
    codes.insert(spec.clone(), Arc::downgrade(&code));
    Ok(code)
}
