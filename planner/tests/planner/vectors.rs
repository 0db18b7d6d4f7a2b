//! Pool files whose right answers came from a general LP solver and exhaustive search.

use mendfs_planner::plan::Plan;
use serde_json::Value;

fn assert_holds(found: &Value, expected: &Value, place: &str) {
    match expected {
        Value::Object(fields) => {
            fields.iter().for_each(|(key, value)| assert_holds(&found[key], value, &format!("{place}.{key}")));
        }
        number => {
            let error = found.as_f64().map(|found| (found - number.as_f64().unwrap()).abs());
            assert!(error.is_some_and(|error| error < 1e-6), "{place}: found {found}, expected {number}");
        }
    }
}

fn check(family: &str, count: usize) {
    let cases: Vec<Value> = serde_json::from_str(include_str!("../data/planner.json")).unwrap();
    let cases: Vec<_> = cases.iter().filter(|case| case["name"].as_str().unwrap().starts_with(family)).collect();
    assert_eq!(cases.len(), count);
    for case in cases {
        let (name, pool) = (case["name"].as_str().unwrap(), crate::parse(case["pool"].as_str().unwrap()));
        let plan = Plan::new(&pool, case["policy"].as_str().unwrap_or("default")).unwrap();
        assert_holds(&serde_json::to_value(&plan).unwrap(), &case["expect"], name);
        assert!(plan.storable, "{name}: {:?}", plan.notes);
        assert!(plan.service.is_none_or(|service| service.is_fewest), "{name}");
        assert!(plan.distance <= plan.distance_bound, "{name}");
    }
}

#[test]
fn msr() {
    check("msr", 27);
}

#[test]
fn lrc() {
    check("lrc", 8);
}

#[test]
fn broadcast() {
    check("broadcast", 11);
}

#[test]
fn cluster() {
    check("cluster", 13);
}

#[test]
fn service_rate() {
    check("service-rate", 11);
}
