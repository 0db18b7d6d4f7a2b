//! What a pool tells its operator, and how it describes itself.

use std::fs::{self, File};
use std::os::unix::fs::symlink;

use serde_json::Value;

use crate::harness::*;

pub const RS1: &str = "code = 'rs'\ntolerate = 1";

/// Each as `kind` or `kind node`.
pub fn warnings(pool: &Pool) -> Vec<String> {
    let each = |warning: &Value| {
        [&warning["kind"], &warning["node"]].iter().filter_map(|word| word.as_str()).collect::<Vec<_>>().join(" ")
    };
    pool.status()["warnings"].as_array().unwrap().iter().map(each).collect()
}

/// Leaves a place that fails, and so cannot be rebuilt where it is.
pub fn kill_disk(pool: &Pool, node: usize) {
    pool.delete_nodes(&[node]);
    symlink(pool.node(node), pool.node(node)).unwrap();
}

fn heard(pool: &Pool) -> Vec<String> {
    fs::read_to_string(pool.path("heard")).unwrap_or_default().lines().map(str::to_owned).collect()
}

#[test]
fn a_dead_disk_is_named_by_repair_and_stays_a_warning_that_is_sent_once() {
    let spec = Spec::new(4, RS1).top(r#"on_change = 'for kind in $MENDFS_WARNING_KINDS; do echo $kind >>heard; done'"#);
    let mut pool = Pool::mounted(&spec);
    pool.write("file", 3 * MIB);
    pool.sync();
    pool.ok(&["status", "pool.toml", "--strict"]);
    kill_disk(&pool, 4);
    let said = pool.ok(&["repair", "pool.toml"]);
    assert!(said.contains("Gave n4 up") && said.contains("Re-encoded 3.0 MiB of data as rs 2+1"), "{said}");
    assert!(said.contains("mendfs node replace") && !said.contains("mendfs repair"), "{said}");
    wait_until("the command hears of it", || heard(&pool) == ["dead-node"]);

    pool.unmount();
    assert_eq!(warnings(&pool), ["dead-node n4"]);
    pool.mount();
    let shown = pool.ok(&["status", "pool.toml"]);
    assert!(shown.contains("warning dead-node") && shown.contains(pool.node(4).to_str().unwrap()), "{shown}");
    assert_eq!(pool.run(&["status", "pool.toml", "--strict"]).code, 1);
    pool.crash_and_mount(&[]);
    wait_until("it hears of the crash, and of nothing again", || heard(&pool) == ["dead-node", "owner-died"]);

    pool.run(&["alert", "ack", "pool.toml", "damage"]).fails_with(&["no such warning"]);
    assert_eq!(pool.run(&["alert", "ack", "pool.toml"]).code, 2);
    assert!(pool.ok(&["alert", "ack", "pool.toml", "--all"]).contains("Acknowledged 2 warnings"));
    pool.unmount();
    assert!(pool.ok(&["status", "pool.toml", "--strict"]).contains("Acknowledged: dead-node on n4"));
    let events = pool.json(&["events", "pool.toml"]);
    let of_n4 = events.as_array().unwrap().iter().filter(|event| event["node"] == "n4");
    assert_eq!(
        of_n4.map(|event| &event["kind"]).collect::<Vec<_>>(),
        ["node-away", "node-given-up", "dead-node", "acknowledged"]
    );
}

#[test]
fn a_pool_too_full_to_heal_says_how_much_it_lacks() {
    needs_root();
    needs_fuse();
    let pool = Pool::described(&Spec::new(4, RS1));
    let mut disks: Vec<Disk> = (1..=4).map(|node| pool.attach_disk(node, 24 * MIB)).collect();
    let mut pool = pool.started();
    pool.write("file", 39 * MIB);
    pool.sync();
    disks.pop();
    let outcome = pool.run(&["repair", "pool.toml"]);
    assert!(
        outcome.code == 1 && outcome.stdout.contains("healing lacks") && !outcome.stdout.contains("mendfs repair"),
        "{outcome:?}"
    );
    disks.push(pool.attach_disk(4, 10 * MIB));
    pool.run(&["node", "replace", "pool.toml", "n4"]);
    let status = pool.status();
    assert!((3.0..13.0).contains(&(number(&status["lacking_bytes"]) / MIB as f64)), "{status:#}");
    assert!(warnings(&pool).contains(&"no-room-to-heal".to_owned()), "{status:#}");
}

#[test]
fn edits_wait_for_apply_and_are_shown_meanwhile() {
    let mut pool = Pool::mounted(&Spec::new(5, MSR));
    pool.describe(&Spec::new(6, "code = 'msr'\ntolerate = 0"));
    for _ in 0..2 {
        let status = pool.status();
        let message = status["warnings"][0]["message"].as_str().unwrap();
        assert!(status["nodes"]["n6"]["state"] == "new" && message.contains("\"n6\" is new, `tolerate`"), "{status:#}");
        pool.remount();
    }
    pool.write("file", MIB);
    pool.sync();
    pool.assert_state("healthy", 2);
    pool.ok(&["apply", "pool.toml"]);
    pool.crash_and_mount(&[]);
    pool.assert_state("healthy", 0);
    assert_eq!(warnings(&pool), ["owner-died"]);
}

#[test]
fn status_shows_holds_and_the_pause_and_what_repair_waits_for() {
    let pool = Pool::mounted(&Spec::new(4, RS1));
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap().replace("'1h'", "'never'");
    fs::write(pool.path("pool.toml"), text).unwrap();
    pool.ok(&["apply", "pool.toml"]);
    pool.ok(&["pause", "pool.toml"]);
    pool.ok(&["node", "hold", "pool.toml", "n2", "--for", "2h"]);
    pool.move_away(&[2]);
    let (status, shown) = (pool.status(), pool.run(&["status", "pool.toml"]).stdout);
    assert!(status["is_paused"] == true && number(&status["nodes"]["n2"]["held_seconds"]) > 7000.0, "{status:#}");
    assert!(["paused", "HELD FOR", "node release"].iter().all(|words| shown.contains(words)), "{shown}");
    pool.ok(&["node", "release", "pool.toml", "n2"]);
    assert!(pool.run(&["status", "pool.toml"]).stdout.contains("`repair_after` is \"never\""));
}

#[test]
fn where_sums_up_a_tree_and_counts_a_linked_file_once() {
    let mut pool = Pool::mounted(&Spec::new(3, RS1));
    fs::create_dir_all(pool.file("d/e")).unwrap();
    ["d/f", "d/e/g", "other"].into_iter().for_each(|name| pool.write(name, 2 * MIB));
    fs::hard_link(pool.file("d/f"), pool.file("d/e/link")).unwrap();
    assert!(pool.ok(&["sync", "pool.toml"]).contains("in coded stripes"));
    assert!(pool.ok(&["snapshot", "create", "pool.toml", "s"]).contains("Took snapshot s"));
    for (path, mib) in [("mnt/d", 4.0), ("mnt/d/f", 2.0), ("mnt", 6.0), ("mnt/.snapshots/s/d", 4.0)] {
        let by_node = &pool.json(&["where", path])["bytes_by_node"];
        assert_near(path, total(by_node), 1.5 * mib * MIB as f64, 0.01);
        assert_near(path, number(&by_node["n2"]), 0.5 * mib * MIB as f64, 0.01);
    }
    assert!(pool.ok(&["where", "mnt/d"]).contains("4.0 MiB in 2 files"));
    fs::remove_file(pool.file("other")).unwrap();
    wait_until("only the snapshot has it", || pool.status()["snapshot_bytes"] == 2 * MIB);
}

/// Loses the pool file and the index, recovers them, and mounts.
#[track_caller]
fn assert_recovers(pool: &mut Pool, arguments: &[&str]) -> Outcome {
    pool.write("file", MIB);
    let plans =
        |pool: &Pool| [pool.json(&["plan", "pool.toml"]), pool.json(&["plan", "pool.toml", "--policy", "cold"])];
    let (before, command) = (plans(pool), [&["recover", "pool.toml"], arguments].concat());
    pool.unmount();
    pool.run(&command).fails_with(&["exists already"]);
    fs::remove_file(pool.path("pool.toml")).unwrap();
    pool.delete_index();
    let outcome = pool.run(&command);
    assert_eq!(outcome.code, 0, "{outcome:?}");
    assert_eq!(plans(pool), before);
    pool.mount();
    pool.verify();
    assert_eq!(warnings(pool), [""; 0]);
    outcome
}

fn uneven() -> Spec {
    let spec =
        Spec::new(5, MSR).each("egress_cost", [0.1, 2.5, 1.0]).node(4, "link_cost = { n1 = '4/3' }\nrack = 'far'");
    spec.policy("cold", "code = 'rs'\ntolerate = 1\nnodes = ['n1', 'n3', 'n5']\ncompress = 'zstd'")
}

#[test]
fn a_lost_pool_file_is_recovered_from_nodes_that_have_moved_without_its_commands() {
    let mut pool = Pool::mounted(&Spec::new(4, RS1));
    pool.describe(&uneven().top("on_change = 'true hunter2' # hunter2"));
    pool.ok(&["apply", "pool.toml"]);
    pool.unmount();
    assert_eq!(pool.shell("grep -rq hunter2 nodes").code, 1);
    pool.shell("mkdir disks disks/empty && for n in 1 2 3 4 5; do mv nodes/n$n disks/$((6 - n)); done").succeeds();
    pool.run(&["status", "disks/1"]).fails_with(&["is a node", "mendfs recover"]);
    pool.run(&["recover", "new.toml", "--node", "disks/empty"]).fails_with(&["cannot read a pool file"]);
    assert!(!pool.path("new.toml").exists());
    let partial = pool.run(&["recover", "new.toml", "--node", "disks/2", "disks/1", "disks/4"]);
    assert!(
        partial.stdout.contains("of which 3 were found") && partial.stderr.contains("\"n3\" was not among"),
        "{partial:?}"
    );

    let text = fs::read_to_string(pool.path("pool.toml")).unwrap();
    let moved =
        (1..=5).fold(text, |text, node| text.replace(&format!("nodes/n{node}"), &format!("disks/{}", 6 - node)));
    fs::write(pool.path("pool.toml"), moved).unwrap();
    pool.mount();
    let outcome =
        assert_recovers(&mut pool, &["--node", "disks/1", "disks/2", "disks/empty", "disks/3", "disks/4", "disks/5"]);
    assert!(outcome.stderr.contains("on_change") && outcome.stderr.contains("it is empty"), "{outcome:?}");
}

#[test]
fn the_pool_file_of_served_nodes_under_a_key_is_recovered() {
    needs_fuse();
    let pool = Pool::described(&uneven());
    ["secret", "key"].into_iter().for_each(|file| drop(pool.ok(&["secret", file])));
    let serve = |node| {
        let (dir, log) = (format!("nodes/n{node}"), pool.path(format!("log-{node}")));
        let server =
            Daemon::spawn(pool.command(&["serve", &dir, "--listen", "127.0.0.1:0", "--secret-file", "secret"]), &log);
        let url = || {
            Some(format!("mendfs://{}", fs::read_to_string(&log).ok()?.split_once("mendfs://")?.1.split_once('\n')?.0))
        };
        wait_until("the server listens", || url().is_some());
        (server, url().unwrap())
    };
    let (_servers, urls): (Vec<Daemon>, Vec<String>) = (1..=5).map(serve).unzip();
    pool.describe(&uneven().top("secret_file = 'secret'\nkey_file = 'key'").each("url", &urls));
    let mut pool = pool.started();
    let nodes: Vec<&str> = ["--node"].into_iter().chain(urls.iter().rev().map(String::as_str)).collect();
    pool.run(&[&["recover", "new.toml"], &nodes[..]].concat()).fails_with(&["--secret-file"]);
    pool.run(&[&["recover", "new.toml", "--secret-file", "secret"], &nodes[..]].concat()).fails_with(&["encrypted"]);
    let outcome = assert_recovers(&mut pool, &[&["--secret-file", "secret", "--key-file", "key"], &nodes[..]].concat());
    assert_eq!(outcome.stderr, "");
    pool.unmount();
}

#[test]
fn alert_test_shows_how_the_command_ended_and_events_can_be_followed() {
    let pool = Pool::mounted(&Spec::new(3, RS1));
    pool.run(&["alert", "test", "pool.toml"]).fails_with(&["no `on_change`"]);
    let mut command = pool.command(&["events", "pool.toml", "--follow", "--json"]);
    let _follower = Watcher(command.stdout(File::create(pool.path("heard")).unwrap()).spawn().unwrap());

    pool.describe(
        &Spec::new(3, RS1).top(r#"on_change = 'printf "\033[2J$MENDFS_STATE $MENDFS_TEST\n" >&2; test -e works'"#),
    );
    let failed = pool.run(&["alert", "test", "pool.toml"]);
    assert_eq!((failed.code, failed.stdout.as_str()), (1, "  \\u{1b}[2Jhealthy 1\n"));
    assert!(failed.stderr.contains("exit status: 1") && failed.stderr.contains("mendfs apply"), "{failed:?}");
    fs::write(pool.path("works"), "").unwrap();
    assert!(pool.ok(&["alert", "test", "pool.toml"]).contains("exited 0"));

    for (verb, events) in [("create", 1), ("delete", 2)] {
        pool.ok(&["snapshot", verb, "pool.toml", "s"]);
        wait_until("the follower has it", || heard(&pool).len() == events);
    }
    let followed: Vec<Value> = heard(&pool).iter().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!(Value::from(followed), pool.json(&["events", "pool.toml"]));
}

#[test]
fn refusals_and_summaries_give_the_next_step_in_plain_words() {
    let pool = Pool::described(&Spec::new(3, RS1).each("rack", ["a", "a", "b"]));
    pool.shell("mkdir -p nodes/n1 && touch nodes/n1/thesis").succeeds();
    pool.run(&["init", "pool.toml"]).fails_with(&["subdirectory", "nodes/n1/mendfs"]);
    pool.run(&["status", "."]).fails_with(&["is a directory", "./pool.toml"]);
    pool.run(&["status", "lost.toml"]).fails_with(&["lost.toml", "mendfs recover"]);
    pool.shell("rm nodes/n1/thesis").succeeds();
    pool.ok(&["init", "pool.toml"]);
    pool.run(&["init", "pool.toml"]).fails_with(&["already belongs", "mendfs recover"]);
    assert!(pool.status()["last_scrub"].is_null());
    pool.ok(&["put", "pool.toml", "pool.toml", "file"]);
    pool.sync();
    for command in ["plan", "status"] {
        assert!(pool.ok(&[command, "pool.toml"]).contains("any 1 node, but not of a whole rack"));
    }
}

pub struct Watcher(pub std::process::Child);

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
}
