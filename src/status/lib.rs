//! What state a pool is in, what has happened to it, which files are lost, and what an operator should do.

mod applied;
mod durability;
mod events;
mod replication;
pub mod report;
mod reporter;
mod room;
mod snapshot_space;
mod warnings;
mod words;

pub use self::applied::{AppliedPoolFile, StoredPoolFile};
pub use self::reporter::Reporter;
pub use self::warnings::Standbys;
