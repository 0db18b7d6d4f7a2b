//! The jobs that move stored data: compaction, ageing, re-encoding, draining, and taking up an edited pool file.

mod ager;
mod apply;
mod compactor;
mod copier;
mod drainer;
mod forecast;
mod forms;
mod grouper;
mod move_plan;
mod order;
mod rebalancer;
mod reclaimer;
mod recoder;
pub mod report;
mod target;
mod terms;

pub use self::ager::Ager;
pub use self::apply::Applier;
pub use self::compactor::{CompactionThreshold, Compactor};
pub use self::drainer::Drainer;
pub use self::grouper::Grouper;
pub use self::rebalancer::Rebalancer;
pub use self::reclaimer::Reclaimer;
pub use self::recoder::Recoder;
pub use self::terms::ApplyOptions;
