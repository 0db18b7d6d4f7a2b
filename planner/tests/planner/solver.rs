//! The planner's closed forms against the programmes that they solve, written out in full for a general LP solver.

use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::Plan;
use microlp::{ComparisonOp, OptimizationDirection, Problem, Variable};
use proptest::prelude::*;

use crate::{assert_close, parse, pool_text, seeded};

/// Few values, so that ties are common, and decimals that floats cannot hold.
fn cost() -> impl Strategy<Value = f64> + Clone {
    prop_oneof![
        prop::sample::select(&[0.1, 0.2, 0.3, 0.6, 1.0, 2.0, 3.0]),
        (1..400).prop_map(|cents| f64::from(cents) / 100.0)
    ]
}

fn costs_and_links(nodes: std::ops::Range<usize>) -> impl Strategy<Value = Vec<(f64, Vec<f64>)>> {
    nodes.prop_flat_map(|count| prop::collection::vec((cost(), prop::collection::vec(cost(), count)), count))
}

fn pool(nodes: &[(f64, Vec<f64>)], policy: &str) -> PoolFile {
    let keys = nodes.iter().enumerate().map(|(from, (storage, links))| {
        let links =
            links.iter().enumerate().filter(|&(to, _)| to != from).map(|(to, cost)| format!("n{} = {cost}", to + 1));
        format!("storage_cost = {storage}; link_cost = {{ {} }}", links.collect::<Vec<_>>().join(", "))
    });
    parse(&pool_text(keys, policy))
}

fn objective() -> impl Strategy<Value = &'static str> {
    prop::sample::select(&["average", "worst-case"])
}

fn subsets<T: Copy>(items: &[T], size: usize) -> impl Iterator<Item = Vec<T>> {
    let members = move |mask: u32| (0..items.len()).filter(|at| mask >> at & 1 == 1).map(|at| items[at]).collect();
    (0u32..1 << items.len()).filter(move |mask| mask.count_ones() as usize == size).map(members)
}

fn amount(problem: &mut Problem, cost: f64) -> Variable {
    problem.add_var(cost, (0.0, f64::INFINITY))
}

fn sum(variables: Vec<Variable>) -> Vec<(Variable, f64)> {
    variables.into_iter().map(|variable| (variable, 1.0)).collect()
}

fn optimum(problem: &Problem) -> f64 {
    problem.solve().unwrap().into_solution().unwrap().objective()
}

/// What each node sends to `lost`. It is paid for in the objective, or under `worst-case` through `largest`.
fn transmissions(
    problem: &mut Problem,
    pool: &PoolFile,
    lost: usize,
    objective: &str,
    largest: Variable,
) -> Vec<Variable> {
    let send = |helper: usize| {
        let cost = pool.link_cost(helper, lost);
        let sent = amount(problem, if objective == "average" { cost } else { 0.0 });
        if objective == "worst-case" {
            problem.add_constraint([(largest, 1.0), (sent, -cost)], ComparisonOp::Ge, 0.0);
        }
        sent
    };
    (0..pool.nodes.len()).map(send).collect()
}

/// The least cost of a repair in which each of `rules`, some helpers and an amount, is met.
fn least_repair(pool: &PoolFile, lost: usize, objective: &str, rules: &[(Vec<usize>, f64)]) -> f64 {
    let mut problem = Problem::new(OptimizationDirection::Minimize);
    let largest = amount(&mut problem, 1.0);
    let sent = transmissions(&mut problem, pool, lost, objective, largest);
    for (helpers, least) in rules {
        problem.add_constraint(sum(helpers.iter().map(|&helper| sent[helper]).collect()), ComparisonOp::Ge, *least);
    }
    optimum(&problem)
}

/// Checks every repair against the min-cut: any `tolerate` helpers send what is lost, less what the smallest of them
/// is short of a full share.
fn check_repairs(pool: &PoolFile, plan: &Plan, objective: &str) {
    let share = |node: usize| plan.allocation[&pool.nodes[node].name];
    let used: Vec<usize> = (0..pool.nodes.len()).filter(|&node| share(node) > 0.0).collect();
    for &lost in &used {
        let others: Vec<usize> = used.iter().copied().filter(|&node| node != lost).collect();
        let with_least = |set: Vec<usize>| (set.clone(), set.into_iter().map(share).fold(share(lost), f64::min));
        let rules: Vec<_> = subsets(&others, plan.tolerates).map(with_least).collect();
        let repair = &plan.repair[&pool.nodes[lost].name];
        assert_close(repair.bound, least_repair(pool, lost, objective, &rules));
        for (helpers, least) in rules {
            let sent: f64 = helpers.iter().filter_map(|&helper| repair.download.get(&pool.nodes[helper].name)).sum();
            assert!(sent > least - 1e-9, "{helpers:?} send {sent} of {least}");
        }
    }
}

