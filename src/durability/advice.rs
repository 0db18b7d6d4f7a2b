//! The cheapest policy that meets a goal.

use mendfs_planner::config::{PoolFile, key_text};
use mendfs_planner::plan::{Planned, alternatives};
use serde::Serialize;

use crate::error::within;
use crate::{Assessment, Ranking, Scenario, WhatIfError};

const MOST_TOLERATED: usize = 12;
const MOST_RACKS_TOLERATED: usize = 2;

#[derive(Clone, Debug, Serialize)]
pub struct Advice {
    /// The highest chance of loss in a year that will do.
    pub goal: f64,
    /// The policy, as a table of a pool file.
    pub table: String,
    #[serde(flatten)]
    pub advised: Assessment,
    /// The pool file's own policy of that name, if it has a plan.
    pub present_loss_per_year: Option<f64>,
    pub present_storage_cost: Option<f64>,
}

struct Search<'a> {
    pool: &'a PoolFile,
    policy: &'a str,
    goal: f64,
    scenario: Scenario,
    best: Option<(Vec<String>, Assessment)>,
    least_loss: f64,
}

#[derive(PartialEq)]
enum Verdict {
    Meets,
    Fails,
    HasNoPlan,
    IsTooDear,
}

impl Search<'_> {
    fn weigh(&mut self, keys: &[String]) -> Verdict {
        let model = &self.pool.policies[self.policy];
        let Some(planned) = Planned::with_keys(self.pool, model, keys) else { return Verdict::HasNoPlan };
        let plan = &planned.plan;
        if self.best.as_ref().is_some_and(|(_, best)| plan.storage_cost > best.plan.storage_cost * (1.0 + 1e-9)) {
            return Verdict::IsTooDear;
        }
        let has_room = plan.usable_bytes.zip(self.scenario.data_bytes).is_none_or(|(usable, data)| data <= usable);
        if !plan.storable || !has_room || plan.tolerates_racks < model.tolerate_racks() {
            return Verdict::Fails;
        }
        let found = Assessment::of(self.pool, planned, self.scenario);
        self.least_loss = self.least_loss.min(found.durability.loss_per_year);
        if found.durability.loss_per_year > self.goal {
            return Verdict::Fails;
        }
        if self.best.as_ref().is_none_or(|(_, best)| found.order(best, Ranking::Storage).is_lt()) {
            self.best = Some((keys.to_vec(), found));
        }
        Verdict::Meets
    }

    /// Lists of keys that rise in cost. Where racks fail, `rs` and `msr` are also tried with more racks tolerated.
    fn families(&self, tolerate: usize) -> Vec<Vec<Vec<String>>> {
        let model = &self.pool.policies[self.policy];
        let mut families = alternatives(self.pool, model, tolerate);
        let most_racks = if self.scenario.rack_failure_rate > 0.0 { MOST_RACKS_TOLERATED.min(tolerate) } else { 0 };
        for (racks, family) in (model.tolerate_racks() + 1..=most_racks).flat_map(|racks| [(racks, 0), (racks, 1)]) {
            let with_racks = |keys: &Vec<String>| {
                let others = keys.iter().filter(|key| !key.starts_with("tolerate_racks")).cloned();
                others.chain([format!("tolerate_racks = {racks}")]).collect()
            };
            families.push(families[family].iter().map(with_racks).collect());
        }
        families.retain(|family| !family.is_empty());
        families
    }
}

/// The policy that is cheapest to store, and then to repair, among those that could take the place of `policy` and
/// have at most `goal` as their chance of loss in a year.
pub fn advise(pool: &PoolFile, policy: &str, goal: f64, scenario: Scenario) -> Result<Advice, WhatIfError> {
    scenario.check()?;
    within("a goal", goal, 0.0, 1.0)?;
    let present = match Planned::new(pool, policy) {
        Err(unknown) if !pool.policies.contains_key(policy) => return Err(unknown.into()),
        planned => planned.ok().map(|planned| Assessment::of(pool, planned, scenario)),
    };
    let mut search = Search { pool, policy, goal, scenario, best: None, least_loss: 1.0 };
    // The cheapest keys of each family come first. They soon set a price that spares planning most of the others.
    let mut unfinished = Vec::new();
    for tolerate in 0..pool.nodes.len().min(MOST_TOLERATED + 1) {
        let mut is_worth_more = search.best.is_none();
        for family in search.families(tolerate) {
            let verdict = search.weigh(&family[0]);
            is_worth_more |= verdict == Verdict::Fails;
            unfinished.extend(matches!(verdict, Verdict::Fails | Verdict::HasNoPlan).then_some(family));
        }
        if !is_worth_more {
            break;
        }
    }
    for family in unfinished.iter().rev() {
        family[1..].iter().find(|keys| matches!(search.weigh(keys), Verdict::Meets | Verdict::IsTooDear));
    }
    let (keys, advised) = search.best.ok_or(WhatIfError::OutOfReach { goal, least: search.least_loss })?;
    Ok(Advice {
        goal,
        table: format!("[policy.{}]\n{}\n", key_text(policy), keys.join("\n")),
        advised,
        present_loss_per_year: present.as_ref().map(|present| present.durability.loss_per_year),
        present_storage_cost: present.map(|present| present.plan.storage_cost),
    })
}
