//! The commands for nodes on other machines. Doc comments here are the help text.

use std::path::PathBuf;

use clap::Subcommand;

use super::Pool;
use crate::output::Format;

/// In the order of the first page of help.
pub const NAMES: &[&str] = &["secret", "serve", "probe", "handover"];

#[derive(Debug, Subcommand)]
pub enum MachineCommand {
    /// Write a new random secret for served nodes, or a key for encryption; never overwrites
    Secret {
        /// The file to make, which only its owner can read
        file: PathBuf,
    },
    /// Offer a directory as a node to pools on other machines, until interrupted
    Serve {
        /// The node's directory
        dir: PathBuf,
        /// The address to listen on, such as 0.0.0.0:7633
        #[arg(long, value_name = "HOST:PORT")]
        listen: String,
        /// A copy of the pool's secret file
        #[arg(long, value_name = "FILE")]
        secret_file: PathBuf,
    },
    /// Measure the links between a pool's nodes, and print their link_cost tables
    Probe {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
}
