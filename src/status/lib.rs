//! What state a pool is in, which files are lost, and what an operator should do.

pub mod report;
mod reporter;

pub use self::reporter::Reporter;
