//! The jobs that find damage and mend it: replacing lost nodes, inventory, repair and scrub.

mod inventory;
mod rates;
mod repairer;
mod replacer;
pub mod report;
mod scrubber;

pub use self::inventory::Inventory;
pub use self::rates::Rates;
pub use self::repairer::Repairer;
pub use self::replacer::NodeReplacer;
pub use self::scrubber::Scrubber;
