//! The model against the codes themselves, against plain enumeration, and the formula against the simulator.

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use mendfs_codes::{Code, Positions};
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::Planned;

use crate::formula::Hazard;
use crate::model::Model;
use crate::nodes::Nodes;
use crate::*;

const DAY: Duration = Duration::from_secs(24 * 60 * 60);
const EXAMPLES: [(&str, &str); 9] = [
    ("rs", "default"),
    ("msr", "default"),
    ("msr-worst-case", "default"),
    ("lrc", "default"),
    ("lrc-uneven", "default"),
    ("broadcast", "default"),
    ("cluster", "default"),
    ("two-valued", "default"),
    ("service-rate", "hot"),
];
const GROUPS: &str = "code = 'lrc'; data = 4; groups = [{ nodes = ['n1', 'n2', 'n3'], locality = 2 }, \
                      { nodes = ['n4', 'n5', 'n6', 'n7'], locality = 3 }]; global = ['n8']";

fn example(name: &str) -> PoolFile {
    PoolFile::load(format!("{}/../../config/{name}.toml", env!("CARGO_MANIFEST_DIR")).as_ref()).unwrap()
}

/// Nodes n1, n2 and so on, each with the keys that `keys` gives for its index. A `; ` ends a line.
fn pool(count: usize, keys: impl Fn(usize) -> String, policy: &str) -> PoolFile {
    let node = |at: usize| format!("[[node]]; name = 'n{0}'; path = 'n{0}'; {1}; ", at + 1, keys(at));
    let text = format!("{}[policy.default]; {policy}", (0..count).map(node).collect::<String>());
    PoolFile::parse(&text.replace("; ", "\n"), "/pool/pool.toml".as_ref()).unwrap()
}

fn plain(count: usize, policy: &str) -> PoolFile {
    pool(count, |_| String::new(), policy)
}

fn unequal_in_racks(at: usize) -> String {
    format!("failure_rate = {}; rack = {}", 0.5 + (at % 4) as f64, at % 5)
}

fn given(failure_rate: f64, days: u32) -> Scenario {
    Scenario { failure_rate: Some(failure_rate), repair_time: Some(DAY * days), ..Scenario::default() }
}

fn durability(pool: &PoolFile, scenario: Scenario) -> Durability {
    Assessment::new(pool, "default", scenario).unwrap().durability
}

fn trials(count: u64) -> Trials {
    let outages = Outages { node_rate: 0.0, rack_rate: 0.0, mean_time: DAY / 24 };
    Trials { years: Some(1.0), count, seed: 1, outages, trace: None, waits: Vec::new() }
}

fn run(pool: &PoolFile, scenario: Scenario, trials: &Trials) -> Simulation {
    simulate(pool, "default", scenario, trials, |_, _| ()).unwrap()
}

fn replay(pool: &PoolFile, scenario: Scenario, rows: &str) -> Outcome {
    let trace = Trace::parse(format!("time,node,duration\n{}", rows.replace(' ', "\n")).as_bytes(), pool).unwrap();
    run(pool, scenario, &Trials { trace: Some(trace), ..trials(1) }).outcome
}

#[track_caller]
fn assert_near(found: f64, expected: f64, tolerance: f64) {
    assert!((found / expected - 1.0).abs() <= tolerance, "found {found}, expected {expected} within {tolerance}");
}

#[test]
fn the_rules_say_what_each_code_decodes() {
    let mut random = Rng::with_seed(1);
    for (name, policy) in EXAMPLES {
        let pool = example(name);
        let planned = Planned::new(&pool, policy).unwrap();
        let (model, shape) = (Model::planned(&pool, &planned, Scenario::default()), &planned.stripes[0].0);
        let (code, mut seen) = (Code::new(&shape.code).unwrap(), [false; 2]);
        for _ in 0..500 {
            let share = random.f64();
            let available: Positions = (0..shape.nodes.len()).filter(|_| random.f64() < share).collect();
            let lost = (Positions::all(shape.nodes.len()) - available).iter().map(|at| shape.nodes[at]).collect();
            assert_eq!(model.bytes_lost_without(lost) == 0.0, code.decodable(available), "{name}: {available:?}");
            seen[usize::from(code.decodable(available))] = true;
        }
        assert_eq!(seen, [true; 2]);
    }
}

