//! Short-lived processes that do for the daemon whatever makes the kernel wait for the daemon.
//!
//! No signal ends such a wait, and the kernel fails the requests of a killed daemon only once `/dev/fuse` is closed.
//! So a thread of the daemon that waited would never die. A helper does not have the device open.

use std::io;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result, ensure};
use clap::{Parser, ValueEnum};
use tokio::io::AsyncWriteExt;
use tokio::process::{Child, Command};

use super::{barrier, refused_pages, revalidation};
use crate::mounts::{self, Mounted, WhenBusy};
use crate::{output, owner};

const PROGRAM_NAME: &str = "mendfs-helper";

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

#[derive(Parser)]
#[command(name = PROGRAM_NAME)]
struct Arguments {
    task: Task,
    /// The mount point, unless the task says otherwise.
    path: PathBuf,
}

/// The helper's own part. `None` when the program was started under any other name.
pub fn run_as_daemon_helper() -> Option<ExitCode> {
    std::env::args_os().next().filter(|name| name == PROGRAM_NAME)?;
    let Arguments { task, path } = Arguments::parse();
    let unmount = |when_busy| mounts::at(&path)?.context("nothing is mounted there")?.unmount(when_busy);
    let outcome = match task {
        Task::FlushPages => barrier::flush_and_mark(&path).map_err(Into::into),
        Task::RevalidateNames => revalidation::revalidate(&path, io::stdin().lock()).map_err(Into::into),
        Task::Reopen => {
            io::read_to_string(io::stdin()).and_then(|file| refused_pages::reopen(&path, &file)).map_err(Into::into)
        }
        Task::Unmount => unmount(WhenBusy::Refuse),
        Task::Detach => unmount(WhenBusy::Detach),
    };
    let outcome = outcome.inspect_err(|error| eprintln!("{}", output::one_line(error)));
    Some(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Is killed when dropped.
pub struct Helper(Child);

impl Helper {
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

/// Where a helper can reach a filesystem now, bind mounts included, leaving out places that other mounts cover.
pub fn places(mounted: &Mounted) -> Result<Vec<Mounted>> {
    let table = mounts::table()?;
    let is_visible = |place: &Mounted| table.iter().rfind(|other| other.point == place.point) == Some(place);
    Ok(table.iter().filter(|place| place.device == mounted.device && is_visible(place)).cloned().collect())
}
