//! When an owner must give up a pool that has a coordinator.
//!
//! The loss of its lease is no reason: it still has the nodes, so nobody else can mount.

use std::time::Duration;

use mendfs_core::{Grip, Volume};
use tokio::time::{Instant, sleep, timeout};

use crate::cluster::{Candidate, Intent, LEASE_LIFETIME, Observation};

const POLL_INTERVAL: Duration = Duration::from_millis(100);
/// Longer than a standby takes to find that it has lost the same nodes.
const CUT_OFF_TIMEOUT: Duration = Duration::from_secs(15);
const ANNOUNCE_TIMEOUT: Duration = Duration::from_secs(1);

pub enum StepDown {
    /// An operator has asked that this machine get the pool.
    Handover(String),
    /// Nothing more can be committed, for this reason.
    LostOwnership(String),
}

/// Tells etcd that the pool is mounted, so that `status` says so everywhere by the time that `mount` returns.
pub async fn announce(candidate: &Candidate) {
    candidate.set_intent(Intent::Mounted { has_nodes: true });
    timeout(ANNOUNCE_TIMEOUT, candidate.observation().wait_for(Observation::is_mounted)).await.ok();
}

/// Keeps this process listed as the owner, until it must step down.
pub async fn keep_ownership(candidate: &Candidate, volume: &Volume) -> StepDown {
    let (observation, mut best_since) = (candidate.observation(), Instant::now());
    let lifetime = observation.borrow().lease_lifetime();
    if lifetime > LEASE_LIFETIME {
        let lifetime = humantime::format_duration(lifetime);
        tracing::warn!(
            "etcd grants no lease under {lifetime}, so a takeover takes that long; see its --election-timeout"
        );
    }
    loop {
        let (grip, seen) = (volume.grip(), observation.borrow().clone());
        candidate.set_intent(Intent::Mounted { has_nodes: grip == Grip::Firm });
        let better = seen.ready_successor().filter(|_| grip != Grip::Firm && seen.is_mounted());
        if better.is_none() {
            best_since = Instant::now();
        }
        let loss = match (grip, seen.other_owner(), better) {
            (Grip::CutOff | Grip::Overtaken, Some((machine, true)), _) => {
                Some(format!("machine {machine:?} has taken over the pool"))
            }
            (Grip::Overtaken, ..) => {
                Some("another machine has taken over the pool, and the nodes refuse this one".into())
            }
            (.., Some(machine)) if best_since.elapsed() >= CUT_OFF_TIMEOUT => {
                Some(format!("too few nodes answer here, so the pool is left to be taken over by machine {machine:?}"))
            }
            _ => None,
        };
        let handover = seen.handover_target().map(|machine| StepDown::Handover(machine.to_owned()));
        match loss.map(StepDown::LostOwnership).or(handover) {
            Some(step_down) => return step_down,
            None => sleep(POLL_INTERVAL).await,
        }
    }
}
