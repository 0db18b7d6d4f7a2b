//! What a plan says. Amounts are bytes, and costs are costs, for one byte of user data.

use std::collections::BTreeMap;

use serde::Serialize;

use super::design::ROUNDING;
use mendfs_codes::Objective;

/// What a policy would store in an empty pool, and what each repair would move.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Plan {
    /// The policy's name; in a comparison, its keys as the pool file would have them, on one line.
    pub policy: String,
    /// The family of its code.
    pub code: &'static str,
    /// How the terms of a repair add up to its cost.
    pub objective: Objective,
    /// What each node of the pool file stores; 0 for an unused one.
    pub allocation: BTreeMap<String, f64>,
    /// The sum of the allocation.
    pub stored: f64,
    /// The sum of the allocation times the storage costs.
    pub storage_cost: f64,
    /// Any this many nodes may be lost.
    pub tolerates: usize,
    /// Any this many whole racks may be lost. A node with no rack is a rack of its own.
    pub tolerates_racks: usize,
    /// The nodes with a share above 0.
    pub nodes_used: usize,
    /// The repair of each used node that can be rebuilt.
    pub repair: BTreeMap<String, NodeRepair>,
    /// The mean cost of those repairs, or under `worst-case` the largest.
    pub repair_cost: f64,
    /// The same for what really leaves the helpers, given their kinds.
    pub wire_cost: f64,
    /// The kinds of stripe that data is dealt to.
    pub stripe_kinds: usize,
    /// The most user bytes that fit, if every node has a capacity.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub usable_bytes: Option<u64>,
    /// For `msr`, the most sub-chunks in a chunk.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sub_chunks: Option<usize>,
    /// For `msr` with more than two parities, what rebuilding two nodes together moves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub two_losses: Option<TwoLosses>,
    /// For `broadcast`, `cluster` and `two-valued`, the data symbols in a stripe: the min-cut.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub stripe_symbols: Option<usize>,
    /// For `broadcast`, the bytes sent in a full round, over its newcomers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sent_per_newcomer: Option<f64>,
    /// For `lrc`, the fewest losses that can lose data.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distance: Option<usize>,
    /// For `lrc`, what no linear code with these localities and local tolerances exceeds.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub distance_bound: Option<usize>,
    /// For `cluster` with separate nodes, whether the racks alone would hold more in a stripe.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub separate_nodes_lower_capacity: Option<bool>,
    /// For `service-rate`, the scheme.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub service: Option<Service>,
    /// The trade-off between storage and repair traffic, the family's own first. May be empty.
    pub curves: Vec<Curve>,
    /// Where this plan lies beside those curves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub point: Option<Point>,
    /// Whether a pool can store data this way. If not, a note says why.
    pub storable: bool,
    /// The one among the notes that says that repairs cost more on the wire than under `rs`.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub wire_warning: Option<String>,
    /// Whole sentences on what the figures do not show.
    pub notes: Vec<String>,
}

/// The repair of one lost node.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct NodeRepair {
    /// What each helper sends. Nodes that send nothing are left out.
    pub download: BTreeMap<String, f64>,
    /// What really leaves each helper. One that is not served cannot combine, and sends all that it reads.
    pub wire: BTreeMap<String, f64>,
    /// The cost of that.
    pub wire_cost: f64,
    /// What the newcomers of a round pass among themselves, if they are served.
    pub passed: f64,
    /// The ranged reads for one stripe, those of checksums included, as a mean.
    pub requests: f64,
    /// The sum, or the largest, of link cost times bytes.
    pub cost: f64,
    /// The least cost that theory allows for this family on these nodes; for `rs`, that of `msr`.
    pub bound: f64,
    /// What each helper would send to reach the bound.
    pub bound_download: BTreeMap<String, f64>,
    /// The part of the downloads that comes from other racks.
    pub cross_rack: f64,
    /// The same repair under Reed-Solomon on the same nodes, from the cheapest helpers.
    pub reed_solomon: Baseline,
    /// The same under an ordinary MSR code, in which all other nodes of a stripe send equal shares. Under `msr` it has
    /// the same limit on sub-chunks as the plan.
    pub equal_share: Baseline,
}

/// The bytes sent to rebuild two chunks of the commonest kind of stripe together, over equal links.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct TwoLosses {
    /// For the cheapest kind of pair.
    pub least: f64,
    /// For the dearest.
    pub most: f64,
    /// The least that any code of this size could send.
    pub bound: f64,
}

/// A repair under another code, for comparison.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Baseline {
    /// What each helper sends.
    pub download: BTreeMap<String, f64>,
    /// The cost, under the plan's objective.
    pub cost: f64,
}

/// How hot files are coded across each other.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Service {
    /// The files, numbered from 1, whose XOR each node stores.
    pub stores: BTreeMap<String, Vec<usize>>,
    /// The policy's demands, in units of one node's rate.
    pub demands: Vec<Vec<f64>>,
    /// Whether it is proved that no scheme has fewer nodes.
    pub is_fewest: bool,
    /// Lower bounds on the nodes, by their names in "Efficient Storage Schemes for Desired Service Rate Regions".
    pub lower_bounds: BTreeMap<String, usize>,
    /// The nodes that plain copies would take.
    pub nodes_for_copies: usize,
    /// The corners of the rates served for files 1 and 2 while the others are idle. Empty for one file.
    pub region: Vec<[f64; 2]>,
}

/// The least repair traffic for each amount of storage.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Curve {
    /// The way of repairing.
    pub name: String,
    /// From least storage to least traffic.
    pub points: Vec<Point>,
}

/// A balance between storage and repair traffic.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Point {
    /// On each node.
    pub stored: f64,
    /// For each newcomer.
    pub sent: f64,
}

impl Curve {
    /// Keeps those of `points` that no other matches in one figure and beats in the other.
    pub(super) fn through(name: &str, mut points: Vec<Point>) -> Self {
        points.sort_by(|a, b| a.stored.total_cmp(&b.stored));
        let mut kept: Vec<Point> = Vec::new();
        for point in points {
            if kept.last().is_none_or(|last| point.sent < last.sent * (1.0 - ROUNDING)) {
                kept.pop_if(|last| point.stored <= last.stored * (1.0 + ROUNDING));
                kept.push(point);
            }
        }
        Self { name: name.into(), points: kept }
    }
}
