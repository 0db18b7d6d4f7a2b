//! Nodes that disappear, slow down or come back, and what the pool does about it.

use std::fs;
use std::io::Write;
use std::process::Command;

use crate::harness::*;

#[test]
fn a_deleted_node_heals_by_itself_and_then_any_pair_may_go_with_the_index() {
    let mut pool = Pool::mounted(&Spec::usual().self_healing());
    pool.fill();
    run(Command::new("cp").arg("-a").arg(env!("CARGO_MANIFEST_DIR")).arg(pool.file("sources"))).succeeds();
    pool.sync();
    let tree = snapshot(&pool.file(""));

    fs::remove_dir_all(pool.node(3)).unwrap();
    wait_until("the node is back", || pool.chunk_bytes(3) == pool.chunk_bytes(4));
    pool.wait_until_healthy();
    assert_eq!(snapshot(&pool.file("")), tree);
    pool.unmount();

    for pair in (1..=6).flat_map(|first| (first + 1..=6).map(move |second| [first, second])) {
        pool.delete_index();
        pool.move_away(&pair);
        pool.mount_with(&["-o", "ro"]);
        assert!(snapshot(&pool.file("")) == tree, "the tree differs without nodes {pair:?}");
        pool.unmount();
        pool.bring_back(&pair);
    }
}

#[test]
fn writes_go_on_while_degraded_and_regain_full_tolerance() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.delete_nodes(&[1, 2]);
    pool.write("while-degraded", 5 * MIB);
    pool.overwrite("large", MIB, 5000);
    pool.sync();
    pool.assert_state("degraded", 0);
    pool.remount();
    pool.verify();
    pool.ok(&["repair", "pool.toml"]);
    pool.assert_state("healthy", 2);
    pool.assert_survives(&[3, 4]);
}

#[test]
fn a_node_that_returns_gets_only_what_it_missed() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.move_away(&[2]);
    pool.write("missed", MIB);
    pool.sync();
    pool.bring_back(&[2]);
    pool.wait_until_healthy();
    let rebuilt_bytes = number(&pool.traffic()["rebuilt_bytes"]);
    assert!(0.0 < rebuilt_bytes && rebuilt_bytes < MIB as f64 / 2.0, "{rebuilt_bytes}");
    pool.assert_survives(&[1, 3]);
}

/// Something that is not a node takes its place, so that it cannot be rebuilt there.
fn usurp(pool: &Pool, node: usize) {
    pool.move_away(&[node]);
    fs::create_dir(pool.node(node)).unwrap();
    fs::write(pool.node(node).join("thesis"), "years of work").unwrap();
}

#[test]
fn the_cheapest_spare_takes_over_when_the_place_is_lost() {
    let spec = Spec::new(8, MSR).node(7, "spare = true\nstorage_cost = 5").node(8, "spare = true");
    let mut pool = Pool::mounted(&spec);
    pool.fill();
    assert_eq!(pool.chunk_bytes(7) + pool.chunk_bytes(8), 0);
    usurp(&pool, 1);
    pool.ok(&["repair", "pool.toml"]);
    assert_eq!((pool.chunk_bytes(7), pool.chunk_bytes(8)), (0, pool.chunk_bytes(2)));
    assert_eq!(files_under(&pool.node(1)).len(), 1);
    pool.assert_survives(&[2, 3]);
}

#[test]
fn with_no_spare_the_data_narrows_onto_the_rest_at_full_tolerance() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    usurp(&pool, 1);
    pool.ok(&["repair", "pool.toml"]);
    assert_eq!(pool.status()["can_lose"], 2);
    assert_eq!(pool.json(&["where", "mnt/large"])["stripes"][0]["code"], "msr 3+2");
    pool.assert_survives(&[2, 3]);
}

#[test]
fn an_unmounted_disks_mount_point_is_filled_only_when_asked() {
    needs_root();
    let pool = Pool::described(&Spec::new(3, "code = 'rs'\ntolerate = 2").self_healing());
    let disk = pool.attach_disk(2, 256 * MIB);
    let mut pool = pool.started();
    pool.write("before", MIB);
    pool.sync();
    drop(disk);
    pool.write("after", MIB);
    pool.sync();
    pool.remount();
    assert_eq!(pool.run(&["repair", "pool.toml"]).code, 1);
    pool.assert_state("degraded", 1);
    assert_eq!(fs::read_dir(pool.node(2)).unwrap().count(), 0);

    pool.ok(&["node", "replace", "pool.toml", "n2"]);
    pool.assert_state("healthy", 2);
    pool.assert_survives(&[1, 3]);
}

#[test]
fn a_sparse_file_stays_sparse_through_a_repair() {
    let mut pool = Pool::mounted(&Spec::usual());
    let (content, offset) = (noise("island", MIB), 60 << 30);
    let file = pool.open("sparse");
    file.set_len(100 << 30).unwrap();
    std::os::unix::fs::FileExt::write_all_at(&file, &content, offset).unwrap();
    drop(file);
    pool.sync();
    assert!(total(&pool.lose_and_repair(&[1])["read_bytes"]) < MIB as f64);
    assert!(pool.stored_bytes() < 6 * MIB as u64);

    pool.remount();
    let mut found = vec![1; MIB + 10];
    std::os::unix::fs::FileExt::read_exact_at(&pool.open("sparse"), &mut found, offset - 10).unwrap();
    assert!(found == [&[0; 10][..], &content].concat());
}

#[test]
fn appends_fail_cleanly_with_too_few_nodes_and_every_synced_byte_returns() {
    let mut pool = Pool::mounted(&Spec::usual());
    let (mut log, mut synced) = (pool.open("log"), Vec::new());
    let mut append = |round: usize| {
        let record = noise(round.to_string(), 10 * KIB);
        log.write_all(&record).and_then(|()| log.sync_all()).map(|()| synced.extend(record))
    };
    for node in 1..=3 {
        (0..5).for_each(|round| append(node * 10 + round).unwrap());
        pool.move_away(&[node]);
    }
    pool.status();
    assert!(append(99).is_err());
    pool.bring_back(&[1, 2, 3]);
    pool.wait_until_healthy();
    drop(log);
    pool.write("later", MIB);
    pool.remount();
    pool.verify();
    assert!(fs::read(pool.file("log")).unwrap().starts_with(&synced));
}

#[test]
fn reads_go_round_a_slow_node() {
    let mut pool = Pool::mounted(&Spec::usual().node(1, "bandwidth = '512 KiB/s'"));
    pool.write("file", 48 * MIB);
    pool.sync();
    pool.remount();
    pool.verify();
    assert!(number(&pool.status()["nodes"]["n1"]["read_bytes"]) < pool.chunk_bytes(1) as f64 / 2.0);
}
