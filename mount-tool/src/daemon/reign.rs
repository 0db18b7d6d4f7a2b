//! When an owner must let go of a pool that has a coordinator.
//!
//! The loss of its lease is no reason: it still has the nodes, so nobody else can mount.

use std::time::Duration;

use mendfs_core::{Grip, Volume};
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::{Candidate, LEASE_LIFETIME, Outlook, Stance};

const LOOK_PERIOD: Duration = Duration::from_millis(100);
/// Longer than a standby takes to find that it has lost the same nodes.
const CUT_OFF_PATIENCE: Duration = Duration::from_secs(15);
const PROCLAIMING_PATIENCE: Duration = Duration::from_secs(1);

pub enum Dismissal {
    /// An operator has asked that this machine get the pool.
    Handover(String),
    /// Nothing more can be committed, for this reason.
    Deposed(String),
}

/// Tells etcd that the pool is mounted, so that `status` says so everywhere by the time that `mount` returns.
pub async fn proclaim(candidate: &Candidate) {
    candidate.take_stance(Stance::Mounted { has_nodes: true });
    timeout(PROCLAIMING_PATIENCE, candidate.outlook().wait_for(Outlook::is_mounted)).await.ok();
}

/// Keeps this process listed as the owner, until it is to be one no longer.
pub async fn reign(candidate: &Candidate, volume: &Volume) -> Dismissal {
    let (outlook, mut best_since) = (candidate.outlook(), Instant::now());
    let lifetime = outlook.borrow().lease_lifetime();
    if lifetime > LEASE_LIFETIME {
        let lifetime = humantime::format_duration(lifetime);
        tracing::warn!(
            "etcd grants no lease under {lifetime}, so a takeover takes that long; see its --election-timeout"
        );
    }
    loop {
        let (grip, seen) = (volume.grip(), outlook.borrow().clone());
        candidate.take_stance(Stance::Mounted { has_nodes: grip == Grip::Firm });
        let better = seen.ready_heir().filter(|_| grip != Grip::Firm && seen.is_mounted());
        if better.is_none() {
            best_since = Instant::now();
        }
        let deposition = match (grip, seen.rival(), better) {
            (Grip::CutOff | Grip::Overtaken, Some((machine, true)), _) => {
                Some(format!("machine {machine:?} has taken over the pool"))
            }
            (Grip::Overtaken, ..) => {
                Some("another machine has taken over the pool, and the nodes refuse this one".into())
            }
            (.., Some(machine)) if best_since.elapsed() >= CUT_OFF_PATIENCE => {
                Some(format!("too few nodes answer here, so the pool is left to be taken over by machine {machine:?}"))
            }
            _ => None,
        };
        let handover = seen.successor().map(|machine| Dismissal::Handover(machine.to_owned()));
        match deposition.map(Dismissal::Deposed).or(handover) {
            Some(dismissal) => return dismissal,
            None => sleep(LOOK_PERIOD).await,
        }
    }
}
