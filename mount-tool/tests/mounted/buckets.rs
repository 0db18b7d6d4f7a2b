//! Nodes in a real S3 server on loopback, alone and beside directories.

use std::fs;
use std::ops::RangeInclusive;
use std::time::Duration;

use tokio::runtime::Runtime;

use crate::harness::*;
use crate::s3_server::{Mood, Server};

/// The server lasts as long as its runtime.
pub struct Store {
    server: Server,
    _runtime: Runtime,
}

impl Store {
    pub fn start() -> Self {
        let runtime = Runtime::new().unwrap();
        Self { server: runtime.block_on(Server::start()), _runtime: runtime }
    }

    /// Gives each of these nodes a bucket named after it.
    pub fn host(&self, spec: Spec, nodes: RangeInclusive<usize>) -> Spec {
        nodes.fold(spec, |spec, node| {
            self.server.make_bucket(&format!("node{node}"));
            spec.node(node, &format!("url = 's3://node{node}/pool'\nendpoint = '{}'", self.server.endpoint))
        })
    }

    pub fn empty(&self, node: usize) {
        fs::remove_dir_all(self.server.path(&format!("node{node}/pool"))).unwrap();
    }
}

#[test]
fn a_lost_pool_file_is_recovered_from_buckets_with_their_endpoint() {
    let store = Store::start();
    let pool = Pool::described(&store.host(Spec::new(3, "code = 'rs'\ntolerate = 1"), 1..=3));
    pool.ok(&["init", "pool.toml"]);
    let plan = pool.json(&["plan", "pool.toml"]);
    fs::remove_file(pool.path("pool.toml")).unwrap();
    let mut recover = pool.command(&["recover", "pool.toml", "--node", "s3://node3/pool", "s3://node1/pool"]);
    run(recover.env("AWS_ENDPOINT_URL_S3", &store.server.endpoint)).succeeds();
    assert_eq!(fs::read_to_string(pool.path("pool.toml")).unwrap().matches(&store.server.endpoint).count(), 3);
    assert_eq!(pool.json(&["plan", "pool.toml"]), plan);
    pool.assert_state("healthy", 1);
}

#[test]
fn a_bucket_is_rebuilt_from_ranges_of_the_others() {
    let store = Store::start();
    let mut pool = Pool::mounted(&store.host(Spec::usual(), 1..=6));
    pool.write("file", 16 * MIB);
    pool.sync();
    store.empty(6);
    store.server.take_counts();
    pool.ok(&["repair", "pool.toml"]);
    let (sent_bytes, ledger) = (store.server.take_counts().1 as f64, pool.traffic());
    assert_near("what the server sent", sent_bytes / (4 * MIB) as f64, 2.5, 0.05);
    assert_near("the ledger's read bytes", total(&ledger["read_bytes"]), sent_bytes, 0.05);

    pool.write("synced", 5000);
    pool.open("synced").sync_all().unwrap();
    pool.crash();
    pool.delete_index();
    [1, 2].into_iter().for_each(|node| store.empty(node));
    pool.ok(&["unmount", "mnt"]);
    pool.mount();
    pool.verify();
}

#[test]
fn buckets_and_directories_stand_in_for_each_other() {
    let store = Store::start();
    let mut pool = Pool::mounted(&store.host(Spec::usual(), 4..=6));
    pool.fill();
    store.empty(5);
    pool.lose_and_repair(&[3]);
    pool.assert_state("healthy", 2);
    pool.assert_survives(&[1, 2]);
}

#[test]
fn a_store_that_is_down_or_busy_is_read_round_and_never_taken_for_empty() {
    let store = Store::start();
    let mut pool = Pool::mounted(&store.host(Spec::usual(), 5..=6));
    pool.write("file", 5 * MIB);
    for mood in [Mood::Down, Mood::Busy(usize::MAX)] {
        pool.remount();
        store.server.set_mood(mood);
        pool.verify();
        let status = pool.status();
        assert!(["n5", "n6"].iter().all(|node| status["nodes"][node]["state"] == "unreachable"), "{status:#}");
        store.server.set_mood(Mood::Well);
        pool.wait_until_healthy();
        assert_eq!(pool.traffic()["rebuilt_bytes"], 0);
    }
    store.server.set_mood(Mood::Slow(Duration::from_millis(100)));
    pool.write("slow", MIB);
    pool.sync();
    pool.assert_state("healthy", 2);
    pool.assert_survives(&[1, 2]);
}

