//! A plan with its durability, the ranking of such plans, and the repair of one particular loss.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use mendfs_codes::Objective;
use mendfs_planner::config::{PoolFile, suggestion};
use mendfs_planner::plan::{Plan, Planned};
use serde::{Deserialize, Serialize};

use crate::formula::Hazards;
use crate::model::{Job, Model};
use crate::nodes::Nodes;
use crate::sets::{self, SetChoice};
use crate::{Assumptions, Scenario, WhatIfError, YEAR_SECONDS, years};

/// How safe data is, by formula.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Durability {
    /// The chance that within a year some stripe loses more than its code can take.
    pub loss_per_year: f64,
    /// The mean of the data lost in a year, over years with and without a loss.
    pub lost_bytes_per_year: f64,
    /// From the loss of a node until its data is whole again, as a mean over the nodes.
    pub repair_seconds: f64,
    /// The same for the node that takes longest.
    pub longest_repair_seconds: f64,
    /// The different sets of nodes that stripes lie on.
    pub node_sets: usize,
    /// What these figures rest on.
    pub assumptions: Assumptions,
}

impl Durability {
    pub(crate) fn of(model: &Model, scenario: &Scenario, hazards: &Hazards) -> Self {
        let (losses, lost_bytes_per_year) = model.loss_rates(hazards);
        let seconds = || model.used.iter().map(|node| hazards.nodes[node].down_years * YEAR_SECONDS);
        Self {
            loss_per_year: -(-losses).exp_m1(),
            lost_bytes_per_year,
            repair_seconds: seconds().sum::<f64>() / model.used.len().max(1) as f64,
            longest_repair_seconds: seconds().fold(0.0, f64::max),
            node_sets: model.node_sets(),
            assumptions: model.assumptions(scenario),
        }
    }
}

/// A plan and its durability. In JSON, the fields of both lie side by side.
#[derive(Clone, Debug, Serialize)]
pub struct Assessment {
    #[serde(flatten)]
    pub plan: Plan,
    #[serde(flatten)]
    pub durability: Durability,
    /// The repair of one node that is lost alone: the mean, or for costs under `worst-case` the largest.
    pub one_loss: LossCost,
    pub repair_seconds_by_node: BTreeMap<String, f64>,
    /// The planner's number of node sets among others. Empty in a comparison.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub set_choices: Vec<SetChoice>,
}

/// For one byte of user data.
#[derive(Clone, Copy, Debug, Default, Serialize)]
pub struct LossCost {
    pub rebuilt: f64,
    pub sent: f64,
    pub wire: f64,
    pub cost: f64,
    pub wire_cost: f64,
}

impl LossCost {
    /// A byte that several newcomers hear is paid for once, at the price of its dearest link.
    fn of(model: &Model, job: &Job, lost: Nodes) -> Self {
        let data_bytes = model.data_bytes();
        let cost = |count: usize| {
            let price = |helper| lost.iter().map(|to| model.pool.link_cost(helper, to)).fold(0.0, f64::max);
            let terms = job.by_helper.iter().enumerate().map(|(at, bytes)| price(at) * bytes[count] / data_bytes);
            if model.objective == Objective::Average { terms.sum() } else { terms.fold(0.0, f64::max) }
        };
        let [rebuilt, sent, wire] = [job.rebuilt_bytes, job.sent_bytes, job.wire_bytes].map(|bytes| bytes / data_bytes);
        Self { rebuilt, sent, wire, cost: cost(0), wire_cost: cost(1) }
    }

    fn of_one_loss(model: &Model) -> Self {
        let of_node = |node| Self::of(model, &model.job(Nodes::only(node), Nodes::only(node)), Nodes::only(node));
        let all: Vec<Self> = model.used.iter().map(of_node).collect();
        let mean = |figure: fn(&Self) -> f64| all.iter().map(figure).sum::<f64>() / all.len() as f64;
        let price = |figure: fn(&Self) -> f64| match model.objective {
            Objective::Average => mean(figure),
            Objective::WorstCase => all.iter().map(figure).fold(0.0, f64::max),
        };
        Self {
            rebuilt: mean(|one| one.rebuilt),
            sent: mean(|one| one.sent),
            wire: mean(|one| one.wire),
            cost: price(|one| one.cost),
            wire_cost: price(|one| one.wire_cost),
        }
    }
}

/// What comes first in a comparison.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ranking {
    /// The least chance of loss.
    Loss,
    /// The cheapest to store, and then to repair.
    Storage,
    /// The cheapest on the wire for a byte rebuilt.
    Repair,
}