/// Goes through every state of the nodes and racks.
fn enumerated_rate(model: &Model, parts: &[Hazard]) -> f64 {
    let is_down = |state: usize, at: usize| state >> at & 1 == 1;
    let lost = |state| {
        (0..parts.len()).filter(|&at| is_down(state, at)).fold(Nodes::default(), |all, at| all | parts[at].nodes)
    };
    let is_fatal: Vec<bool> = (0..1 << parts.len()).map(|state| model.bytes_lost_without(lost(state)) > 0.0).collect();
    let rate_out_of = |state: usize| {
        let chance = |at: usize| (if is_down(state, at) { parts[at].odds() } else { 1.0 }) / (1.0 + parts[at].odds());
        let fatal = (0..parts.len()).filter(|&at| is_fatal[state | 1 << at]);
        (0..parts.len()).map(chance).product::<f64>() * fatal.map(|at| parts[at].rate).sum::<f64>()
    };
    (0..is_fatal.len()).filter(|&state| !is_fatal[state]).map(rate_out_of).sum()
}

#[test]
fn the_formula_is_what_enumeration_gives_with_unequal_rates_racks_and_overlapping_sets() {
    let hot =
        "code = 'rs'; tolerate = 1; [policy.hot]; code = 'service-rate'; tolerate = 1; demands = [[2, 1], [1, 2]]";
    for (count, keys, policy, tolerance) in [
        (8, "code = 'msr'; tolerate = 3", "default", 1e-9),
        (8, GROUPS, "default", 1e-9),
        (10, "code = 'rs'; tolerate = 2; max_width = 6", "default", 0.05),
        (8, hot, "hot", 0.05),
    ] {
        for rack_failure_rate in [0.0, 0.001, 0.1] {
            let (pool, scenario) =
                (pool(count, unequal_in_racks, keys), Scenario { rack_failure_rate, ..Scenario::default() });
            let model = Model::planned(&pool, &Planned::new(&pool, policy).unwrap(), scenario);
            let hazards = model.hazards(&scenario);
            let expected = enumerated_rate(&model, &[&hazards.nodes[..], &hazards.racks].concat());
            assert_near(model.loss_rates(&hazards).0, expected, tolerance);
        }
    }
}

#[test]
fn where_losses_are_common_the_simulator_agrees_with_the_formula() {
    let worked_out = Scenario { link_rate: Some(8_000_000), ..Scenario::default() };
    for (pool, scenario) in [
        (plain(6, "code = 'msr'; tolerate = 2"), given(2.0, 7)),
        (pool(8, unequal_in_racks, GROUPS), Scenario { rack_failure_rate: 0.05, ..worked_out }),
        (pool(24, unequal_in_racks, "code = 'rs'; tolerate = 2; max_width = 6"), given(0.0, 2)),
        (pool(12, unequal_in_racks, "code = 'rs'; tolerate = 1; max_width = 4"), worked_out),
    ] {
        let outcome = run(&pool, scenario, &trials(40_000)).outcome;
        assert!(outcome.trials_with_loss > 1000, "{outcome:?}");
        assert_near(outcome.loss_probability, outcome.formula_loss_probability.unwrap(), 0.15);
        assert_near(outcome.lost_bytes_per_year.unwrap(), durability(&pool, scenario).lost_bytes_per_year, 0.2);
    }
}

#[test]
fn the_repair_time_follows_from_the_size_the_traffic_the_links_and_the_wait() {
    let sized = |code: &str, count| pool(count, |_| "capacity = '1 TB'; bandwidth = '50 MB/s'".into(), code);
    let seconds = |pool: &PoolFile| durability(pool, Scenario::default()).repair_seconds;
    assert_near(seconds(&sized("code = 'rs'; tolerate = 2", 6)), 60.0 + 4.0 * 20_000.0, 1e-9);
    assert_near(seconds(&sized("code = 'msr'; tolerate = 2", 6)), 60.0 + 2.5 * 20_000.0, 1e-9);
    let wide = sized("code = 'msr'; tolerate = 2; max_width = 6", 48);
    let choices = Assessment::new(&wide, "default", Scenario::default()).unwrap().set_choices;
    // Eight sets that share no node: each of five helpers sends half a node, and 8 × 20 of all triples are fatal.
    assert_eq!((choices.len(), choices[0].node_sets, choices[1].is_planned), (3, 8, true));
    assert_near(choices[0].repair_seconds, 60.0 + 10_000.0, 1e-9);
    assert_near(choices[0].fatal_share, 160.0 / 17_296.0, 1e-6);
    assert!(choices.is_sorted_by(|a, b| a.repair_seconds > b.repair_seconds && a.fatal_share < b.fatal_share));
}

