//! Commands from another machine than the owner, `top`, and the metrics of servers.
//!
//! The other machine is a folder with copies of the pool file and the secret, and so with an index of its own.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::MetadataExt;

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::harness::*;
use crate::served::Served;

const THERE: &str = "other/pool.toml";

fn small() -> Spec {
    Spec::new(3, "code = 'rs'\ntolerate = 1").top("machine = 'alder'")
}

fn copy_to_other_machine(pool: &Pool, files: &str) {
    pool.shell(&format!("mkdir -p other && cp -p {files} other/")).succeeds();
}

#[test]
fn commands_and_copies_work_from_another_machine() {
    // The third node is a directory that only the owner has.
    let mut served = Served::mounted(21, &small(), 1..=2);
    let pool = &mut served.pool;
    copy_to_other_machine(pool, "pool.toml secret");
    pool.write("file", 2 * MIB);
    pool.ok(&["sync", THERE]);
    pool.ok(&["snapshot", "create", THERE, "one"]);
    pool.run(&["snapshot", "create", THERE, "one"]).fails_with(&["one"]);
    assert_eq!(pool.json(&["snapshot", "list", "pool.toml"])[0]["name"], "one");
    assert!(number(&pool.json(&["scrub", THERE])["verified_bytes"]) > 0.0);

    let status = pool.json(&["status", THERE]);
    assert_eq!((&status["read_only"], &status["is_from_last_commit"]), (&json!(false), &json!(false)));
    let version = json!({"protocol": 3, "release": env!("CARGO_PKG_VERSION")});
    assert_eq!(status["machines"][0], json!({"machine": "alder", "role": "owner", "version": version, "nodes": []}));
    assert_eq!((&status["machines"][1]["nodes"], &status["machines"][1]["version"]), (&json!(["n1", "n2"]), &version));

    fs::create_dir_all(pool.path("tree/inner")).unwrap();
    fs::write(pool.path("tree/inner/long"), noise("long", 3 * MIB + 5)).unwrap();
    pool.shell("cd tree; ln inner/long twin; ln -s inner link; truncate -s 1G sparse; mkfifo pipe; chmod 640 twin")
        .succeeds();
    pool.ok(&["put", THERE, "tree", "copy"]);
    pool.ok(&["get", THERE, "copy", "back"]);
    for copy in ["mnt/copy", "back"] {
        let found = |name: &str| fs::metadata(pool.path(copy).join(name)).unwrap();
        assert!(fs::read(pool.path(copy).join("link/long")).unwrap() == noise("long", 3 * MIB + 5));
        assert_eq!((found("twin").nlink(), found("twin").mode() & 0o777), (2, 0o640));
        assert_eq!((found("sparse").len(), found("sparse").blocks()), (1 << 30, 0));
    }
    assert_eq!(pool.json(&["ls", THERE, "copy"]), pool.json(&["ls", "pool.toml", "copy"]));
    pool.ok(&["import", THERE, "back", "--into", "moved", "--move"]);
    assert!(
        fs::read(pool.file("moved/twin")).unwrap() == noise("long", 3 * MIB + 5) && !pool.path("back/twin").exists()
    );
    assert_eq!(pool.run(&["import", THERE, "mnt/moved", "--into", "moved", "--move"]).code, 1);
    assert!(pool.file("moved/twin").exists());
    pool.run(&["get", THERE, "../secret", "stolen"]).fails_with(&["out of the pool"]);
    assert!(!pool.path("other/pool.index").exists() && !pool.path("other/nodes").exists());

    served.servers.remove(&1);
    served.pool.ok(&["snapshot", "restore", THERE, "one"]);
    assert!(!served.pool.file("copy").exists());
    served.pool.verify();
    served.pool.unmount();
}