impl Assessment {
    /// For the pool file's policy called `policy`.
    pub fn new(pool: &PoolFile, policy: &str, scenario: Scenario) -> Result<Self, WhatIfError> {
        scenario.check()?;
        let planned = Planned::new(pool, policy)?;
        let model = Model::planned(pool, &planned, scenario);
        let assessment = Self::with_model(&model, planned.plan.clone());
        Ok(Self { set_choices: sets::choices(&model, &planned, &assessment.durability), ..assessment })
    }

    pub(crate) fn of(pool: &PoolFile, planned: Planned, scenario: Scenario) -> Self {
        Self::with_model(&Model::planned(pool, &planned, scenario), planned.plan)
    }

    fn with_model(model: &Model, plan: Plan) -> Self {
        let hazards = model.hazards(&model.scenario);
        let seconds =
            |node: usize| (model.pool.nodes[node].name.clone(), hazards.nodes[node].down_years * YEAR_SECONDS);
        Self {
            plan,
            durability: Durability::of(model, &model.scenario, &hazards),
            one_loss: LossCost::of_one_loss(model),
            repair_seconds_by_node: model.used.iter().map(seconds).collect(),
            set_choices: Vec::new(),
        }
    }

    /// One for each family that tolerates what the default policy does, within `most_stored` bytes for a byte.
    pub fn compare(
        pool: &PoolFile,
        most_stored: Option<f64>,
        ranking: Ranking,
        scenario: Scenario,
    ) -> Result<Vec<Self>, WhatIfError> {
        scenario.check()?;
        let plans = Planned::compare(pool, most_stored)?.into_iter();
        let mut all: Vec<Self> = plans.map(|planned| Self::of(pool, planned, scenario)).collect();
        all.sort_by(|a, b| a.order(b, ranking));
        Ok(all)
    }

    pub(crate) fn order(&self, other: &Self, ranking: Ranking) -> Ordering {
        let keys = |Self { plan, durability, one_loss, .. }: &Self| {
            let (loss, storage, repair) = (durability.loss_per_year, plan.storage_cost, one_loss.wire_cost);
            let keys = match ranking {
                Ranking::Loss => [loss, storage, repair],
                Ranking::Storage => [storage, repair, loss],
                Ranking::Repair => [repair / one_loss.rebuilt, storage, loss],
            };
            // Figures that differ only by rounding are ties.
            keys.map(|key| (key.ln() * 1e8).round() as i64)
        };
        keys(self).cmp(&keys(other))
    }
}

/// The repair of some nodes that are lost together. Amounts are for one byte of user data.
#[derive(Clone, Debug, Serialize)]
pub struct Loss {
    pub policy: String,
    pub lost: Vec<String>,
    /// Whether all data can still be decoded.
    pub survives: bool,
    /// The share of the data that cannot. The other figures are for the rest.
    pub lost_share: f64,
    /// What each helper sends, by the code's count and on the wire.
    pub download: BTreeMap<String, f64>,
    pub wire: BTreeMap<String, f64>,
    pub total: LossCost,
    /// Whether a decode stands in for some of the code's own schemes, which send no more.
    pub is_bound: bool,
    /// From the loss until the data is whole again.
    pub repair_seconds: f64,
    pub assumptions: Assumptions,
}

impl Loss {
    pub fn new(pool: &PoolFile, policy: &str, names: &[String], scenario: Scenario) -> Result<Self, WhatIfError> {
        scenario.check()?;
        let find = |name: &String| {
            pool.node(name.trim()).ok_or_else(|| WhatIfError::UnknownNode {
                name: name.clone(),
                advice: suggestion(name, pool.nodes.iter().map(|node| node.name.as_str())),
            })
        };
        let lost: Nodes = names.iter().map(find).collect::<Result<_, _>>()?;
        let model = Model::planned(pool, &Planned::new(pool, policy)?, scenario);
        let (job, data_bytes) = (model.job(lost, lost), model.data_bytes());
        let by_helper = |count: usize| {
            let helpers = pool.nodes.iter().zip(&job.by_helper).filter(|(_, bytes)| bytes[count] > 0.0);
            helpers.map(|(node, bytes)| (node.name.clone(), bytes[count] / data_bytes)).collect()
        };
        let repair_years = scenario.repair_time.map_or(years(scenario.wait(pool)) + job.years, years);
        Ok(Self {
            policy: policy.into(),
            lost: lost.iter().map(|node| pool.nodes[node].name.clone()).collect(),
            survives: job.undecodable_bytes == 0.0,
            lost_share: job.undecodable_bytes / data_bytes,
            download: by_helper(0),
            wire: by_helper(1),
            total: LossCost::of(&model, &job, lost),
            is_bound: job.bounded_bytes > 0.0,
            repair_seconds: repair_years * YEAR_SECONDS,
            assumptions: model.assumptions(&scenario),
        })
    }
}
