//! Nodes behind real `mendfs serve` processes on loopback.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::PermissionsExt;

use rustix::process::Signal;

use crate::harness::*;

/// A pool whose directories are served. It is unmounted before its servers end.
pub struct Served {
    pub pool: Pool,
    pub servers: BTreeMap<usize, Daemon>,
    pub addresses: BTreeMap<usize, String>,
    /// Another loopback address for each test, so that no other takes the port of a server that is being restarted.
    host: String,
}

impl Served {
    pub fn start(test: u8, spec: &Spec, nodes: impl IntoIterator<Item = usize>) -> Self {
        let (pool, (servers, addresses)) = (Pool::described(spec), Default::default());
        pool.ok(&["secret", "secret"]);
        let mut served = Self { pool, servers, addresses, host: format!("127.0.77.{test}") };
        nodes.into_iter().for_each(|node| served.serve(node));
        served.pool.describe(&served.with_servers(spec));
        served
    }

    pub fn mounted(test: u8, spec: &Spec, nodes: impl IntoIterator<Item = usize>) -> Self {
        let served = Self::start(test, spec, nodes);
        Self { pool: served.pool.started(), ..served }
    }

    pub fn with_servers(&self, spec: &Spec) -> Spec {
        let spec = spec.clone().top("secret_file = 'secret'");
        self.addresses
            .iter()
            .fold(spec, |spec, (&node, address)| spec.node(node, &format!("url = 'mendfs://{address}'")))
    }

    /// Kills the node's server, if it has one, and starts another.
    pub fn serve(&mut self, node: usize) {
        self.serve_with(node, &[]);
    }

    pub fn serve_with(&mut self, node: usize, options: &[&str]) {
        self.servers.remove(&node);
        let (dir, log) = (format!("nodes/n{node}"), self.pool.path(format!("log-{node}")));
        let address = self.addresses.get(&node).cloned().unwrap_or(format!("{}:0", self.host));
        fs::write(&log, "").unwrap();
        let mut command = self.pool.command(&["serve", &dir, "--listen", &address, "--secret-file", "secret"]);
        command.args(options);
        self.servers.insert(node, Daemon::spawn(command, &log));
        let address = || Some(fs::read_to_string(&log).ok()?.split_once("mendfs://")?.1.split_once('\n')?.0.to_owned());
        wait_until("the server listens", || address().is_some());
        self.addresses.insert(node, address().unwrap());
    }
}

#[test]
fn every_family_repairs_from_helpers_to_newcomers_with_what_the_code_counts() {
    let (spec, policies) = every_family();
    let mut served = Served::mounted(1, &spec, 1..=7);
    let pool = &mut served.pool;
    for policy in &policies {
        pool.directory_under(policy);
        pool.write(format!("{policy}/file"), 3 * MIB);
    }
    pool.sync();
    let ledger = pool.lose_and_repair(&[1]);
    assert_eq!(ledger["schemes"].as_array().unwrap().len(), policies.len(), "{ledger:#}");
    for scheme in ledger["schemes"].as_array().unwrap() {
        assert_eq!(scheme["fallback"], false, "{scheme:#}");
        assert_near("the wire", total(&scheme["wire_bytes"]), total(&scheme["sent_bytes"]), 0.001);
    }
    assert!(total(&pool.lose_and_repair(&[2, 3])["passed_bytes"]) > 0.0);
    assert_eq!(pool.json(&["scrub", "pool.toml"])["damage_found"], serde_json::json!({}));
    pool.assert_survives(&[4, 5]);
}

