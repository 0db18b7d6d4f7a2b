//! A deterministic simulation of the real library over simulated disks, clock and randomness.

/// A value with some fields set. The library's options are non-exhaustive, which rules out `..` in another crate.
macro_rules! with {
    ($base:expr, $($field:ident: $value:expr),+) => {{
        let mut changed = $base;
        $(changed.$field = $value;)+
        changed
    }};
}

mod bench;
mod budget;
mod client;
mod component_tests;
mod crowding;
mod directory_tests;
mod disk;
mod encryption_tests;
mod endings;
mod features;
mod files;
mod filled;
mod filling;
mod found_tests;
mod hanging_tests;
mod history;
mod history_tests;
mod holding_tests;
mod keeping_tests;
mod machine;
mod machine_tests;
mod migration_tests;
mod model;
mod mounts;
mod network;
mod network_tests;
mod owner_lock_tests;
mod parsers;
mod placement_tests;
mod pools;
mod preallocation_tests;
mod reference_tests;
mod replication;
mod returning_tests;
mod room_tests;
mod run;
mod seeds;
mod short_read_tests;
mod snapshot_tests;
mod splits;
mod steps;
mod streaming_tests;
mod telling_tests;
mod tier_tests;
mod trials;
mod workload;
mod yielding_tests;

use tokio::runtime::{Builder, Runtime};

/// A generator whose output does not change between releases of `rand`.
type Random = rand::rngs::Xoshiro256PlusPlus;

/// One process: a single thread, with a clock that jumps ahead whenever every task is waiting.
fn runtime() -> Runtime {
    Builder::new_current_thread().enable_time().start_paused(true).build().expect("a runtime needs no resources")
}
