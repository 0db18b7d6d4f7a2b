//! Runs a command of the pool file. The facts reach it as environment variables, so no name is ever read as shell.

use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

use crate::output::one_line;

const LONGEST_RUN: Duration = Duration::from_secs(60);
const MOST_OUTPUT_BYTES: usize = 4096;

type Variables<Value> = [(&'static str, Value)];

/// Returns whether it succeeded. A failure is logged under `key`, and stops nothing.
pub async fn run(key: &str, command: &str, pool_file: &Path, variables: &Variables<impl AsRef<OsStr>>) -> bool {
    let ending = run_within(command, pool_file, variables, LONGEST_RUN, None).await;
    ending.inspect_err(|error| tracing::warn!("{key}: {}", one_line(error))).is_ok()
}

/// Returns the end of what it printed, and how it ended.
pub async fn run_and_listen(
    command: &str,
    pool_file: &Path,
    variables: &Variables<impl AsRef<OsStr>>,
) -> Result<(String, Result<()>)> {
    // Not a pipe, which anything that the command leaves running would hold open.
    let output = tempfile::tempfile().context("cannot make a file for the command's output")?;
    let ending = run_within(command, pool_file, variables, LONGEST_RUN, Some(&output)).await;
    let mut printed = vec![0; MOST_OUTPUT_BYTES];
    let len = output.read_at(&mut printed, output.metadata()?.len().saturating_sub(MOST_OUTPUT_BYTES as u64))?;
    Ok((String::from_utf8_lossy(&printed[..len]).into_owned(), ending))
}

async fn run_within(
    command: &str,
    pool_file: &Path,
    variables: &Variables<impl AsRef<OsStr>>,
    time_limit: Duration,
    output: Option<&File>,
) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", command])
        .envs(variables.iter().map(|(name, value)| (name, value)))
        .env("MENDFS_POOL", pool_file)
        .env_remove("NOTIFY_SOCKET");
    shell.current_dir(pool_file.parent().unwrap_or(pool_file)).stdin(Stdio::null()).process_group(0);
    if let Some(output) = output {
        shell.stdout(output.try_clone()?).stderr(output.try_clone()?);
    }
    let mut child = shell.spawn().context("cannot start the command")?;
    let Ok(ending) = tokio::time::timeout(time_limit, child.wait()).await else {
        if let Some(group) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
            kill_process_group(group, Signal::KILL)?;
        }
        bail!("the command was stopped after {}", humantime::format_duration(time_limit));
    };
    let ending = ending?;
    ensure!(ending.success(), "the command failed ({ending})");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_command_that_fails_or_hangs_is_reported() {
        let complaint = async |command, time_limit| {
            run_within(command, Path::new("/pool.toml"), &[("A", "")], time_limit, None).await.unwrap_err().to_string()
        };
        assert_eq!(complaint("exit 3", LONGEST_RUN).await, "the command failed (exit status: 3)");
        assert_eq!(complaint("sleep 600", Duration::from_millis(20)).await, "the command was stopped after 20ms");
    }
}
