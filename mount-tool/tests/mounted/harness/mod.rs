//! A pool in a folder of its own, driven through the binary as a user would drive it.
//!
//! Whatever a test mounts or starts goes when its pool is dropped, also when the test fails.

mod data;
mod needs;
mod nodes;
mod process;
mod runner;
mod spec;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs;
use std::io::Write;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};
use std::time::{Duration, Instant};

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

pub use self::data::{KIB, MIB, errno, files_under, noise, snapshot, walk};
pub use self::needs::{has_fuse, needs_fuse, needs_program, needs_root, needs_xattrs};
pub use self::nodes::{Disk, flip_bytes};
pub use self::process::{Daemon, Outcome, ending_of, is_mounted, run};
pub use self::runner::{Test, run_tests, trace};
pub use self::spec::{MSR, Spec, every_family};
use crate::s3_server::DUMMY_KEY;

pub const BINARY: &str = env!("CARGO_BIN_EXE_mendfs");
pub const NOBODY: u32 = 65534;
/// Options for a mount that writes through, and for one with the kernel's write-back cache.
pub const BOTH_MODES: [&str; 2] = ["defaults", "writeback"];
const TIMEOUT: Duration = Duration::from_secs(60);

pub struct Pool {
    folder: TempDir,
    daemon: Option<Daemon>,
    /// What each file written through [`Pool::write`] should hold.
    pub expected: BTreeMap<PathBuf, Vec<u8>>,
}

impl Pool {
    /// A folder with a pool file and a mount point, and nothing else yet.
    pub fn described(spec: &Spec) -> Self {
        let folder = tempfile::Builder::new().prefix("mendfs-test-").tempdir().unwrap();
        fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
        let pool = Self { folder, daemon: None, expected: BTreeMap::new() };
        fs::create_dir(pool.file("")).unwrap();
        pool.describe(spec);
        pool
    }

    pub fn mounted(spec: &Spec) -> Self {
        needs_fuse();
        Self::described(spec).started()
    }

    pub fn mounted_with(spec: &Spec, options: &str) -> Self {
        needs_fuse();
        let mut pool = Self::described(spec);
        pool.ok(&["init", "pool.toml"]);
        pool.mount_with(&["-o", options]);
        pool
    }

    pub fn started(mut self) -> Self {
        self.ok(&["init", "pool.toml"]);
        self.mount();
        self
    }

    pub fn describe(&self, spec: &Spec) {
        fs::write(self.path("pool.toml"), spec.to_string()).unwrap();
    }

