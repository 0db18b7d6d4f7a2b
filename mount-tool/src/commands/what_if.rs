//! `plan` and `simulate`, which read a pool file and touch no node.

use std::hash::{BuildHasher, RandomState};
use std::path::Path;

use anyhow::{Context, Result};
use mendfs_core::what_if::{Assessment, Loss, Outages, Ranking, Sweep, Trace, Trials, advise};

use super::load;
use crate::cli::{PlanArguments, SimulateArguments, WhatIfCommand};
use crate::output::{StepCounter, durability, plans, sheets, simulation};

pub fn run(command: WhatIfCommand) -> Result<()> {
    match command {
        WhatIfCommand::Plan(arguments) => plan(*arguments),
        WhatIfCommand::Simulate(arguments) => simulate(*arguments),
    }
}

fn plan(arguments: PlanArguments) -> Result<()> {
    let PlanArguments { policy, max_stored, export, .. } = arguments;
    let scenario = arguments.assumed.scenario(arguments.repair_after);
    if let Some(nodes) = arguments.nodes {
        let sweep = Sweep { nodes, tolerate: arguments.tolerate, codes: arguments.code, racks: arguments.racks };
        let counter = StepCounter::new("planning", "shapes");
        let rows = sweep.run(scenario, move |done, total| counter.show(done, total))?;
        return export.show(&rows, &[], || sheets::sweep(&rows), || durability::sweep(&rows));
    }
    let pool = &load(&arguments.pool.context("give a pool file, or --nodes")?)?;
    let inputs = [pool.path.as_path()];
    if arguments.compare {
        let ranking = arguments.rank_by.unwrap_or(if max_stored.is_some() { Ranking::Repair } else { Ranking::Loss });
        let all = Assessment::compare(pool, max_stored, ranking, scenario)?;
        export.show(&all, &inputs, || sheets::comparison(&all), || plans::comparison(&all, max_stored, ranking))
    } else if let Some(goal) = arguments.goal {
        let advice = advise(pool, &policy, goal, scenario)?;
        let tables = || sheets::comparison(std::slice::from_ref(&advice.advised));
        export.show(&advice, &inputs, tables, || durability::advice(&advice))
    } else if arguments.lose.is_empty() {
        let found = Assessment::new(pool, &policy, scenario)?;
        export.show(&found, &inputs, || sheets::plan(&found, pool), || plans::plan(&found, pool))
    } else {
        let loss = Loss::new(pool, &policy, &arguments.lose, scenario)?;
        export.show(&loss, &inputs, || sheets::loss(&loss, pool), || durability::loss(&loss, pool))
    }
}

fn simulate(arguments: SimulateArguments) -> Result<()> {
    let SimulateArguments { policy, years, trace, outage_rate, rack_outage_rate, export, .. } = arguments;
    let pool = &load(&arguments.pool.file)?;
    let trials = Trials {
        years,
        count: arguments.trials,
        // Short enough to type, and for any reader of JSON to keep exactly.
        seed: arguments.seed.unwrap_or_else(|| RandomState::new().hash_one(()) % 1_000_000_000),
        outages: Outages { node_rate: outage_rate, rack_rate: rack_outage_rate, mean_time: arguments.outage_time },
        trace: trace.as_ref().map(|path| Trace::load(path, pool)).transpose()?,
        waits: arguments.repair_after,
    };
    let (scenario, counter) = (arguments.assumed.scenario(None), StepCounter::new("simulating", "trials"));
    let progress = move |done, total| counter.show(done, total);
    let found = mendfs_core::what_if::simulate(pool, &policy, scenario, &trials, progress)?;
    let inputs: Vec<&Path> = trace.iter().chain([&pool.path]).map(AsRef::as_ref).collect();
    export.show(&found, &inputs, || sheets::simulation(&found), || simulation::view(&found, trials.outages))
}
