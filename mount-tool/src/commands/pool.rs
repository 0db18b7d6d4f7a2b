//! Commands that take a pool file, and work whether or not the pool is mounted.

use anyhow::Result;
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Health, Mended};
use mendfs_fuse::runtime::RUNTIME;
use serde::Serialize;

use crate::cluster;
use crate::control::{Request, ask_pool, ask_status};
use crate::output::{self, Format, count, text, views};

pub fn create(pool: &PoolFile) -> Result<()> {
    for warning in RUNTIME.block_on(Volume::init(pool))? {
        output::complain("warning", &warning);
    }
    Ok(())
}

pub fn init(pool: &PoolFile) -> Result<()> {
    create(pool)?;
    let (nodes, path) = (count(pool.nodes.len() as u64, "node"), output::path(&pool.path));
    output::say(&format!("Made a pool of {nodes}. Mount it with: mendfs mount {path} DIR"))
}

pub fn sync(pool: &PoolFile) -> Result<()> {
    ask_pool::<()>(pool, &Request::Sync)?;
    output::say("All data written so far is in coded stripes.")
}

/// Whether the pool is healthy, and if `is_strict` has no warnings either.
pub fn status(pool: &PoolFile, is_strict: bool, format: Format) -> Result<bool> {
    let seen = ask_status(pool)?;
    output::show(&seen, format, |seen| seen.view(pool))?;
    Ok(seen.status.state == Health::Healthy && (!is_strict || seen.status.warnings.is_empty()))
}

pub fn hand_over(pool: &PoolFile, to: Option<&str>) -> Result<()> {
    let (from, to) = RUNTIME.block_on(cluster::hand_over(pool, to))?;
    output::say(&format!("{} has handed the pool over to {}.", text(from), text(to)))
}

/// Whether everything is whole again.
pub fn repair(pool: &PoolFile, request: &Request, format: Format) -> Result<bool> {
    let mended: Mended = ask_pool(pool, request)?;
    show_with_lost_paths(&mended, &mended.lost_paths, format, views::mended)?;
    Ok(mended.lost_paths.is_empty() && mended.degraded_stripes == 0)
}

pub(super) fn show_with_lost_paths<Value: Serialize>(
    value: &Value,
    lost_paths: &[Vec<u8>],
    format: Format,
    view: fn(&Value) -> String,
) -> Result<()> {
    // Paths are bytes, which JSON cannot hold: they get the same escapes as on a terminal.
    let mut fields = serde_json::to_value(value)?;
    fields["lost_paths"] = lost_paths.iter().map(text).collect();
    output::show(&fields, format, |_| view(value))
}
