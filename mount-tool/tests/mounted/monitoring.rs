//! Metrics, the `on_change` command, `status --watch` and `report`.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::time::Duration;

use serde_json::Value;

use crate::harness::{MIB, Pool, Spec, flip_bytes, number, wait_until};
use crate::telling::Watcher;

const AWKWARD_NAME: &str = "a\"b\\c\n<script>$(touch ran)";

/// The usual pool, with more top-level keys and an awkward name for `n6`.
fn described_with(keys: &str) -> Pool {
    let pool = Pool::described(&Spec::usual());
    let usual = fs::read_to_string(pool.path("pool.toml")).unwrap().replace("'n6'", &format!("{AWKWARD_NAME:?}"));
    fs::write(pool.path("pool.toml"), format!("{keys}\n{usual}")).unwrap();
    pool
}

fn listener() -> (TcpListener, u16) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    (listener, port)
}

fn http(port: u16, request: &str) -> String {
    let mut stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream.write_all(format!("{request} HTTP/1.1\r\nHost: localhost\r\n\r\n").as_bytes()).unwrap();
    let mut response = String::new();
    stream.read_to_string(&mut response).unwrap();
    response
}

#[track_caller]
fn sample(metrics: &str, name: &str) -> f64 {
    let value = metrics.lines().find_map(|line| line.strip_prefix("mendfs_")?.strip_prefix(name)?.strip_prefix(' '));
    value.unwrap_or_else(|| panic!("no {name} in {metrics}")).parse().unwrap()
}