#[test]
fn stored_stripes_get_the_figures_of_their_plan_and_worse_ones_with_a_chunk_missing() {
    let mut pools: Vec<PoolFile> = ["rs", "msr", "lrc", "lrc-uneven", "cluster", "two-valued"].map(example).into();
    pools.push(plain(16, "code = 'msr'; tolerate = 3"));
    let functional = "code = 'cluster'; tolerate = 2; cross_helpers = 3; alpha = 3; beta_intra = 2; beta_cross = 1";
    pools.push(pool(5, |at| if at < 4 { format!("rack = {}", at / 2) } else { String::new() }, functional));
    for pool in pools {
        let planned = Planned::new(&pool, "default").unwrap();
        let stored = |missing: Positions| {
            let stripes = planned.stripes.iter().map(|(shape, _)| StoredStripes {
                code: Arc::new(Code::new(&shape.code).unwrap()),
                nodes: shape.nodes.iter().copied().map(Some).collect(),
                intact: Positions::all(shape.nodes.len()) - missing,
                data_bytes: (shape.weight * 1e12) as u64,
            });
            StoredStripes::durability(&pool, &stripes.collect::<Vec<_>>(), false).unwrap().loss_per_year
        };
        let of_plan = durability(&pool, Scenario { data_bytes: Some(1_000_000_000_000), ..Scenario::default() });
        assert_near(stored(Positions::NONE), of_plan.loss_per_year, 1e-3);
        assert!(stored(Positions::only(4)) > 100.0 * of_plan.loss_per_year);
        assert_eq!(stored(Positions::all(11)), 1.0);
    }
}

#[test]
fn thousands_of_layouts_on_the_most_nodes_lose_data_as_often_as_their_share_of_all_triples() {
    let (pool, mut random) = (plain(256, "code = 'rs'; tolerate = 2"), Rng::with_seed(1));
    let code = Arc::new(Code::new(&mendfs_codes::CodeSpec::ReedSolomon { data: 14, parity: 2 }).unwrap());
    let mut nodes: Vec<Option<usize>> = (0..256).map(Some).collect();
    let layout = |_| {
        random.shuffle(&mut nodes);
        StoredStripes { code: code.clone(), nodes: nodes[..16].into(), intact: Positions::all(16), data_bytes: 1 }
    };
    let found = StoredStripes::durability(&pool, &(0..4000).map(layout).collect::<Vec<_>>(), false).unwrap();
    let triples = 256.0 * 255.0 * 254.0 / 6.0;
    let fatal = triples * (1.0 - (1.0 - 560.0f64 / triples).powi(4000));
    assert_near(found.loss_per_year, fatal * 3.0 * 0.02 * (0.02 * 60.0 / YEAR_SECONDS).powi(2), 0.03);
}

#[test]
fn a_trace_loses_data_only_if_too_many_failures_overlap() {
    let (pool, scenario) = (example("msr"), Scenario { data_bytes: Some(8000), ..given(0.0, 1) });
    let apart = replay(&pool, scenario, "0,n1, 12h,n2, 25h,n3,");
    assert_eq!((apart.trials_with_loss, apart.loss_is_bound, apart.lost_bytes_per_year), (0, true, None));
    // The first is rebuilt from five halves of a chunk, and the others, which lack a helper, from four chunks.
    assert_near(apart.repair_bytes_per_year, 5000.0 + 2.0 * 8000.0, 1e-9);
    assert_near(apart.degraded_share * YEAR_SECONDS, 49.0 * 3600.0, 1e-9);
    assert_eq!(replay(&pool, scenario, "0,n1, 12h,n2, 23h,n3,").lost_bytes_per_year, Some(8000.0));
    let away = replay(&pool, scenario, "0,n1, 0,n2,2h 0,n3,1h");
    assert_eq!(away.trials_with_loss, 0);
    assert_near(away.unavailable_share.unwrap() * YEAR_SECONDS, 3600.0, 1e-9);
}

