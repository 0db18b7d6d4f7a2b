//! Replicating on the pool file's schedule. Each run is a `mendfs replicate` of its own, which reaches the pool as any
//! other command does.

use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mendfs_core::Volume;
use mendfs_core::replication::{Schedule, TargetNews};
use tokio::process::Command;
use tokio::time::{Instant, sleep};

use crate::output::one_line;

const TICK: Duration = Duration::from_millis(250);
/// After a failure it tries again this soon, and then ever later, up to the period.
const FIRST_RETRY: Duration = Duration::from_secs(60);

pub(super) async fn keep_schedule(volume: Volume) {
    let (mut followed, mut due, mut retry) = (None, Instant::now(), FIRST_RETRY);
    loop {
        sleep(TICK).await;
        let pool = volume.pool_file_in_force();
        let Some((schedule, period)) = pool.replication.as_ref().and_then(|own| Some((own, own.every?))) else {
            continue;
        };
        let target = schedule.to.to_string();
        if followed.as_ref() != Some(schedule) {
            let known = volume.summary().replication.into_iter().find(|known| known.target == target);
            let lag = known
                .filter(|known| known.snapshot.is_some())
                .map_or(period, |known| Duration::from_secs(known.lag_seconds));
            (followed, due) = (Some(schedule.clone()), Instant::now() + period.saturating_sub(lag));
        }
        if Instant::now() < due || volume.is_read_only() {
            continue;
        }
        (due, retry) = match (Instant::now(), run(&pool.path, schedule).await) {
            (began, Ok(())) => (began + period, FIRST_RETRY),
            (_, Err(error)) => {
                tracing::warn!("cannot replicate to {target:?}: {}", one_line(&error));
                // The command says so itself, unless it failed before it had reached the pool.
                volume.replication().note(&target, &TargetNews::Failed(one_line(&error))).await.ok();
                (Instant::now() + retry.min(period), (2 * retry).min(period))
            }
        };
    }
}

async fn run(pool_file: &Path, schedule: &Schedule) -> Result<()> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("mendfs").args(["replicate", "--scheduled"]);
    command
        .args(schedule.rate.map(|rate| format!("--rate={rate}")))
        .args(schedule.ssh.as_ref().map(|ssh| format!("--ssh={ssh}")));
    command.arg("--").arg(pool_file).arg(schedule.to.to_string());
    command.current_dir(pool_file.parent().unwrap_or(pool_file)).env_remove("NOTIFY_SOCKET").env_remove("MENDFS_LOG");
    let ended = command.stdin(Stdio::null()).process_group(0).output().await.context("cannot start the command")?;
    let said = String::from_utf8_lossy(&ended.stderr);
    match said.lines().next_back() {
        _ if ended.status.success() => said.lines().for_each(|line| tracing::warn!("replicate: {line}")),
        Some(last) => bail!("{}", last.trim_start_matches("error: ")),
        None => bail!("the command failed ({})", ended.status),
    }
    Ok(())
}