#[test]
fn metrics_agree_with_status_and_the_ledger() {
    let port = listener().1;
    let mut pool = described_with(&format!("metrics = {port}")).started();
    pool.write("file", 6 * MIB);
    pool.sync();
    pool.delete_nodes(&[1]);
    pool.assert_state("degraded", 1);
    let metrics = http(port, "GET /metrics");
    for (name, value) in
        [(r#"state{state="degraded"}"#, 1.0), ("can_lose_nodes", 1.0), (r#"node_online{node="n1"}"#, 0.0)]
    {
        assert_eq!(sample(&metrics, name), value, "{name}");
    }

    pool.ok(&["repair", "pool.toml"]);
    pool.ok(&["scrub", "pool.toml"]);
    let (status, traffic, metrics) = (pool.status(), pool.traffic(), http(port, "GET /metrics"));
    assert!(metrics.starts_with("HTTP/1.1 200") && metrics.ends_with("# EOF\n"), "{metrics}");
    assert_eq!(sample(&metrics, r#"state{state="healthy"}"#), 1.0);
    assert_eq!(sample(&metrics, "data_bytes"), number(&status["data_bytes"]));
    assert!(sample(&metrics, "last_scrub_timestamp_seconds") > 1.7e9 && status["last_scrub"].is_string());
    assert!(sample(&metrics, "lacking_bytes") == 0.0 && !metrics.contains("mendfs_warning{"), "{metrics}");
    let awkward = r#"{node="a\"b\\c\n<script>$(touch ran)"}"#;
    assert_eq!(
        sample(&metrics, &format!("repair_sent_bytes_total{awkward}")),
        number(&traffic["sent_bytes"][AWKWARD_NAME])
    );
    assert_eq!(sample(&metrics, r#"repair_rebuilt_bytes_total{node="n1"}"#), number(&traffic["rebuilt_bytes"]));
    for counter in ["read", "written", "scrubbed"] {
        assert!(sample(&metrics, &format!("node_{counter}_bytes_total{awkward}")) >= MIB as f64, "{counter}");
    }

    flip_bytes(&pool.chunks(2)[0].0);
    pool.ok(&["scrub", "pool.toml"]);
    assert_eq!(sample(&http(port, "GET /metrics"), r#"warning{kind="damage",node="n2"}"#), 1.0);
}

#[test]
fn the_endpoint_serves_only_metrics_and_outlasts_bad_clients() {
    let port = listener().1;
    let _pool = described_with(&format!("metrics = {port}")).started();
    let _silent = TcpStream::connect(("127.0.0.1", port)).unwrap();
    for (request, code) in [("GET /", 404), ("POST /metrics", 405), ("not a request", 400), ("GET /metrics?a=b", 200)] {
        assert!(http(port, request).starts_with(&format!("HTTP/1.1 {code}")), "{request}");
    }
}

#[test]
fn a_taken_metrics_port_is_a_warning_and_the_pool_mounts() {
    let (_taken, port) = listener();
    let pool = described_with(&format!("metrics = {port}")).started();
    pool.assert_state("healthy", 2);
    let log = fs::read_to_string(pool.path("log")).unwrap();
    assert!(log.contains(&format!("serving no metrics on 127.0.0.1:{port}")), "{log}");
}

#[test]
fn on_change_hears_of_a_loss_at_mount_time_too_and_of_its_repair() {
    let record =
        r#"printf '%s\n' "$MENDFS_PREVIOUS_STATE>$MENDFS_STATE $MENDFS_CAN_LOSE $MENDFS_NODES" >>heard; false"#;
    let mut pool = described_with(&format!("on_change = {record:?}")).started();
    let file = pool.path("heard");
    let heard = || fs::read_to_string(&file).unwrap_or_default();
    pool.write("file", MIB);
    pool.sync();
    pool.delete_nodes(&[6]);
    pool.assert_state("degraded", 1);
    let loss = format!("healthy>degraded 1 {}\n", AWKWARD_NAME.replace('\n', r"\n"));
    wait_until("the command hears of the loss", || heard() == loss);
    pool.remount();
    wait_until("it hears again at the next mount", || heard() == loss.repeat(2));
    pool.ok(&["repair", "pool.toml"]);
    wait_until("it hears of the repair", || heard().ends_with(">healthy 2 \n"));
    assert!(!pool.path("ran").exists());
}

#[test]
fn status_watch_prints_a_line_for_each_change_and_no_escapes() {
    let pool = Pool::mounted(&Spec::usual());
    let watch = |file: &str, flags: &[&str]| {
        let mut command = pool.command(&[&["status", "pool.toml", "--watch"], flags].concat());
        Watcher(command.stdout(File::create(pool.path(file)).unwrap()).spawn().unwrap())
    };
    let _watchers = [watch("json", &["--json"]), watch("plain", &[])];
    let printed = |file| fs::read_to_string(pool.path(file)).unwrap();
    let both_say = |state: &str| printed("plain").contains(state) && printed("json").contains(&format!(":{state:?}"));
    wait_until("both have looked", || both_say("healthy"));
    pool.delete_nodes(&[2]);
    wait_until("both have seen the loss", || both_say("missing"));

    let states: Vec<Value> = printed("json").lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    assert_eq!((&states[0]["state"], &states[states.len() - 1]["state"]), (&"healthy".into(), &"degraded".into()));
    assert!(!printed("plain").contains('\x1b'));
}

#[test]
fn a_report_needs_only_the_pool_file_and_never_overwrites_it() {
    let pool = described_with("");
    let outcome = pool.run(&["report", "pool.toml", "--html", "report.html"]);
    assert!(outcome.code == 0 && outcome.stderr.contains("plans only"), "{outcome:?}");
    let page = fs::read_to_string(pool.path("report.html")).unwrap();
    assert!(page.contains("<svg") && page.contains("&lt;script&gt;") && !page.contains("<script"));
    assert!(!pool.path("nodes").exists());
    pool.run(&["report", "pool.toml", "--html", "./pool.toml"]).fails_with(&["is the pool file"]);
}

#[test]
fn every_example_pool_has_a_report() {
    let pool = Pool::described(&Spec::usual());
    let examples = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/../config")).unwrap();
    let examples: Vec<_> =
        examples.map(|entry| entry.unwrap().path()).filter(|path| path.extension() == Some("toml".as_ref())).collect();
    assert!(examples.len() >= 7);
    for example in examples {
        fs::copy(&example, pool.path("pool.toml")).unwrap();
        pool.ok(&["report", "pool.toml", "--html", "report.html"]);
        let page = fs::read_to_string(pool.path("report.html")).unwrap();
        assert!(page.contains(r#"<figure class="planned""#) && !page.contains("NaN"), "{example:?}");
    }
}
