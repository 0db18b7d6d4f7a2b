//! The pool file: its nodes, what they cost, and its policies.
//!
//! Reading checks each value and how the places lie to each other. Whether a policy's numbers fit together is for
//! the planner to say, because that also depends on which nodes are in service.

mod ageing;
mod coordinator;
mod description;
mod encoding;
mod error;
mod location;
mod node;
mod number;
mod passphrase;
mod place;
mod policy;
mod replication;
mod retention;
mod units;
mod walk;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

pub use ageing::Ageing;
pub use coordinator::Coordinator;
#[doc(hidden)]
pub use description::{Description, Edit, Effect, key_text};
pub use encoding::{decode, tidy};
pub use error::ConfigError;
pub(crate) use error::Origin;
#[doc(hidden)]
pub use location::{BucketAddress, Location};
pub use node::NodeConfig;
pub(crate) use number::{Exact, decimal_text};
pub use passphrase::Passphrase;
pub use place::{Place, Server};
pub(crate) use policy::{BroadcastPoint, ClusterKeys, Family, LocalGroup, USUAL_MAX_WIDTH};
pub use policy::{Compression, Policy, ageing_of, is_stand_in, stand_in};
#[doc(hidden)]
pub use replication::{Replication, Target};
#[doc(hidden)]
pub use retention::Retention;
use walk::Source;

/// The most nodes in one pool, spares included.
pub const MAX_NODES: usize = 256;

/// The highest `failure_rate`: once a day.
pub const MAX_FAILURE_RATE: f64 = 365.0;

/// The size of the largest pool file that is read.
pub const MAX_FILE_BYTES: usize = 1 << 20;

/// The name of the policy that every pool has, and that its root directory starts with.
pub const DEFAULT_POLICY: &str = "default";

const KEYS: &[&str] = &[
    "node",
    "policy",
    "index",
    "memory",
    "repair_after",
    "cross_rack_cost",
    "scrub_every",
    "scrub_rate",
    "metrics",
    "on_change",
    "secret_file",
    "key_file",
    "snapshot_every",
    "snapshot_keep",
    "replicate_to",
    "replicate_every",
    "replicate_rate",
    "replicate_ssh",
    "coordinator",
    "coordinator_ca_file",
    "coordinator_cert_file",
    "coordinator_key_file",
    "machine",
    "on_role",
];

/// A pool file that has been read and checked. Nodes are referred to by their index in [`PoolFile::nodes`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct PoolFile {
    /// Where the file is. Absolute.
    pub path: PathBuf,
    /// The folder of the index. Absolute.
    pub index: PathBuf,
    /// The bytes of memory that a process which opens the pool keeps within.
    pub memory: u64,
    /// How long a node may be missing before repair starts by itself. [`Self::NEVER`] for `"never"`.
    pub repair_after: Duration,
    /// The nodes, in the file's order.
    pub nodes: Vec<NodeConfig>,
    /// The policies by name. [`DEFAULT_POLICY`] is always among them.
    pub policies: BTreeMap<String, Policy>,
    /// The time between scheduled scrubs; `None` for never, or if the file does not say.
    pub scrub_every: Option<Duration>,
    /// The most bytes a second that a scrub reads.
    pub scrub_rate: Option<u64>,
    /// Where metrics are served.
    pub metrics: Option<SocketAddr>,
    /// A shell command to run when the pool's state changes.
    pub on_change: Option<String>,
    /// The time between scheduled snapshots; `None` for never.
    pub snapshot_every: Option<Duration>,
    /// How many of the latest scheduled snapshots are kept, whatever their age.
    pub snapshot_keep: usize,
    /// The second site, and how it is kept up to date.
    #[doc(hidden)]
    pub replication: Option<Replication>,
    /// The file with the secret that served nodes have.
    pub secret_file: Option<PathBuf>,
    /// The file with the passphrase of an encrypted pool.
    pub key_file: Option<PathBuf>,
    /// A passphrase from elsewhere, which takes the place of that file's. No pool file sets it.
    pub passphrase: Option<Passphrase>,
    /// What says which machine owns the pool, if several may.
    pub coordinator: Option<Coordinator>,
    /// What this machine is called there, if not by its host name.
    pub machine: Option<String>,
    /// A shell command to run when this machine has mounted the pool, and when it lets go.
    pub on_role: Option<String>,
    retention: Retention,
    index_origin: Origin,
    description: Arc<Description>,
    held_policies: Vec<String>,
}

