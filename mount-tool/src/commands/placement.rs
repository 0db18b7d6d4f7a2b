//! `apply`, `traffic`, `node drain` and `node files`.

use anyhow::Result;
use mendfs_core::ApplyOptions;
use mendfs_core::config::PoolFile;
use mendfs_core::report::Rebalance;

use super::load;
use crate::cli::{NodeDataCommand, PlacementCommand};
use crate::control::{PlacementRequest, Request, ask_pool};
use crate::output::{self, Format, movement, text};

pub fn run(command: PlacementCommand) -> Result<()> {
    match command {
        PlacementCommand::Apply { pool, dry_run, keep_shape, no_move, rate, format } => {
            let mut options = ApplyOptions::default();
            (options.dry_run, options.keep_shape, options.no_move, options.rate) = (dry_run, keep_shape, no_move, rate);
            apply(&load(&pool.file)?, options, format)
        }
        PlacementCommand::Traffic { pool, reset, format } => traffic(&load(&pool.file)?, reset, format),
    }
}

pub fn run_on_node(command: NodeDataCommand) -> Result<()> {
    match command {
        NodeDataCommand::Drain { node, dry_run, format } => drain(&load(&node.pool.file)?, &node.name, dry_run, format),
        NodeDataCommand::Files { node, format } => files(&load(&node.pool.file)?, &node.name, format),
    }
}

pub fn traffic(pool: &PoolFile, reset: bool, format: Format) -> Result<()> {
    output::show(&ask_pool(pool, &Request::Traffic { reset })?, format, |traffic| movement::traffic(traffic, pool))
}

fn apply(pool: &PoolFile, options: ApplyOptions, format: Format) -> Result<()> {
    let dry_run = options.dry_run;
    let ask = |dry_run| {
        let (pool_file, mut options) = (pool.path.clone().into(), options);
        options.dry_run = dry_run;
        let is_plain = !options.keep_shape && !options.no_move && options.rate.is_none();
        let request = if is_plain {
            Request::Apply { pool_file, dry_run }
        } else {
            Request::Placement(PlacementRequest::Apply { pool_file, options })
        };
        ask_pool::<Rebalance>(pool, &request)
    };
    // Whatever stops the forecast also stops the real thing, which reports it.
    if !dry_run && let Some(forecast) = ask(true).ok().filter(|forecast| forecast.move_bytes > 0) {
        output::complain("note", &movement::movement("about to move", &forecast));
        movement::weakening(&forecast).inspect(|warning| output::complain("warning", warning));
    }
    let rebalance = ask(dry_run)?;
    output::show(&rebalance, format, |rebalance| movement::rebalance(rebalance, dry_run))
}

fn drain(pool: &PoolFile, name: &str, dry_run: bool, format: Format) -> Result<()> {
    let forecast =
        ask_pool::<Rebalance>(pool, &Request::Placement(PlacementRequest::ForecastDrain { name: name.into() }));
    if dry_run {
        return output::show(&forecast?, format, |forecast| movement::rebalance(forecast, true));
    }
    // Whatever stops the forecast also stops the real thing, which reports it.
    let forecast = forecast.ok();
    ask_pool::<()>(pool, &Request::DrainNode { name: name.into() })?;
    output::show(&forecast, format, |forecast| {
        let moved = forecast.as_ref().map(|forecast| movement::movement("Moved", forecast) + "\n").unwrap_or_default();
        format!("{moved}{} holds nothing now. Remove it from the pool file and run `mendfs apply`.", text(name))
    })
}

fn files(pool: &PoolFile, name: &str, format: Format) -> Result<()> {
    let paths: Vec<String> = ask_pool(pool, &Request::Placement(PlacementRequest::FilesOn { name: name.into() }))?;
    output::show(&paths, format, |paths| {
        if paths.is_empty() { format!("No file has data on {}.", text(name)) } else { paths.join("\n") }
    })
}
