//! `report`: one self-contained page of a pool's plans and measured repairs.

pub mod charts;
mod files;
mod helpers;
mod page;

use std::fs;
use std::path::Path;

use anyhow::{Context, Result};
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

pub fn write(pool: &PoolFile, html: Option<&Path>, plots: Option<&Path>) -> Result<()> {
    html.map_or(Ok(()), |file| output::check_target(file, &[&pool.path]))?;
    let mut plans = pool.policies.keys().map(|policy| Plan::new(pool, policy)).collect::<Result<Vec<_>, _>>()?;
    plans.sort_by_key(|plan| plan.policy != DEFAULT_POLICY);

    // The plans need only the file, so a pool that does not exist yet gets a report too.
    let observed = observe(pool).map_err(|error| output::one_line(&error));
    if let Err(reason) = &observed {
        output::complain("warning", &format!("the report has plans only: {reason}"));
    }
    if let Some(file) = html {
        output::save(file, &page::render(pool, &plans, observed.as_ref().map_err(String::as_str))?, &[&pool.path])?;
    }
    let Some(dir) = plots else { return Ok(()) };
    owner::as_invoker(|| fs::create_dir_all(dir)).with_context(|| format!("cannot make {}", dir.display()))?;
    let ledger = observed.as_ref().map_or(&[][..], |observed| &observed.traffic.schemes);
    let files = files::render(pool, &plans, ledger)?;
    files.iter().try_for_each(|(name, contents)| output::save(&dir.join(name), contents, &[&pool.path]))
}

fn observe(pool: &PoolFile) -> Result<Observed> {
    let status = ask_pool(pool, &Request::Status)?;
    Ok(Observed { status, traffic: ask_pool(pool, &Request::Traffic { reset: false })? })
}
