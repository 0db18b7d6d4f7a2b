//! The commands that bring disks into a pool and take them out.

use anyhow::Result;

use super::{done, load, placement, pool};
use crate::cli::{DiskCommand, NodeCommand};
use crate::control::Request;
use crate::output::Format;

/// Whether it succeeded.
pub fn run(command: DiskCommand) -> Result<bool> {
    match command {
        DiskCommand::Node(NodeCommand::Replace(node)) => {
            pool::repair(&load(&node.pool.file)?, &Request::ReplaceNode { name: node.name }, Format { json: false })
        }
        DiskCommand::Node(NodeCommand::Data(command)) => done(placement::run_on_node(command)),
    }
}
