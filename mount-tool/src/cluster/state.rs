//! Who owns a pool and who stands by, as etcd has it, and what each of them is to do about it.
//!
//! Every key is bound to its writer's lease. The election only chooses who tries: the nodes' locks and epochs are what
//! keeps two from writing, so nothing here needs a clock to be right.

use mendfs_core::report::Version;
use serde::{Deserialize, Serialize};

use super::etcd::{Entry, Lease};

pub const OWNER: &str = "owner";
pub const HANDOVER: &str = "handover";
pub const REHEARSAL: &str = "rehearsal";
const STANDBY: &str = "standby/";

/// What a process says of itself.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    pub machine: String,
    /// For a standby, whether it could take the pool. For an owner, whether it has mounted the pool.
    pub is_ready: bool,
    /// Why a standby is not ready.
    #[serde(rename = "hindrance", skip_serializing_if = "Option::is_none")]
    pub why_not_ready: Option<String>,
    /// The revision of the last request for a rehearsal that a standby has answered. Earlier releases answer none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rehearsed: Option<i64>,
    pub version: Version,
}

/// A record as it is stored.
#[derive(Serialize, Deserialize)]
pub struct Listed {
    #[serde(flatten)]
    pub record: Record,
    /// Where its process takes clients once it is the owner.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<String>,
}

impl Record {
    pub fn why_not_ready(&self) -> Option<&str> {
        (!self.is_ready).then(|| self.why_not_ready.as_deref().unwrap_or("see its log"))
    }
}

/// What a standby's last check of the pool showed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Readiness {
    pub why_not_ready: Option<String>,
    pub rehearsed: i64,
}

