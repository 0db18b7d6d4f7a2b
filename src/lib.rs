//! Erasure codes, cost-optimal placement and self-healing storage: all of mendfs but the mount.
//!
//! This crate is the library's whole public interface. The layers behind it are crates of their own, and may change
//! between releases.

pub use mendfs_cipher::{KeyError, read_key_file};
pub use mendfs_error::{Error, StreamError};
pub use mendfs_rebalance::ApplyOptions;
pub use mendfs_store::OpenOptions;
pub use mendfs_volume::{Grip, Lookout, Volume};

/// Files and directories. Knows nothing of FUSE, and leaves checking permissions to its caller.
pub mod fs {
    pub use mendfs_fs::{
        ACCESS_LIST_XATTR, AttrChange, Attributes, DEFAULT_LIST_XATTR, DirEntry, FileFlags, FileKind, Filesystem,
        FsError, Inode, Limits, NewFile, POLICY_XATTR, Quota, RenameMode, SNAPSHOTS_NAMES, Seek, Timestamp, Usage,
        XattrMode,
    };
}

/// What a volume says about itself. Field names are the JSON that commands print.
pub mod report {
    pub use mendfs_durability::{Assumptions, Durability, Rebuild};
    pub use mendfs_heal::report::{Mended, Replacement};
    pub use mendfs_jobs::report::{Flow, NodeBytes, Progress, SchemeTraffic, Traffic};
    pub use mendfs_rebalance::report::{KeptShape, Rebalance};
    pub use mendfs_serve::report::Probed;
    pub use mendfs_snapshot::report::{Change, ChangeKind, Snapshot};
    pub use mendfs_status::report::{Event, Health, NodeState, NodeStatus, SpaceUse, Status, TargetStatus, Warning};
    pub use mendfs_volume::disks::Retired;
    #[doc(hidden)]
    pub use mendfs_volume::machines::remote;
    pub use mendfs_volume::machines::{Activity, NodeActivity, ServerStatus, Version};
    pub use mendfs_volume::report::{Recovered, Salvaged, StripePlace, Whereabouts};
}

/// Nodes on other machines: offering a directory as one, and measuring the links between them.
pub mod serve {
    #[doc(hidden)]
    pub use mendfs_serve::Resolver;
    pub use mendfs_serve::{Server, probe, write_secret};
}

/// Encoding, decoding and repair for every code family, from [`mendfs_codes`].
pub mod code {
    pub use mendfs_codes::{
        Code, CodeError, CodeSpec, Digit, DigitMember, Encoder, Group, MAX_SUB_CHUNKS, MAX_WIDTH, Objective, Positions,
        Reader, Recipe, Repair, RepairRequest, RepairRule, Scheme, Section, Symbol, Transmission,
    };
}

/// The pool file, from [`mendfs_planner::config`].
pub mod config {
    #[doc(hidden)]
    pub use mendfs_planner::config::Description;
    pub use mendfs_planner::config::{
        Compression, ConfigError, Coordinator, DEFAULT_POLICY, MAX_FILE_BYTES, MAX_NODES, NodeConfig, Passphrase,
        Place, Policy, PoolFile, Server,
    };
}

/// What a policy stores and what its repairs cost, from [`mendfs_planner::plan`].
pub mod plan {
    pub use mendfs_planner::plan::{Baseline, Curve, NodeRepair, Plan, PlanError, Point, Service, TwoLosses};
}

/// Mounts on many machines. This may change between releases.
#[doc(hidden)]
pub mod clients {
    pub use mendfs_clients::protocol::{Change, Fallocate, NOW, Name};
    pub use mendfs_clients::{
        CacheWatcher, Changed, Client, ClientError, ClientStatus, Dialer, FileLock, JoinError, Keeper, Known, LEASE,
        Listener, LockKind, LockMode, OpenFile, Owner, Route, with_inline_call,
    };
}

/// The questions that `mendfs plan` and `mendfs simulate` answer. This may change between releases.
#[doc(hidden)]
pub mod what_if {
    pub use mendfs_durability::{
        Advice, Assessment, Link, Loss, Outages, Outcome, Ranking, Rebuild, Scenario, SetChoice, Simulation, Sweep,
        SweepRow, Trace, Trials, advise, parse_duration, simulate,
    };
}

/// The steps of `mendfs send`, `receive` and `replicate`. This may change between releases.
#[doc(hidden)]
pub mod replication {
    pub use mendfs_planner::config::{Replication as Schedule, Retention, Target};
    pub use mendfs_replica::{ReceiveOptions, Received, SendOptions, Site, Transfer};
    pub use mendfs_snapshot::Stale;
    pub use mendfs_volume::replication::{SnapshotId, TargetNews};
}
