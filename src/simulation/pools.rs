//! The pools that are simulated, and the environment that puts a volume on simulated disks.

use std::fmt::Write;
use std::path::Path;
use std::sync::Arc;

use mendfs_error::Error;
use mendfs_fs::Timestamp;
use mendfs_node::Remote;
use mendfs_node::environment::{Environment, Tuning};
use mendfs_planner::config::{Passphrase, PoolFile};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use rand::RngExt;

use super::Random;
use super::machine::Machine;
use super::network::{Origin, dial};
use super::workload::pick;

/// A pool's nodes, as the extra keys of each, and its policies.
#[derive(Clone, Copy, Debug)]
pub(super) struct Design {
    pub nodes: &'static [&'static str],
    pub tolerate: usize,
    default: &'static str,
    /// Further keys of the policy `other`.
    other: &'static str,
    /// What it tolerates, if that is not as much as the default.
    other_tolerates: Option<usize>,
    /// Whether the default policy can do with a node more or less.
    pub is_elastic: bool,
    pub has_hot_policy: bool,
}

const fn design(nodes: &'static [&'static str], tolerate: usize, default: &'static str) -> Design {
    Design { nodes, tolerate, default, other: "", other_tolerates: None, is_elastic: false, has_hot_policy: false }
}

const fn elastic(nodes: &'static [&'static str], tolerate: usize, default: &'static str) -> Design {
    Design { is_elastic: true, ..design(nodes, tolerate, default) }
}

impl Design {
    pub(super) fn max_width(&self) -> Option<usize> {
        self.default.lines().find_map(|line| line.strip_prefix("max_width = ")?.parse().ok())
    }

    /// Whether a rebuilt chunk is always the one that was lost, and not another that serves as well.
    pub(super) fn repairs_exactly(&self) -> bool {
        !["'two-valued'", "'broadcast'", "alpha = 4"].iter().any(|family| self.default.contains(family))
    }
}

const EAST: &str = "rack = 'east'";
const WEST: &str = "rack = 'west'";

pub(super) const FOUR_PLUS_TWO: Design = elastic(&[""; 6], 2, "code = 'msr'\ntolerate = 2");
pub(super) const SIX_PLUS_THREE: Design = elastic(&[""; 9], 3, "code = 'msr'\ntolerate = 3");
pub(super) const TWO_VALUED: Design =
    design(&["storage_cost = 2", "", "", "", ""], 2, "code = 'two-valued'\ntolerate = 2");
pub(super) const WITH_HOT_POLICY: Design =
    Design { has_hot_policy: true, ..design(&[""; 6], 2, "code = 'rs'\ntolerate = 2") };

pub(super) const THREE_COPIES: Design = design(&[""; 3], 2, "code = 'rs'\ntolerate = 2");
pub(super) const TWO_PLUS_ONE: Design = design(&[""; 3], 1, "code = 'rs'\ntolerate = 1");
pub(super) const THREE_PLUS_ONE: Design = elastic(&[""; 4], 1, "code = 'rs'\ntolerate = 1");
/// The policy `other` has one node to itself, and no redundancy.
pub(super) const WITH_SCRATCH: Design = Design { other: "nodes = ['n5']", other_tolerates: Some(0), ..DISJOINT };
pub(super) const DISJOINT: Design = Design {
    other: "nodes = ['n3', 'n4', 'n5']",
    ..design(&[""; 6], 1, "code = 'rs'\ntolerate = 1\nnodes = ['n0', 'n1', 'n2']")
};

/// Three disks for `other`, which are to be called slow, and three for the default.
pub(super) const TIERED: Design = Design {
    other: "nodes = ['n0', 'n1', 'n2']",
    ..design(&[""; 6], 1, "code = 'rs'\ntolerate = 1\nnodes = ['n3', 'n4', 'n5']")
};

/// The default policy uses all six nodes, and `other` three of them.
pub(super) const WITH_NARROWER_OTHER: Design =
    Design { other: "nodes = ['n3', 'n4', 'n5']", ..design(&[""; 6], 1, "code = 'rs'\ntolerate = 1") };
/// Its repairs give chunks new names.
pub(super) const FUNCTIONAL_REPAIR: Design = design(
    &[EAST, EAST, EAST, WEST, WEST, WEST],
    2,
    "code = 'cluster'\ntolerate = 2\ncross_helpers = 3\nalpha = 4\nbeta_intra = 2\nbeta_cross = 1",
);
pub(super) const MIRROR: Design = design(&[""; 2], 1, "code = 'rs'\ntolerate = 1");
pub(super) const TWO_SITES: Design =
    design(&[EAST, EAST, WEST, WEST], 2, "code = 'rs'\ntolerate = 2\ntolerate_racks = 1");

