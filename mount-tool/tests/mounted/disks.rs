//! Adding, removing, replacing and holding nodes by command, and pausing.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::time::Duration;

use crate::harness::*;

const RS: &str = "code = 'rs'\ntolerate = 1";

fn pool_file(pool: &Pool) -> String {
    fs::read_to_string(pool.path("pool.toml")).unwrap()
}

#[test]
fn a_node_is_added_and_removed_and_the_pool_file_is_as_it_was() {
    let mut pool = Pool::mounted(&Spec::new(3, RS).top("# Kept.").node(2, "# Noisy."));
    pool.write("file", 10 * MIB);
    pool.shell("mkdir kept; mv pool.toml kept; ln -s kept/pool.toml .; chmod 640 pool.toml").succeeds();
    let before = pool_file(&pool);
    assert!(pool.ok(&["node", "add", "pool.toml", "nodes/n4", "--rack", "attic"]).contains("Added n4"));
    let added = "\n[[node]]\nname = \"n4\"\npath = \"nodes/n4\"\nrack = \"attic\"\n";
    assert!(pool_file(&pool).replace(added, "") == before && pool.chunk_bytes(4) > 0, "{}", pool_file(&pool));
    assert!(
        pool.path("pool.toml").is_symlink() && fs::metadata(pool.path("pool.toml")).unwrap().mode() & 0o777 == 0o640
    );

    let removed = pool.ok(&["node", "remove", "pool.toml", "n4", "--wipe"]);
    assert!(removed.ends_with("nodes/n4 is empty.\n") && walk(&pool.node(4)).is_empty(), "{removed}");
    assert_eq!(pool_file(&pool), before);
    pool.assert_state("healthy", 1);
    pool.assert_survives(&[1]);
}

#[test]
fn an_unmounted_pool_takes_a_node_that_was_wiped_and_wiping_spares_other_files() {
    let pool = Pool::described(&Spec::new(4, RS).policy("some", &format!("{RS}\nnodes = ['n1', 'n2', 'n4']")));
    pool.ok(&["init", "pool.toml"]);
    pool.ok(&["node", "remove", "pool.toml", "n4", "--wipe"]);
    assert!(!pool_file(&pool).contains("n4"));
    pool.ok(&["node", "add", "pool.toml", "nodes/n4"]);
    pool.assert_state("healthy", 1);

    pool.shell("cd nodes/n4; for dir in . *-*/ *-*/meta; do echo mine > $dir/notes; done").succeeds();
    assert!(pool.ok(&["node", "remove", "pool.toml", "n4", "--wipe"]).contains("yours to delete"));
    let left = files_under(&pool.node(4));
    assert!(left.len() == 3 && left.iter().all(|(path, _)| path.ends_with("notes")), "{left:?}");
}

#[test]
fn a_refused_change_leaves_the_pool_file_alone() {
    let pool = Pool::described(&Spec::new(2, RS));
    pool.ok(&["init", "pool.toml"]);
    pool.sync();
    pool.shell("mkdir used; touch used/file").succeeds();
    let (before, names) = (pool_file(&pool), || pool.shell("ls -A").succeeds());
    let names_before = names();
    pool.run(&["node", "add", "pool.toml", "used"]).fails_with(&["was not added", "other files"]);
    pool.run(&["node", "add", "pool.toml", "new", "--name", "n1"]).fails_with(&["already a node"]);
    pool.run(&["node", "add", "pool.toml", "nodes/n1/inside"]).fails_with(&["was not added", "pool.toml"]);
    pool.run(&["node", "remove", "pool.toml", "n3"]).fails_with(&["no node called", "n1, n2"]);
    assert_eq!(pool.run(&["node", "remove", "pool.toml", "n2", "--wipe"]).code, 1);
    assert_eq!((pool_file(&pool), names()), (before, names_before));
    pool.assert_state("healthy", 1);
}

#[test]
fn a_change_of_nodes_lowers_no_tolerance() {
    let pool = Pool::described(&Spec::new(4, RS));
    pool.ok(&["init", "pool.toml"]);
    pool.describe(&Spec::new(4, "code = 'rs'\ntolerate = 0"));
    pool.run(&["node", "add", "pool.toml", "nodes/n5"]).fails_with(&["not added", "fewer losses", "mendfs apply"]);
    pool.run(&["node", "remove", "pool.toml", "n4"]).fails_with(&["not removed", "fewer losses"]);
    pool.assert_state("healthy", 1);
    pool.ok(&["apply", "pool.toml"]);
    pool.ok(&["node", "remove", "pool.toml", "n4"]);
}

#[test]
fn a_held_reboot_of_two_nodes_moves_no_chunk() {
    let mut pool = Pool::mounted(&Spec::usual().self_healing());
    pool.write("file", 5 * MIB);
    pool.sync();
    let chunks = |pool: &Pool| (1..=6).map(|node| pool.chunks(node)).collect::<Vec<_>>();
    let before = chunks(&pool);
    assert!(pool.ok(&["node", "hold", "pool.toml", "n5", "n6", "--for", "10m"]).starts_with("Holding n5, n6 for 10m."));
    pool.move_away(&[5, 6]);
    pool.crash_and_mount(&[]);
    std::thread::sleep(Duration::from_secs(1));
    assert_eq!(pool.run(&["repair", "pool.toml"]).code, 1);
    assert!(!pool.node(5).exists() && !pool.node(6).exists());
    pool.verify();
    pool.bring_back(&[5, 6]);
    pool.wait_until_healthy();
    assert_eq!(
        pool.ok(&["node", "release", "pool.toml", "n4", "n5", "n6"]),
        "Released n5, n6.\nThere was no hold on n4.\n"
    );
    assert_eq!(chunks(&pool), before);
}

#[test]
fn a_drained_node_that_is_taken_back_is_filled_once_the_pause_ends() {
    let mut pool = Pool::mounted(&Spec::new(4, RS));
    pool.write("file", 12 * MIB);
    pool.ok(&["node", "drain", "pool.toml", "n4"]);
    assert!(pool.ok(&["pause", "pool.toml"]).starts_with("Paused"));
    pool.remount();
    assert!(pool.ok(&["pause", "pool.toml"]).contains("already"));
    let said = pool.ok(&["node", "replace", "pool.toml", "n4"]);
    assert!(said.starts_with("Took n4 back") && said.contains("mendfs resume") && pool.chunk_bytes(4) == 0, "{said}");
    assert!(pool.ok(&["resume", "pool.toml"]).starts_with("Resumed"));
    wait_until("the node is filled", || pool.chunk_bytes(4) > 2 * MIB as u64);
    pool.verify();
}
