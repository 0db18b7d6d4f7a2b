//! One process's part in the election: a task that keeps its lease, and keeps its keys as its intent asks.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use mendfs_core::config::PoolFile;
use mendfs_fuse::runtime::RUNTIME;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use super::etcd::{Etcd, EtcdError, Lease};
use super::handover::TIMEOUT;
use super::state::{ElectionState, Intent, Listed, Participant, Step};
use super::{Election, HEARTBEAT, LEASE_LIFETIME, Roles};
use crate::output::one_line;

/// No intent takes more, unless others change the same keys meanwhile.
const MOST_STEPS: usize = 3;
/// How often etcd is tried for whether it could elect another owner. Each try is a write to its log.
const CHECK_PERIOD: Duration = Duration::from_secs(5);
/// A lease that cannot be given back runs out by itself.
const REVOKE_TIMEOUT: Duration = Duration::from_secs(3);

/// What the latest heartbeat showed.
#[derive(Clone, Debug, Default)]
pub struct Observation {
    machine: String,
    lease: Option<Lease>,
    lease_lifetime: Duration,
    /// The intent for which it was made. `None` before the first heartbeat.
    intent: Option<Intent>,
    /// Empty if the heartbeat failed.
    state: ElectionState,
    problem: Option<String>,
}

impl Observation {
    pub fn is_known(&self) -> bool {
        self.intent.is_some()
    }

    pub fn problem(&self) -> Option<&str> {
        self.problem.as_deref()
    }

    /// As etcd has granted it, to this process and so to any other. Zero until then.
    pub fn lease_lifetime(&self) -> Duration {
        self.lease_lifetime
    }

    pub fn is_elected(&self) -> bool {
        self.state.owner.as_ref().is_some_and(|owner| Some(owner.lease) == self.lease)
    }

    pub fn is_mounted(&self) -> bool {
        matches!(self.intent, Some(Intent::Mounted { .. }))
    }

    /// The other process that has been elected, and whether it has mounted the pool.
    pub fn other_owner(&self) -> Option<(&str, bool)> {
        let owner = self.state.owner.as_ref().filter(|_| !self.is_elected())?;
        Some((&owner.record.machine, owner.record.is_ready))
    }

    /// The standby that would follow, if it is ready and could be elected.
    pub fn ready_successor(&self) -> Option<&str> {
        self.state
            .successor()
            .filter(|successor| successor.record.is_ready && self.problem.is_none())
            .map(|successor| &*successor.record.machine)
    }

    /// The number of a request that this standby rehearse a takeover.
    pub fn rehearsal(&self) -> Option<i64> {
        self.state.rehearsal.filter(|(asked, _)| Some(*asked) == self.lease).map(|(_, revision)| revision)
    }

    /// The standby to which an operator has asked this process to hand the pool over.
    pub fn handover_target(&self) -> Option<&str> {
        let request = self.state.handover.filter(|request| Some(request.from) == self.lease)?;
        self.state
            .successor()
            .filter(|successor| successor.lease == request.to)
            .map(|successor| &*successor.record.machine)
    }

    /// Without etcd, a process knows only of itself.
    pub fn roles(&self) -> Roles {
        let roles = Roles::of(&self.state, self.problem.clone());
        let itself = (self.problem.is_some() && self.is_mounted()).then(|| self.machine.clone());
        Roles { owner: roles.owner.or(itself), ..roles }
    }
}

/// Dropping it leaves the lease to run out.
pub struct Candidate {
    election: Arc<Election>,
    intent: watch::Sender<Intent>,
    observation: watch::Receiver<Observation>,
    task: AbortHandle,
}

impl Candidate {
    pub fn enter(pool: &PoolFile, pool_id: u128, intent: Intent) -> Result<Self> {
        let election = Arc::new(Election::of(Etcd::of(pool)?, pool_id));
        let first = Observation { machine: super::machine_name(pool), ..Observation::default() };
        let ((intent, wanted), (seen, observation)) = (watch::channel(intent), watch::channel(first));
        let task = RUNTIME.spawn(send_heartbeats(election.clone(), wanted, seen)).abort_handle();
        Ok(Self { election, intent, observation, task })
    }

