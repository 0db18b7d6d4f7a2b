//! What all background jobs share: the scheduler, walks over the stripes, and moving data into new stripes.
//!
//! A job's work is one function that runs to its end. A command calls it, and so does a worker. The scheduler says
//! which jobs may run together, and which give way.

pub mod bounded_tasks;
pub mod chunk_moves;
mod coverage;
pub mod ledger;
pub mod mover;
pub mod paths;
mod relocation;
mod repointing;
pub mod report;
pub mod scheduler;
pub mod stripe_locks;
pub mod walk;