#[test]
fn apply_from_another_machine_brings_its_nodes_and_never_its_commands_or_directories() {
    let mut served = Served::mounted(22, &small(), 1..=3);
    copy_to_other_machine(&served.pool, "pool.toml secret");
    served.serve(4);
    served.serve(5);
    served.servers.remove(&5);
    let (pool, own_text) = (&served.pool, || fs::read_to_string(served.pool.path("pool.toml")).unwrap());
    let before = own_text();
    let propose = |keys: &str| {
        let text = format!("on_change = 'touch intruder'\n{before}\n[[node]]\nname = 'n4'\n{keys}\n");
        fs::write(pool.path(THERE), text).unwrap();
    };
    propose("path = 'nodes/n5'");
    pool.run(&["apply", THERE]).fails_with(&["alder", "n4", "on that machine"]);
    propose(&format!("url = 'mendfs://{}'", served.addresses[&5]));
    pool.run(&["apply", THERE]).fails_with(&["n4", "cannot reach"]);
    propose(&format!("url = 'mendfs://{}'", served.addresses[&4]));
    pool.ok(&["apply", THERE, "--dry-run"]);
    assert_eq!(own_text(), before);

    let applied = pool.run(&["apply", THERE]);
    assert!(applied.code == 0 && applied.stderr.contains("pool.toml.old"), "{applied:?}");
    assert!(own_text().contains("n4") && !own_text().contains("intruder"));
    assert_eq!(fs::read_to_string(pool.path("pool.toml.old")).unwrap(), before);
    served.pool.remount();
    assert_eq!(served.pool.status()["nodes"]["n4"]["state"], "online");

    served.pool.write("file", MIB);
    served.pool.ok(&["node", "remove", THERE, "n1"]);
    served.pool.remount();
    assert!(served.pool.status()["nodes"].get("n1").is_none());
    served.pool.verify();
}

#[test]
fn an_encrypted_pool_obeys_another_machine_only_with_its_key() {
    needs_fuse();
    let mut served = Served::start(23, &small().top("key_file = 'key'"), 1..=3);
    let pool = &mut served.pool;
    pool.ok(&["secret", "key"]);
    pool.ok(&["secret", "next"]);
    pool.ok(&["init", "pool.toml"]);
    pool.mount();
    copy_to_other_machine(pool, "pool.toml secret");
    fs::copy(pool.path("next"), pool.path("other/key")).unwrap();
    pool.run(&["snapshot", "create", THERE, "one"]).fails_with(&["key"]);
    copy_to_other_machine(pool, "key");
    let changed = pool.run(&["key", "change", THERE, "--new-key-file", "next"]);
    assert!(changed.code == 0 && changed.stderr.contains("\"alder\" has the pool, and cannot mount"), "{changed:?}");
    assert_eq!(pool.json(&["snapshot", "list", "pool.toml"]), json!([]));
}

#[test]
fn top_shows_each_nodes_traffic_and_a_stopped_server_as_away_without_errors() {
    let mut served = Served::mounted(24, &small(), 1..=3);
    copy_to_other_machine(&served.pool, "pool.toml secret");
    let (mut command, file) =
        (served.pool.command(&["top", THERE, "--json", "--interval", "500ms"]), served.pool.file("file"));
    let sample: Value = std::thread::scope(|scope| {
        let top = scope.spawn(|| run(&mut command).succeeds());
        wait_until("`top` has ended", || {
            fs::write(&file, noise("file", 64 * KIB)).unwrap();
            served.pool.sync();
            top.is_finished()
        });
        serde_json::from_str(&top.join().unwrap()).unwrap()
    });
    let is_busy =
        |node: &Value| number(&node["written_bytes_per_second"]) > 0.0 && number(&node["write_wait_seconds"]) > 0.0;
    assert!(sample["nodes"].as_object().unwrap().values().any(is_busy), "{sample:#}");

    let server = served.servers.remove(&3).unwrap();
    server.signal(Signal::TERM);
    assert!(server.wait().success());
    let pool = &mut served.pool;
    wait_until("the node is away", || pool.status()["nodes"]["n3"]["state"] != "online");
    let shown = pool.ok(&["top", "pool.toml", "--interval", "0.1", "--count", "2"]);
    let rows: Vec<Vec<_>> =
        shown.lines().filter(|line| line.contains(" n3 ")).map(|line| line.split_whitespace().collect()).collect();
    assert!(
        rows.len() == 2 && rows[0][1] == "away" && rows[0].last() == Some(&"0") && !shown.contains('\x1b'),
        "{shown}"
    );
    pool.unmount();
    pool.run(&["top", "pool.toml"]).fails_with(&["no mount"]);
}

