//! One process's part in the election: a task that keeps its lease, and keeps its keys as its stance asks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mendfs_core::config::PoolFile;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use super::etcd::{Etcd, EtcdError, Lease};
use super::handover::PATIENCE;
use super::roll::{Roll, Seat, Stance, Step};
use super::{BEAT, Election, LEASE_LIFETIME, Roles};
use crate::output::one_line;
use crate::runtime::RUNTIME;

/// No stance takes more, unless others change the same keys meanwhile.
const MOST_STEPS: usize = 3;
/// How often etcd is tried for whether it could elect another owner. Each try is a write to its log.
const CHECK_PERIOD: Duration = Duration::from_secs(5);
/// A lease that cannot be given back runs out by itself.
const RESIGNING_PATIENCE: Duration = Duration::from_secs(3);

/// What the latest beat showed.
#[derive(Clone, Debug, Default)]
pub struct Outlook {
    machine: String,
    lease: Option<Lease>,
    lease_lifetime: Duration,
    /// The stance for which it was made. `None` before the first beat.
    stance: Option<Stance>,
    /// Empty if the beat failed.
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

    /// As etcd has granted it, to this process and so to any other. Zero until then.
    pub fn lease_lifetime(&self) -> Duration {
        self.lease_lifetime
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

    /// The standby that would follow, if it is ready and could be elected.
    pub fn ready_heir(&self) -> Option<&str> {
        self.roll.heir().filter(|heir| heir.record.is_ready && self.problem.is_none()).map(|heir| &*heir.record.machine)
    }

    /// The number of a request that this standby rehearse a takeover.
    pub fn rehearsal(&self) -> Option<i64> {
        self.roll.rehearsal.filter(|(asked, _)| Some(*asked) == self.lease).map(|(_, revision)| revision)
    }

    /// The standby to which an operator has asked this process to hand the pool over.
    pub fn successor(&self) -> Option<&str> {
        let wish = self.roll.handover.filter(|wish| Some(wish.from) == self.lease)?;
        self.roll.heir().filter(|heir| heir.lease == wish.to).map(|heir| &*heir.record.machine)
    }

    /// Without etcd, a process knows only of itself.
    pub fn roles(&self) -> Roles {
        let roles = Roles::of(&self.roll, self.problem.clone());
        let itself = (self.problem.is_some() && self.is_mounted()).then(|| self.machine.clone());
        Roles { owner: roles.owner.or(itself), ..roles }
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
        self.stance.send_if_modified(|before| std::mem::replace(before, stance) != *before);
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

    /// After resigning, waits until another process has mounted the pool, or all that were ready to have given up.
    /// One that fails to mount gives its lease back.
    pub async fn is_succeeded(&self) -> bool {
        let (before, deadline) = (self.outlook.borrow().clone(), Instant::now() + PATIENCE);
        let was_ready =
            |seat: &Seat| before.roll.standbys.iter().any(|it| it.lease == seat.lease && it.record.is_ready);
        while Instant::now() < deadline {
            match self.election.roll().await {
                Ok(roll) if roll.mounted().is_some_and(|owner| Some(owner.lease) != before.lease) => return true,
                Ok(roll) if !roll.owner.iter().chain(&roll.standbys).any(was_ready) => break,
                _ => sleep(BEAT / 2).await,
            }
        }
        tracing::warn!("no standby has mounted the pool, so this machine takes it back");
        false
    }
}

impl Drop for Candidate {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn keep_beating(election: Arc<Election>, mut wanted: watch::Receiver<Stance>, seen: watch::Sender<Outlook>) {
    let (mut outlook, mut next_check) = (seen.borrow().clone(), Instant::now());
    loop {
        let stance = wanted.borrow_and_update().clone();
        let (roll, problem) = match beat(&election, &mut outlook, &stance).await {
            Ok(roll) if outlook.problem.is_none() && Instant::now() < next_check => (roll, None),
            Ok(roll) => {
                next_check = Instant::now() + CHECK_PERIOD;
                let obstacle = election.obstacle(&roll).await;
                (roll, obstacle)
            }
            Err(error) => (Roll::default(), Some(one_line(&error.into()))),
        };
        match (&outlook.problem, &problem) {
            (None, Some(problem)) => tracing::warn!("no takeover can happen without the coordinator: {problem:?}"),
            (Some(_), None) => tracing::info!("the coordinator works again"),
            _ => {}
        }
        outlook = Outlook { stance: Some(stance), roll, problem, ..outlook };
        seen.send_replace(outlook.clone());
        timeout(BEAT, wanted.changed()).await.ok();
    }
}

async fn beat(election: &Election, own: &mut Outlook, stance: &Stance) -> Result<Roll, EtcdError> {
    let lease = match own.lease {
        Some(lease) if election.etcd.renew(lease).await? => lease,
        _ => {
            let (lease, lifetime) = election.etcd.grant(LEASE_LIFETIME).await?;
            own.lease_lifetime = lifetime;
            *own.lease.insert(lease)
        }
    };
    let mut roll = election.roll().await?;
    for _ in 0..MOST_STEPS {
        let Some(Step { key, revision, record }) = roll.step(lease, &own.machine, stance) else { break };
        let value = record.map(|record| (serde_json::to_string(&record).expect("it has only text keys"), lease));
        election.etcd.swap(&election.key(&key), revision, value).await?;
        roll = election.roll().await?;
    }
    Ok(roll)
}
