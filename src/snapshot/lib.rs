//! Snapshots as a user has them: by name, on a schedule, and with their sizes. The metadata keeps their rows.

pub mod report;
mod snapshot_sizes;
mod snapshotter;

pub use self::snapshotter::Snapshotter;
