//! Where the plan would put each policy's data if the pool were filled afresh.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_error::Error;
use mendfs_membership::Roster;
use mendfs_planner::config::DEFAULT_POLICY;
use mendfs_planner::plan::{self, Seat};
use mendfs_store::{Allocator, Components, MetadataStore, Space, known_policy, preallocated_totals};

/// Where a policy's data belongs.
#[derive(Clone)]
pub(crate) struct Target {
    pub allocator: Arc<Allocator>,
    pub stored_bytes: u64,
    /// The same after compression, as far as that is known.
    pub coded_bytes: u64,
    /// The most that the policy could hold.
    pub usable_bytes: u64,
}

/// By policy.
pub(crate) type Targets = BTreeMap<String, Target>;

pub(crate) struct TargetPlanner {
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
}

impl TargetPlanner {
    pub(crate) fn new(store: &Components) -> Self {
        Self { metadata: store.metadata.clone(), space: store.space.clone() }
    }

    /// The cheapest placement that holds a policy's data; or, if `roomiest`, the one that holds the most.
    pub(crate) async fn target(&self, roster: &Arc<Roster>, name: &str, roomiest: bool) -> Result<Target, Error> {
        let (rooms, stored_bytes, coded_bytes, needed_bytes) = {
            let seen = self.metadata.read();
            let is_its = |policy: &str| known_policy(policy, &roster.config) == name;

            let own = || seen.stats().classes().filter(|(layout, ..)| is_its(&layout.policy)).map(|(.., tally)| tally);
            let coded_bytes: u64 = own().map(|tally| tally.bytes_under(&roster.config.policies[name])).sum();
            let rooms = self.space.rooms_afresh(seen.stats(), roster, name);
            let preallocated_bytes = preallocated_totals(&seen, roster).get(name).copied().unwrap_or(0);
            (
                rooms,
                own().map(|tally| tally.data_bytes).sum(),
                coded_bytes,
                self.space.with_headers(coded_bytes + preallocated_bytes),
            )
        };
        let seats: Vec<Seat> = self.space.seats(roster, &rooms);
        let (roster, name) = (roster.clone(), name.to_owned());
        offload(usize::MAX, move || {
            let (config, policy) = (&roster.config, &roster.config.policies[&name]);
            let allocator = |placement: Result<_, _>| {
                Allocator::new(&name, placement.map_err(|error| Error::plan(&name, error))?, &roster)
            };
            // A policy that the others have left no room still has a target, which takes nothing until there is some.
            let endless: Vec<Seat> = seats.iter().map(|&seat| Seat { room_bytes: None, ..seat }).collect();
            let cheapest =
                allocator(plan::place(config, policy, &seats).or_else(|_| plan::place(config, policy, &endless)))?;
            let fits = !roomiest && rooms.fit(&cheapest.spread(needed_bytes));
            let widest = (!fits).then(|| plan::widest(config, policy, &seats).ok()).flatten();
            let allocator = widest.map_or(Ok(cheapest), |widest| allocator(Ok(widest)))?;
            Ok(Target {
                allocator: allocator.into(),
                stored_bytes,
                coded_bytes,
                usable_bytes: plan::usable_bytes(config, policy, &seats),
            })
        })
        .await
    }

    /// The default policy, and every policy that has data.
    fn policies(&self, roster: &Roster) -> BTreeSet<String> {
        let seen = self.metadata.read();
        let stored = seen.stats().layouts().map(|layout| known_policy(&layout.policy, &roster.config));
        stored.chain([DEFAULT_POLICY]).map(str::to_owned).collect()
    }

    pub(crate) async fn targets(&self, roster: &Arc<Roster>) -> Result<Targets, Error> {
        let mut targets = Targets::new();
        for name in self.policies(roster) {
            targets.insert(name.clone(), self.target(roster, &name, false).await?);
        }
        Ok(targets)
    }

    /// The same, without the policies that cannot be placed.
    pub(crate) async fn possible_targets(&self, roster: &Arc<Roster>) -> Targets {
        let mut targets = Targets::new();
        for name in self.policies(roster) {
            targets.extend(self.target(roster, &name, false).await.map(|target| (name, target)));
        }
        targets
    }
}
