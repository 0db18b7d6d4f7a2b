//! Runs the pool file's `on_change` command for each change of state, one at a time and in order.

use std::path::PathBuf;

use mendfs_core::Volume;
use mendfs_core::report::{Health, NodeState, Status};
use tokio::sync::mpsc;

use super::hook;
use crate::output::text;
use crate::output::views::word;

/// Changes beyond this many waiting ones merge into the latest.
const MOST_WAITING: usize = 16;

type Variables = [(&'static str, String); 5];

pub async fn follow(command: String, pool_file: PathBuf, volume: Volume) {
    let (changes, mut waiting) = mpsc::channel::<Variables>(MOST_WAITING);
    tokio::spawn(async move {
        while let Some(variables) = waiting.recv().await {
            hook::run("on_change", &command, &pool_file, &variables).await;
        }
    });
    let mut health = volume.health();
    // A pool that is mounted in any other state counts as having just changed.
    let mut told = Health::Healthy;
    while let Ok(state) = health.wait_for(|&state| state != told).await.map(|state| *state) {
        if changes.send(describe(told, state, &volume.summary())).await.is_err() {
            return;
        }
        told = state;
    }
}

fn describe(previous: Health, state: Health, status: &Status) -> Variables {
    let in_trouble = status.nodes.iter().filter(|(_, node)| {
        !matches!(
            node.state,
            NodeState::Online | NodeState::Spare | NodeState::Draining | NodeState::Retired | NodeState::New
        )
    });
    [
        ("MENDFS_STATE", word(state)),
        ("MENDFS_PREVIOUS_STATE", word(previous)),
        ("MENDFS_CAN_LOSE", status.can_lose.to_string()),
        ("MENDFS_NODES", in_trouble.map(|(name, _)| text(name)).collect::<Vec<_>>().join("\n")),
        ("MENDFS_ADVICE", text(status.advice.join(" "))),
    ]
}