/// Dear requests leave few digits, and so make twins.
pub(super) const SHARED_DIGITS: Design = elastic(&["request_cost = '512 KiB'"; 7], 2, "code = 'msr'\ntolerate = 2");

/// Far more nodes than a stripe is wide, in four racks.
pub(super) const CLUSTER: Design = elastic(
    [[EAST; 3], [WEST; 3], ["rack = 'north'"; 3], ["rack = 'south'"; 3]].as_flattened(),
    2,
    "code = 'msr'\ntolerate = 2\ntolerate_racks = 1\nmax_width = 5",
);

pub(super) const DESIGNS: [Design; 19] = [
    elastic(&[""; 5], 2, "code = 'rs'\ntolerate = 2"),
    FOUR_PLUS_TWO,
    TWO_VALUED,
    design(
        &[""; 6],
        2,
        "code = 'lrc'\ndata = 3
         groups = [{ nodes = ['n0', 'n1'], locality = 1 }, { nodes = ['n2', 'n3', 'n4', 'n5'], locality = 3 }]",
    ),
    design(&[""; 7], 3, "code = 'broadcast'\ntolerate = 3\nhelpers = 5\nbatch = 2"),
    FUNCTIONAL_REPAIR,
    WITH_HOT_POLICY,
    elastic(&["egress_cost = 3", "", "", "", "", ""], 3, "code = 'msr'\ntolerate = 3\nobjective = 'worst-case'"),
    elastic(&[""; 5], 1, "code = 'rs'\ntolerate = 1\nmax_width = 3"),
    THREE_COPIES,
    TWO_PLUS_ONE,
    DISJOINT,
    MIRROR,
    TWO_SITES,
    elastic(&[""; 5], 3, "code = 'rs'\ntolerate = 3"),
    design(
        &[""; 7],
        2,
        "code = 'lrc'\ndata = 4\nglobal = ['n6']
         groups = [{ nodes = ['n0', 'n1', 'n2'], locality = 2 }, { nodes = ['n3', 'n4', 'n5'], locality = 2 }]",
    ),
    SHARED_DIGITS,
    elastic(
        &["egress_cost = 4", "egress_cost = 2", "", "", "", ""],
        2,
        "code = 'msr'\ntolerate = 2\nmax_width = 5\nobjective = 'worst-case'",
    ),
    design(
        &[EAST, EAST, WEST, WEST, ""],
        2,
        "code = 'cluster'\ntolerate = 2\ncross_helpers = 3\nalpha = 2\nbeta_intra = 2\nbeta_cross = 1",
    ),
];

/// A design with the settings that a seed chose for it. Node `n3` is on drive 3.
#[derive(Clone, Debug)]
pub(super) struct Pool {
    pub design: Design,
    pub has_spare: bool,
    /// Whether the pool file has gained a node since the pool was made.
    pub has_grown: bool,
    pub has_background_work: bool,
    pub repair_after: &'static str,
    pub tuning: Tuning,
    /// The client through which the drives are reached, if they are a share.
    pub client: Option<u64>,
    /// The drives from this one on are behind servers.
    pub first_served: Option<usize>,
    /// That of the policies `default` and `hot`.
    pub compress: &'static str,
    pub passphrase: Option<&'static str>,
    pub memory: &'static str,
    /// This many drives, from the first on, are called slow.
    pub slow_drives: usize,
    /// The keys by which `default` hands data on.
    pub ageing: &'static str,
}

impl Pool {
    pub(super) fn new(design: Design) -> Self {
        let tuning = Tuning {
            chunk_bytes: 4096,
            checkpoint_bytes: 30_000,
            listed_ancestors: 64,
            lock_kib: 8,
            listed_chunks: 4096,
        };
        Self {
            design,
            has_spare: false,
            has_grown: false,
            has_background_work: true,
            repair_after: "1h",
            tuning,
            client: None,
            first_served: None,
            compress: "none",
            passphrase: None,
            memory: "256 MiB",
            slow_drives: 0,
            ageing: "",
        }
    }

