//! Runs a command of the pool file. The facts reach it as environment variables, so no name is ever read as shell.

use std::ffi::OsStr;
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::process::Command;

use crate::output::one_line;

const LONGEST_RUN: Duration = Duration::from_secs(60);

type Variables<Value> = [(&'static str, Value)];

/// A failure is logged under `key`, and stops nothing.
pub async fn run(key: &str, command: &str, pool_file: &Path, variables: &Variables<impl AsRef<OsStr>>) {
    if let Err(error) = run_within(command, pool_file, variables, LONGEST_RUN).await {
        tracing::warn!("{key}: {}", one_line(&error));
    }
}

async fn run_within(
    command: &str,
    pool_file: &Path,
    variables: &Variables<impl AsRef<OsStr>>,
    time_limit: Duration,
) -> Result<()> {
    let mut shell = Command::new("/bin/sh");
    shell
        .args(["-c", command])
        .envs(variables.iter().map(|(name, value)| (name, value)))
        .env("MENDFS_POOL", pool_file)
        .env_remove("NOTIFY_SOCKET");
    shell.current_dir(pool_file.parent().unwrap_or(pool_file)).stdin(Stdio::null()).process_group(0);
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
            run_within(command, Path::new("/pool.toml"), &[("A", "")], time_limit).await.unwrap_err().to_string()
        };
        assert_eq!(complaint("exit 3", LONGEST_RUN).await, "the command failed (exit status: 3)");
        assert_eq!(complaint("sleep 600", Duration::from_millis(20)).await, "the command was stopped after 20ms");
    }
}
