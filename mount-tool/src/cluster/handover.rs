//! A planned change of owner. The wish is a key in etcd, so any machine can make it, and it ends with the command.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::config::PoolFile;
use tokio::time::{Instant, sleep};

use super::etcd::Lease;
use super::roll::{HANDOVER, Handover, Roll, Seat};
use super::{BEAT, Election, LEASE_LIFETIME};

/// Room for the owner's hook and its dirty pages, and for a standby whose index is cold.
const PATIENCE: Duration = Duration::from_secs(600);

/// Returns the machine that had the pool, and the one that has mounted it now.
pub async fn hand_over(pool: &PoolFile, to: Option<&str>) -> Result<(String, String)> {
    let election = Election::find(pool).await?;
    let roll = election.roll().await?;
    let owner = roll.mounted().context("no machine has the pool mounted")?;
    let heir = choose(&roll, to)?;
    let wish = serde_json::to_string(&Handover { from: owner.lease, to: heir.lease })?;
    let lease = election.etcd.grant(LEASE_LIFETIME).await?;
    let outcome = async {
        let is_first = election.etcd.swap(&election.key(HANDOVER), 0, Some((wish, lease))).await?;
        ensure!(is_first, "another handover is under way");
        next_owner(&election, lease, owner, heir).await
    };
    let outcome = outcome.await;
    election.etcd.revoke(lease).await.ok();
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
    ensure!(heir.record.is_ready, "standby {:?} cannot reach enough nodes; see its log", heir.record.machine);
    Ok(heir)
}

async fn next_owner(election: &Election, lease: Lease, former: &Seat, heir: &Seat) -> Result<String> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        sleep(BEAT / 2).await;
        let look = async { election.etcd.renew(lease).await.and(election.roll().await) };
        let roll = look.await.context("the handover may still go on; see `mendfs status`")?;
        let is_heir_there = roll.owner.iter().chain(&roll.standbys).any(|seat| seat.lease == heir.lease);
        match roll.mounted() {
            Some(owner) if owner.lease != former.lease || !is_heir_there => return Ok(owner.record.machine.clone()),
            Some(_) => ensure!(roll.handover.is_some(), "the wish ran out in etcd before the owner had let go"),
            None => ensure!(
                roll.owner.is_some() || !roll.standbys.is_empty(),
                "the owner has let go, and no standby is left"
            ),
        }
    }
    bail!("no standby has mounted the pool in {}; see `mendfs status`", humantime::format_duration(PATIENCE))
}
