//! Who owns a pool and who stands by, as etcd has it, and what each of them is to do about it.
//!
//! Every key is bound to its writer's lease. The election only chooses who tries: the nodes' locks and epochs are what
//! keeps two from writing, so nothing here needs a clock to be right.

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
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hindrance: Option<String>,
    /// The revision of the last request for a rehearsal that a standby has answered. Earlier releases answer none.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rehearsed: Option<i64>,
}

impl Record {
    pub fn why_not_ready(&self) -> Option<&str> {
        (!self.is_ready).then(|| self.hindrance.as_deref().unwrap_or("see its log"))
    }
}

/// What a standby's last look at the pool showed.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Readiness {
    pub hindrance: Option<String>,
    pub rehearsed: i64,
}

impl Readiness {
    pub fn unless(hindrance: Option<String>) -> Self {
        Self { hindrance, rehearsed: 0 }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seat {
    pub lease: Lease,
    pub revision: i64,
    pub record: Record,
}

/// A wish that one owner make way for one standby.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handover {
    pub from: Lease,
    pub to: Lease,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Roll {
    pub owner: Option<Seat>,
    /// The longest waiting first.
    pub standbys: Vec<Seat>,
    pub handover: Option<Handover>,
    /// The standby that is asked to rehearse a takeover, and the revision of that request.
    pub rehearsal: Option<(Lease, i64)>,
    /// A key that has no lease, and so would keep its place for ever.
    pub stuck_key: Option<String>,
}

/// What a process wants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stance {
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

impl Roll {
    /// A key that cannot be understood still keeps its seat, as a later release may have written it.
    pub fn of(folder: &str, entries: Vec<Entry>) -> Self {
        let mut roll = Self::default();
        for Entry { key, value, lease, revision } in entries {
            let seat = Seat { lease, revision, record: serde_json::from_str(&value).unwrap_or_default() };
            match key.strip_prefix(folder).unwrap_or_default().trim_start_matches('/') {
                OWNER => roll.owner = Some(seat),
                HANDOVER => roll.handover = serde_json::from_str(&value).ok(),
                REHEARSAL => roll.rehearsal = serde_json::from_str(&value).ok().map(|asked| (asked, revision)),
                name if name.starts_with(STANDBY) => roll.standbys.push(seat),
                _ => continue,
            }
            if lease == Lease::NONE {
                roll.stuck_key = Some(key);
            }
        }
        roll
    }

    /// The owner, once it has mounted the pool.
    pub fn mounted(&self) -> Option<&Seat> {
        self.owner.as_ref().filter(|owner| owner.record.is_ready)
    }

    /// The standby whose turn is next.
    pub fn heir(&self) -> Option<&Seat> {
        let is_chosen = |seat: &&Seat| self.handover.is_some_and(|wish| wish.to == seat.lease);
        let standbys = || self.standbys.iter();
        standbys().find(is_chosen).or(standbys().find(|seat| seat.record.is_ready)).or(self.standbys.first())
    }

    /// The next change for the process with this lease to make, if any.
    pub fn step(&self, lease: Lease, machine: &str, stance: &Stance) -> Option<Step> {
        let record = |is_ready| Record { machine: machine.to_owned(), is_ready, ..Record::default() };
        let set = |key: String, seat: Option<&Seat>, record: Option<Record>| {
            let is_so = seat.map(|seat| (seat.lease, &seat.record)) == record.as_ref().map(|record| (lease, record));
            (!is_so).then(|| Step { key, revision: seat.map_or(0, |seat| seat.revision), record })
        };
        let queue = |record| {
            let own = self.standbys.iter().find(|seat| seat.lease == lease);
            set(format!("{STANDBY}{:x}", lease.0), own, record)
        };
        let claim = |is_mounted| set(OWNER.to_owned(), self.owner.as_ref(), Some(record(is_mounted)));
        match *stance {
            Stance::Waiting(Readiness { ref hindrance, rehearsed }) => {
                let own =
                    Record { hindrance: hindrance.clone(), rehearsed: Some(rehearsed), ..record(hindrance.is_none()) };
                let has_turn = self.owner.is_none() && self.heir().is_some_and(|heir| heir.lease == lease);
                queue(Some(own)).or(claim(false).filter(|_| has_turn))
            }
            Stance::Asking => claim(false).filter(|_| self.owner.is_none()),
            // An owner that outlived its lease still has the nodes, so whoever was elected meanwhile cannot mount.
            Stance::Mounted { has_nodes } => {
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

    use super::Stance::*;
    use super::*;

    const READY: Stance = Waiting(Readiness { hindrance: None, rehearsed: 0 });
    const LIVE: Stance = Mounted { has_nodes: true };

    /// etcd's keys, the oldest first, and its revision.
    #[derive(Default)]
    struct Keys(Vec<(String, Seat)>, i64);

    impl Keys {
        fn roll(&self) -> Roll {
            let entry = |(key, seat): &(String, Seat)| Entry {
                key: format!("pool/{key}"),
                value: serde_json::to_string(&seat.record).unwrap(),
                lease: seat.lease,
                revision: seat.revision,
            };
            Roll::of("pool", self.0.iter().map(entry).collect())
        }

        fn swap(&mut self, lease: i64, Step { key, revision, record }: Step) {
            let at = self.0.iter().position(|(other, _)| *other == key);
            if at.map_or(0, |at| self.0[at].1.revision) == revision {
                self.1 += 1;
                let seat = record.map(|record| (key, Seat { lease: Lease(lease), revision: self.1, record }));
                self.0.splice(at.map_or(self.0.len()..self.0.len(), |at| at..at + 1), seat);
            }
        }

        fn settle(&mut self, lease: i64, stance: Stance) -> Option<i64> {
            for _ in 0..3 {
                self.roll().step(Lease(lease), "m", &stance).into_iter().for_each(|step| self.swap(lease, step));
            }
            assert_eq!(self.roll().step(Lease(lease), "m", &stance), None);
            self.roll().owner.map(|owner| owner.lease.0)
        }

        fn expire(&mut self, lease: i64) {
            self.0.retain(|(_, seat)| seat.lease.0 != lease);
        }
    }

    #[test]
    fn the_longest_waiting_standby_that_reaches_the_nodes_follows_unless_another_is_chosen() {
        let (mut keys, blind) = (Keys::default(), Waiting(Readiness::unless(Some("blind".into()))));
        for (lease, stance) in [(1, LIVE), (2, blind.clone()), (3, READY), (4, READY), (5, Asking)] {
            assert_eq!(keys.settle(lease, stance), Some(1));
        }
        keys.expire(1);
        let chosen = Roll { handover: Some(Handover { from: Lease(1), to: Lease(4) }), ..keys.roll() };
        assert_eq!(chosen.heir().unwrap().lease, Lease(4));
        assert_eq!([keys.settle(2, blind), keys.settle(4, READY), keys.settle(3, READY)], [None, None, Some(3)]);
        keys.settle(3, LIVE);
        assert_eq!(keys.roll().standbys.iter().map(|seat| seat.lease.0).collect::<Vec<_>>(), [2, 4]);
    }

    #[test]
    fn an_owner_that_outlived_its_lease_gets_its_seat_back_only_while_it_has_the_nodes() {
        let mut keys = Keys::default();
        assert_eq!([keys.settle(2, READY), keys.settle(1, Mounted { has_nodes: false })], [Some(2); 2]);
        assert_eq!([keys.settle(1, LIVE), keys.settle(2, READY)], [Some(1); 2]);
        keys.expire(1);
        assert_eq!([keys.settle(2, READY), keys.settle(2, LIVE), keys.settle(3, LIVE)], [Some(2); 3]);
    }

    #[test]
    fn steps_that_arrive_late_never_unseat_an_owner_that_has_mounted() {
        for seed in 0..200 {
            let (mut random, mut keys, mut sent) = (StdRng::seed_from_u64(seed), Keys::default(), Vec::new());
            let stances = [LIVE, LIVE, READY, READY, Asking];
            for _ in 0..60 {
                let (lease, before) = (random.random_range(0..5), keys.roll().mounted().cloned());
                sent.extend(keys.roll().step(Lease(lease), "m", &stances[lease as usize]).map(|step| (lease, step)));
                if !sent.is_empty() && random.random_bool(0.4) {
                    let (lease, step) = sent.swap_remove(random.random_range(0..sent.len()));
                    keys.swap(lease, step);
                }
                assert!(before.is_none() || keys.roll().owner == before, "seed {seed}");
                keys.expire(random.random_range(0..40));
            }
        }
    }
}
