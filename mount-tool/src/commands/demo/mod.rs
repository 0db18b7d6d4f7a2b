//! `mendfs demo`: the same files and the same loss on two real pools, one coded with `msr` and one with `rs`.
//!
//! Every figure that it prints comes from the pools' own ledgers.
//! Where nothing can be mounted, it uses `put` and `get`.

mod pool;
mod sample;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result, ensure};
use mendfs_core::report::Flow;
use mendfs_fuse::mounts;
use mendfs_fuse::runtime::{self, RUNTIME};

use self::pool::{DemoPool, LOST_NODE, NODES, TOLERATE};
use self::sample::Sample;
use crate::output::{self, Table, count, movement, say, size};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

/// Turns Ctrl-C into an error, so that the mounts and the files are cleaned up on the way out.
fn check_interruption() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

pub fn run(dir: Option<&Path>, keep: bool) -> Result<()> {
    let interrupted = runtime::interruption()?;
    RUNTIME.spawn(async {
        interrupted.await;
        INTERRUPTED.store(true, Ordering::Relaxed);
    });
    let mut workspace = Workspace::new(dir)?;
    let sample = Sample::gather()?;
    let mounting = mendfs_fuse::check_mounting(&workspace.root);
    if let Err(why) = &mounting {
        say(&format!("FUSE cannot be used here: {}.", output::text(output::one_line(why))))?;
        say("So the demo mounts nothing, and copies with `mendfs put` and `mendfs get`.\n")?;
    }
    let has_fuse = mounting.is_ok();

    say(&format!("1. Making two pools of {NODES} directories in {}.", output::path(&workspace.root)))?;
    say(&format!("   Each survives the loss of any {TOLERATE}: one by the msr code, one by Reed-Solomon (rs)."))?;
    let mut pools =
        [DemoPool::start(&workspace.root, "msr", has_fuse)?, DemoPool::start(&workspace.root, "rs", has_fuse)?];

    let files = count(sample.len() as u64, "file");
    let into = if has_fuse { "mount" } else { "pool" };
    say(&format!("2. Copying {files} ({}) from {} into each {into}.", size(sample.bytes()), sample.origin()))?;
    let digests = pools.iter().map(|pool| pool.fill(&sample)).collect::<Result<Vec<_>>>()?;

    say(&format!("3. Deleting node {LOST_NODE} of each pool, and giving no command."))?;
    let mut flows = Vec::new();
    for pool in &pools {
        let (flow, took) = pool.lose_a_node()?;
        say(&format!("   The {} pool noticed and healed itself in {:.1} s.", pool.code, took.as_secs_f64()))?;
        flows.push(flow);
    }
    say(&format!("4. Repair traffic, counted at the nodes:\n\n{}\n", comparison(&flows[0], &flows[1])))?;

    for (pool, digests) in pools.iter_mut().zip(&digests) {
        pool.verify(&sample, digests)?;
    }
    let opened = if has_fuse { "Mounted" } else { "Opened" };
    say(&format!("5. {opened} both pools afresh and verified all {files} in each: every byte matches."))?;

    let [msr, _] = pools;
    if keep {
        workspace.keep = true;
        say(&msr.keep())?;
    }
    Ok(())
}

fn comparison(msr: &Flow, rs: &Flow) -> String {
    let total = |flow: &Flow| flow.read_bytes.values().sum::<u64>();
    let mut table = Table::new(&["", ">msr", ">Reed-Solomon"]);
    let mut row = |label: String, cell: &dyn Fn(&Flow) -> String| table.row([label, cell(msr), cell(rs)]);
    for helper in pool::node_names().filter(|name| name != LOST_NODE) {
        row(format!("read from {helper}"), &|flow| {
            flow.read_bytes.get(&helper).map_or("-".into(), |&bytes| size(bytes))
        });
    }
    row("read in all".into(), &|flow| size(total(flow)));
    row(format!("rebuilt on {LOST_NODE}"), &|flow| size(flow.rebuilt_bytes));
    row("read for each byte rebuilt".into(), &movement::read_ratio);
    let share = 100.0 * total(msr) as f64 / total(rs) as f64;
    format!("{table}\n\n   msr read {share:.0}% of what Reed-Solomon did.")
}

/// The directory that the demo works in. What the demo made there goes when this is dropped.
struct Workspace {
    root: PathBuf,
    existed: bool,
    keep: bool,
}

impl Workspace {
    fn new(dir: Option<&Path>) -> Result<Self> {
        let Some(dir) = dir else {
            let temporary = tempfile::Builder::new().prefix("mendfs-demo-").tempdir();
            let root = temporary.context("cannot make a temporary directory")?.keep().canonicalize()?;
            return Ok(Self { root, existed: false, keep: false });
        };
        let existed = dir.exists();
        let mut entries = fs::create_dir_all(dir)
            .and_then(|()| fs::read_dir(dir))
            .with_context(|| format!("cannot work in {}", dir.display()))?;
        ensure!(entries.next().is_none(), "{} is not empty; give the demo an empty or new directory", dir.display());
        Ok(Self { root: dir.canonicalize()?, existed, keep: false })
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        let holds_a_mount = mounts::table()
            .is_ok_and(|table| table.iter().any(|mounted| mounted.is_mendfs && mounted.point.starts_with(&self.root)));
        if self.keep || holds_a_mount {
            return;
        }
        for code in ["msr", "rs"] {
            fs::remove_dir_all(self.root.join(code)).ok();
        }
        if !self.existed {
            fs::remove_dir(&self.root).ok();
        }
    }
}
