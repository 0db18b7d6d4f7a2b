//! The commands that move data between nodes, or show it. Doc comments here are the help text.

use clap::Subcommand;

use super::{Node, Pool};
use crate::output::Format;

#[derive(Debug, Subcommand)]
pub enum PlacementCommand {
    /// Apply an edited pool file and move data to the new optimum
    Apply {
        #[command(flatten)]
        pool: Pool,
        /// Only show what would move
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show the bytes that repairs have moved since the last reset
    Traffic {
        #[command(flatten)]
        pool: Pool,
        /// Set the ledger to zero after showing it
        #[arg(long)]
        reset: bool,
        #[command(flatten)]
        format: Format,
    },
}

#[derive(Debug, Subcommand)]
pub enum NodeDataCommand {
    /// Move everything off a node, so that it can leave the pool file
    Drain(Node),
}
