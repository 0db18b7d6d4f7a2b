//! Going into the background without `fork`: the command starts itself again, and waits to hear that it is mounted.
//!
//! Until then the daemon shares the command's standard error, so its complaints reach the user as they are.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use clap::ValueEnum;
use rustix::process::{Signal, set_parent_process_death_signal};

use super::allocator;
use crate::cli::Mount;
use crate::output;

const READY: &[u8] = b"ready\n";
/// A longer log is set aside at the next mount.
const LONGEST_LOG_BYTES: u64 = 4 << 20;

/// Whether the pool is now mounted. If not, the daemon has said why.
pub fn launch(arguments: &Mount) -> Result<bool> {
    let mut command = daemon(arguments, &["--detach"], &arguments.pool.file, &arguments.dir)?;
    command.stdin(Stdio::null()).stdout(Stdio::piped());
    let mut daemon = command.spawn().context("cannot start the daemon")?;

    let mut word = [0; READY.len()];
    if daemon.stdout.take().is_some_and(|mut pipe| pipe.read_exact(&mut word).is_ok()) && word == READY {
        return Ok(true);
    }
    let ending = daemon.wait()?;
    ending.code().with_context(|| format!("the daemon ended before it mounted ({ending})"))?;
    Ok(false)
}

/// Makes this process, which has unmounted, a new daemon with the same log. Returns only if that fails.
pub fn start_over(arguments: &Mount, is_awaited: bool, pool_file: &Path, point: &Path) -> Result<()> {
    Err(daemon(arguments, if is_awaited { &["--detach"] } else { &[] }, pool_file, point)?.exec())
        .context("cannot mount the pool anew")
}

fn daemon(arguments: &Mount, flags: &[&str], pool_file: &Path, point: &Path) -> Result<Command> {
    let program = std::env::current_exe().context("cannot find the mendfs program")?;
    // After an upgrade the kernel names the running program thus, and the new one is to take its place.
    let upgraded = program.to_str().and_then(|path| path.strip_suffix(" (deleted)"));
    let mut command = Command::new(upgraded.map_or(&*program, Path::new));
    command.args(["mount", "--foreground"]).args(flags).args(arguments.accept_loss.then_some("--accept-loss"));
    command.args(arguments.standby.then_some("--standby"));
    command.args(arguments.listen.iter().map(|address| format!("--listen={address}")));
    command.args(
        arguments.join.iter().map(|it| it.as_ref().map_or("--join".into(), |address| format!("--join={address}"))),
    );
    for option in arguments.options.iter().filter_map(ValueEnum::to_possible_value) {
        command.args(["-o", option.get_name()]);
    }
    command.arg("--").args([pool_file, point]);
    allocator::set_for(&mut command);
    Ok(command)
}

/// While this lives, the end of the command that waits for the mount ends the daemon too.
pub struct TiedToCommand;

impl TiedToCommand {
    pub fn new() -> io::Result<Self> {
        Ok(set_parent_process_death_signal(Some(Signal::TERM)).map(|()| Self)?)
    }
}

impl Drop for TiedToCommand {
    fn drop(&mut self) {
        set_parent_process_death_signal(None).ok();
    }
}

/// Detaches from the terminal, the working directory and the command that is waiting.
pub fn detach(index: &Path) {
    let log = open_log(index).or_else(|error| {
        output::complain("warning", &format!("running with no log in {}: {error}", index.display()));
        File::create("/dev/null")
    });
    let leave = || -> io::Result<()> {
        let log = log?;
        rustix::process::setsid()?;
        std::env::set_current_dir("/")?;
        rustix::stdio::dup2_stderr(&log)?;
        // The command may have been killed meanwhile, which is no reason to unmount.
        io::stdout().write_all(READY).ok();
        Ok(rustix::stdio::dup2_stdout(&log)?)
    };
    if let Err(error) = leave() {
        output::complain("warning", &format!("cannot go into the background: {error}"));
    }
}

fn open_log(index: &Path) -> io::Result<File> {
    let path = index.join("daemon.log");
    if fs::metadata(&path).is_ok_and(|log| log.len() > LONGEST_LOG_BYTES) {
        fs::rename(&path, index.join("daemon.log.old"))?;
    }
    File::options().append(true).create(true).mode(0o600).open(path)
}
