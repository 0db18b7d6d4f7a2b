//! `plan`'s durability, advice and sweeps, and `simulate`.

use std::fs;

use serde_json::Value;

use crate::harness::*;

fn rows_of(csv: &str) -> Vec<Vec<String>> {
    let records = csv::ReaderBuilder::new().has_headers(false).from_reader(csv.as_bytes()).into_records();
    records.map(|record| record.unwrap().iter().map(String::from).collect()).collect()
}

fn words(line: &str) -> Vec<&str> {
    line.split(' ').collect()
}

#[test]
fn four_and_two_lose_data_four_and_a_half_times_in_ten_million_years() {
    let pool = Pool::described(&Spec::usual().all("failure_rate", "10%"));
    let plan = pool.json(&words("plan pool.toml --repair-time 1d"));
    assert_near("the chance of loss", number(&plan["loss_per_year"]), 4.5e-7, 0.01);
    assert_near("the bytes lost", number(&plan["lost_bytes_per_year"]), 4.5e-7 * 16e12, 0.01);
    let shown = pool.ok(&words("plan pool.toml --repair-time 1d"));
    for phrase in ["By formula", "4.5e-7", "at 10% a year", "after 1 d, as given", "1 set of nodes"] {
        assert!(shown.contains(phrase), "{shown}");
    }
    pool.describe(&Spec::usual());
    assert!(pool.ok(&["plan", "pool.toml"]).contains("no failure_rate get 2%"));
    pool.describe(&Spec::usual().node(2, "failure_rate = '1,5%'"));
    pool.run(&["plan", "pool.toml"]).fails_with(&["failure_rate", "from 0 to 365"]);
}

#[test]
fn the_simulator_meets_the_formula_repeats_with_its_seed_and_bounds_what_it_never_saw() {
    let pool = Pool::described(&Spec::usual());
    let common = |seed: u32| {
        pool.json(&words(&format!("simulate pool.toml --failure-rate 1 --repair-time 7d --trials 10000 --seed {seed}")))
    };
    let (first, formula) = (common(1), pool.json(&words("plan pool.toml --failure-rate 1 --repair-time 7d")));
    let in_ten_years = 1.0 - (1.0 - number(&formula["loss_per_year"])).powi(10);
    assert_near("the simulated chance", number(&first["loss_probability"]), in_ten_years, 0.1);
    assert!(first == common(1) && first["repair_bytes_per_year"] != common(2)["repair_bytes_per_year"]);

    let rare = pool.json(&words("simulate pool.toml --trials 1000 --seed 1"));
    assert_eq!((&rare["trials_with_loss"], &rare["loss_is_bound"]), (&0.into(), &true.into()));
    assert_near("the bound", number(&rare["loss_probability"]), 3.0 / 1000.0, 0.01);
    assert!(pool.ok(&words("simulate pool.toml --trials 1000 --seed 1")).contains("is below 0.299%"));
}

#[test]
fn a_comparison_ranks_by_loss_and_shows_repairs_of_one_node() {
    let pool = Pool::described(&Spec::new(8, "code = 'rs'\ntolerate = 3"));
    let ranked = pool.json(&words("plan pool.toml --compare"));
    let ranked = ranked.as_array().unwrap();
    assert!(ranked.iter().map(|plan| number(&plan["loss_per_year"])).is_sorted());
    let of = |code: &str| ranked.iter().find(|plan| plan["code"] == code).unwrap();
    assert!(number(&of("msr")["loss_per_year"]) < number(&of("rs")["loss_per_year"]) / 5.0);
    assert_near("what broadcast rebuilds", number(&of("broadcast")["one_loss"]["rebuilt"]), 0.2, 1e-9);
    assert!(number(&of("broadcast")["one_loss"]["sent"]) < total(&of("broadcast")["repair"]["n1"]["download"]));
    assert_eq!(pool.json(&words("plan pool.toml --compare --rank-by storage"))[0]["code"], "msr");
}

#[test]
fn advice_can_be_pasted_and_then_meets_its_goal() {
    let pool = Pool::described(&Spec::new(9, "code = 'rs'\ntolerate = 1"));
    let (table, advice) =
        (pool.ok(&words("plan pool.toml --goal 1e-6")), pool.json(&words("plan pool.toml --goal 1e-6")));
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap();
    fs::write(pool.path("pool.toml"), text.split_once("[policy").unwrap().0.to_owned() + &table).unwrap();
    let plan = pool.json(&["plan", "pool.toml"]);
    assert!(number(&advice["present_loss_per_year"]) > 1e-6 && number(&plan["loss_per_year"]) <= 1e-6);
    assert_eq!((&plan["loss_per_year"], &plan["tolerates"]), (&advice["loss_per_year"], &2.into()));
    pool.run(&words("plan pool.toml --goal 1e-200")).fails_with(&["no policy", "the safest"]);
}