    /// Where this process takes clients. To be called before it says that it has mounted the pool.
    pub fn set_address(&self, address: &str) {
        self.election.own_address.get_or_init(|| address.to_owned());
    }

    pub fn set_intent(&self, intent: Intent) {
        self.intent.send_if_modified(|before| std::mem::replace(before, intent) != *before);
    }

    /// Changes at every heartbeat.
    pub fn observation(&self) -> watch::Receiver<Observation> {
        self.observation.clone()
    }

    /// Deletes its keys, so that the next in line need not wait. Unless this is dropped, it joins the queue anew.
    pub async fn revoke_lease(&self) {
        let Some(lease) = self.observation.borrow().lease else { return };
        if let Ok(Err(error)) = timeout(REVOKE_TIMEOUT, self.election.etcd.revoke(lease)).await {
            tracing::debug!("the lease is left to run out: {}", one_line(&error.into()));
        }
    }

    pub async fn resign(&self) {
        self.task.abort();
        self.revoke_lease().await;
    }

    /// After resigning, waits until another process has mounted the pool, or all that were ready to have given up.
    /// One that fails to mount gives its lease back.
    pub async fn has_successor(&self) -> bool {
        let (before, deadline) = (self.observation.borrow().clone(), Instant::now() + TIMEOUT);
        let was_ready = |participant: &Participant| {
            before.state.standbys.iter().any(|it| it.lease == participant.lease && it.record.is_ready)
        };
        while Instant::now() < deadline {
            match self.election.state().await {
                Ok(state) if state.mounted().is_some_and(|owner| Some(owner.lease) != before.lease) => return true,
                Ok(state) if !state.owner.iter().chain(&state.standbys).any(was_ready) => break,
                _ => sleep(HEARTBEAT / 2).await,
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

async fn send_heartbeats(
    election: Arc<Election>,
    mut wanted: watch::Receiver<Intent>,
    seen: watch::Sender<Observation>,
) {
    let (mut observation, mut next_check) = (seen.borrow().clone(), Instant::now());
    loop {
        let intent = wanted.borrow_and_update().clone();
        let (state, problem) = match heartbeat(&election, &mut observation, &intent).await {
            Ok(state) if observation.problem.is_none() && Instant::now() < next_check => (state, None),
            Ok(state) => {
                next_check = Instant::now() + CHECK_PERIOD;
                let obstacle = election.obstacle(&state).await;
                (state, obstacle)
            }
            Err(error) => (ElectionState::default(), Some(one_line(&error.into()))),
        };
        match (&observation.problem, &problem) {
            (None, Some(problem)) => tracing::warn!("no takeover can happen without the coordinator: {problem:?}"),
            (Some(_), None) => tracing::info!("the coordinator works again"),
            _ => {}
        }
        observation = Observation { intent: Some(intent), state, problem, ..observation };
        seen.send_replace(observation.clone());
        timeout(HEARTBEAT, wanted.changed()).await.ok();
    }
}

async fn heartbeat(election: &Election, own: &mut Observation, intent: &Intent) -> Result<ElectionState, EtcdError> {
    let lease = match own.lease {
        Some(lease) if election.etcd.renew(lease).await? => lease,
        _ => {
            let (lease, lifetime) = election.etcd.grant(LEASE_LIFETIME).await?;
            own.lease_lifetime = lifetime;
            *own.lease.insert(lease)
        }
    };
    let mut state = election.state().await?;
    for _ in 0..MOST_STEPS {
        let Some(Step { key, revision, record }) = state.step(lease, &own.machine, intent) else { break };
        let listed = record.map(|record| Listed { record, address: election.own_address.get().cloned() });
        let value = listed.map(|listed| (serde_json::to_string(&listed).expect("it has only text keys"), lease));
        election.etcd.swap(&election.key(&key), revision, value).await?;
        state = election.state().await?;
    }
    Ok(state)
}
