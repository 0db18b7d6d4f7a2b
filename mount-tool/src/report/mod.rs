//! `report`: one self-contained page of a pool's plans and measured repairs.

mod charts;
mod helpers;
mod page;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use mendfs_core::config::{DEFAULT_POLICY, PoolFile};
use mendfs_core::plan::Plan;
use mendfs_core::report::{Status, Traffic};
use mendfs_fuse::owner;

use crate::control::{Request, ask_pool};
use crate::output;

/// What only a pool that exists can say.
struct Observed {
    status: Status,
    traffic: Traffic,
}

pub fn write(pool: &PoolFile, file: &Path) -> Result<()> {
    let is_pool_file =
        fs::canonicalize(file).is_ok_and(|file| fs::canonicalize(&pool.path).is_ok_and(|pool| pool == file));
    ensure!(!is_pool_file, "{} is the pool file; give --html another name", file.display());
    let mut plans = pool.policies.keys().map(|policy| Plan::new(pool, policy)).collect::<Result<Vec<_>, _>>()?;
    plans.sort_by_key(|plan| plan.policy != DEFAULT_POLICY);

    // The plans need only the file, so a pool that does not exist yet gets a report too.
    let observed = observe(pool).map_err(|error| output::one_line(&error));
    if let Err(reason) = &observed {
        output::complain("warning", &format!("the report has plans only: {reason}"));
    }
    let html = page::render(pool, &plans, observed.as_ref().map_err(String::as_str))?;
    owner::as_invoker(|| fs::write(file, html)).with_context(|| format!("cannot write {}", file.display()))
}

fn observe(pool: &PoolFile) -> Result<Observed> {
    let status = ask_pool(pool, &Request::Status)?;
    Ok(Observed { status, traffic: ask_pool(pool, &Request::Traffic { reset: false })? })
}
