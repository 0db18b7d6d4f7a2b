//! A planned change of owner. The request is a key in etcd, so any machine can make it, and it ends with the command.
//!
//! The owner hears of it only when the standby has rehearsed the takeover.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mendfs_core::config::PoolFile;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::etcd::Lease;
use super::state::{ElectionState, HANDOVER, Handover, Participant, REHEARSAL};
use super::{Election, HEARTBEAT, LEASE_LIFETIME};
use crate::output::text;

/// Time for the owner's hook and its dirty pages, and for a standby whose index is cold.
pub(super) const TIMEOUT: Duration = Duration::from_secs(600);
/// The time that the former owner has to come back, once no standby is left.
const RETURN_TIMEOUT: Duration = Duration::from_secs(20);
const MOST_TRIES: usize = 3;

/// Returns the machine that had the pool, and the one that has mounted it now.
pub async fn hand_over(pool: &PoolFile, to: Option<&str>) -> Result<(String, String)> {
    let election = &Election::find(pool).await?;
    let state = election.state().await?;
    let owner = state.mounted().context("no machine has the pool mounted")?;
    let successor = choose(&state, to)?;
    if let Some(obstacle) = election.obstacle(&state).await {
        bail!("no takeover can happen: {obstacle}");
    }
    let command = Command { election, lease: election.etcd.grant(LEASE_LIFETIME).await?.0 };
    let outcome = async {
        ensure!(state.handover.is_none(), "another handover is under way");
        command.have_rehearsed(successor).await.context("nothing was changed")?;
        command.create_key(HANDOVER, Handover { from: owner.lease, to: successor.lease }).await?;
        command.next_owner(owner, successor).await
    };
    let outcome = outcome.await;
    election.etcd.revoke(command.lease).await.ok();
    let (from, wanted, now) = (&owner.record.machine, &successor.record.machine, outcome?);
    ensure!(now == *wanted, "{now:?} has the pool, since {wanted:?} did not mount it; see that machine's log");
    Ok((from.clone(), now))
}

fn choose<'a>(state: &'a ElectionState, to: Option<&str>) -> Result<&'a Participant> {
    let names = || {
        state
            .standbys
            .iter()
            .map(|participant| format!("{:?}", participant.record.machine))
            .collect::<Vec<_>>()
            .join(", ")
    };
    let successor = state.successor().context("no machine stands by; run `mendfs mount --standby` on one")?;
    let successor = match to {
        None => successor,
        Some(name) => (state.standbys.iter().find(|participant| participant.record.machine == name))
            .with_context(|| format!("{name:?} does not stand by; the standbys are {}", names()))?,
    };
    // A rehearsal shows whether the fault that its last check found is still there.
    if successor.record.rehearsed.is_none() {
        check_ready(successor)?;
    }
    Ok(successor)
}

fn check_ready(standby: &Participant) -> Result<()> {
    let Some(why) = standby.record.why_not_ready() else { return Ok(()) };
    bail!("standby {:?} is not ready: {}", standby.record.machine, text(why))
}

/// One run of `mendfs handover`, whose keys end with its lease.
struct Command<'a> {
    election: &'a Election,
    lease: Lease,
}

impl Command<'_> {
    /// Makes a key that no other command has, and returns its revision. Only the key's lease tells whose it is, since
    /// a transaction may be applied although it timed out, and then fail at the next member.
    async fn create_key(&self, name: &str, value: impl Serialize) -> Result<i64> {
        let Election { etcd, folder, .. } = self.election;
        let (key, value, mut failure) = (self.election.key(name), serde_json::to_string(&value)?, None);
        for _ in 0..MOST_TRIES {
            failure = etcd.swap(&key, 0, Some((value.clone(), self.lease))).await.err().or(failure);
            match etcd.renew(self.lease).await.and(etcd.list(folder).await) {
                Ok(entries) => {
                    if let Some(entry) = entries.iter().find(|entry| entry.key == key) {
                        ensure!(entry.lease == self.lease, "another handover is under way");
                        return Ok(entry.revision);
                    }
                }
                Err(error) => failure = Some(error),
            }
        }
        let failure = failure.map_or_else(|| anyhow!("the key is gone at once"), Into::into);
        Err(failure.context("cannot tell whether etcd has taken the request; see `mendfs status`"))
    }

    async fn next_state(&self) -> Result<ElectionState> {
        sleep(HEARTBEAT / 2).await;
        Ok(self.election.etcd.renew(self.lease).await.and(self.election.state().await)?)
    }

    async fn have_rehearsed(&self, successor: &Participant) -> Result<()> {
        if successor.record.rehearsed.is_none() {
            return Ok(());
        }
        let (request, name) = (self.create_key(REHEARSAL, successor.lease).await?, &successor.record.machine);
        let deadline = Instant::now() + TIMEOUT;
        while Instant::now() < deadline {
            let state = self.next_state().await?;
            let participant = state.standbys.iter().find(|participant| participant.lease == successor.lease);
            let participant = participant.with_context(|| format!("{name:?} no longer stands by"))?;
            if participant.record.rehearsed == Some(request) {
                return check_ready(participant);
            }
            ensure!(state.rehearsal.is_some(), "the request expired in etcd before {name:?} had answered");
        }
        bail!("standby {name:?} has not answered in {}; see its log", humantime::format_duration(TIMEOUT))
    }

    async fn next_owner(&self, former: &Participant, successor: &Participant) -> Result<String> {
        let (deadline, mut anyone_at) = (Instant::now() + TIMEOUT, Instant::now());
        while Instant::now() < deadline {
            let state = self.next_state().await.context("the handover may still go on; see `mendfs status`")?;
            let is_successor_there =
                state.owner.iter().chain(&state.standbys).any(|participant| participant.lease == successor.lease);
            if state.owner.is_some() || !state.standbys.is_empty() {
                anyone_at = Instant::now();
            }
            match state.mounted() {
                Some(owner) if owner.lease != former.lease || !is_successor_there => {
                    return Ok(owner.record.machine.clone());
                }
                Some(_) => {
                    ensure!(state.handover.is_some(), "the request expired in etcd before the owner had unmounted")
                }
                None => {
                    ensure!(anyone_at.elapsed() < RETURN_TIMEOUT, "the owner has unmounted, and no standby is left")
                }
            }
        }
        bail!("no standby has mounted the pool in {}; see `mendfs status`", humantime::format_duration(TIMEOUT))
    }
}
