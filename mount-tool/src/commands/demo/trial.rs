//! One of the demo's pools, from its making to its unmounting. It has a real daemon, like any other pool.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Flow, Health, Status, Traffic};

use super::check_interruption;
use super::sample::Sample;
use crate::cli::{Mount, Pool};
use crate::control::{Request, ask_pool};
use crate::output::{self, ProgressLine};
use crate::runtime::RUNTIME;
use crate::{commands, daemon};

pub const NODES: usize = 6;
pub const TOLERATE: usize = 2;
pub const VICTIM: &str = "n3";
const HEALING_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub fn node_names() -> impl Iterator<Item = String> {
    (1..=NODES).map(|number| format!("n{number}"))
}

pub struct Trial {
    pub code: &'static str,
    pub mount_point: PathBuf,
    folder: PathBuf,
    pool: PoolFile,
    unmount_on_drop: bool,
}

impl Trial {
    pub fn start(workspace: &Path, code: &'static str) -> Result<Self> {
        let folder = workspace.join(code);
        let (pool_file, mount_point) = (folder.join("pool.toml"), folder.join("mnt"));
        let nodes: String =
            node_names().map(|name| format!("[[node]]\nname = \"{name}\"\npath = \"nodes/{name}\"\n\n")).collect();
        let policy = format!("[policy.default]\ncode = \"{code}\"\ntolerate = {TOLERATE}\n");
        fs::create_dir_all(&mount_point)
            .and_then(|()| fs::write(&pool_file, format!("repair_after = \"500ms\"\n\n{nodes}{policy}")))
            .with_context(|| format!("cannot write in {}", workspace.display()))?;
        let pool = commands::load(&pool_file)?;
        // The warning that all these nodes share a disk is no news here.
        RUNTIME.block_on(Volume::init(&pool))?;
        let mut trial = Self { code, mount_point, folder, pool, unmount_on_drop: false };
        trial.mount()?;
        Ok(trial)
    }

    fn mount(&mut self) -> Result<()> {
        let arguments = Mount {
            pool: Pool { file: self.pool.path.clone() },
            dir: self.mount_point.clone(),
            foreground: false,
            options: Vec::new(),
            accept_loss: false,
            standby: false,
            detach: false,
        };
        self.unmount_on_drop = daemon::launch(&arguments)?;
        ensure!(self.unmount_on_drop, "the demo needs a mount");
        Ok(())
    }

    /// Leaves nothing in any cache, so that what is read next comes from the nodes.
    pub fn remount(&mut self) -> Result<()> {
        commands::unmount(&self.mount_point)?;
        self.mount()
    }

    /// Copies the sample in, and returns the digests of what was copied.
    pub fn fill(&self, sample: &Sample) -> Result<Vec<blake3::Hash>> {
        let digests = sample.copy_to(&self.mount_point)?;
        ask_pool::<()>(&self.pool, &Request::Sync)?;
        Ok(digests)
    }

    /// Deletes a node and only watches. Returns the repair's traffic and the time until the pool was healthy.
    pub fn lose_a_node(&self) -> Result<(Flow, Duration)> {
        // Moved first, or the daemon could start to refill the directory while it is being emptied.
        let doomed = self.folder.join("deleted");
        fs::rename(self.folder.join("nodes").join(VICTIM), &doomed)?;
        let lost_at = Instant::now();
        fs::remove_dir_all(doomed)?;

        let mut progress_line = ProgressLine::default();
        loop {
            let status: Status = ask_pool(&self.pool, &Request::Status)?;
            if status.state == Health::Healthy {
                let traffic: Traffic = ask_pool(&self.pool, &Request::Traffic { reset: false })?;
                ensure!(traffic.total.rebuilt_bytes > 0, "the pool calls itself healthy, and has rebuilt nothing");
                return Ok((traffic.total, lost_at.elapsed()));
            }
            ensure!(lost_at.elapsed() < HEALING_TIMEOUT, "the pool has not healed. {}", status.advice.join(" "));
            status.progress.iter().for_each(|progress| progress_line.follow(progress));
            check_interruption()?;
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Returns what to try next.
    pub fn leave_mounted(mut self) -> String {
        self.unmount_on_drop = false;
        let folder = output::path(&self.folder);
        let steps =
            ["ls mnt", "rm -rf nodes/n5", "mendfs status pool.toml", "mendfs traffic pool.toml", "mendfs unmount mnt"];
        format!("\nThe {} pool is still mounted. Try:\n\n  cd {folder}\n  {}", self.code, steps.join("\n  "))
    }
}

impl Drop for Trial {
    fn drop(&mut self) {
        if self.unmount_on_drop
            && let Err(error) = commands::unmount(&self.mount_point)
        {
            output::complain("warning", &output::one_line(&error));
        }
    }
}
