//! One of the demo's pools, from its making to its unmounting. With FUSE it has a real daemon, like any other pool.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, thread};

use anyhow::{Context, Result, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Flow, Health, Status, Traffic};
use mendfs_core::{OpenOptions, Volume};
use mendfs_fuse::runtime::RUNTIME;

use super::check_interruption;
use super::sample::Sample;
use crate::cli::{Mount, Pool};
use crate::commands::{self, copy};
use crate::control::{self, Reached, Request, ask_pool};
use crate::daemon;
use crate::output::{self, ProgressLine};

pub const NODES: usize = 6;
pub const TOLERATE: usize = 2;
pub const LOST_NODE: &str = "n3";
const HEALING_TIMEOUT: Duration = Duration::from_secs(120);
const POLL_INTERVAL: Duration = Duration::from_millis(50);

pub fn node_names() -> impl Iterator<Item = String> {
    (1..=NODES).map(|number| format!("n{number}"))
}

pub struct DemoPool {
    pub code: &'static str,
    has_fuse: bool,
    /// The mount point, or with no FUSE the folder that files are copied through.
    files: PathBuf,
    folder: PathBuf,
    pool: PoolFile,
    unmount_on_drop: bool,
}

impl DemoPool {
    pub fn start(workspace: &Path, code: &'static str, has_fuse: bool) -> Result<Self> {
        let folder = workspace.join(code);
        let (pool_file, files) = (folder.join("pool.toml"), folder.join(if has_fuse { "mnt" } else { "files" }));
        let nodes: String =
            node_names().map(|name| format!("[[node]]\nname = \"{name}\"\npath = \"nodes/{name}\"\n\n")).collect();
        let policy = format!("[policy.default]\ncode = \"{code}\"\ntolerate = {TOLERATE}\n");
        fs::create_dir_all(&files)
            .and_then(|()| fs::write(&pool_file, format!("repair_after = \"500ms\"\n\n{nodes}{policy}")))
            .with_context(|| format!("cannot write in {}", workspace.display()))?;
        let pool = commands::load(&pool_file)?;
        // The warning that all these nodes share a disk is no news here.
        RUNTIME.block_on(Volume::init(&pool))?;
        let mut pool = Self { code, has_fuse, files, folder, pool, unmount_on_drop: false };
        if has_fuse {
            pool.mount()?;
        }
        Ok(pool)
    }

    fn mount(&mut self) -> Result<()> {
        let arguments = Mount {
            pool: Pool { file: self.pool.path.clone() },
            dir: self.files.clone(),
            foreground: false,
            options: Vec::new(),
            accept_loss: false,
            standby: false,
            listen: None,
            join: None,
            detach: false,
        };
        self.unmount_on_drop = daemon::launch(&arguments)?;
        ensure!(self.unmount_on_drop, "the demo needs a mount");
        Ok(())
    }

    /// Copies the sample in, and returns the digests of what was copied.
    pub fn fill(&self, sample: &Sample) -> Result<Vec<blake3::Hash>> {
        let digests = sample.copy_to(&self.files)?;
        if !self.has_fuse {
            ensure!(copy::put(&self.pool, &self.files, Path::new("/"))?.is_complete(), "the files are not all in");
            fs::remove_dir_all(&self.files)?;
        }
        ask_pool::<()>(&self.pool, &Request::Sync)?;
        Ok(digests)
    }

    /// Opens the pool anew first, so that all that is read comes from the nodes.
    pub fn verify(&mut self, sample: &Sample, digests: &[blake3::Hash]) -> Result<()> {
        if self.has_fuse {
            commands::unmount(&self.files)?;
            self.mount()?;
            return sample.verify(&self.files, digests);
        }
        ensure!(copy::get(&self.pool, Path::new("/"), &self.files)?.is_complete(), "the files are not all out");
        sample.verify(&self.files, digests)?;
        Ok(fs::remove_dir_all(&self.files)?)
    }

    /// Deletes a node and only watches. Returns the repair's traffic and the time until the pool was healthy.
    pub fn lose_a_node(&self) -> Result<(Flow, Duration)> {
        // With no daemon, this process keeps the pool open, and runs the same background jobs.
        let mut options = OpenOptions::default();
        options.background = true;
        let volume = if self.has_fuse { None } else { Some(control::reach(&self.pool, &options)?) };
        let healed = self.delete_and_watch(&|| match &volume {
            Some(Reached::Opened(volume)) => Ok(RUNTIME.block_on(volume.status())?),
            _ => ask_pool(&self.pool, &Request::Status),
        });
        if let Some(Reached::Opened(volume)) = volume {
            RUNTIME.block_on(volume.close())?;
        }
        let took = healed?;
        let traffic: Traffic = ask_pool(&self.pool, &Request::Traffic { reset: false })?;
        ensure!(traffic.total.rebuilt_bytes > 0, "the pool calls itself healthy, and has rebuilt nothing");
        Ok((traffic.total, took))
    }

    fn delete_and_watch(&self, ask_status: &dyn Fn() -> Result<Status>) -> Result<Duration> {
        // Moved first, or the pool could start to refill the directory while it is being emptied.
        let deleted = self.folder.join("deleted");
        fs::rename(self.folder.join("nodes").join(LOST_NODE), &deleted)?;
        let lost_at = Instant::now();
        fs::remove_dir_all(deleted)?;

        let mut progress_line = ProgressLine::default();
        loop {
            let status = ask_status()?;
            if status.state == Health::Healthy {
                return Ok(lost_at.elapsed());
            }
            ensure!(lost_at.elapsed() < HEALING_TIMEOUT, "the pool has not healed. {}", status.advice.join(" "));
            status.progress.iter().for_each(|progress| progress_line.follow(progress));
            check_interruption()?;
            thread::sleep(POLL_INTERVAL);
        }
    }

    /// Returns what to try next.
    pub fn keep(mut self) -> String {
        self.unmount_on_drop = false;
        let (lose, status, traffic) = ("rm -rf nodes/n5", "mendfs status pool.toml", "mendfs traffic pool.toml");
        let (state, steps) = match self.has_fuse {
            true => ("still mounted", ["ls mnt", lose, status, traffic, "mendfs unmount mnt"]),
            false => ("kept", ["mendfs ls pool.toml", lose, status, "mendfs repair pool.toml", traffic]),
        };
        let folder = output::path(&self.folder);
        format!("\nThe {} pool is {state}. Try:\n\n  cd {folder}\n  {}", self.code, steps.join("\n  "))
    }
}

impl Drop for DemoPool {
    fn drop(&mut self) {
        if self.unmount_on_drop
            && let Err(error) = commands::unmount(&self.files)
        {
            output::complain("warning", &output::one_line(&error));
        }
    }
}
