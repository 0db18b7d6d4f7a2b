//! How wide each policy's stripes would be if its data were placed afresh. That takes a plan, so it is remembered.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_membership::{Role, Roster};
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan;
use mendfs_store::{MetadataStore, Space};
use parking_lot::Mutex;

use crate::room::may_use;

/// The members that are active, and the widths that each policy's stripes have.
type Basis = (Vec<usize>, BTreeSet<(String, usize)>);

struct Known {
    config: Arc<PoolFile>,
    basis: Basis,
    /// By policy.
    least: BTreeMap<String, usize>,
}

#[derive(Default)]
pub(crate) struct Widths(Mutex<Option<Known>>);

impl Widths {
    /// The fewest nodes that a new stripe would have, if any stored one may have fewer.
    pub(super) fn least(&self, policy: &str) -> Option<usize> {
        self.0.lock().as_ref()?.least.get(policy).copied()
    }

    pub(crate) async fn revise(&self, roster: Arc<Roster>, metadata: &MetadataStore, space: &Space) {
        let (basis, seats) = {
            let seen = metadata.read();
            // Only these families choose their width. While nodes come or go, there is no plan to hold data to.
            let is_settled = roster.members().all(|(member, link)| {
                member.role != Role::Draining && (member.role != Role::Active || link.is_online())
            });
            let could_be_wider = |(name, width): &(String, usize)| {
                let policy = roster.config.policies.get(name).filter(|policy| matches!(policy.family(), "rs" | "msr"));
                policy.is_some_and(|policy| *width < roster.seats().filter(|(_, seat)| may_use(policy, seat)).count())
            };
            let widths = seen.stats().layouts().map(|layout| (layout.policy.clone(), layout.nodes.len()));
            let widths: BTreeSet<_> = widths.collect();
            let widths = widths.into_iter().filter(|width| is_settled && could_be_wider(width)).collect();
            let basis: Basis = (roster.seats().map(|(_, seat)| seat.node).collect(), widths);
            let is_current = |known: &Known| Arc::ptr_eq(&known.config, &roster.config) && known.basis == basis;
            if self.0.lock().as_ref().is_some_and(is_current) {
                return;
            }
            let seats_of = |name: &String| space.seats(&roster, &space.rooms_afresh(seen.stats(), &roster, name));
            let seats: BTreeMap<_, _> = basis.1.iter().map(|(name, _)| (name.clone(), seats_of(name))).collect();
            (basis, seats)
        };
        let config = roster.config.clone();
        let weight = if seats.is_empty() { 0 } else { usize::MAX };
        let least = offload(weight, move || {
            let least = |(name, seats): (String, Vec<_>)| {
                let (config, policy) = (&roster.config, &roster.config.policies[&name]);
                let placements =
                    [plan::place(config, policy, &seats).ok()?, plan::widest(config, policy, &seats).ok()?];
                Some((name, placements.iter().flat_map(|placed| &placed.shapes).map(|shape| shape.nodes.len()).min()?))
            };
            seats.into_iter().filter_map(least).collect()
        });
        let least = least.await;
        *self.0.lock() = Some(Known { config, basis, least });
    }
}