/// Lemma 1 over all repairs at once, with the share of the moderate node, the first, left free.
fn least_two_valued(pool: &PoolFile, tolerate: usize, objective: &str) -> f64 {
    let (count, mut problem) = (pool.nodes.len(), Problem::new(OptimizationDirection::Minimize));
    let [small, large, largest] = [0.0, 0.0, 1.0].map(|cost| amount(&mut problem, cost));
    problem.add_constraint([(small, 1.0), (large, (count - tolerate - 1) as f64)], ComparisonOp::Eq, 1.0);
    problem.add_constraint([(large, 1.0), (small, -1.0)], ComparisonOp::Ge, 0.0);
    for lost in 0..count {
        let sent = transmissions(&mut problem, pool, lost, objective, largest);
        for helpers in subsets(&(0..count).filter(|&node| node != lost).collect::<Vec<_>>(), tolerate) {
            let least = if lost == 0 || helpers.contains(&0) { small } else { large };
            let terms = sum(helpers.iter().map(|&helper| sent[helper]).collect());
            problem.add_constraint([terms, vec![(least, -1.0)]].concat(), ComparisonOp::Ge, 0.0);
        }
    }
    optimum(&problem)
}

proptest! {
    #![proptest_config(seeded(300))]

    #[test]
    fn msr_stores_and_repairs_at_the_optimum(nodes in costs_and_links(2..9), tolerate in 1..5usize, objective in objective()) {
        let tolerate = tolerate.min(nodes.len() - 1);
        let pool = pool(&nodes, &format!("code = 'msr'; tolerate = {tolerate}; objective = '{objective}'"));
        let plan = Plan::new(&pool, "default").unwrap();

        let mut problem = Problem::new(OptimizationDirection::Minimize);
        let stored: Vec<Variable> = nodes.iter().map(|(cost, _)| amount(&mut problem, *cost)).collect();
        subsets(&stored, nodes.len() - tolerate).for_each(|set| problem.add_constraint(sum(set), ComparisonOp::Ge, 1.0));
        assert_close(plan.storage_cost, optimum(&problem));

        check_repairs(&pool, &plan, objective);
        let is_capped = plan.notes.iter().any(|note| note.contains("sub-chunks"));
        prop_assert_eq!(is_capped, plan.repair.values().any(|repair| repair.cost > repair.bound * (1.0 + 1e-6)));
        prop_assert!(!is_capped || plan.nodes_used > 5);
    }

    #[test]
    fn the_pool_holds_what_its_capacities_allow(capacities in prop::collection::vec(1..50u64, 2..9), tolerate in 0..4usize) {
        let tolerate = tolerate.min(capacities.len() - 1);
        let keys = capacities.iter().map(|megabytes| format!("capacity = '{megabytes} MB'"));
        let usable = crate::plan(keys, &format!("code = 'rs'; tolerate = {tolerate}")).usable_bytes.unwrap();

        let mut problem = Problem::new(OptimizationDirection::Maximize);
        let data = amount(&mut problem, 1.0);
        let stored: Vec<Variable> = capacities.iter().map(|&most| problem.add_var(0.0, (0.0, most as f64))).collect();
        for set in subsets(&stored, capacities.len() - tolerate) {
            problem.add_constraint([sum(set), vec![(data, -1.0)]].concat(), ComparisonOp::Ge, 0.0);
        }
        assert_close(usable as f64 / 1e6, optimum(&problem));
    }
}

proptest! {
    #![proptest_config(seeded(40))]

    #[test]
    fn two_valued_meets_lemma_1_near_its_optimum(mut nodes in costs_and_links(4..7), tolerate in 1..4usize, objective in objective()) {
        let (count, tolerate) = (nodes.len(), tolerate.min(nodes.len() - 2));
        nodes.iter_mut().for_each(|node| node.0 = (count - 1 - tolerate) as f64);
        nodes[0].0 = (count - 1) as f64;
        let pool = pool(&nodes, &format!("code = 'two-valued'; tolerate = {tolerate}; objective = '{objective}'"));
        let plan = Plan::new(&pool, "default").unwrap();
        prop_assert!(plan.storable, "{:?}", plan.notes);
        assert_close(plan.storage_cost, nodes[0].0);
        let repairs = if objective == "average" { plan.repair.len() } else { 1 };
        let excess = plan.repair_cost * repairs as f64 / least_two_valued(&pool, tolerate, objective) - 1.0;
        let admitted = plan.notes.iter().any(|note| note.contains(&format!("{:.2}% dearer", 100.0 * excess)));
        prop_assert!(excess.abs() < 1e-6 || (admitted && excess < 0.25), "{excess}: {:?}", plan.notes);
        check_repairs(&pool, &plan, objective);
    }
}
