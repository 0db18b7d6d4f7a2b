//! Plans over ranges of shapes, on nodes that exist only for the purpose.

use std::ops::RangeInclusive;

use mendfs_codes::MAX_WIDTH;
use mendfs_planner::config::{DEFAULT_POLICY, PoolFile, suggestion};
use mendfs_planner::plan::{Planned, alternatives};
use serde::Serialize;

use crate::error::within;
use crate::{Assessment, Assumptions, Scenario, WhatIfError};

/// `service-rate` has no shape without its demands.
const CODES: [&str; 6] = ["rs", "msr", "lrc", "broadcast", "cluster", "two-valued"];
const MOST_SHAPES: usize = 1000;

pub struct Sweep {
    pub nodes: RangeInclusive<usize>,
    pub tolerate: RangeInclusive<usize>,
    pub codes: Vec<String>,
    /// How many racks the nodes of a `cluster` shape are dealt to.
    pub racks: usize,
}

/// One shape. Amounts are for one byte of user data, and for the loss of one node, as a mean over the nodes.
#[derive(Clone, Debug, Serialize)]
pub struct SweepRow {
    pub code: &'static str,
    pub nodes: usize,
    pub tolerate: usize,
    pub stored: f64,
    pub repair: f64,
    /// What leaves helpers that cannot combine their symbols.
    pub wire: f64,
    pub repair_seconds: f64,
    pub loss_per_year: f64,
    /// Whether a pool can store data this way.
    pub storable: bool,
    /// The policy, on one line.
    pub keys: String,
    pub assumptions: Assumptions,
}

impl Sweep {
    /// A row for each shape that has a plan. `progress` hears how many shapes are done, and how many there are.
    pub fn run(&self, scenario: Scenario, mut progress: impl FnMut(u64, u64)) -> Result<Vec<SweepRow>, WhatIfError> {
        scenario.check()?;
        let most = MAX_WIDTH as f64;
        for end in [RangeInclusive::start, RangeInclusive::end] {
            within("the nodes of a stripe", *end(&self.nodes) as f64, 1.0, most)?;
            within("the losses tolerated", *end(&self.tolerate) as f64, 0.0, most - 1.0)?;
        }
        within("the number of racks", self.racks as f64, 2.0, most)?;
        let mut shapes = Vec::new();
        for name in &self.codes {
            let unknown = || WhatIfError::UnknownCode { name: name.clone(), advice: suggestion(name, CODES) };
            let code = CODES.into_iter().find(|code| code.eq_ignore_ascii_case(name.trim())).ok_or_else(unknown)?;
            for tolerate in self.tolerate.clone() {
                shapes
                    .extend(self.nodes.clone().filter(|&nodes| nodes > tolerate).map(|nodes| (code, nodes, tolerate)));
            }
        }
        if shapes.len() > MOST_SHAPES {
            return Err(WhatIfError::TooManyShapes { shapes: shapes.len(), most: MOST_SHAPES });
        }
        let mut rows = Vec::new();
        for (done, &(code, nodes, tolerate)) in shapes.iter().enumerate() {
            progress(done as u64, shapes.len() as u64);
            rows.extend(self.row(code, nodes, tolerate, scenario));
        }
        if rows.is_empty() { Err(WhatIfError::NoShape) } else { Ok(rows) }
    }

    fn row(&self, code: &'static str, nodes: usize, tolerate: usize, scenario: Scenario) -> Option<SweepRow> {
        let pool = self.pool(code, nodes, tolerate)?;
        let (policy, named) = (&pool.policies[DEFAULT_POLICY], format!("code = {code:?}"));
        let mut keys = vec![named.clone(), format!("tolerate = {tolerate}")];
        let choices = match code {
            "lrc" | "cluster" => alternatives(&pool, policy, tolerate).concat(),
            "broadcast" => {
                let batch = tolerate.min(2);
                keys.extend([format!("helpers = {}", nodes - batch), format!("batch = {batch}")]);
                vec![keys]
            }
            _ => vec![[keys, vec![format!("max_width = {nodes}")]].concat()],
        };
        let plans = choices.iter().filter(|keys| keys[0] == named);
        let mut plans = plans.filter_map(|keys| Planned::with_keys(&pool, policy, keys));
        let found = Assessment::of(&pool, plans.find(|planned| planned.plan.tolerates >= tolerate)?, scenario);
        Some(SweepRow {
            code,
            nodes,
            tolerate,
            stored: found.plan.stored,
            repair: found.one_loss.sent,
            wire: found.one_loss.wire,
            repair_seconds: found.durability.repair_seconds,
            loss_per_year: found.durability.loss_per_year,
            storable: found.plan.storable,
            keys: found.plan.policy,
            assumptions: found.durability.assumptions,
        })
    }

    /// Equal nodes, except that `cluster` needs racks, and `two-valued` a node of moderate cost.
    fn pool(&self, code: &str, nodes: usize, tolerate: usize) -> Option<PoolFile> {
        let node = |at: usize| {
            let more = match code {
                "cluster" => format!("rack = {}", at * self.racks / nodes),
                "two-valued" if at == 0 => format!("storage_cost = '{}/{}'", nodes - 1, nodes - 1 - tolerate),
                _ => String::new(),
            };
            format!("[[node]]\nname = 'n{0}'\npath = 'n{0}'\n{more}\n", at + 1)
        };
        let text = (0..nodes).map(node).collect::<String>() + "[policy.default]\ncode = 'rs'\ntolerate = 0";
        PoolFile::parse(&text, "/sweep/pool.toml".as_ref()).ok()
    }
}
