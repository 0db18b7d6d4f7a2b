//! What a helper process does once the daemon has started it.

use std::io;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap::Parser;

use super::helper::{PROGRAM_NAME, Task};
use super::{barrier, core_sharing, refused_pages, revalidation};
use crate::errors;
use crate::mounts::{self, WhenBusy};

#[derive(Parser)]
#[command(name = PROGRAM_NAME)]
struct Arguments {
    task: Task,
    /// The mount point, unless the task says otherwise.
    path: PathBuf,
}

/// `None` when the program was started under any other name.
pub fn run_as_daemon_helper() -> Option<ExitCode> {
    std::env::args_os().next().filter(|name| name == PROGRAM_NAME)?;
    core_sharing::restore_new_process();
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
    let outcome = outcome.inspect_err(|error| eprintln!("{}", errors::one_line(error)));
    Some(if outcome.is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