#[test]
fn a_directory_becomes_a_served_node_and_the_reverse_by_the_pool_file_alone() {
    let mut served = Served::start(2, &Spec::usual(), 1..=3);
    let mixed = served.with_servers(&Spec::usual());
    let pool = &mut served.pool;
    pool.describe(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    pool.mount();
    pool.write("file", 5 * MIB);
    pool.unmount();
    pool.describe(&mixed);
    pool.mount();
    pool.assert_state("healthy", 2);
    let ledger = pool.lose_and_repair(&[1]);
    assert!(ledger["schemes"][0]["scheme"] == "coupled-layers-relayed" && ledger["schemes"][0]["fallback"] == true);

    pool.describe(&Spec::usual());
    pool.run(&["apply", "pool.toml"]);
    served.servers.clear();
    served.pool.wait_until_healthy();
    served.pool.assert_survives(&[4, 5]);
}

#[test]
fn restarting_every_server_fails_no_call_and_a_crashed_mount_leaves_no_lock() {
    let mut served = Served::mounted(3, &Spec::usual(), 1..=6);
    served.pool.write("before", 5 * MIB);
    served.pool.sync();
    served.servers.clear();
    let path = served.pool.file("during");
    let writer = std::thread::spawn(move || fs::write(&path, "data").and_then(|()| fs::File::open(&path)?.sync_all()));
    (1..=6).for_each(|node| served.serve(node));
    writer.join().unwrap().unwrap();
    served.pool.expected.insert("during".into(), "data".into());
    served.pool.crash_and_mount(&[]);
    served.pool.verify();
}

#[test]
fn a_paused_server_is_gone_round_and_a_killed_helper_or_newcomer_only_delays_a_repair() {
    let mut served = Served::mounted(4, &Spec::usual().self_healing().all("bandwidth", "4 MiB/s"), 1..=6);
    served.pool.write("file", 24 * MIB);
    served.pool.sync();
    served.pool.delete_nodes(&[6]);
    wait_until("the repair has begun", || served.pool.traffic()["stripes"] != 0);
    [1, 6].into_iter().for_each(|node| served.serve(node));
    served.pool.wait_until_healthy();
    served.pool.unmount();

    served.pool.describe(&served.with_servers(&Spec::usual()));
    served.pool.mount();
    served.servers[&2].signal(Signal::STOP);
    served.pool.write("more", MIB);
    served.pool.sync();
    served.pool.verify();
    served.servers[&2].signal(Signal::CONT);
    served.pool.wait_until_healthy();
    served.pool.assert_survives(&[3, 4]);
}

#[test]
fn a_paused_mount_loses_its_nodes_and_acknowledges_nothing_afterwards() {
    let mut served = Served::mounted(5, &Spec::usual(), 1..=6);
    served.pool.write("file", MIB);
    served.pool.sync();
    let mut rival = Pool::described(&served.with_servers(&Spec::usual()));
    fs::copy(served.pool.path("secret"), rival.path("secret")).unwrap();
    rival.run(&["mount", "pool.toml", "mnt"]).fails_with(&["another mendfs process"]);
    served.pool.signal(Signal::STOP);
    wait_until("the servers have given the silent mount up", || rival.try_mount(&[]));
    rival.expected = served.pool.expected.clone();
    rival.write("theirs", MIB);
    rival.unmount();
    served.pool.signal(Signal::CONT);
    let path = served.pool.file("late");
    assert!(fs::write(&path, "data").and_then(|()| fs::File::open(&path)?.sync_all()).is_err());
    served.pool.crash();
    rival.mount();
    rival.verify();
}

#[test]
fn a_wrong_or_exposed_secret_is_named_and_nothing_is_written() {
    let served = Served::start(6, &Spec::usual(), 1..=6);
    let pool = &served.pool;
    pool.run(&["secret", "secret"]).fails_with(&["exists already"]);
    fs::remove_file(pool.path("secret")).unwrap();
    pool.ok(&["secret", "secret"]);
    pool.run(&["init", "pool.toml"]).fails_with(&["n1", "another secret"]);
    fs::set_permissions(pool.path("secret"), fs::Permissions::from_mode(0o644)).unwrap();
    pool.run(&["init", "pool.toml"]).fails_with(&["chmod 600"]);
    pool.run(&["serve", "n", "--listen", "127.0.0.1:0", "--secret-file", "secret"]).fails_with(&["chmod 600"]);
    assert!(!pool.path("nodes").exists());
}

#[test]
fn a_probe_prints_tables_that_a_pool_file_takes() {
    let spec = Spec::new(3, "code = 'rs'\ntolerate = 1").node(1, "bandwidth = '100 kB/s'");
    let mut served = Served::mounted(7, &spec, 1..=2);
    assert!(served.pool.run(&["probe", "pool.toml"]).stdout.contains("holds no chunks"));
    served.pool.write("file", MIB);
    served.pool.sync();
    let rates = &served.pool.json(&["probe", "pool.toml"])["rates"];
    assert!(rates["n1"]["n2"] == 100_000 && number(&rates["n2"]["n1"]).min(number(&rates["n3"]["n1"])) > 0.0);
    let printed = served.pool.ok(&["probe", "pool.toml"]);
    let tables = printed.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let spec = (1..).zip(tables).fold(spec, |spec, (node, table)| spec.node(node, table));
    served.pool.describe(&served.with_servers(&spec));
    assert!(number(&served.pool.json(&["plan", "pool.toml"])["repair"]["n2"]["cost"]) > 1.0);
}

#[test]
fn the_bare_mount_point_of_a_node_that_has_just_moved_to_a_new_disk_is_not_filled() {
    needs_root();
    for (is_served, crashes) in [(true, false), (true, true), (false, false), (false, true)] {
        let spec = Spec::new(3, "code = 'rs'\ntolerate = 1");
        let mut served = Served::mounted(8, &spec, is_served.then_some(1));
        served.pool.write("file", MIB);
        served.pool.sync();
        let view = |pool: &Pool| {
            let files = pool.metadata_files(2);
            fs::read(&files.iter().find(|(path, _)| path.ends_with("view")).unwrap().0).unwrap()
        };
        let before = view(&served.pool);

        served.servers.clear();
        served.pool.move_away(&[1]);
        wait_until("the node is away", || served.pool.status()["state"] != "healthy");
        served.pool.signal(Signal::STOP);
        let disk = served.pool.attach_disk(1, 200 * MIB);
        served.pool.shell("cp -a aside-1/. nodes/n1").succeeds();
        is_served.then(|| served.serve(1));
        served.pool.signal(Signal::CONT);
        served.pool.wait_until_healthy();
        if crashes {
            wait_until("the move is recorded", || view(&served.pool) != before);
            served.pool.sync();
            served.pool.crash();
        }

        drop(disk);
        is_served.then(|| served.serve(1));
        crashes.then(|| served.pool.mount());
        wait_until("the place is seen empty", || {
            let advice = served.pool.status()["advice"].to_string();
            advice.contains("not to be mounted") || advice.contains("is empty")
        });
        served.pool.run(&["repair", "pool.toml"]);
        assert_eq!(fs::read_dir(served.pool.node(1)).unwrap().count(), 0, "served: {is_served}, crashed: {crashes}");
        served.pool.verify();
    }
}

#[test]
fn an_index_that_is_damaged_under_a_mount_is_fetched_from_the_servers() {
    Served::mounted(99, &Spec::usual(), 1..=6).pool.assert_survives_damage_to_its_index();
}
