//! Snapshots as a user has them: by name, on a schedule, with their sizes and their differences. The metadata keeps
//! their rows.

mod diff;
mod differences;
mod path_restore;
mod paths;
mod placing;
pub mod report;
mod retention;
mod snapshot_sizes;
mod snapshotter;
mod stale;
mod targets;

pub use self::differences::{Differences, Drift};
pub use self::placing::PoolPlacing;
pub use self::retention::Pin;
pub use self::snapshotter::{Kept, Snapshotter, check_name};
pub use self::stale::Stale;
pub use self::targets::{TargetRecord, Targets};
