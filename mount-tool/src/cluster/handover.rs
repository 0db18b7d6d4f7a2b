//! A planned change of owner. The wish is a key in etcd, so any machine can make it, and it ends with the command.
//!
//! The owner hears of it only when the standby has rehearsed the takeover.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use mendfs_core::config::PoolFile;
use serde::Serialize;
use tokio::time::{Instant, sleep};

use super::etcd::Lease;
use super::roll::{HANDOVER, Handover, REHEARSAL, Roll, Seat};
use super::{BEAT, Election, LEASE_LIFETIME};
use crate::output::text;

/// Room for the owner's hook and its dirty pages, and for a standby whose index is cold.
pub(super) const PATIENCE: Duration = Duration::from_secs(600);
/// The time that the former owner has to come back, once no standby is left.
const RETURN_PATIENCE: Duration = Duration::from_secs(20);
const MOST_TRIES: usize = 3;

/// Returns the machine that had the pool, and the one that has mounted it now.
pub async fn hand_over(pool: &PoolFile, to: Option<&str>) -> Result<(String, String)> {
    let election = &Election::find(pool).await?;
    let roll = election.roll().await?;
    let owner = roll.mounted().context("no machine has the pool mounted")?;
    let heir = choose(&roll, to)?;
    if let Some(obstacle) = election.obstacle(&roll).await {
        bail!("no takeover can happen: {obstacle}");
    }
    let command = Command { election, lease: election.etcd.grant(LEASE_LIFETIME).await?.0 };
    let outcome = async {
        ensure!(roll.handover.is_none(), "another handover is under way");
        command.have_rehearsed(heir).await.context("nothing was changed")?;
        command.post(HANDOVER, Handover { from: owner.lease, to: heir.lease }).await?;
        command.next_owner(owner, heir).await
    };
    let outcome = outcome.await;
    election.etcd.revoke(command.lease).await.ok();
    let (from, wanted, now) = (&owner.record.machine, &heir.record.machine, outcome?);
    ensure!(now == *wanted, "{now:?} has the pool, since {wanted:?} did not mount it; see that machine's log");
    Ok((from.clone(), now))
}

fn choose<'a>(roll: &'a Roll, to: Option<&str>) -> Result<&'a Seat> {
    let names = || roll.standbys.iter().map(|seat| format!("{:?}", seat.record.machine)).collect::<Vec<_>>().join(", ");
    let heir = roll.heir().context("no machine stands by; run `mendfs mount --standby` on one")?;
    let heir = match to {
        None => heir,
        Some(name) => (roll.standbys.iter().find(|seat| seat.record.machine == name))
            .with_context(|| format!("{name:?} does not stand by; the standbys are {}", names()))?,
    };
    // A rehearsal shows whether what hindered it at its last look still does.
    if heir.record.rehearsed.is_none() {
        check_ready(heir)?;
    }
    Ok(heir)
}

fn check_ready(standby: &Seat) -> Result<()> {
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
    async fn post(&self, name: &str, value: impl Serialize) -> Result<i64> {
        let Election { etcd, folder } = self.election;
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

    async fn next_roll(&self) -> Result<Roll> {
        sleep(BEAT / 2).await;
        Ok(self.election.etcd.renew(self.lease).await.and(self.election.roll().await)?)
    }

    async fn have_rehearsed(&self, heir: &Seat) -> Result<()> {
        if heir.record.rehearsed.is_none() {
            return Ok(());
        }
        let (request, name) = (self.post(REHEARSAL, heir.lease).await?, &heir.record.machine);
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            let roll = self.next_roll().await?;
            let seat = roll.standbys.iter().find(|seat| seat.lease == heir.lease);
            let seat = seat.with_context(|| format!("{name:?} no longer stands by"))?;
            if seat.record.rehearsed == Some(request) {
                return check_ready(seat);
            }
            ensure!(roll.rehearsal.is_some(), "the request ran out in etcd before {name:?} had answered");
        }
        bail!("standby {name:?} has not answered in {}; see its log", humantime::format_duration(PATIENCE))
    }

    async fn next_owner(&self, former: &Seat, heir: &Seat) -> Result<String> {
        let (deadline, mut anyone_at) = (Instant::now() + PATIENCE, Instant::now());
        while Instant::now() < deadline {
            let roll = self.next_roll().await.context("the handover may still go on; see `mendfs status`")?;
            let is_heir_there = roll.owner.iter().chain(&roll.standbys).any(|seat| seat.lease == heir.lease);
            if roll.owner.is_some() || !roll.standbys.is_empty() {
                anyone_at = Instant::now();
            }
            match roll.mounted() {
                Some(owner) if owner.lease != former.lease || !is_heir_there => {
                    return Ok(owner.record.machine.clone());
                }
                Some(_) => ensure!(roll.handover.is_some(), "the wish ran out in etcd before the owner had let go"),
                None => ensure!(anyone_at.elapsed() < RETURN_PATIENCE, "the owner has let go, and no standby is left"),
            }
        }
        bail!("no standby has mounted the pool in {}; see `mendfs status`", humantime::format_duration(PATIENCE))
    }
}
