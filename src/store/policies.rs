//! Policies that have left the pool file while data is still stored under them.
//!
//! Such data follows the default policy, unless that is weaker. Then a stand-in keeps the name and the tolerance, so
//! that renaming or removing a policy lowers no redundancy.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::Store;
use crate::code::Positions;
use crate::config::{self, DEFAULT_POLICY, PoolFile};
use crate::membership::{Tolerance, promised_by};

impl Store {
    /// `config` with a stand-in for each policy that needs one.
    pub(crate) fn with_stand_ins(&self, config: &Arc<PoolFile>) -> Arc<PoolFile> {
        let (roster, mut dropped) = (self.roster(), BTreeMap::<String, Tolerance>::new());
        for layout in self.lock().census.populations().map(|population| &population.layout) {
            if !config.policies.contains_key(&layout.policy) {
                let racks = roster.racks_tolerated(layout, Positions::all(layout.nodes.len()));
                // Where every node is a rack of its own, racks add nothing to the count of nodes.
                let has_racks = layout.nodes.iter().any(|&node| roster.member(roster.holder(node)).rack.is_some());
                let most = dropped.entry(layout.policy.clone()).or_default();
                *most = Tolerance {
                    nodes: most.nodes.max(layout.tolerates),
                    racks: most.racks.max(if has_racks { racks } else { 0 }),
                };
            }
        }
        let default = promised_by(config, &config.policies[DEFAULT_POLICY]);
        dropped.retain(|_, had| had.nodes > default.nodes || had.racks > default.racks);
        if dropped.is_empty() {
            return config.clone();
        }
        let mut config = PoolFile::clone(config);
        for (name, had) in dropped {
            let stand_in = config::stand_in(&config, had.nodes, had.racks);
            config.policies.insert(name, stand_in);
        }
        config.into()
    }

    pub(super) fn keep_dropped_policies(&self) {
        self.members.set_policies(self.with_stand_ins(&self.roster().config));
    }
}
