//! The commands that bring disks into a pool and take them out. Doc comments here are the help text.

use clap::Subcommand;

use super::{Node, NodeDataCommand};

/// In the order of the first page of help.
pub const NAMES: &[&str] = &["node"];

#[derive(Debug, Subcommand)]
pub enum DiskCommand {
    /// Replace or retire a node
    #[command(subcommand)]
    Node(NodeCommand),
}

#[derive(Debug, Subcommand)]
pub enum NodeCommand {
    /// Adopt the empty directory now at a node's path and rebuild into it
    Replace(Node),
    #[command(flatten)]
    Data(NodeDataCommand),
}
