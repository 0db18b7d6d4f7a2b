//! One process's part in the election: a task that keeps its lease, and keeps its keys as its stance asks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mendfs_core::config::PoolFile;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::timeout;

use super::etcd::{Etcd, EtcdError, Lease};
use super::roll::{Roll, Stance, Step};
use super::{BEAT, Election, LEASE_LIFETIME, Roles};
use crate::output::one_line;
use crate::runtime::RUNTIME;

/// No stance takes more, unless others change the same keys meanwhile.
const MOST_STEPS: usize = 3;
/// A lease that cannot be given back runs out by itself.
const RESIGNING_PATIENCE: Duration = Duration::from_secs(3);

/// What the latest beat showed.
#[derive(Clone, Debug, Default)]
pub struct Outlook {
    machine: String,
    lease: Option<Lease>,
    /// The stance for which it was made. `None` before the first beat.
    stance: Option<Stance>,
    /// Empty if there is a problem.
    roll: Roll,
    problem: Option<String>,
}

impl Outlook {
    pub fn is_known(&self) -> bool {
        self.stance.is_some()
    }

    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    pub fn is_elected(&self) -> bool {
        self.roll.owner.as_ref().is_some_and(|owner| Some(owner.lease) == self.lease)
    }

    pub fn is_mounted(&self) -> bool {
        matches!(self.stance, Some(Stance::Mounted { .. }))
    }

    /// The other process that has been elected, and whether it has mounted the pool.
    pub fn rival(&self) -> Option<(&str, bool)> {
        let owner = self.roll.owner.as_ref().filter(|_| !self.is_elected())?;
        Some((&owner.record.machine, owner.record.is_ready))
    }

    /// The standby that would follow, if it reaches enough nodes.
    pub fn ready_heir(&self) -> Option<&str> {
        self.roll.heir().filter(|heir| heir.record.is_ready).map(|heir| &*heir.record.machine)
    }

    /// The standby to which an operator has asked this process to hand the pool over.
    pub fn successor(&self) -> Option<&str> {
        let wish = self.roll.handover.filter(|wish| Some(wish.from) == self.lease)?;
        self.roll.heir().filter(|heir| heir.lease == wish.to).map(|heir| &*heir.record.machine)
    }

    /// Without etcd, a process knows only of itself.
    pub fn roles(&self) -> Roles {
        match &self.problem {
            None => Roles::of(&self.roll),
            Some(problem) => {
                Roles { owner: self.is_mounted().then(|| self.machine.clone()), ..Roles::unknown(problem.clone()) }
            }
        }
    }
}

/// Dropping it leaves the lease to run out.
pub struct Candidate {
    election: Arc<Election>,
    stance: watch::Sender<Stance>,
    outlook: watch::Receiver<Outlook>,
    task: AbortHandle,
}

impl Candidate {
    pub fn enter(pool: &PoolFile, pool_id: u128, stance: Stance) -> Result<Self> {
        let election = Arc::new(Election::of(Etcd::of(pool)?, pool_id));
        let host_name = || rustix::system::uname().nodename().to_string_lossy().into_owned();
        let first = Outlook { machine: pool.machine.clone().unwrap_or_else(host_name), ..Outlook::default() };
        let ((stance, wanted), (seen, outlook)) = (watch::channel(stance), watch::channel(first));
        let task = RUNTIME.spawn(keep_beating(election.clone(), wanted, seen)).abort_handle();
        Ok(Self { election, stance, outlook, task })
    }

    pub fn take_stance(&self, stance: Stance) {
        self.stance.send_if_modified(|before| std::mem::replace(before, stance) != stance);
    }

    /// Changes at every beat.
    pub fn outlook(&self) -> watch::Receiver<Outlook> {
        self.outlook.clone()
    }

    /// Gives up every place, so that the next in line need not wait. Unless this is dropped, it joins the queue anew.
    pub async fn step_back(&self) {
        let Some(lease) = self.outlook.borrow().lease else { return };
        if let Ok(Err(error)) = timeout(RESIGNING_PATIENCE, self.election.etcd.revoke(lease)).await {
            tracing::debug!("the lease is left to run out: {}", one_line(&error.into()));
        }
    }

    pub async fn resign(&self) {
        self.task.abort();
        self.step_back().await;
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn keep_beating(election: Arc<Election>, mut wanted: watch::Receiver<Stance>, seen: watch::Sender<Outlook>) {
    let mut outlook = seen.borrow().clone();
    loop {
        let stance = *wanted.borrow_and_update();
        let outcome = beat(&election, &outlook.machine, &mut outlook.lease, stance).await;
        let (roll, problem) = match outcome {
            Ok(roll) => (roll, None),
            Err(error) => (Roll::default(), Some(one_line(&error.into()))),
        };
        match (&outlook.problem, &problem) {
            (None, Some(problem)) => tracing::warn!("no takeover can happen without the coordinator: {problem:?}"),
            (Some(_), None) => tracing::info!("the coordinator answers again"),
            _ => {}
        }
        outlook = Outlook { stance: Some(stance), roll, problem, ..outlook };
        seen.send_replace(outlook.clone());
        timeout(BEAT, wanted.changed()).await.ok();
    }
}

async fn beat(election: &Election, machine: &str, held: &mut Option<Lease>, stance: Stance) -> Result<Roll, EtcdError> {
    let lease = match *held {
        Some(lease) if election.etcd.renew(lease).await? => lease,
        _ => *held.insert(election.etcd.grant(LEASE_LIFETIME).await?),
    };
    let mut roll = election.roll().await?;
    for _ in 0..MOST_STEPS {
        let Some(Step { key, revision, record }) = roll.step(lease, machine, stance) else { break };
        let value = record.map(|record| (serde_json::to_string(&record).expect("it has only text keys"), lease));
        election.etcd.swap(&election.key(&key), revision, value).await?;
        roll = election.roll().await?;
    }
    Ok(roll)
}
