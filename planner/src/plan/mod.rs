//! Costs in, allocation and repair schemes out. Pure: nothing here does I/O.
//!
//! `docs/codes.md` explains the methods and names the papers.

mod allocation;
mod brief;
mod broadcast;
mod capacity;
mod cluster;
mod compare;
mod design;
mod error;
mod figures;
mod layered;
mod lrc;
mod mds;
mod mingling;
mod placement;
mod racks;
mod seating;
mod service;
mod spread;
mod summary;
#[cfg(test)]
mod tests;
mod turns;
mod two_losses;
mod two_valued;
mod wire;

pub use brief::Seat;
pub use compare::alternatives;
pub use design::Shape;
pub use error::PlanError;
pub use figures::{Baseline, Curve, NodeRepair, Plan, Point, Service, TwoLosses};
pub use placement::{Placement, may_use, place, tolerates, usable_bytes, widest};
pub use racks::racks_tolerated;
pub use summary::Planned;
