//! The bytes that `rs` and `msr` repairs move, by the ledger and by the kernel's own count.

use serde_json::Value;

use crate::harness::*;

/// Repairs one node from a cold mount. Returns the ledger, and the bytes that the kernel saw the daemon read.
fn measure(pool: &mut Pool, node: usize) -> (Value, f64) {
    pool.remount();
    let before = pool.daemon_figure("io", "rchar");
    let ledger = pool.lose_and_repair(&[node]);
    (ledger, (pool.daemon_figure("io", "rchar") - before) as f64)
}

fn filled(spec: &Spec, data_bytes: usize) -> Pool {
    let mut pool = Pool::mounted(spec);
    pool.write("file", data_bytes);
    pool.sync();
    pool
}

#[test]
fn msr_reads_two_and_a_half_bytes_for_each_rebuilt_and_rs_four() {
    for (code, ratio) in [("msr", 2.5), ("rs", 4.0)] {
        let mut pool = filled(&Spec::new(6, &format!("code = '{code}'\ntolerate = 2")), 32 * MIB);
        let (ledger, kernel_bytes) = measure(&mut pool, 3);
        assert_near("the ledger's rebuilt bytes", number(&ledger["rebuilt_bytes"]), pool.chunk_bytes(3) as f64, 0.02);
        assert_near("the kernel's ratio", kernel_bytes / pool.chunk_bytes(3) as f64, ratio, 0.05);
        assert_near("the ledger's read bytes", total(&ledger["read_bytes"]), kernel_bytes, 0.05);
    }
}

const LAYERED_BYTES: usize = 108 * MIB;

fn three_plus_three(objective: &str, egress_costs: [u32; 6]) -> Pool {
    let policy = format!("code = 'msr'\ntolerate = 3\nobjective = '{objective}'");
    filled(&Spec::new(6, &policy).each("egress_cost", egress_costs), LAYERED_BYTES)
}

#[track_caller]
fn assert_sends(pool: &mut Pool, lost: usize, share_of: impl Fn(usize) -> f64) {
    let (ledger, kernel_bytes) = measure(pool, lost);
    for helper in (1..=6).filter(|&helper| helper != lost) {
        let sent = ledger["sent_bytes"][format!("n{helper}")].as_f64().unwrap_or(0.0) / LAYERED_BYTES as f64;
        assert_near(&format!("what n{helper} sent for n{lost}"), sent, share_of(helper), 0.03);
    }
    assert!(kernel_bytes <= 1.05 * total(&ledger["sent_bytes"]), "the kernel saw {kernel_bytes}: {ledger:#}");
}

/// Examples 1 and 2 of the paper on heterogeneous MSR codes, and its Theorem 1 on link costs.
#[test]
fn each_helper_sends_its_optimal_share() {
    let worked = [
        ("worst-case", [3, 2, 2, 2, 2, 2], [1.0 / 12.0, 0.125, 0.125, 0.125, 0.125]),
        ("worst-case", [5, 5, 2, 2, 2, 2], [2.0 / 27.0, 2.0 / 27.0, 5.0 / 27.0, 5.0 / 27.0, 5.0 / 27.0]),
        ("average", [3, 2, 1, 1, 1, 1], [0.0, 1.0 / 6.0, 1.0 / 6.0, 1.0 / 6.0, 1.0 / 6.0]),
    ];
    for (objective, costs, shares) in worked {
        let mut pool = three_plus_three(objective, costs);
        assert_sends(&mut pool, 6, |helper| shares[helper - 1]);
        pool.assert_survives(&[3, 4, 5]);
    }
}

#[test]
fn one_node_after_another_follows_the_plan() {
    let mut pool = three_plus_three("worst-case", [4, 3, 2, 2, 2, 2]);
    let plan = pool.json(&["plan", "pool.toml"]);
    for lost in [1, 2, 3] {
        let downloads = &plan["repair"][format!("n{lost}")]["download"];
        assert_sends(&mut pool, lost, |helper| downloads[format!("n{helper}")].as_f64().unwrap_or(0.0));
    }
    pool.assert_survives(&[4, 5, 6]);
}

#[test]
fn two_losses_are_rebuilt_from_one_read_of_the_helpers() {
    let mut pool = filled(&Spec::usual(), 16 * MIB);
    let ledger = pool.lose_and_repair(&[1, 4]);
    assert_near("the bytes read", total(&ledger["read_bytes"]), (16 * MIB) as f64, 0.03);
    pool.assert_survives(&[2, 3]);
}

#[test]
fn with_three_parities_two_losses_read_less_than_a_decode() {
    let mut pool = Pool::mounted(&Spec::new(9, "code = 'msr'\ntolerate = 3"));
    pool.write("file", 12 * MIB);
    pool.sync();
    let two = &pool.json(&["plan", "pool.toml"])["two_losses"];
    for (lost, planned) in [([1, 2], "bound"), ([3, 9], "most")] {
        let ledger = pool.lose_and_repair(&lost);
        assert_near("the bytes read", total(&ledger["read_bytes"]) / (12 * MIB) as f64, number(&two[planned]), 0.02);
        assert_eq!(ledger["schemes"][0]["fallback"], false);
    }
    pool.assert_survives(&[4, 5, 6]);
}

#[test]
fn in_a_wide_stripe_every_node_repairs_near_the_bound() {
    let mut pool = filled(&Spec::new(20, "code = 'msr'\ntolerate = 3\nmax_width = 20"), 32 * MIB);
    let plan = pool.json(&["plan", "pool.toml"]);
    for lost in [1, 20] {
        let (planned, (_, kernel_bytes)) =
            (total(&plan["repair"][format!("n{lost}")]["download"]), measure(&mut pool, lost));
        assert!(planned < 0.42, "{planned}");
        assert_near("the bytes read", kernel_bytes / (32 * MIB) as f64, planned, 0.05);
    }
    pool.assert_survives(&[2, 7, 17]);
}

#[test]
fn turns_give_the_first_and_the_last_node_equally_many_reads() {
    let mut pool = filled(&Spec::new(9, "code = 'msr'\ntolerate = 3"), 36 * MIB);
    let [first, last] = [1, 9].map(|lost| {
        pool.remount();
        let before = pool.daemon_figure("io", "syscr");
        pool.lose_and_repair(&[lost]);
        (pool.daemon_figure("io", "syscr") - before) as f64
    });
    assert_near("the calls to read", last, first, 0.3);
    assert_eq!(pool.json(&["apply", "pool.toml", "--dry-run"])["move_bytes"], 0);
}
