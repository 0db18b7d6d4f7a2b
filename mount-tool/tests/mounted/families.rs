//! Each family as working storage: it reads degraded, and repairs with the bytes that its paper promises.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use serde_json::Value;

use crate::harness::*;

const DATA_BYTES: usize = 24 * MIB;

/// Loses each set of nodes in turn, and checks the bytes sent for each byte of data. Returns the ledgers.
#[track_caller]
fn assert_repairs(spec: &Spec, rounds: &[(&[usize], f64)], last_loss: &[usize]) -> Vec<Value> {
    let mut pool = Pool::mounted(spec);
    pool.write("file", DATA_BYTES);
    pool.sync();
    let repair = |&(lost, share): &(&[usize], f64)| {
        let ledger = pool.lose_and_repair(lost);
        assert_near(&format!("sent for {lost:?}"), total(&ledger["sent_bytes"]) / DATA_BYTES as f64, share, 0.03);
        assert!(ledger["schemes"].as_array().unwrap().iter().all(|scheme| scheme["fallback"] == false), "{ledger:#}");
        ledger
    };
    let ledgers = rounds.iter().map(repair).collect();
    pool.assert_survives(last_loss);
    ledgers
}

#[test]
fn lrc_repairs_inside_the_group() {
    let group = |first: usize, locality| {
        let nodes: Vec<_> = (first..first + 4).map(|node| format!("n{node}")).collect();
        format!("{{ nodes = {nodes:?}, locality = {locality} }}")
    };
    let policy = format!("code = 'lrc'\ndata = 6\ngroups = [{}, {}, {}]", group(1, 2), group(5, 3), group(9, 3));
    let rounds: [(&[usize], f64); 4] = [(&[1], 2.0 / 6.0), (&[2, 3], 2.0 / 6.0), (&[6], 0.5), (&[12], 0.5)];
    let ledgers = assert_repairs(&Spec::new(12, &policy), &rounds, &[5, 7, 8]);
    for ((lost, _), ledger) in rounds.iter().zip(ledgers) {
        for helper in ledger["read_bytes"].as_object().unwrap().keys() {
            assert_eq!((helper[1..].parse::<usize>().unwrap() - 1) / 4, (lost[0] - 1) / 4, "{helper} helped {lost:?}");
        }
    }
}

#[test]
fn broadcast_rebuilds_a_pair_from_one_transmission() {
    let spec = Spec::new(11, "code = 'broadcast'\ntolerate = 7\nhelpers = 9\nbatch = 2");
    let share = 18.0 / 28.0;
    assert_repairs(&spec, &[(&[1, 2], share), (&[3, 11], share), (&[1, 7], share)], &[4, 5, 6, 8, 9, 10, 11]);
}

#[test]
fn cluster_sends_more_inside_a_rack_than_across() {
    let policy = "code = 'cluster'\ntolerate = 2\ncross_helpers = 3\nalpha = 2\nbeta_intra = 2\nbeta_cross = 1";
    let spec = Spec::new(5, policy).each("rack", ["a", "a", "b", "b"]);
    let ledgers = assert_repairs(&spec, &[(&[1], 5.0 / 6.0), (&[5], 4.0 / 6.0), (&[3], 5.0 / 6.0)], &[2, 4]);
    assert_near("the bytes across racks", number(&ledgers[0]["cross_rack_bytes"]), DATA_BYTES as f64 / 2.0, 0.03);
}

#[test]
fn cluster_repairs_exactly_where_its_keys_allow_that() {
    for (alpha, is_exact) in [(2, true), (3, false)] {
        let policy = format!(
            "code = 'cluster'\ntolerate = 2\ncross_helpers = 3\nalpha = {alpha}\nbeta_intra = 2\nbeta_cross = 1"
        );
        let mut pool = Pool::mounted(&Spec::new(5, &policy).each("rack", ["a", "a", "b", "b"]));
        pool.write("file", 2 * MIB);
        pool.sync();
        assert_eq!(pool.lose_and_repair(&[1])["schemes"][0]["scheme"], "cluster");
        assert_eq!(pool.status()["mixed_bytes"] == 0, is_exact);
        pool.assert_survives(&[2, 3]);
    }
}

#[test]
fn two_valued_repairs_the_small_node_for_less() {
    let spec = Spec::new(5, "code = 'two-valued'\ntolerate = 2").node(1, "storage_cost = 2");
    assert_repairs(&spec, &[(&[1], 0.4), (&[2], 0.6), (&[5], 0.6), (&[1], 0.4)], &[3, 4]);
}

