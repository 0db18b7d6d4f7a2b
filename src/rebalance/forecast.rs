//! Saying what moves would write, and what the data would take and cost afterwards.

use std::sync::Arc;

use mendfs_membership::Roster;
use mendfs_node::NodeBytes;
use mendfs_store::{Components, MetadataStore};

use crate::move_plan::{Goal, MovePlan};
use crate::report::{KeptShape, Rebalance};
use crate::target::Targets;

pub(crate) struct Forecaster {
    metadata: Arc<MetadataStore>,
    chunk_bytes: usize,
}

/// The storage cost of these bytes. A node that has left the pool file has the price that it had `before`.
pub(crate) fn cost_of(on_nodes: &NodeBytes, before: &Roster, after: &Roster) -> f64 {
    let price = |node| after.node_config(node).or(before.node_config(node)).map_or(1.0, |config| config.storage_cost());
    on_nodes.iter().map(|(node, bytes)| bytes as f64 * price(after.holder(node))).sum()
}

impl Forecaster {
    pub(crate) fn new(store: &Components) -> Self {
        Self { metadata: store.metadata.clone(), chunk_bytes: store.world.tuning.chunk_bytes }
    }

    /// With no `goal` nothing moves. The costs are 0 for a pool that has no data.
    pub(crate) async fn forecast(
        &self,
        before: &Roster,
        after: &Arc<Roster>,
        targets: &Targets,
        goal: Option<Goal>,
    ) -> Rebalance {
        let (mut data_bytes, mut on_nodes) = (0, NodeBytes::default());
        for (layout, _, tally) in self.metadata.read().stats().classes() {
            data_bytes += tally.data_bytes;
            layout.shares().for_each(|(node, share)| on_nodes.add(node, (tally.data_bytes as f64 * share) as u64));
        }
        let cost = |on_nodes: &NodeBytes| cost_of(on_nodes, before, after) / data_bytes.max(1) as f64;
        let total = |on_nodes: &NodeBytes| on_nodes.iter().map(|(_, bytes)| bytes).sum();
        let plan_for = |goal| MovePlan::new(&self.metadata, after, targets, goal, self.chunk_bytes);

        let (cost_before, has_a_choice) = (cost(&on_nodes), matches!(goal, Some(Goal::Optimum(_))));
        let plan = match goal {
            Some(goal) => plan_for(goal).await,
            None => MovePlan { on_nodes, ..MovePlan::default() },
        };
        let kept = if has_a_choice && plan.reencode_bytes() > 0 { Some(plan_for(Goal::EvenNodes).await) } else { None };
        Rebalance {
            move_bytes: plan.copy_bytes + plan.reencode_bytes(),
            copy_bytes: plan.copy_bytes,
            reencode_bytes: plan.reencode_bytes(),
            mixed_bytes: plan.mixed_bytes,
            cost_before,
            cost_after: cost(&plan.on_nodes),
            stored_bytes_after: total(&plan.on_nodes),
            keep_shape: kept.map(|kept| KeptShape {
                move_bytes: kept.copy_bytes,
                stored_bytes_after: total(&kept.on_nodes),
                cost_after: cost(&kept.on_nodes),
            }),
            ..Rebalance::default()
        }
    }
}

/// The data that would have no room if `all_bytes` made the fullest node this full.
pub(crate) fn lacking_bytes(all_bytes: u64, fullness: f64) -> u64 {
    (all_bytes as f64 * (1.0 - 1.0 / fullness)).ceil() as u64
}