impl PoolFile {
    /// The `repair_after` of a pool in which only a command gives a node up. It is longer than any time that a pool
    /// file can give, and can still be added to a clock.
    pub const NEVER: Duration = units::MAX_DURATION.saturating_mul(2);

    /// Reads the pool file at `path`. Beyond what [`PoolFile::parse`] checks, places must not overlap through
    /// symbolic links.
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let text = encoding::read_text(path)?;
        let pool = Self::parse(&text, &place::with_real_folder(path))?;
        place::check_apart(&pool, None, place::Links::Follow)?;
        Ok(pool)
    }

    /// Reads a pool file from its text, as if it were at `path`. Touches no file.
    pub fn parse(text: &str, path: &Path) -> Result<Self, ConfigError> {
        let path = std::path::absolute(path).map_err(|cause| ConfigError::unreadable(path, cause))?;
        let source = Source::new(text, &path)?;
        let document = source.document()?;
        let top = source.whole(&document)?;
        top.allow_only(KEYS)?;

        let cross_rack_cost = top.optional("cross_rack_cost", number::cost)?.unwrap_or_else(Exact::one);
        let nodes = node::read_all(&top, &cross_rack_cost)?;
        let retention = top.optional("snapshot_keep", retention::read)?.unwrap_or(Retention::latest(24));
        let mut pool = Self {
            index: top.optional("index", place::local_path)?.unwrap_or_else(|| default_index(&path)),
            index_origin: top.origin_of("index"),
            memory: top.optional("memory", units::memory)?.unwrap_or(256 << 20),
            repair_after: top.optional("repair_after", units::duration_or_never)?.unwrap_or(Duration::from_secs(60)),
            policies: policy::read_all(&top, &nodes)?,
            nodes,
            scrub_every: top.optional("scrub_every", units::period)?.flatten(),
            scrub_rate: top.optional("scrub_rate", units::rate)?,
            metrics: top.optional("metrics", units::listen_address)?,
            on_change: top.optional("on_change", |field| field.text().map(str::to_owned))?,
            snapshot_every: top.optional("snapshot_every", units::period)?.flatten(),
            snapshot_keep: retention.latest,
            retention,
            replication: replication::read(&top, &path)?,
            secret_file: top.optional("secret_file", place::local_path)?,
            key_file: top.optional("key_file", place::local_path)?,
            passphrase: None,
            coordinator: coordinator::read(&top)?,
            machine: top.optional("machine", walk::Field::name)?,
            on_role: top.optional("on_role", |field| field.text().map(str::to_owned))?,
            path: path.clone(),
            description: Arc::default(),
            held_policies: Vec::new(),
        };
        pool.description = Description::of(&top, &pool.nodes)?.into();
        place::check_apart(&pool, None, place::Links::Ignore)?;
        Ok(pool)
    }

    /// The file as it is now. Unlike [`PoolFile::load`], this touches no node.
    #[doc(hidden)]
    pub fn read_again(&self) -> Result<Self, ConfigError> {
        Self::parse(&encoding::read_text(&self.path)?, &self.path)
    }

    /// What the file's text says about the pool.
    #[doc(hidden)]
    pub fn description(&self) -> &Description {
        &self.description
    }

    /// This pool file, except that no policy survives fewer losses than it does in `applied`.
    #[doc(hidden)]
    pub fn no_weaker_than(&self, applied: &Self) -> Self {
        let mut pool = self.clone();
        for (name, former) in &applied.policies {
            if let Some(kept) = policy::kept(self, name, (applied, former)) {
                pool.policies.insert(name.clone(), kept);
                pool.held_policies.push(name.clone());
            }
        }
        pool
    }

    /// The policies that [`PoolFile::no_weaker_than`] has kept as they were.
    #[doc(hidden)]
    pub fn held_policies(&self) -> &[String] {
        &self.held_policies
    }

    /// Which of the scheduled snapshots are kept.
    #[doc(hidden)]
    pub fn retention(&self) -> Retention {
        Retention { latest: self.snapshot_keep, ..self.retention }
    }

    /// The index of the node called `name`.
    pub fn node(&self, name: &str) -> Option<usize> {
        self.nodes.iter().position(|node| node.name == name)
    }

    /// The cost of sending one byte from one node to another.
    pub fn link_cost(&self, from: usize, to: usize) -> f64 {
        self.exact_link_cost(from, to).rounded()
    }

    /// Whether two nodes share a rack. A node with no rack is a rack of its own.
    pub fn same_rack(&self, a: usize, b: usize) -> bool {
        self.nodes[a].rack_id == self.nodes[b].rack_id
    }

    /// Refuses a mount point that lies inside a node or the index, or that would hide one of them or the pool file.
    pub fn check_mount_point(&self, dir: &Path) -> Result<(), ConfigError> {
        let dir = std::path::absolute(dir).map_err(|cause| ConfigError::unreadable(dir, cause))?;
        place::check_apart(self, Some(&dir), place::Links::Follow)
    }

    pub(crate) fn exact_link_cost(&self, from: usize, to: usize) -> &Exact {
        let sender = &self.nodes[from];
        let usual = if self.same_rack(from, to) { &sender.egress_cost } else { &sender.egress_cost_across_racks };
        sender.link_costs.get(&to).unwrap_or(usual)
    }

    /// Reads the keys of one policy table that is not in the file, against this pool's nodes.
    pub(crate) fn parse_policy(&self, keys: &str) -> Result<Policy, ConfigError> {
        let source = Source::new(keys, &self.path)?;
        let document = source.document()?;
        policy::read(&source.whole(&document)?, &self.nodes)
    }
}

