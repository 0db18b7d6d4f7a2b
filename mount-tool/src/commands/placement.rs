//! `apply`, `traffic` and `node drain`.

use anyhow::Result;
use mendfs_core::config::PoolFile;
use mendfs_core::report::Rebalance;

use super::load;
use crate::cli::{NodeDataCommand, PlacementCommand};
use crate::control::{Request, ask_pool};
use crate::output::{self, Format, movement, text};

pub fn run(command: PlacementCommand) -> Result<()> {
    match command {
        PlacementCommand::Apply { pool, dry_run, format } => apply(&load(&pool.file)?, dry_run, format),
        PlacementCommand::Traffic { pool, reset, format } => traffic(&load(&pool.file)?, reset, format),
    }
}

pub fn run_on_node(command: NodeDataCommand) -> Result<()> {
    match command {
        NodeDataCommand::Drain(node) => drain(&load(&node.pool.file)?, &node.name),
    }
}

pub fn traffic(pool: &PoolFile, reset: bool, format: Format) -> Result<()> {
    output::show(&ask_pool(pool, &Request::Traffic { reset })?, format, |traffic| movement::traffic(traffic, pool))
}

pub fn apply(pool: &PoolFile, dry_run: bool, format: Format) -> Result<()> {
    let ask = |dry_run| ask_pool::<Rebalance>(pool, &Request::Apply { pool_file: pool.path.clone().into(), dry_run });
    // Whatever stops the forecast also stops the real thing, which reports it.
    if !dry_run && let Some(forecast) = ask(true).ok().filter(|forecast| forecast.move_bytes > 0) {
        output::complain("note", &movement::movement("about to move", &forecast));
        movement::weakening(&forecast).inspect(|warning| output::complain("warning", warning));
    }
    let rebalance = ask(dry_run)?;
    output::show(&rebalance, format, |rebalance| movement::rebalance(rebalance, dry_run))
}

pub fn drain(pool: &PoolFile, name: &str) -> Result<()> {
    ask_pool::<()>(pool, &Request::DrainNode { name: name.into() })?;
    output::say(&format!("{} holds nothing now. Remove it from the pool file and run `mendfs apply`.", text(name)))
}