#[test]
fn leases_pass_on_in_a_store_that_matches_only_bare_tags() {
    let store = Store::start();
    store.server.set_mood(Mood::BareTagsOnly);
    let mut pool = Pool::mounted(&store.host(Spec::usual(), 6..=6));
    pool.write("file", MIB);
    pool.remount();
    pool.assert_state("healthy", 2);
    pool.verify();
}

#[test]
fn a_busy_or_basic_store_fails_no_write_takes_long_chunks_and_is_tidied() {
    let store = Store::start();
    store.server.set_mood(Mood::Basic);
    let mut pool = Pool::mounted(&store.host(Spec::new(3, "code = 'rs'\ntolerate = 1"), 1..=3));
    store.server.set_mood(Mood::Busy(20));
    pool.write("file", 30 * MIB);
    pool.sync();
    store.server.set_mood(Mood::Basic);
    let chunks = || {
        let files = files_under(&store.server.path("node1"));
        files
            .iter()
            .filter(|(path, _)| path.to_string_lossy().contains("/chunks-"))
            .map(|(_, len)| *len)
            .collect::<Vec<_>>()
    };
    assert!(chunks().iter().any(|&len| len > MIB as u64 * 3 / 2), "{:?}", chunks());
    pool.remount();
    pool.verify();
    fs::remove_file(pool.file("file")).unwrap();
    wait_until("the chunks are gone", || {
        pool.sync();
        chunks().is_empty()
    });
}

#[test]
fn keys_that_may_only_read_mount_read_only_and_are_named() {
    let store = Store::start();
    let mut pool = Pool::mounted(&store.host(Spec::new(3, "code = 'rs'\ntolerate = 1"), 1..=3));
    pool.write("file", MIB);
    pool.unmount();
    store.server.set_mood(Mood::ReadOnly);
    pool.mount_with(&["-o", "ro"]);
    pool.verify();
    pool.unmount();

    pool.mount();
    pool.verify();
    assert!(fs::write(pool.file("new"), "").is_err());
    let advice = pool.status()["advice"].to_string();
    assert!(advice.contains("no permission to write") && !advice.contains("accept-loss"), "{advice}");
    store.server.set_mood(Mood::Well);
    wait_until("it is writable", || fs::write(pool.file("new"), "").is_ok());
}

#[test]
fn an_untrusted_site_sees_nothing_and_its_key_alone_brings_the_files_back() {
    let (store, home) = (Store::start(), Pool::described(&Spec::usual()));
    let far = Pool::described(&store.host(Spec::new(2, "code = 'rs'\ntolerate = 1").top("key_file = 'key'"), 1..=2));
    fs::write(home.path("file"), "confidential ".repeat(100_000)).unwrap();
    far.ok(&["secret", "key"]);
    [&home, &far].into_iter().for_each(|pool| drop(pool.ok(&["init", "pool.toml"])));
    home.ok(&["put", "pool.toml", "file", "confidential"]);
    home.ok(&["replicate", "pool.toml", far.path("pool.toml").to_str().unwrap()]);
    let objects = files_under(&store.server.path("node1"));
    assert!(objects.iter().map(|(_, len)| len).sum::<u64>() > MIB as u64);
    let shows_it = |bytes: Vec<u8>| bytes.windows(12).any(|window| window == b"confidential");
    assert!(!objects.iter().any(|(path, _)| shows_it(fs::read(path).unwrap())));

    far.delete_index();
    fs::remove_file(far.path("pool.toml")).unwrap();
    let mut recover =
        far.command(&["recover", "pool.toml", "--key-file", "key", "--node", "s3://node1/pool", "s3://node2/pool"]);
    run(recover.env("AWS_ENDPOINT_URL_S3", &store.server.endpoint)).succeeds();
    far.ok(&["get", "pool.toml", "confidential", "back"]);
    assert!(fs::read(far.path("back")).unwrap() == fs::read(home.path("file")).unwrap());
}
