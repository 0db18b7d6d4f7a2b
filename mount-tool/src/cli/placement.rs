//! The commands that move data between nodes, or show it. Doc comments here are the help text.

use bytesize::ByteSize;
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
        /// Even the nodes out by moving chunks, and re-encode nothing
        #[arg(long, conflicts_with = "no_move")]
        keep_shape: bool,
        /// Take up the pool file for new data alone
        #[arg(long)]
        no_move: bool,
        /// The most that moving may write, such as 50MiB/s
        #[arg(long, value_parser = rate, conflicts_with = "no_move")]
        rate: Option<u64>,
        #[command(flatten)]
        format: Format,
    },
    /// Show the bytes that were rebuilt, moved and re-encoded since the last reset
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
    Drain {
        #[command(flatten)]
        node: Node,
        /// Only show what would move
        #[arg(long)]
        dry_run: bool,
        #[command(flatten)]
        format: Format,
    },
    /// List the files that have data on a node
    Files {
        #[command(flatten)]
        node: Node,
        #[command(flatten)]
        format: Format,
    },
}

pub(super) fn rate(word: &str) -> Result<u64, &'static str> {
    let size = word.trim().strip_suffix("/s").unwrap_or(word).trim().parse::<ByteSize>().ok();
    size.map(|size| size.0).filter(|&bytes| bytes > 0).ok_or("give bytes a second, such as 50MiB/s")
}