    pub(super) fn draw(design: Design, random: &mut Random) -> Self {
        let mut pool = Self::new(design);
        pool.has_spare = random.random_ratio(1, 3);
        pool.has_background_work = random.random_ratio(5, 6);
        pool.repair_after = pick(random, &["0s", "2s", "1h"]);
        pool.tuning.chunk_bytes = pick(random, &[4096, 4096, 32_768]);
        pool.tuning.checkpoint_bytes = pick(random, &[2000, 30_000, 1 << 20]);
        pool.tuning.listed_ancestors = pick(random, &[3, 64]);
        pool.client = random.random_ratio(1, 4).then_some(1);
        pool.first_served = random.random_ratio(1, 3).then(|| pick(random, &[0, 0, 0, 2]));
        pool.compress = pick(random, &["none", "none", "lz4", "zstd"]);
        pool.passphrase = random.random_ratio(2, 5).then_some("open sesame");
        pool.memory = pick(random, &["96 MiB", "256 MiB", "1 GiB"]);
        pool.slow_drives = pick(random, &[0, 0, 1, 3]);
        pool.ageing = pick(random, &["", "", "move_to = 'other'\nmove_after = '0s'\nkeep_below = 3000"]);
        pool.tuning.listed_chunks = pick(random, &[0, 0, 4096]);
        pool
    }

    pub(super) fn has_long_chunks(&self) -> bool {
        self.file().nodes.iter().any(|node| node.wants_long_chunks())
    }

    pub(super) fn is_served(&self, drive: usize) -> bool {
        self.first_served.is_some_and(|first| drive >= first)
    }

    /// About the bytes and the inodes that each node keeps back, if some file has preallocated space.
    pub(super) fn reserve(&self) -> (u64, u64) {
        let (chunk_bytes, log_bytes) = (self.tuning.chunk_bytes as u64, self.tuning.checkpoint_bytes.min(256 << 10));
        (16 * chunk_bytes + 8 * log_bytes, 40 + 4 * log_bytes / chunk_bytes)
    }

    pub(super) fn drives(&self) -> usize {
        self.design.nodes.len() + usize::from(self.has_spare) + usize::from(self.has_grown)
    }

    /// The pool file up to its policies.
    pub(super) fn nodes_text(&self) -> String {
        let Self { design: Design { nodes, .. }, repair_after, memory, .. } = self;
        let mut text = format!("secret_file = 'secret'\nrepair_after = '{repair_after}'\nmemory = '{memory}'\n");
        let later = self.has_spare.then_some("spare = true").into_iter().chain(self.has_grown.then_some(""));
        for (drive, keys) in nodes.iter().copied().chain(later).enumerate() {
            let place = if self.is_served(drive) {
                format!("url = 'mendfs://n{drive}:1'")
            } else {
                format!("path = 'n{drive}'")
            };
            writeln!(text, "[[node]]\nname = 'n{drive}'\n{place}\nslow = {}\n{keys}", drive < self.slow_drives)
                .unwrap();
        }
        text
    }

    pub(super) fn file(&self) -> PoolFile {
        let (Design { tolerate, default, other, has_hot_policy, .. }, mut text) = (self.design, self.nodes_text());
        let (compress, ageing, other_tolerates) =
            (self.compress, self.ageing, self.design.other_tolerates.unwrap_or(tolerate));
        writeln!(text, "[policy.default]\n{default}\ncompress = '{compress}'\n{ageing}\n[policy.other]\ncode = 'rs'\ntolerate = {other_tolerates}\n{other}")
            .unwrap();
        if has_hot_policy {
            writeln!(text, "[policy.hot]\ncode = 'service-rate'\ntolerate = {tolerate}\ndemands = [[2, 1], [1, 2]]\ncompress = '{compress}'")
                .unwrap();
        }
        let mut file = PoolFile::parse(&text, Path::new("/pool/pool.toml")).unwrap();
        file.passphrase = self.passphrase.and_then(|text| Passphrase::new(text.as_bytes()));
        file
    }

    /// Makes the pool and opens it.
    pub(super) async fn start(&self, machine: &Machine) -> Volume {
        Volume::init_in(&self.file(), &self.environment(machine)).await.unwrap();
        self.open(machine, OpenOptions::default()).await.unwrap()
    }

    pub(super) async fn open(&self, machine: &Machine, options: OpenOptions) -> Result<Volume, Error> {
        let options = with!(options, background: self.has_background_work);
        Volume::open_in(self.file(), options, self.environment(machine)).await
    }

    pub(super) fn environment(&self, machine: &Machine) -> Environment {
        let (machine, seed, client) = (machine.clone(), machine.lock().random.random(), self.client);
        Environment {
            connect: Arc::new(move |node| match &node.server {
                Some(server) => Ok(Arc::new(Remote::new(&server.address, &dial(&machine, Origin::Mount(client))))),
                None => Ok(Arc::new(machine.node_through(node.name[1..].parse().unwrap(), client))),
            }),
            index_on_disk: false,
            seed: Some(seed),
            clock: || Timestamp(1 << 60),
            tuning: self.tuning,
        }
    }
}
