//! Erasure codes, cost-optimal placement and self-healing storage: all of mendfs but the mount.

pub mod fs;
#[cfg(any(test, fuzzing))]
pub mod fuzzing;
pub mod report;
pub mod serve;

mod budget;
mod buffer;
mod cache;
mod cipher;
mod environment;
mod error;
mod file;
mod format;
mod heal;
mod membership;
mod meta;
mod net;
mod node;
#[cfg(test)]
mod simulation;
mod store;
mod stripe;
mod tasks;
mod text;
mod volume;

pub use cipher::{KeyError, read_key_file};
pub use error::Error;
pub use store::OpenOptions;
pub use volume::{Grip, Lookout, Volume};

/// Encoding, decoding and repair for every code family, from [`mendfs_codes`].
pub mod code {
    pub use mendfs_codes::{
        Code, CodeError, CodeSpec, Digit, DigitMember, Encoder, Group, MAX_SUB_CHUNKS, MAX_WIDTH, Objective, Positions,
        Reader, Recipe, Repair, RepairRequest, RepairRule, Scheme, Section, Symbol, Transmission,
    };
}

/// The pool file, from [`mendfs_planner::config`].
pub mod config {
    pub(crate) use mendfs_planner::config::{Ageing, ageing_of, is_stand_in, stand_in, suggestion};
    pub use mendfs_planner::config::{
        Compression, ConfigError, Coordinator, DEFAULT_POLICY, MAX_FILE_BYTES, MAX_NODES, NodeConfig, Passphrase,
        Place, Policy, PoolFile, Server,
    };
}

/// What a policy stores and what its repairs cost, from [`mendfs_planner::plan`].
pub mod plan {
    pub use mendfs_planner::plan::{Baseline, Curve, NodeRepair, Plan, PlanError, Point, Service, TwoLosses};
    pub(crate) use mendfs_planner::plan::{
        Placement, Seat, Shape, may_use, place, racks_tolerated, tolerates, usable_bytes, widest,
    };
}
