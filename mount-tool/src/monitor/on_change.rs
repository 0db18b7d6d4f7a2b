//! Runs the pool file's `on_change` command for each change of state and each new warning, one at a time and in order.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Health, NodeState, Status, Warning};
use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;
use tokio::time::timeout;

use super::{hook, pool_file};
use crate::output::views::word;
use crate::output::{one_line, text};

/// Changes beyond this many waiting ones merge into the latest.
const MOST_WAITING: usize = 16;
const WARNING_POLL_INTERVAL: Duration = Duration::from_millis(500);

type Variables = [(&'static str, String); 8];

/// One run of the command.
struct Alert {
    pool: Arc<PoolFile>,
    variables: Variables,
    warnings: Vec<Warning>,
}

/// Which states are news.
struct Told {
    state: Health,
    /// The nodes that were in trouble when a repair ended without healing the pool.
    stuck_on: Option<String>,
}

impl Told {
    /// A repair that cannot finish is tried again and again. That is news only once, until other nodes are in trouble.
    fn take(&mut self, state: Health, in_trouble: String) -> bool {
        match (self.state, state) {
            (Health::Degraded, Health::Repairing) if self.stuck_on.as_ref() == Some(&in_trouble) => return false,
            (Health::Repairing, Health::Degraded) => self.stuck_on = Some(in_trouble),
            _ => self.stuck_on = None,
        }
        self.state = state;
        true
    }
}

pub async fn follow(volume: Volume) {
    let (alerts, waiting) = mpsc::channel(MOST_WAITING);
    tokio::spawn(send(waiting, volume.clone()));
    // A pool that is mounted in any other state counts as having just changed.
    let (mut health, mut told) = (volume.health(), Told { state: Health::Healthy, stuck_on: None });
    let (mut seen, mut queued) = (Health::Healthy, Vec::<Warning>::new());
    loop {
        let (state, pool) = (*health.borrow_and_update(), volume.pool_file_in_force());
        if pool.on_change.is_some() {
            let is_new = |warning: &Warning| !queued.iter().any(|earlier| is_the_same(earlier, warning));
            if std::mem::replace(&mut seen, state) != state || volume.untold_warnings().iter().any(is_new) {
                let (status, untold, previous) = (volume.summary(), volume.untold_warnings(), told.state);
                let warnings: Vec<Warning> = untold.iter().filter(|warning| is_new(warning)).cloned().collect();
                queued = untold;
                if state != previous && told.take(state, in_trouble(&status)) || !warnings.is_empty() {
                    let variables = describe((previous, told.state), &status, &warnings, false);
                    if alerts.send(Alert { pool, variables, warnings }).await.is_err() {
                        return;
                    }
                }
            }
        }
        if let Ok(Err(_closed)) = timeout(WARNING_POLL_INTERVAL, health.changed()).await {
            return;
        }
    }
}

/// Its figures may have changed.
fn is_the_same(one: &Warning, other: &Warning) -> bool {
    (&one.kind, &one.node, &one.since) == (&other.kind, &other.node, &other.since)
}

async fn send(mut waiting: mpsc::Receiver<Alert>, volume: Volume) {
    while let Some(Alert { pool, variables, warnings }) = waiting.recv().await {
        let command = pool.on_change.as_deref().unwrap_or_default();
        // After a failure, the next mount tries again.
        if hook::run("on_change", command, &pool.path, &variables).await {
            warnings.iter().for_each(|warning| volume.note_told(warning));
        }
    }
}

/// How a trial run of `on_change` ended.
#[derive(Serialize, Deserialize)]
pub struct Trial {
    /// The end of what it printed.
    pub output: String,
    pub failure: Option<String>,
    /// Whether the pool file on disk has another command than the one in force. The trial is of the one on disk.
    pub awaits_apply: bool,
}

/// Runs the command with the pool as it is, and all its warnings.
pub async fn try_out(volume: &Volume) -> Result<Trial> {
    let in_force = volume.pool_file_in_force();
    let pool = pool_file::read_again(in_force.clone()).await.transpose()?.map_or(in_force.clone(), Arc::new);
    let command = pool.on_change.as_ref().context("the pool file has no `on_change`; set it above the first table")?;
    let status = volume.status().await?;
    let variables = describe((status.state, status.state), &status, &status.warnings, true);
    let (output, ending) = hook::run_and_listen(command, &pool.path, &variables).await?;
    Ok(Trial {
        output,
        failure: ending.err().map(|error| one_line(&error)),
        awaits_apply: pool.on_change != in_force.on_change,
    })
}

fn lines(each: impl Iterator<Item = impl AsRef<[u8]>>) -> String {
    each.map(text).collect::<Vec<_>>().join("\n")
}

fn in_trouble(status: &Status) -> String {
    let is_well = |state| {
        matches!(
            state,
            NodeState::Online | NodeState::Spare | NodeState::Draining | NodeState::Retired | NodeState::New
        )
    };
    lines(status.nodes.iter().filter(|(_, node)| !is_well(node.state)).map(|(name, _)| name))
}

fn describe((previous, state): (Health, Health), status: &Status, warnings: &[Warning], is_test: bool) -> Variables {
    let sentence = |warning: &Warning| format!("{} See: {}", warning.message, warning.command);
    // A command that knows only of the advice must still pass the warnings on.
    let test = is_test.then(|| "This is a test, run by `mendfs alert test`.".to_owned());
    let advice = test.into_iter().chain(status.advice.iter().cloned()).chain(warnings.iter().map(sentence));
    [
        ("MENDFS_STATE", word(state)),
        ("MENDFS_PREVIOUS_STATE", word(previous)),
        ("MENDFS_CAN_LOSE", status.can_lose.to_string()),
        ("MENDFS_NODES", in_trouble(status)),
        ("MENDFS_ADVICE", text(advice.collect::<Vec<_>>().join(" "))),
        ("MENDFS_WARNINGS", lines(warnings.iter().map(sentence))),
        ("MENDFS_WARNING_KINDS", lines(warnings.iter().map(|warning| &warning.kind))),
        ("MENDFS_TEST", if is_test { "1".into() } else { String::new() }),
    ]
}

#[cfg(test)]
mod tests {
    use super::Health::{Degraded, Healthy, Repairing};
    use super::*;

    #[test]
    fn a_repair_that_keeps_failing_is_told_of_once() {
        let mut told = Told { state: Healthy, stuck_on: None };
        let steps = [
            (Degraded, "n4", true),
            (Repairing, "n4", true),
            (Degraded, "n4", true),
            (Repairing, "n4", false),
            (Repairing, "n4", false),
            (Repairing, "n1\nn4", true),
            (Healthy, "", true),
            (Degraded, "n4", true),
            (Repairing, "n4", true),
        ];
        for (step, (state, nodes, is_news)) in steps.into_iter().enumerate() {
            assert_eq!(told.take(state, nodes.into()), is_news, "step {step}");
        }
    }
}