impl Readiness {
    pub fn unless(why_not_ready: Option<String>) -> Self {
        Self { why_not_ready, rehearsed: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Participant {
    pub lease: Lease,
    pub revision: i64,
    pub record: Record,
}

/// A request that one owner make way for one standby.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    pub from: Lease,
    pub to: Lease,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ElectionState {
    pub owner: Option<Participant>,
    /// Where the owner takes clients, if it does.
    pub owner_address: Option<String>,
    /// The longest waiting first.
    pub standbys: Vec<Participant>,
    pub handover: Option<Handover>,
    /// The standby that is asked to rehearse a takeover, and the revision of that request.
    pub rehearsal: Option<(Lease, i64)>,
    /// A key that has no lease, and so would stay for ever.
    pub stuck_key: Option<String>,
}

/// What a process wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Intent {
    /// To have the pool when its turn comes.
    Waiting(Readiness),
    /// To have it at once, if nobody does.
    Asking,
    Mounted {
        has_nodes: bool,
    },
}

/// A change to one key, to be made only if that is still at `revision`.
#[derive(Debug, PartialEq, Eq)]
pub struct Step {
    pub key: String,
    pub revision: i64,
    /// `None` deletes it.
    pub record: Option<Record>,
}

impl ElectionState {
    /// A key that cannot be understood still counts, as a later release may have written it.
    pub fn of(folder: &str, entries: Vec<Entry>) -> Self {
        let mut state = Self::default();
        for Entry { key, value, lease, revision } in entries {
            let participant = Participant { lease, revision, record: serde_json::from_str(&value).unwrap_or_default() };
            match key.strip_prefix(folder).unwrap_or_default().trim_start_matches('/') {
                OWNER => {
                    let listing: Option<Listed> = serde_json::from_str(&value).ok();
                    (state.owner, state.owner_address) = (Some(participant), listing.and_then(|it| it.address));
                }
                HANDOVER => state.handover = serde_json::from_str(&value).ok(),
                REHEARSAL => state.rehearsal = serde_json::from_str(&value).ok().map(|asked| (asked, revision)),
                name if name.starts_with(STANDBY) => state.standbys.push(participant),
                _ => continue,
            }
            if lease == Lease::NONE {
                state.stuck_key = Some(key);
            }
        }
        state
    }

    /// The owner, once it has mounted the pool.
    pub fn mounted(&self) -> Option<&Participant> {
        self.owner.as_ref().filter(|owner| owner.record.is_ready)
    }

    /// The standby whose turn is next.
    pub fn successor(&self) -> Option<&Participant> {
        let is_chosen =
            |participant: &&Participant| self.handover.is_some_and(|request| request.to == participant.lease);
        let standbys = || self.standbys.iter();
        standbys()
            .find(is_chosen)
            .or(standbys().find(|participant| participant.record.is_ready))
            .or(self.standbys.first())
    }

    /// The next change for the process with this lease to make, if any.
    pub fn step(&self, lease: Lease, machine: &str, intent: &Intent) -> Option<Step> {
        let record =
            |is_ready| Record { machine: machine.to_owned(), is_ready, version: Version::this(), ..Record::default() };
        let set = |key: String, participant: Option<&Participant>, record: Option<Record>| {
            let is_so = participant.map(|participant| (participant.lease, &participant.record))
                == record.as_ref().map(|record| (lease, record));
            (!is_so).then(|| Step { key, revision: participant.map_or(0, |participant| participant.revision), record })
        };
        let queue = |record| {
            let own = self.standbys.iter().find(|participant| participant.lease == lease);
            set(format!("{STANDBY}{:x}", lease.0), own, record)
        };
        let claim = |is_mounted| set(OWNER.to_owned(), self.owner.as_ref(), Some(record(is_mounted)));
        match *intent {
            Intent::Waiting(Readiness { ref why_not_ready, rehearsed }) => {
                let own = Record {
                    why_not_ready: why_not_ready.clone(),
                    rehearsed: Some(rehearsed),
                    ..record(why_not_ready.is_none())
                };
                let has_turn =
                    self.owner.is_none() && self.successor().is_some_and(|successor| successor.lease == lease);
                queue(Some(own)).or(claim(false).filter(|_| has_turn))
            }
            Intent::Asking => claim(false).filter(|_| self.owner.is_none()),
            // An owner that outlived its lease still has the nodes, so whoever was elected meanwhile cannot mount.
            Intent::Mounted { has_nodes } => {
                let is_own = self.owner.as_ref().is_some_and(|owner| owner.lease == lease);
                claim(true).filter(|_| is_own || has_nodes && self.mounted().is_none()).or(queue(None))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::Intent::*;
    use super::*;

    const READY: Intent = Waiting(Readiness { why_not_ready: None, rehearsed: 0 });
    const LIVE: Intent = Mounted { has_nodes: true };

    /// etcd's keys, the oldest first, and its revision.
    #[derive(Default)]
    struct Keys(Vec<(String, Participant)>, i64);

    impl Keys {
        fn state(&self) -> ElectionState {
            let entry = |(key, participant): &(String, Participant)| Entry {
                key: format!("pool/{key}"),
                value: serde_json::to_string(&participant.record).unwrap(),
                lease: participant.lease,
                revision: participant.revision,
            };
            ElectionState::of("pool", self.0.iter().map(entry).collect())
        }

        fn swap(&mut self, lease: i64, Step { key, revision, record }: Step) {
            let at = self.0.iter().position(|(other, _)| *other == key);
            if at.map_or(0, |at| self.0[at].1.revision) == revision {
                self.1 += 1;
                let participant =
                    record.map(|record| (key, Participant { lease: Lease(lease), revision: self.1, record }));
                self.0.splice(at.map_or(self.0.len()..self.0.len(), |at| at..at + 1), participant);
            }
        }

        fn converge(&mut self, lease: i64, intent: Intent) -> Option<i64> {
            for _ in 0..3 {
                self.state().step(Lease(lease), "m", &intent).into_iter().for_each(|step| self.swap(lease, step));
            }
            assert_eq!(self.state().step(Lease(lease), "m", &intent), None);
            self.state().owner.map(|owner| owner.lease.0)
        }

        fn expire(&mut self, lease: i64) {
            self.0.retain(|(_, participant)| participant.lease.0 != lease);
        }
    }

    #[test]
    fn the_longest_waiting_standby_that_reaches_the_nodes_follows_unless_another_is_chosen() {
        let (mut keys, blind) = (Keys::default(), Waiting(Readiness::unless(Some("blind".into()))));
        for (lease, intent) in [(1, LIVE), (2, blind.clone()), (3, READY), (4, READY), (5, Asking)] {
            assert_eq!(keys.converge(lease, intent), Some(1));
        }
        keys.expire(1);
        let chosen = ElectionState { handover: Some(Handover { from: Lease(1), to: Lease(4) }), ..keys.state() };
        assert_eq!(chosen.successor().unwrap().lease, Lease(4));
        assert_eq!([keys.converge(2, blind), keys.converge(4, READY), keys.converge(3, READY)], [None, None, Some(3)]);
        keys.converge(3, LIVE);
        assert_eq!(keys.state().standbys.iter().map(|participant| participant.lease.0).collect::<Vec<_>>(), [2, 4]);
    }

    #[test]
    fn an_owner_that_outlived_its_lease_is_elected_again_only_while_it_has_the_nodes() {
        let mut keys = Keys::default();
        assert_eq!([keys.converge(2, READY), keys.converge(1, Mounted { has_nodes: false })], [Some(2); 2]);
        assert_eq!([keys.converge(1, LIVE), keys.converge(2, READY)], [Some(1); 2]);
        keys.expire(1);
        assert_eq!([keys.converge(2, READY), keys.converge(2, LIVE), keys.converge(3, LIVE)], [Some(2); 3]);
    }

    #[test]
    fn steps_that_arrive_late_never_replace_an_owner_that_has_mounted() {
        for seed in 0..200 {
            let (mut random, mut keys, mut sent) = (StdRng::seed_from_u64(seed), Keys::default(), Vec::new());
            let intents = [LIVE, LIVE, READY, READY, Asking];
            for _ in 0..60 {
                let (lease, before) = (random.random_range(0..5), keys.state().mounted().cloned());
                sent.extend(keys.state().step(Lease(lease), "m", &intents[lease as usize]).map(|step| (lease, step)));
                if !sent.is_empty() && random.random_bool(0.4) {
                    let (lease, step) = sent.swap_remove(random.random_range(0..sent.len()));
                    keys.swap(lease, step);
                }
                assert!(before.is_none() || keys.state().owner == before, "seed {seed}");
                keys.expire(random.random_range(0..40));
            }
        }
    }
}