#[test]
fn apply_makes_plain_again_what_a_functional_repair_has_mixed() {
    let mut pool = Pool::mounted(&Spec::new(5, "code = 'two-valued'\ntolerate = 2").node(1, "storage_cost = 2"));
    pool.write("file", 8 * MIB);
    pool.sync();
    pool.lose_and_repair(&[2]);
    assert_eq!(pool.status()["mixed_bytes"], 8 * MIB);
    assert!(pool.ok(&["status", "pool.toml"]).contains("`mendfs apply` makes it plain"));
    let forecast = pool.json(&["apply", "pool.toml", "--dry-run"]);
    assert!(forecast["move_bytes"] == 8 * MIB && forecast["mixed_bytes"] == 8 * MIB, "{forecast}");
    assert!(pool.run(&["apply", "pool.toml"]).stderr.contains("about to move 8"));
    assert_eq!(pool.status()["mixed_bytes"], 0);
    pool.remount();
    let (file, before) = (pool.open("file"), pool.daemon_figure("io", "rchar"));
    (0..32).for_each(|piece| file.read_exact_at(&mut [0; 4 * KIB], piece * 252 * KIB as u64 + 8192).unwrap());
    let fetched = (pool.daemon_figure("io", "rchar") - before) / 32;
    assert!(fetched < 40 * KIB as u64, "{fetched}");
    drop(file);
    pool.assert_survives(&[3, 4]);
}

/// A pool with one file in a directory of each family.
fn mixed_pool(spec: impl FnOnce(Spec) -> Spec) -> (Pool, Vec<&'static str>) {
    let (every, families) = every_family();
    let mut pool = Pool::mounted(&spec(every));
    for family in &families {
        pool.directory_under(family);
        pool.write(format!("{family}/file"), 5 * MIB + 321);
    }
    pool.sync();
    (pool, families)
}

/// Reads a few bytes across the edges of blocks, sub-chunks, chunks and stripes, past the kernel's cache.
#[track_caller]
fn assert_edges_read(pool: &Pool, name: &str) {
    let content = &pool.expected[Path::new(name)];
    let file = File::options()
        .read(true)
        .custom_flags(rustix::fs::OFlags::DIRECT.bits() as i32)
        .open(pool.file(name))
        .unwrap();
    for edge in [4 * KIB, 16 * KIB, 64 * KIB].into_iter().chain((128 * KIB..content.len()).step_by(128 * KIB)) {
        let range = edge - 3..content.len().min(edge + 5 * KIB);
        let mut found = vec![0; range.len()];
        file.read_exact_at(&mut found, range.start as u64).unwrap();
        assert!(found == content[range], "{name} differs at {edge}");
    }
}

#[test]
fn every_family_reads_across_its_edges_healthy_and_degraded() {
    let (mut pool, families) = mixed_pool(|spec| spec);
    for lost in [&[][..], &[1], &[4]] {
        pool.delete_nodes(lost);
        pool.remount();
        families.iter().for_each(|family| assert_edges_read(&pool, &format!("{family}/file")));
        pool.verify();
    }
}

#[test]
fn one_lost_node_is_repaired_under_each_family_by_its_own_scheme() {
    let (mut pool, families) = mixed_pool(Spec::self_healing);
    pool.delete_nodes(&[1]);
    pool.wait_until_healthy();
    let ledger = pool.traffic();
    let schemes = ["whole-chunks", "coupled-layers", "local-group", "broadcast", "cluster", "two-valued"];
    for (family, scheme) in families.iter().zip(schemes) {
        let entries: Vec<_> =
            ledger["schemes"].as_array().unwrap().iter().filter(|entry| entry["policy"] == *family).collect();
        assert!(entries.len() == 1 && entries[0]["scheme"] == scheme && entries[0]["fallback"] == false, "{ledger:#}");
    }
    pool.assert_survives(&[2, 3]);
}

#[test]
fn the_old_node_returning_after_a_functional_repair_mixes_no_generations() {
    let (mut pool, _) = mixed_pool(|spec| spec);
    pool.unmount();
    pool.copy_node(1, &pool.path("old"));
    pool.lose_and_repair(&[1]);
    pool.delete_nodes(&[1]);
    fs::rename(pool.path("old"), pool.node(1)).unwrap();
    pool.mount();
    pool.verify();
    pool.ok(&["scrub", "pool.toml"]);
    pool.assert_survives(&[2, 3]);
}

#[test]
fn rename_and_link_cross_policies() {
    let (mut pool, _) = mixed_pool(|spec| spec);
    pool.rename("rs/file", "lrc/moved");
    fs::hard_link(pool.file("cluster/file"), pool.file("msr/linked")).unwrap();
    pool.expected.insert("msr/linked".into(), pool.expected[Path::new("cluster/file")].clone());
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_file_moved_to_a_safer_policy_survives_three_losses_with_its_name() {
    let mut pool =
        Pool::mounted(&Spec::new(6, "code = 'rs'\ntolerate = 1").policy("safe", "code = 'msr'\ntolerate = 3"));
    pool.fill();
    pool.assert_state("healthy", 1);
    pool.ok(&["policy", "set", "mnt", "safe"]);
    pool.assert_state("healthy", 3);
    for lost in [[1, 2, 3], [4, 5, 6]] {
        pool.assert_survives(&lost);
    }
}