    /// A path in the pool's folder.
    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.folder.path().canonicalize().unwrap().join(name)
    }

    /// A path in the mount.
    pub fn file(&self, name: impl AsRef<Path>) -> PathBuf {
        self.path("mnt").join(name)
    }

    pub fn command(&self, arguments: &[impl AsRef<OsStr>]) -> Command {
        if arguments.first().is_some_and(|command| command.as_ref() == "mount") {
            needs_fuse();
        }
        let mut command = Command::new(BINARY);
        command.args(arguments).current_dir(&self.folder);
        command.envs([
            ("AWS_ACCESS_KEY_ID", DUMMY_KEY),
            ("AWS_SECRET_ACCESS_KEY", DUMMY_KEY),
            ("NO_PROXY", "127.0.0.1"),
        ]);
        command
    }

    pub fn run(&self, arguments: &[impl AsRef<OsStr>]) -> Outcome {
        run(&mut self.command(arguments))
    }

    /// Runs a script in the pool's folder, where the mount is `mnt`.
    pub fn shell(&self, script: &str) -> Outcome {
        run(Command::new("sh").args(["-ec", script]).current_dir(&self.folder))
    }

    /// Needs root.
    pub fn shell_as_nobody(&self, script: &str) -> Outcome {
        run(Command::new("sh").args(["-ec", script]).current_dir(&self.folder).uid(NOBODY).gid(NOBODY))
    }

    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        self.run(arguments).succeeds()
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[arguments, &["--json"]].concat())).unwrap()
    }

    #[track_caller]
    pub fn mount(&mut self) {
        self.mount_with(&[]);
    }

    #[track_caller]
    pub fn mount_with(&mut self, options: &[&str]) {
        assert!(self.try_mount(options), "the mount was refused");
    }

    pub fn try_mount(&mut self, options: &[&str]) -> bool {
        assert!(self.daemon.is_none());
        let command = self.command(&[&["mount", "pool.toml", "mnt", "--foreground"], options].concat());
        self.daemon = Daemon::start(command, &self.path("log"), &self.path("mnt"));
        self.daemon.is_some()
    }

    #[track_caller]
    pub fn unmount(&mut self) {
        // A process that another test is just starting holds copies of this one's descriptors for a moment.
        wait_until("the mount is idle", || {
            let outcome = self.run(&["unmount", "mnt"]);
            assert!(outcome.code == 0 || outcome.stderr.contains("busy"), "{outcome:?}");
            outcome.code == 0
        });
        assert!(self.wait_for_daemon().success());
    }

    /// Leaves nothing in any cache.
    #[track_caller]
    pub fn remount(&mut self) {
        self.unmount();
        self.mount();
    }

    pub fn signal(&self, signal: Signal) {
        self.daemon.as_ref().unwrap().signal(signal);
    }

    pub fn wait_for_daemon(&mut self) -> ExitStatus {
        self.daemon.take().unwrap().wait()
    }

    /// Leaves a dead mount point, as a crash does.
    pub fn crash(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_daemon();
    }

    /// As [`Self::crash`], with the processes that the daemon has started.
    #[track_caller]
    pub fn crash_with_children(&mut self) {
        self.daemon.take().unwrap().kill_with_children();
    }

    /// Leaves only what was durable.
    #[track_caller]
    pub fn crash_and_mount(&mut self, options: &[&str]) {
        self.crash();
        self.mount_with(options);
    }

    pub fn daemon_pid(&self) -> u32 {
        self.daemon.as_ref().unwrap().pid()
    }

    /// A number from a file in the daemon's `/proc` folder, such as `rchar` from `io`.
    pub fn daemon_figure(&self, file: &str, key: &str) -> u64 {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.daemon_pid())).unwrap();
        let line = text.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':')).unwrap();
        line.split_whitespace().next().unwrap().parse().unwrap()
    }

    #[track_caller]
    pub fn sync(&self) {
        self.ok(&["sync", "pool.toml"]);
    }

    #[track_caller]
    pub fn status(&self) -> Value {
        let outcome = self.run(&["status", "pool.toml", "--json"]);
        let status: Value = serde_json::from_str(&outcome.stdout).unwrap_or_else(|_| panic!("{outcome:?}"));
        assert_eq!(outcome.code, i32::from(status["state"] != "healthy"), "{outcome:?}");
        status
    }

    #[track_caller]
    pub fn assert_state(&self, state: &str, can_lose: u64) {
        let status = self.status();
        assert!(status["state"] == state && status["can_lose"] == can_lose, "not {state}, {can_lose}: {status:#}");
    }

    #[track_caller]
    pub fn wait_until_healthy(&self) {
        wait_until("the pool is healthy", || self.status()["state"] == "healthy");
    }

    pub fn traffic(&self) -> Value {
        self.json(&["traffic", "pool.toml"])
    }

    /// Deletes the nodes, repairs, and returns the ledger of that repair alone.
    #[track_caller]
    pub fn lose_and_repair(&self, nodes: &[usize]) -> Value {
        self.ok(&["traffic", "pool.toml", "--reset"]);
        self.delete_nodes(nodes);
        self.ok(&["repair", "pool.toml"]);
        self.traffic()
    }

    /// Checks every file from a new read-only mount with the index and these nodes away, then puts the nodes back.
    #[track_caller]
    pub fn assert_survives(&mut self, nodes: &[usize]) {
        self.unmount();
        self.delete_index();
        self.move_away(nodes);
        self.mount_with(&["-o", "ro"]);
        self.verify();
        self.unmount();
        self.bring_back(nodes);
        self.mount();
    }

    /// Garbles the copies of the checkpoint's parts, and then cuts them short, before most of their blocks are cached.
    pub fn assert_survives_damage_to_its_index(&mut self) {
        (0..300).for_each(|number| self.write(format!("{number:0200}"), 10));
        for is_cut in [false, true] {
            self.remount();
            for (path, len) in files_under(&self.path("pool.index/db")) {
                let mut file = fs::File::options().write(true).open(path).unwrap();
                if is_cut { file.set_len(len / 2) } else { file.write_all(&noise("garbage", len as usize)) }.unwrap();
            }
            self.verify();
            self.write(format!("after-{is_cut}"), 1000);
            self.sync();
        }
        self.assert_state("healthy", 2);
    }

    pub fn delete_index(&self) {
        fs::remove_dir_all(self.path("pool.index")).unwrap();
    }
}

impl Drop for Pool {
    fn drop(&mut self) {
        drop(self.daemon.take());
        process::clear_mounts_under(&self.path(""));
        if std::thread::panicking()
            && let Ok(log) = fs::read_to_string(self.path("log"))
        {
            trace(&format!("the daemon's log:\n{log}"));
        }
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + TIMEOUT;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// The sum of a `{node: amount}` object.
pub fn total(by_node: &Value) -> f64 {
    by_node.as_object().unwrap().values().map(number).sum()
}

#[track_caller]
pub fn assert_near(what: &str, found: f64, expected: f64, tolerance: f64) {
    assert!((found - expected).abs() <= expected * tolerance, "{what} is {found}, not {expected} within {tolerance}");
}
