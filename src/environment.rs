//! Everything that a volume takes from the world, so that a simulation can supply its own.

use std::sync::{Arc, LazyLock};
use std::time::SystemTime;

use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

use crate::config::NodeConfig;
use crate::file::Timestamp;
use crate::node::{self, Backend, NodeError};

pub(crate) type Connect = Arc<dyn Fn(&NodeConfig) -> Result<Arc<dyn Backend>, NodeError> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Environment {
    pub connect: Connect,
    /// Otherwise the index is in memory, and is rebuilt at each open.
    pub index_on_disk: bool,
    pub seed: Option<u64>,
    pub clock: fn() -> Timestamp,
    pub tuning: Tuning,
}

/// Sizes that no stored data depends on.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Tuning {
    /// What a full stripe puts on each node.
    pub chunk_bytes: usize,
    /// How long the log may grow, and how much memory its rows may take, before they go into the checkpoint.
    pub checkpoint_bytes: u64,
    /// How many of its ancestors a view lists.
    pub listed_ancestors: usize,
}

impl Default for Tuning {
    fn default() -> Self {
        Self { chunk_bytes: 1 << 20, checkpoint_bytes: 12 << 20, listed_ancestors: 256 }
    }
}

impl Default for Environment {
    fn default() -> Self {
        Self {
            connect: Arc::new(|config| node::connect(&config.place)),
            index_on_disk: true,
            seed: None,
            clock: || SystemTime::now().into(),
            tuning: Tuning::default(),
        }
    }
}

/// The source of ids and generations.
pub(crate) struct Entropy(Mutex<StdRng>);

impl Entropy {
    pub(crate) fn new(seed: Option<u64>) -> Self {
        Self(Mutex::new(seed.map_or_else(rand::make_rng, StdRng::seed_from_u64)))
    }

    pub(crate) fn next(&self) -> u64 {
        self.0.lock().random()
    }
}

/// Below this, handing work to another thread costs more than doing it.
const SMALL_WORK_BYTES: usize = 128 << 10;
const MOST_COMPUTING_THREADS: usize = 8;

/// Coding and hashing keep to a few threads. Among the hundreds that wait for disks, each would keep scratch space and
/// a part of the heap for itself.
static COMPUTING: LazyLock<Runtime> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_COMPUTING_THREADS) + 1;
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(threads).thread_name("mendfs-coder").build().expect("it starts nothing yet")
});

/// Runs work that touches `bytes` bytes off the reactor threads. `usize::MAX` stands for work of any length, which
/// gets a thread of its own.
///
/// On a single-threaded runtime it runs in place, which keeps a simulation deterministic.
pub(crate) async fn offload<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if bytes < SMALL_WORK_BYTES || Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return work();
    }
    joined(if bytes == usize::MAX { tokio::task::spawn_blocking(work) } else { COMPUTING.spawn_blocking(work) }).await
}

pub(crate) async fn joined<T>(task: tokio::task::JoinHandle<T>) -> T {
    outcome(task.await).await
}

/// A task's result. Its panic is passed on; it is cancelled only when the whole runtime is ending.
pub(crate) async fn outcome<T>(ended: Result<T, tokio::task::JoinError>) -> T {
    match ended {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => std::future::pending().await,
    }
}
