//! Which machine owns a pool that several could mount. etcd decides; the nodes' epochs enforce.

mod candidate;
mod etcd;
mod handover;
mod state;

use std::collections::BTreeMap;
use std::sync::OnceLock;
use std::time::Duration;

use anyhow::{Context, Result};
use mendfs_core::Lookout;
use mendfs_core::config::PoolFile;
use mendfs_core::report::Version;
use serde::{Deserialize, Serialize};

pub use self::candidate::{Candidate, Observation};
use self::etcd::{Etcd, EtcdError};
pub use self::handover::hand_over;
use self::state::{ElectionState, OWNER, Record};
pub use self::state::{Intent, Readiness};
use crate::output::{one_line, text};

/// How long a process that has gone silent keeps its keys, unless etcd grants no lease so short.
pub const LEASE_LIFETIME: Duration = Duration::from_secs(5);
/// How often a lease is renewed, and the election's state read.
const HEARTBEAT: Duration = Duration::from_millis(500);

/// What `status` adds for a pool with a coordinator.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Roles {
    /// The machine that has the pool mounted.
    pub owner: Option<String>,
    /// The machines that wait for it, the longest waiting first.
    pub standbys: Vec<String>,
    /// Those of them that could not take it, and why.
    #[serde(default)]
    pub standbys_not_ready: BTreeMap<String, String>,
    /// Why etcd could elect nobody. If it cannot even be read, the others are unknown.
    pub coordinator_problem: Option<String>,
    /// Which mendfs the owner and each standby runs, by machine. Of two on one machine, the older counts.
    #[serde(default)]
    pub versions: BTreeMap<String, Version>,
}

impl Roles {
    fn of(state: &ElectionState, coordinator_problem: Option<String>) -> Self {
        let why_not_ready = |record: &Record| Some((record.machine.clone(), record.why_not_ready()?.to_owned()));
        let mut records: Vec<_> = state.mounted().into_iter().chain(&state.standbys).map(|it| &it.record).collect();
        records.sort_by_key(|record| std::cmp::Reverse(&record.version));
        Self {
            versions: records.into_iter().map(|record| (record.machine.clone(), record.version.clone())).collect(),
            owner: state.mounted().map(|owner| owner.record.machine.clone()),
            standbys: state.standbys.iter().map(|participant| participant.record.machine.clone()).collect(),
            standbys_not_ready: state
                .standbys
                .iter()
                .filter_map(|participant| why_not_ready(&participant.record))
                .collect(),
            coordinator_problem,
        }
    }

    pub fn view(&self) -> String {
        let names = |machines: &[String]| match machines {
            [] if self.coordinator_problem.is_some() => "unknown".to_owned(),
            [] => "none".to_owned(),
            machines => machines.iter().map(text).collect::<Vec<_>>().join(", "),
        };
        let problem = self.coordinator_problem.as_ref().map(|why| format!("\nNo takeover can happen: {}", text(why)));
        let (owner, standbys) = (names(self.owner.as_slice()), names(&self.standbys));
        let line = |(machine, why)| format!("\nStandby {} is not ready: {}", text(machine), text(why));
        let not_ready: String = self.standbys_not_ready.iter().map(line).collect();
        format!("owner: {owner}; standbys: {standbys}{not_ready}{}", problem.unwrap_or_default())
    }

    /// What etcd says now.
    pub async fn ask(pool: &PoolFile) -> Result<Self> {
        let election = Election::find(pool).await?;
        Ok(match election.state().await {
            Ok(state) => Self::of(&state, election.obstacle(&state).await),
            Err(error) => Self::of(&ElectionState::default(), Some(one_line(&error.into()))),
        })
    }
}

impl Etcd {
    fn of(pool: &PoolFile) -> Result<Self> {
        let coordinator = pool.coordinator.as_ref().context("this needs `coordinator` in the pool file")?;
        Ok(Self::new(coordinator)?)
    }
}

/// What this machine is called in the pool.
pub fn machine_name(pool: &PoolFile) -> String {
    pool.machine.clone().unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned())
}

/// Fails if no wait could ever fix the pool file's coordinator.
pub fn check_coordinator(pool: &PoolFile) -> Result<()> {
    Etcd::of(pool).map(drop)
}

/// Tells `found` where the owner takes clients, again and again. Never returns.
pub async fn follow_owner(pool: &PoolFile, found: impl Fn(&str)) {
    let mut election = None;
    loop {
        if election.is_none() {
            election = Election::find(pool).await.inspect_err(|error| tracing::debug!("{}", one_line(error))).ok();
        }
        if let Some(election) = &election
            && let Ok(state) = election.state().await
            && let Some((_, address)) = state.mounted().zip(state.owner_address.as_ref())
        {
            found(address);
        }
        tokio::time::sleep(HEARTBEAT / 2).await;
    }
}

/// One pool's keys in etcd.
struct Election {
    etcd: Etcd,
    folder: String,
    own_address: OnceLock<String>,
}

impl Election {
    fn of(etcd: Etcd, pool_id: u128) -> Self {
        Self { etcd, folder: format!("/mendfs/{pool_id:032x}"), own_address: OnceLock::new() }
    }

    async fn find(pool: &PoolFile) -> Result<Self> {
        Ok(Self::of(Etcd::of(pool)?, Lookout::new(pool.clone()).pool_id().await?))
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.folder)
    }

    async fn state(&self) -> Result<ElectionState, EtcdError> {
        Ok(ElectionState::of(&self.folder, self.etcd.list(&self.folder).await?))
    }

    /// What would keep the next owner from being elected, although the keys can be read.
    async fn obstacle(&self, state: &ElectionState) -> Option<String> {
        match &state.stuck_key {
            Some(key) => {
                Some(format!("the key {key:?} in etcd has no lease, so it never ends; delete it with `etcdctl del`"))
            }
            None => self.etcd.check_writable(&self.key(OWNER)).await.err().map(|error| one_line(&error.into())),
        }
    }
}
