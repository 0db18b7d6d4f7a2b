//! `salvage`.

use std::path::Path;

use anyhow::Result;
use mendfs_core::Volume;
use mendfs_fuse::runtime::RUNTIME;

use crate::output::{Format, ProgressLine, views};

/// Whether every file came out. Root stays root here: it writes to no node, and gives the files their owners.
pub fn run(pool_file: &Path, snapshot: Option<&str>, dir: &Path, format: Format) -> Result<bool> {
    let mut pool = super::read(pool_file)?;
    let salvaged = crate::keys::unlocking(&mut pool, |pool| {
        let mut progress_line = ProgressLine::default();
        let follow = |progress| progress_line.follow(&progress);
        match snapshot {
            Some(name) => RUNTIME.block_on(Volume::salvage_snapshot(pool.clone(), name, dir, follow)),
            None => RUNTIME.block_on(Volume::salvage(pool.clone(), dir, follow)),
        }
    })??;
    super::pool::show_with_lost_paths(&salvaged, &salvaged.lost_paths, format, views::salvaged)?;
    Ok(salvaged.is_complete)
}
