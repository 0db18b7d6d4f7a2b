//! What a pool file does not say: what the user gives for it, and what is taken otherwise.

use std::time::Duration;

use mendfs_planner::config::{MAX_FAILURE_RATE, PoolFile};
use serde::{Deserialize, Serialize};

use crate::error::{WhatIfError, within};
use crate::nodes::Nodes;

const USUAL_FAILURE_RATE: f64 = 0.02;
/// About what gigabit Ethernet carries, and what a spinning disk sustains.
const USUAL_LINK_RATE: u64 = 100_000_000;
pub(crate) const USUAL_NODE_BYTES: u64 = 4_000_000_000_000;
/// How long an operator takes to give a node up, where nothing else does.
const USUAL_RESPONSE: Duration = Duration::from_secs(24 * 60 * 60);

/// What to assume. Each `None` takes the pool file's value, or else a default.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scenario {
    /// For nodes with no `failure_rate`.
    pub failure_rate: Option<f64>,
    /// How often in a year each rack loses all its nodes.
    pub rack_failure_rate: f64,
    /// Bytes a second, for nodes with no `bandwidth`.
    pub link_rate: Option<u64>,
    /// By default, what fits before the first node is full.
    pub data_bytes: Option<u64>,
    pub repair_after: Option<Duration>,
    /// From a loss until the node's data is whole again, in place of what would be worked out.
    pub repair_time: Option<Duration>,
    pub rebuild: Option<Rebuild>,
}

/// Where a lost node's chunks are rebuilt.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Rebuild {
    /// On a new disk or a spare, all through its one link.
    InPlace,
    /// On all the nodes outside each stripe.
    Spread,
}

/// What a figure of durability rests on.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Assumptions {
    /// The user data in the pool.
    pub data_bytes: u64,
    /// The size taken for nodes with no `capacity`, if that decided how much data there is.
    pub default_node_bytes: Option<u64>,
    /// The lowest and the highest failure rate of a node, for a year.
    pub failure_rates: [f64; 2],
    /// The rate taken for nodes with no `failure_rate`, if there are any and none was given.
    pub default_failure_rate: Option<f64>,
    /// How often in a year each rack loses all its nodes.
    pub rack_failure_rate: f64,
    /// The slowest and the fastest link of a node, in bytes a second.
    pub link_rates: [u64; 2],
    /// The rate taken for nodes with no `bandwidth`, if there are any and none was given.
    pub default_link_rate: Option<u64>,
    /// From a loss until its repair starts.
    pub wait_seconds: f64,
    /// Whether that wait is a guess at an operator's, since `repair_after` is `"never"`.
    pub waits_for_operator: bool,
    /// The time from a loss until the node is whole, if that was given and not worked out.
    pub given_repair_seconds: Option<f64>,
    /// Where chunks are rebuilt.
    pub rebuild: Rebuild,
}

impl Scenario {
    pub(crate) fn check(&self) -> Result<(), WhatIfError> {
        within("a failure rate", self.failure_rate.unwrap_or(0.0), 0.0, MAX_FAILURE_RATE)?;
        within("a rack's failure rate", self.rack_failure_rate, 0.0, MAX_FAILURE_RATE)
    }

    pub(crate) fn failure_rate_of(&self, pool: &PoolFile, node: usize) -> f64 {
        pool.nodes[node].failure_rate.or(self.failure_rate).unwrap_or(USUAL_FAILURE_RATE)
    }

    pub(crate) fn link_rate_of(&self, pool: &PoolFile, node: usize) -> u64 {
        pool.nodes[node].bandwidth.or(self.link_rate).unwrap_or(USUAL_LINK_RATE).max(1)
    }

    /// From a loss until its repair starts.
    pub(crate) fn wait(&self, pool: &PoolFile) -> Duration {
        let wait = self.repair_after.unwrap_or(pool.repair_after);
        (if wait == PoolFile::NEVER { USUAL_RESPONSE } else { wait }).min(self.repair_time.unwrap_or(Duration::MAX))
    }

    pub(crate) fn assumptions(&self, pool: &PoolFile, used: Nodes, data_bytes: f64, rebuild: Rebuild) -> Assumptions {
        let configs = || used.iter().map(|node| &pool.nodes[node]);
        let failure_rates = || used.iter().map(|node| self.failure_rate_of(pool, node));
        let link_rates = || used.iter().map(|node| self.link_rate_of(pool, node));
        let lacks_size = self.data_bytes.is_none() && configs().any(|node| node.capacity.is_none());
        let lacks_rate = self.failure_rate.is_none() && configs().any(|node| node.failure_rate.is_none());
        let lacks_link = self.link_rate.is_none() && configs().any(|node| node.bandwidth.is_none());
        Assumptions {
            data_bytes: data_bytes.round() as u64,
            default_node_bytes: lacks_size.then_some(USUAL_NODE_BYTES),
            failure_rates: [f64::min, f64::max].map(|pick| failure_rates().reduce(pick).unwrap_or(0.0)),
            default_failure_rate: lacks_rate.then_some(USUAL_FAILURE_RATE),
            rack_failure_rate: self.rack_failure_rate,
            link_rates: [link_rates().min(), link_rates().max()].map(Option::unwrap_or_default),
            default_link_rate: lacks_link.then_some(USUAL_LINK_RATE),
            wait_seconds: self.wait(pool).as_secs_f64(),
            waits_for_operator: self.repair_after.unwrap_or(pool.repair_after) == PoolFile::NEVER,
            given_repair_seconds: self.repair_time.map(|time| time.as_secs_f64()),
            rebuild,
        }
    }
}