#[test]
fn a_sweep_has_a_row_for_each_shape_and_a_loss_has_its_repair() {
    let pool = Pool::described(&Spec::usual());
    let rows = rows_of(&pool.ok(&words("plan --nodes 6..9 --tolerate 2..3 --csv --svg sweep.svg")));
    assert_eq!((rows.len(), rows[0][..5].join(",")), (1 + 2 * 4 * 2, "code,nodes,tolerate,stored,repair".into()));
    assert!(rows.iter().any(|row| row[..5] == ["msr", "6", "2", "1.5", "0.625"]), "{rows:?}");
    assert!(fs::read_to_string(pool.path("sweep.svg")).unwrap().contains("msr +3"));
    let others = pool.json(&words("plan --nodes 8 --tolerate 3 --code lrc,broadcast,cluster,two-valued"));
    assert_eq!(others.as_array().unwrap().len(), 4);

    let lose = |names: &str| pool.json(&["plan", "pool.toml", "--lose", names]);
    assert_eq!([total(&lose("n1")["download"]), total(&lose("n1,n2")["download"])], [0.625, 1.0]);
    assert_eq!((&lose("n1,n2")["survives"], &lose("n1,n2,n3")["survives"]), (&true.into(), &false.into()));
}

#[test]
fn every_table_comes_as_csv_json_and_svg_in_which_names_stay_text() {
    let pool = Pool::described(&Spec::usual());
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap();
    fs::write(pool.path("pool.toml"), text.replace("'n1'", r#""=<b>,\"\u001b""#)).unwrap();
    for (command, tables) in [
        ("plan pool.toml", "repairs helpers allocation durability sets curves"),
        ("plan pool.toml --compare", "loss repair"),
        ("plan pool.toml --lose n2", "helpers"),
        ("simulate pool.toml --seed 1 --repair-after 1m,1d", "traffic loss degraded links"),
    ] {
        for table in words(tables) {
            let arguments = [words(command), vec!["--table", table, "--svg", "plot.svg"]].concat();
            let csv = pool.ok(&[&arguments[..], &["--csv"]].concat());
            let (rows, svg) = (rows_of(&csv), fs::read_to_string(pool.path("plot.svg")).unwrap());
            assert!(rows.len() > 1 && rows.len() == pool.json(&arguments).as_array().unwrap().len() + 1, "{csv}");
            assert!(rows.concat().iter().all(|cell| !cell.starts_with('=') && !cell.contains('\x1b')), "{csv}");
            assert!(svg.starts_with("<svg") && !svg.contains("<b>") && !svg.contains('\x1b'), "{svg}");
            if table == "allocation" {
                assert!(rows[1][0] == r#"'=<b>,"\u{1b}"# && svg.contains("&lt;b&gt;"), "{csv}");
            }
        }
    }
    pool.run(&words("plan pool.toml --svg pool.toml")).fails_with(&["is the pool file"]);
    pool.run(&words("plan pool.toml --csv --table none")).fails_with(&["allocation"]);
    pool.ok(&words("report pool.toml --plots plots"));
    for name in ["allocation.csv", "curves.svg", "repair.n2.svg", "repair.b+1.csv"] {
        assert!(pool.path("plots").join(format!("default.{name}")).is_file(), "{name}");
    }
}

#[test]
fn absurd_ranges_and_traces_are_refused_with_their_limit() {
    let pool = Pool::described(&Spec::usual());
    fs::write(pool.path("rows.csv"), "day,node\n".to_owned() + &"1,n1\n".repeat(100_001)).unwrap();
    fs::write(pool.path("ages.csv"), "day,node\n1e300,n1\n").unwrap();
    for (command, limit) in [
        ("plan --nodes 6..4000000000", "to 64"),
        ("plan --nodes 6..8 --tolerate 0..9999", "to 63"),
        ("plan --nodes 1..64 --tolerate 0..63", "limit is 1000"),
        ("plan --nodes 3 --tolerate 5", "more nodes than"),
        ("plan pool.toml --lose n7", "no node called"),
        ("simulate pool.toml --years 1e9", "to 1000"),
        ("simulate pool.toml --years nan", "to 1000"),
        ("simulate pool.toml --trials 0", "from 1 to 10000000"),
        ("simulate pool.toml --trials 10000000 --years 1000", "limit is 100000000"),
        ("simulate pool.toml --outage-rate 1e6", "to 365"),
        ("simulate pool.toml --trace rows.csv", "100000 rows"),
        ("simulate pool.toml --trace ages.csv", "1000 years"),
        ("simulate pool.toml --trace /dev/zero", "16 MiB"),
    ] {
        pool.run(&words(command)).fails_with(&[limit]);
    }
}

#[test]
fn status_gives_the_chance_of_loss_for_the_stripes_that_are_stored() {
    let mut pool = Pool::mounted(&Spec::usual().all("failure_rate", "10%"));
    assert_eq!(pool.status()["loss_per_year"], Value::Null);
    pool.write("file", MIB);
    pool.sync();
    let (whole, planned) = (pool.status(), pool.json(&words("plan pool.toml --data 1MiB")));
    assert_near("the chance of loss", number(&whole["loss_per_year"]), number(&planned["loss_per_year"]), 0.01);
    assert!(pool.ok(&["status", "pool.toml"]).contains("if nodes fail at 10% a year, and"));

    pool.move_away(&[1]);
    let degraded = pool.status();
    // Five nodes that survive one loss, with an hour to repair.
    assert_near("with a node away", number(&degraded["loss_per_year"]), 5.0 * 0.1 * 4.0 * 0.1 / 8766.0, 0.01);
    assert_eq!(degraded["loss_per_year_when_whole"], whole["loss_per_year"]);
}
