//! Short-lived processes that do for the daemon whatever makes the kernel wait for the daemon.
//!
//! No signal ends such a wait, and the kernel fails the requests of a killed daemon only once `/dev/fuse` is closed.
//! So a thread of the daemon that waited would never die. A helper does not have the device open.

use std::path::Path;
use std::process::Stdio;

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use crate::mounts::{self, Mounted};
use crate::owner;

pub(super) const PROGRAM_NAME: &str = "mendfs-helper";

#[derive(Clone, Copy, ValueEnum)]
pub enum Task {
    FlushPages,
    /// Takes the names on its standard input.
    RevalidateNames,
    /// Takes a folder of descriptors in `/proc`, and the file to find there on its standard input.
    Reopen,
    Unmount,
    Detach,
}

/// Is killed when dropped.
pub struct HelperProcess(Child);

impl HelperProcess {
    pub fn start(task: Task, path: &Path) -> Result<Self> {
        let (task, mut command) = (task.to_possible_value().expect("none is skipped"), Command::new("/proc/self/exe"));
        command.arg0(PROGRAM_NAME).arg(task.get_name()).arg(path).process_group(0).kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::piped());
        owner::as_invoker(|| command.spawn()).map(Self).context("cannot start a helper process")
    }

    pub(super) fn pid(&self) -> Option<u32> {
        self.0.id()
    }

    /// Gives it `input`, and waits for its end.
    pub async fn finish(mut self, input: &[u8]) -> Result<()> {
        let given = self.0.stdin.take().expect("it is piped").write_all(input).await;
        let output = self.0.wait_with_output().await?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(complaint.is_empty(), "{}", complaint.trim());
        ensure!(output.status.success(), "a helper process ended with {}", output.status);
        Ok(given?)
    }
}

/// Where a helper can reach a filesystem now, bind mounts included, leaving out those that other mounts cover.
pub fn mount_points(mounted: &Mounted) -> Result<Vec<Mounted>> {
    let table = mounts::table()?;
    let is_visible = |place: &Mounted| table.iter().rfind(|other| other.point == place.point) == Some(place);
    Ok(table.iter().filter(|place| place.device == mounted.device && is_visible(place)).cloned().collect())
}
