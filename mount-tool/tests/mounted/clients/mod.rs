//! Several mounts of one pool: the owner's at `mnt`, and clients at `a` and `b`.

mod coherence;
mod failures;
mod features;
mod locks;

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

use rustix::process::Signal;
use serde_json::Value;

use crate::harness::*;
use crate::served::Served;

const MOUNTS: [&str; 3] = ["mnt", "a", "b"];

/// The clients end before the owner does, and that before the servers.
pub struct Mounts {
    clients: BTreeMap<&'static str, Daemon>,
    served: Served,
    address: String,
}

impl Mounts {
    /// Six served nodes. `test` gives the test a loopback address of its own, as in [`Served::start`].
    fn new(test: u8) -> Self {
        Self::of(Served::start(test, &Spec::usual(), 1..=6), test)
    }

    fn of(served: Served, test: u8) -> Self {
        needs_fuse();
        served.pool.ok(&["init", "pool.toml"]);
        let mut mounts = Self { clients: BTreeMap::new(), served, address: format!("127.0.77.{test}:0") };
        mounts.mount_owner();
        let said = || Some(mounts.log("log").split_once("taking clients at ")?.1.split_once('\n')?.0.to_owned());
        wait_until("the owner listens", || said().is_some());
        mounts.address = said().unwrap();
        MOUNTS[1..].iter().for_each(|name| mounts.join(name));
        mounts
    }

    fn pool(&self) -> &Pool {
        &self.served.pool
    }

    fn log(&self, name: &str) -> String {
        fs::read_to_string(self.pool().path(name)).unwrap()
    }

    fn mount_owner(&mut self) {
        self.served.pool.mount_with(&["--listen", &self.address]);
    }

    /// As another machine would, with a pool file and an index folder of its own.
    fn join(&mut self, name: &'static str) {
        let (pool, file) = (&self.served.pool, format!("{name}.toml"));
        fs::create_dir_all(pool.path(name)).unwrap();
        fs::write(pool.path(&file), format!("machine = '{name}'\n{}", self.log("pool.toml"))).unwrap();
        let command = pool.command(&["mount", &file, name, "--foreground", "--join", &self.address]);
        let daemon = Daemon::start(command, &pool.path("log"), &pool.path(name)).expect("the client mounts");
        self.clients.insert(name, daemon);
    }

    fn signal(&self, client: &str, signal: Signal) {
        self.clients[client].signal(signal);
    }

    /// `path` begins with the mount.
    fn at(&self, path: impl AsRef<str>) -> PathBuf {
        self.pool().path(path.as_ref())
    }

    fn write(&self, path: impl AsRef<str>, data: &[u8]) {
        fs::write(self.at(path), data).unwrap();
    }

    #[track_caller]
    fn assert_everywhere(&self, name: &str, data: &[u8]) {
        for mount in MOUNTS.iter().filter(|&mount| *mount == "mnt" || self.clients.contains_key(mount)) {
            let found = fs::read(self.at(format!("{mount}/{name}"))).unwrap();
            assert!(found == data, "{mount}/{name} differs, with {} bytes for {}", found.len(), data.len());
        }
    }

    fn client(&self, machine: &str) -> Value {
        let all = self.pool().json(&["client", "list", "pool.toml"]);
        all.as_array().unwrap().iter().find(|client| client["machine"] == machine).cloned().unwrap_or_default()
    }
}

#[test]
fn large_files_pass_straight_between_clients_and_served_nodes() {
    let (mounts, data) = (Mounts::new(101), noise("large", 24 * MIB + 5));
    mounts.write("a/large", &data);
    mounts.assert_everywhere("large", &data);
    wait_until("the clients have reported", || number(&mounts.client("b")["read_bytes"]) >= (24 * MIB) as f64);
    assert_near("what was written", number(&mounts.client("a")["written_bytes"]), 1.5 * data.len() as f64, 0.02);
    for client in mounts.pool().status()["clients"].as_array().unwrap() {
        assert!(number(&client["through_owner_bytes"]) < 0.03 * data.len() as f64, "{client}");
        assert!(client["relayed_nodes"] == Value::Array(Vec::new()) && client["state"] == "active", "{client}");
    }
    assert!(mounts.pool().ok(&["top", "pool.toml", "--interval", "100ms"]).contains("THROUGH OWNER"));
    mounts.pool().ok(&["unmount", "a"]);
    assert!(mounts.client("a").is_null());
}

#[test]
fn directories_on_the_owner_are_relayed_and_commands_work_from_any_machine() {
    let (mounts, data) = (Mounts::of(Served::start(102, &Spec::usual(), []), 102), noise("relayed", 9 * MIB));
    mounts.write("a/file", &data);
    mounts.assert_everywhere("file", &data);
    wait_until("status says so", || mounts.client("a")["relayed_nodes"].as_array().unwrap().len() == 6);
    assert!(mounts.pool().ok(&["status", "a.toml"]).contains("n1, n2"));
    assert_eq!(mounts.pool().json(&["where", "b/file"])["policy"], "default");
    mounts.pool().run(&["apply", "a.toml"]).fails_with(&["give this command on its owner"]);
    mounts.pool().ok(&["snapshot", "create", "a.toml", "first"]);
    mounts.pool().shell(&format!("{BINARY} send a.toml first >stream")).fails_with(&["give this command on its owner"]);
}

#[test]
fn what_cannot_join_is_told_why() {
    let mounts = Mounts::new(103);
    let (pool, owner) = (mounts.pool(), &mounts.address);
    fs::create_dir(pool.path("c")).unwrap();
    let join = |file: &str, words: &[&str]| pool.run(&[&["mount", file, "c"], words].concat());
    join("a.toml", &["--join"]).fails_with(&["HOST:PORT", "coordinator"]);
    join("a.toml", &["--join", owner, "-o", "writeback"]).fails_with(&["writeback"]);
    join("a.toml", &["--join", owner, "--listen", "127.0.0.1:0"]).fails_with(&["--standby"]);
    join("a.toml", &["--join", &mounts.served.addresses[&1]]).fails_with(&["not a mount with `--listen`"]);
    pool.ok(&["secret", "other"]);
    fs::write(pool.path("c.toml"), mounts.log("a.toml").replace("'secret'", "'other'")).unwrap();
    join("c.toml", &["--join", owner]).fails_with(&["another secret"]);
    fs::write(pool.path("c.toml"), Spec::usual().to_string()).unwrap();
    join("c.toml", &["--join", owner]).fails_with(&["secret_file"]);
}

#[test]
fn a_client_mounts_from_fstab_and_read_only() {
    needs_root();
    let mounts = Mounts::new(104);
    mounts.write("mnt/file", b"text");
    let script = format!(
        "mkdir c; ln -s {BINARY} mount.mendfs; ./mount.mendfs a.toml c -o ro,_netdev,join={}; cat c/file; ! touch c/new",
        mounts.address
    );
    assert_eq!(mounts.pool().shell(&script).succeeds(), "text");
}