fn default_index(pool_file: &Path) -> PathBuf {
    let mut name = pool_file.file_stem().unwrap_or_default().to_owned();
    name.push(".index");
    pool_file.with_file_name(name)
}

/// Text from the user, quoted so that it stays on one line and cannot steer a terminal.
pub fn quoted(text: &str) -> String {
    const SHOWN_CHARACTERS: usize = 80;
    match text.char_indices().nth(SHOWN_CHARACTERS) {
        Some((end, _)) => format!("{:?}...", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The end of a message about an unknown name: the nearest of `known`, or else a list of them.
pub fn suggestion<'a>(unknown: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    const LISTED: usize = 12;
    let known: Vec<&str> = known.into_iter().collect();
    let wanted: String = unknown.to_lowercase().chars().take(255).collect();
    let likeness = |name: &str| {
        let name = name.to_lowercase();
        let shares_a_word = wanted.split(['_', '-']).any(|word| name.split(['_', '-']).any(|other| other == word));
        // Swapped letters are a likelier slip than an extra one.
        let bonus = if shares_a_word { 0.25 } else { 0.0 } + if name.len() == wanted.len() { 0.01 } else { 0.0 };
        strsim::normalized_damerau_levenshtein(&wanted, &name) + bonus
    };
    match known.iter().rev().map(|name| (likeness(name), name)).max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((likeness, name)) if likeness >= 0.5 => format!("did you mean {}?", quoted(name)),
        _ => {
            let names: Vec<String> = known.iter().take(LISTED).map(|name| quoted(name)).collect();
            format!("the choices are {}{}", names.join(", "), if known.len() > LISTED { ", ..." } else { "" })
        }
    }
}
