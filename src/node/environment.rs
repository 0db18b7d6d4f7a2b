//! Everything that a volume takes from the world, so that a simulation can supply its own.

use std::sync::Arc;
use std::time::SystemTime;

use mendfs_base::budget::Budget;
use mendfs_base::file::Timestamp;
use mendfs_planner::config::{NodeConfig, PoolFile};
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::Handle;

use crate::{Backend, NodeError, ReadOnlyBackend};

pub type Connect = Arc<dyn Fn(&NodeConfig) -> Result<Arc<dyn Backend>, NodeError> + Send + Sync>;

#[derive(Clone)]
pub struct Environment {
    pub connect: Connect,
    /// Otherwise the index is in memory, and is rebuilt at each open.
    pub index_on_disk: bool,
    pub seed: Option<u64>,
    pub clock: fn() -> Timestamp,
    pub tuning: Tuning,
}

/// Sizes that no stored data depends on.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// What a full stripe puts on each node.
    pub chunk_bytes: usize,
    /// How long the log may grow, and how much memory its rows may take, before they go into the checkpoint.
    pub checkpoint_bytes: u64,
    /// How many of its ancestors a view lists.
    pub listed_ancestors: usize,
    /// The memory that it takes to try a new passphrase.
    pub lock_kib: u32,
    /// A pool with no more chunks than this is listed whole when its state is asked for.
    pub listed_chunks: u64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            chunk_bytes: 1 << 20,
            checkpoint_bytes: 12 << 20,
            listed_ancestors: 256,
            lock_kib: 64 << 10,
            listed_chunks: 4096,
        }
    }
}

impl Default for Environment {
    fn default() -> Self {
        Self {
            connect: Arc::new(crate::connect),
            index_on_disk: true,
            seed: None,
            clock: || SystemTime::now().into(),
            tuning: Tuning::default(),
        }
    }
}

impl Environment {
    pub fn budget(&self, config: &PoolFile) -> Budget {
        Budget::new(config.memory, self.tuning.chunk_bytes)
    }

    /// The same world, with nodes that can be neither locked nor changed.
    pub fn read_only(self) -> Self {
        Self { connect: read_only(self.connect.clone()), ..self }
    }
}

pub fn read_only(connect: Connect) -> Connect {
    Arc::new(move |node| Ok(Arc::new(ReadOnlyBackend(connect(node)?))))
}

/// What the components of an open pool take from the environment.
#[derive(Clone)]
pub struct World {
    pub entropy: Arc<Entropy>,
    pub clock: fn() -> Timestamp,
    pub tuning: Tuning,
    pub budget: Budget,
    pub runtime: Handle,
}

impl World {
    pub fn new(environment: &Environment, config: &PoolFile) -> Self {
        let (&Environment { seed, clock, tuning, .. }, budget) = (environment, environment.budget(config));
        let tuning = Tuning { checkpoint_bytes: tuning.checkpoint_bytes.min(budget.logged_bytes()), ..tuning };
        Self { entropy: Entropy::new(seed).into(), clock, tuning, budget, runtime: Handle::current() }
    }
}

/// The source of ids and generations.
pub struct Entropy(Mutex<StdRng>);

impl Entropy {
    pub fn new(seed: Option<u64>) -> Self {
        Self(Mutex::new(seed.map_or_else(rand::make_rng, StdRng::seed_from_u64)))
    }

    pub fn key(&self) -> [u8; 32] {
        self.0.lock().random()
    }

    pub fn next(&self) -> u64 {
        self.0.lock().random()
    }
}
