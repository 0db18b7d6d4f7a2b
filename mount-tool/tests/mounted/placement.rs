//! Chunks that move between nodes, and the index that knows where they are.

use std::fs;

use serde_json::json;

use crate::harness::*;

const SPREAD: &str = "code = 'msr'\ntolerate = 2\nmax_width = 6";
const INDEX: &str = "pool.index/mendfs-placement";

/// Short stripes, so that each node has many chunks.
fn fill(pool: &mut Pool, stripes: usize) {
    for number in 0..stripes {
        pool.write(format!("dir-{}/file {number}", number % 3), 600 * KIB);
        pool.sync();
    }
}

fn assert_files_are_named(pool: &Pool) {
    let is_on_it = |name: &String| {
        pool.json(&["where", &format!("mnt/{name}")])["stripes"][0]["nodes"].as_array().unwrap().contains(&json!("n1"))
    };
    let mut expected: Vec<String> =
        pool.expected.keys().map(|name| name.display().to_string()).filter(is_on_it).collect();
    expected.sort();
    assert!(!expected.is_empty() && expected.len() < pool.expected.len());
    assert_eq!(pool.json(&["node", "files", "pool.toml", "n1"]), json!(expected));
}

#[test]
fn a_join_and_a_drain_copy_chunks_and_say_so() {
    let mut pool = Pool::mounted(&Spec::new(8, SPREAD));
    fill(&mut pool, 24);
    pool.describe(&Spec::new(9, SPREAD));
    assert!(pool.ok(&["apply", "pool.toml", "--rate", "200MiB/s"]).contains("by copying chunks"));
    let (traffic, joined) = (pool.traffic(), pool.chunk_bytes(9) as f64);
    assert_near("what moved", number(&traffic["moved_bytes"]), joined, 0.05);
    assert_near(
        "the new node's share",
        joined,
        (1..=9).map(|node| pool.chunk_bytes(node)).sum::<u64>() as f64 / 9.0,
        0.1,
    );
    assert_eq!((&traffic["rebuilt_bytes"], &traffic["reencoded_bytes"]), (&json!(0), &json!(0)));

    let held = pool.chunk_bytes(2) as f64;
    assert_near(
        "the forecast",
        number(&pool.json(&["node", "drain", "pool.toml", "n2", "--dry-run"])["copy_bytes"]),
        held,
        0.01,
    );
    assert_eq!(pool.chunk_bytes(2) as f64, held);
    pool.ok(&["node", "drain", "pool.toml", "n2"]);
    assert_near("what moved", number(&pool.traffic()["moved_bytes"]), joined + held, 0.05);
    assert!(pool.ok(&["traffic", "pool.toml"]).contains("of chunks as they were"));
    pool.assert_survives(&[1, 9]);
}

#[test]
fn a_dry_run_shows_both_ways_where_the_best_shape_has_changed() {
    let mut pool = Pool::mounted(&Spec::usual());
    fill(&mut pool, 7);
    pool.describe(&Spec::new(7, MSR));
    assert!(pool.ok(&["apply", "pool.toml", "--dry-run"]).contains("apply --keep-shape"));
    assert_eq!(pool.run(&["apply", "pool.toml", "--rate", "0"]).code, 2);
    assert_eq!(pool.json(&["apply", "pool.toml", "--no-move"])["move_bytes"], 0);
    assert_eq!(pool.chunk_bytes(7), 0);
    pool.ok(&["apply", "pool.toml", "--keep-shape"]);
    assert!(pool.chunk_bytes(7) > 0 && pool.traffic()["reencoded_bytes"] == 0);
    pool.ok(&["apply", "pool.toml"]);
    let traffic = pool.traffic();
    assert!(number(&traffic["reencoded_bytes"]) > 0.0 && traffic["rebuilt_bytes"] == 0, "{traffic:#}");
    pool.assert_survives(&[1, 7]);
}

#[test]
fn a_drain_that_does_not_fit_says_how_much_room_is_lacking() {
    let mut pool = Pool::mounted(&Spec::new(4, "code = 'rs'\ntolerate = 1").all("capacity", "32 MiB"));
    pool.write("large", 54 * MIB);
    pool.sync();
    for flags in [&["--dry-run"][..], &[]] {
        pool.run(&[&["node", "drain", "pool.toml", "n1"], flags].concat()).fails_with(&[
            "lack room for about",
            "MiB",
            "add a node",
        ]);
    }
    pool.assert_state("healthy", 1);
}

#[test]
fn the_placement_index_costs_no_data_whatever_becomes_of_it() {
    let mut pool = Pool::mounted(&Spec::new(9, SPREAD));
    fill(&mut pool, 6);
    pool.remount();
    assert_files_are_named(&pool);
    pool.unmount();
    pool.shell(&format!("cp -a {INDEX} stale")).succeeds();
    pool.mount();
    pool.rename("dir-0/file 0", "renamed");
    fill(&mut pool, 9);
    let harms = [
        format!("rm -r {INDEX}; cp -a stale {INDEX}"),
        format!("rm -r {INDEX}"),
        format!("truncate -s 300 {INDEX}/db"),
        format!(
            "for file in $(find {INDEX} -type f); do head -c $(stat -c %s $file) /dev/urandom >$file.new; mv $file.new $file; done"
        ),
        format!("rm -r {INDEX}; touch {INDEX}"),
    ];
    for harm in harms {
        pool.unmount();
        pool.shell(&harm).succeeds();
        pool.mount();
        assert_files_are_named(&pool);
        let held = pool.chunk_bytes(2);
        pool.lose_and_repair(&[2]);
        assert_eq!(pool.chunk_bytes(2), held, "after {harm}");
        wait_until("the index is built again", || pool.path(INDEX).join("db").exists());
    }
    pool.assert_survives(&[1, 3]);
}

#[test]
fn the_placement_index_may_lie_on_a_full_disk() {
    needs_root();
    let mut pool = Pool::mounted(&Spec::new(9, SPREAD));
    pool.unmount();
    fs::remove_dir_all(pool.path(INDEX)).ok();
    let disk = Disk::mount(pool.path(INDEX), 4 * KIB);
    pool.mount();
    fill(&mut pool, 6);
    pool.remount();
    assert_files_are_named(&pool);
    pool.ok(&["node", "drain", "pool.toml", "n1"]);
    assert_eq!(pool.chunk_bytes(1), 0);
    drop(disk);
    pool.assert_survives(&[2, 3]);
}

#[test]
fn the_placement_index_holds_no_name() {
    let mut pool = Pool::mounted(&Spec::new(9, SPREAD));
    pool.write("a-name-that-is-nobodys-business", KIB);
    pool.remount();
    pool.ok(&["node", "files", "pool.toml", "n1"]);
    wait_until("the index is there", || pool.path(INDEX).join("db").exists());
    pool.unmount();
    assert_eq!(pool.shell(&format!("grep -r nobodys {INDEX}")).code, 1);
}