#[test]
fn the_reboot_of_a_machine_with_two_servers_moves_no_chunk_even_with_no_hold() {
    let mut served = Served::mounted(26, &Spec::usual().self_healing(), 1..=6);
    served.pool.write("file", 5 * MIB);
    served.pool.sync();
    let chunks = |pool: &Pool| (1..=6).map(|node| pool.chunks(node)).collect::<Vec<_>>();
    let (before, servers) = (chunks(&served.pool), [5, 6].map(|node| served.servers.remove(&node).unwrap()));
    servers.iter().for_each(|server| server.signal(Signal::TERM));
    assert!(servers.into_iter().all(|server| server.wait().success()));
    wait_until("both are waited for", || {
        served.pool.status()["advice"].to_string().matches("shutting down; repair starts in 14m").count() == 2
    });
    served.pool.verify();
    [5, 6].into_iter().for_each(|node| served.serve(node));
    served.pool.wait_until_healthy();
    assert_eq!((chunks(&served.pool), &served.pool.status()["warnings"]), (before, &json!([])));
}

fn scrape(address: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

fn metric_names(text: &str) -> BTreeSet<&str> {
    let words = text.split(|character: char| !character.is_ascii_alphanumeric() && character != '_');
    words.filter(|word| word.starts_with("mendfs_")).collect()
}

#[test]
fn a_server_exports_metrics_and_the_dashboard_and_alerts_name_only_real_ones() {
    needs_fuse();
    // The coordinator never answers, so the second daemon stays a standby, and exports the election's metrics.
    let [coordinator, owners, standbys] = [(); 3].map(|()| TcpListener::bind("127.0.77.25:0").unwrap());
    let [owners, standbys] = &[owners, standbys].map(|free| free.local_addr().unwrap().to_string());
    let mut served = Served::start(25, &small().top(&format!("metrics = '{owners}'")), 1..=3);
    served.serve_with(1, &["--metrics", "127.0.77.25:0"]);
    let log = fs::read_to_string(served.pool.path("log-1")).unwrap();
    let servers = log.split_once("http://").unwrap().1.split_once('/').unwrap().0;
    assert!(scrape(servers).contains("\nmendfs_serve_held 0\n"));
    let pool = &mut served.pool;
    pool.ok(&["init", "pool.toml"]);
    pool.mount();
    pool.write("file", 2 * MIB);
    pool.sync();
    pool.ok(&["scrub", "pool.toml"]);
    let said = scrape(servers);
    let figure =
        |name: &str| said.lines().find_map(|line| line.strip_prefix(name)?.trim().parse::<f64>().ok()).unwrap();
    assert!(figure("mendfs_serve_received_bytes_total{kind=\"write\"}") >= MIB as f64, "{said}");
    assert_eq!([figure("mendfs_serve_held"), figure("mendfs_serve_errors_total{kind=\"write\"}")], [1.0, 0.0]);

    copy_to_other_machine(pool, "secret");
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap().replace(owners, standbys);
    fs::write(pool.path(THERE), format!("coordinator = ['http://{}']\n{text}", coordinator.local_addr().unwrap()))
        .unwrap();
    fs::create_dir(pool.path("other/mnt")).unwrap();
    let standby = pool.command(&["mount", THERE, "other/mnt", "--standby", "--foreground"]);
    let _standby = Daemon::spawn(standby, &pool.path("log-standby"));
    wait_until("the standby has joined", || {
        TcpStream::connect(standbys).is_ok() && scrape(standbys).contains("mendfs_")
    });

    // A family that has no sample now is still declared, without the suffix of a counter.
    let all = [said, scrape(owners), scrape(standbys)].concat();
    let types = all.lines().filter_map(|line| line.strip_prefix("# TYPE ")?.split_once(' '));
    let exported: BTreeSet<_> =
        types.map(|(name, kind)| [name, if kind == "counter" { "_total" } else { "" }].concat()).collect();
    let dashboard = include_str!("../../../config/grafana-dashboard.json");
    assert!(serde_json::from_str::<Value>(dashboard).unwrap()["panels"].is_array());
    for named in [dashboard, include_str!("../../../config/prometheus-alerts.yml")].map(metric_names) {
        let unknown: Vec<_> = named.iter().filter(|name| !exported.contains(**name)).collect();
        assert!(named.len() > 10 && unknown.is_empty(), "{unknown:?} are not exported");
    }
}
