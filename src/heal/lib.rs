//! The jobs that find damage and mend it: replacing lost nodes, inventory, repair and scrub.

mod keeper;
mod rates;
mod repairer;
pub mod report;
mod scrubber;
mod stocktaker;

pub use self::keeper::Keeper;
pub use self::rates::Rates;
pub use self::repairer::Repairer;
pub use self::scrubber::Scrubber;
pub use self::stocktaker::Stocktaker;