#[test]
fn waiting_spares_the_repair_of_outages_and_fills_batches_and_costs_time_degraded() {
    let outages = Outages { node_rate: 5.0, rack_rate: 0.0, mean_time: DAY / 4 };
    let waits = vec![Duration::from_secs(60), DAY * 20];
    let trials = Trials { outages, waits, ..trials(300) };
    let [soon, late] = &run(&example("msr"), given(0.5, 30), &trials).trade[..] else { panic!("two waits") };
    assert!(soon.needless_bytes_per_year > 0.0 && late.needless_bytes_per_year == 0.0);

    let scenario = Scenario { failure_rate: Some(1.0), link_rate: Some(10_000_000_000), ..Scenario::default() };
    let trials = Trials { outages: Outages { node_rate: 0.0, ..outages }, ..trials };
    let [soon, late] = &run(&example("broadcast"), scenario, &trials).trade[..] else { panic!("two waits") };
    let for_a_byte = |outcome: &Outcome| outcome.repair_bytes_per_year / outcome.rebuilt_bytes_per_year;
    assert!(soon.batched_share < 0.01 && late.batched_share > 0.4 && late.degraded_share > 100.0 * soon.degraded_share);
    // Ten symbols rebuild one chunk of seven, and eighteen rebuild two.
    assert_near(for_a_byte(soon), 10.0 / 7.0, 0.01);
    // A round that lacks a helper, because a third node waits, costs more than that.
    let saving = (for_a_byte(soon) - for_a_byte(late)) / (late.batched_share / 7.0);
    assert!((0.5..1.0).contains(&saving), "{saving}");
}

#[test]
fn the_links_add_up_to_the_traffic() {
    for count in [6, 20] {
        let found = run(&plain(count, "code = 'msr'; tolerate = 2; max_width = 6"), given(1.0, 1), &trials(105));
        assert!(found.links.iter().all(|link| link.from != link.to && link.interval.is_some()));
        assert_near(
            found.links.iter().map(|link| link.bytes_per_year).sum(),
            found.outcome.repair_bytes_per_year,
            1e-9,
        );
    }
}

#[test]
fn advice_is_the_cheapest_of_all_shapes_that_meet_the_goal() {
    let pool = pool(12, |at| format!("storage_cost = {}", 1 + at / 9), "code = 'rs'; tolerate = 1");
    for goal in [1e-3, 1e-6, 2e-8, 1e-12] {
        let advised = advise(&pool, "default", goal, Scenario::default()).unwrap().advised;
        assert!(advised.durability.loss_per_year <= goal);
        for (tolerate, width) in (1..6).flat_map(|tolerate| (tolerate + 1..=12).map(move |width| (tolerate, width))) {
            let keys = ["code = 'msr'".into(), format!("tolerate = {tolerate}"), format!("max_width = {width}")];
            let planned = Planned::with_keys(&pool, &pool.policies["default"], &keys).unwrap();
            if planned.plan.storage_cost < advised.plan.storage_cost - 1e-9 {
                assert!(
                    Assessment::of(&pool, planned, Scenario::default()).durability.loss_per_year > goal,
                    "{keys:?}"
                );
            }
        }
    }
}

#[test]
fn a_trace_reads_alike_however_it_was_saved() {
    let pool = pool(4, |at| format!("rack = '{}'", ["a", "b"][at / 2]), "code = 'rs'; tolerate = 2");
    let read = |text: &str| Trace::parse(text.as_bytes(), &pool);
    let expected = read("time,node,rack,duration\n0,n1,,\n12d,,b,90m\n").unwrap();
    for text in [
        "\u{feff}Failures of 2024\r\n\r\nDate;Node;Rack;Duration (hours);Note\r\n13.03.2024;;B;1,5;power\r\n;;;;\r\n01.03.2024;N1;a;;",
        "Start\tDisk\tRack\tEnd\n3/1/2024 12:00 AM\tn1\n3/13/2024 12:00 AM\t\tb\t3/13/2024 1:30 AM\n",
        "# exported\ntimestamp,host,rack,event,downtime\n2024-03-01T02:00:00+02:00,n1,,failure,3d\n13 Mar 2024,,b,outage,1:30:00",
        "day, node, rack, duration_min\n0, n1, , -\n12, , b, 90",
    ] {
        assert_eq!(read(text).as_ref(), Ok(&expected), "{text}");
    }
    assert!(read("day;node\n1.200;n1").unwrap_err().1.contains("thousands"));
    for (rows, line, words) in [
        ("01/02/2024,n1", 2, "with the day or with the month"),
        ("1d,n1\n5,n2", 3, "has no unit"),
        ("1d,n9", 2, "no node called \"n9\""),
        ("1d,n1\n2024-01-01,n2", 2, "needs a date too"),
        ("2024-02-30,n1", 2, "is no date"),
        ("1d,n1,1,5h", 2, "more cells"),
        ("2000years,n1", 2, "at most 1000 years"),
    ] {
        let (at, problem) = read(&format!("time,node,duration\n{rows}")).unwrap_err();
        assert!(at == Some(line) && problem.contains(words), "{rows}: {at:?} {problem}");
    }
}
