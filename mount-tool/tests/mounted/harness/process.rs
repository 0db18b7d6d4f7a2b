//! The processes that tests start. Each is killed if it runs far too long, so that a hang fails one test.

use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::time::Duration;

use rustix::mount::UnmountFlags;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::{BINARY, wait_until};

const LONGEST_LIFE: Duration = Duration::from_secs(240);
const FUSE_MAGIC: rustix::fs::FsWord = 0x6573_5546;

#[derive(Debug)]
pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

impl Outcome {
    #[track_caller]
    pub fn succeeds(self) -> String {
        assert_eq!(self.code, 0, "{self:?}");
        self.stdout
    }

    /// Exit 1, nothing on standard output, and one line on standard error that holds all of `words`.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) {
        assert_eq!((self.code, self.stdout.as_str(), self.stderr.lines().count()), (1, "", 1), "{self:?}");
        assert!(words.iter().all(|word| self.stderr.contains(word)), "{self:?} lacks one of {words:?}");
    }
}

fn handle_of(child: &Child) -> OwnedFd {
    pidfd_open(Pid::from_child(child), PidfdFlags::empty()).unwrap()
}

/// Kills `child` after [`LONGEST_LIFE`], unless the result is dropped first.
fn watch(child: &Child) -> Sender<()> {
    let (watchdog, released) = mpsc::channel();
    let handle = handle_of(child);
    std::thread::spawn(move || {
        if released.recv_timeout(LONGEST_LIFE) == Err(RecvTimeoutError::Timeout) {
            pidfd_send_signal(handle, Signal::KILL).ok();
        }
    });
    watchdog
}

pub fn run(command: &mut Command) -> Outcome {
    let child = command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let _watchdog = watch(&child);
    let output = child.wait_with_output().unwrap();
    Outcome {
        code: output.status.code().unwrap_or_else(|| panic!("{command:?} ended with {}", output.status)),
        stdout: String::from_utf8(output.stdout).unwrap(),
        stderr: String::from_utf8(output.stderr).unwrap(),
    }
}

/// Waits for a process that a test has started by itself.
pub fn ending_of(child: &mut Child) -> ExitStatus {
    let _watchdog = watch(child);
    child.wait().unwrap()
}

pub struct Daemon {
    child: Child,
    _watchdog: Sender<()>,
}

impl Daemon {
    /// `None` if the daemon ends instead of mounting.
    pub fn start(command: Command, log: &Path, mount_point: &Path) -> Option<Self> {
        let mut daemon = Self::spawn(command, log);
        let mut ended = false;
        wait_until("the daemon mounts or ends", || {
            ended = daemon.child.try_wait().unwrap().is_some();
            ended || rustix::fs::statfs(mount_point).is_ok_and(|found| found.f_type == FUSE_MAGIC)
        });
        (!ended).then_some(daemon)
    }

    pub fn spawn(mut command: Command, log: &Path) -> Self {
        let log = File::options().append(true).create(true).open(log).unwrap();
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn().unwrap();
        Self { _watchdog: watch(&child), child }
    }

    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        pidfd_send_signal(handle_of(&self.child), signal).unwrap();
    }

    /// As a service manager kills a unit. Returns once the daemon is gone.
    #[track_caller]
    pub fn kill_with_children(mut self) {
        let parent = format!("\nPPid:\t{}\n", self.pid());
        let pids =
            fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        let is_child = |pid| fs::read_to_string(format!("/proc/{pid}/status")).is_ok_and(|text| text.contains(&parent));
        for pid in pids.filter(|&pid: &i32| is_child(pid)) {
            // The number may have gone to another process before it was opened.
            if let Ok(handle) = pidfd_open(Pid::from_raw(pid).unwrap(), PidfdFlags::empty())
                && is_child(pid)
            {
                pidfd_send_signal(handle, Signal::KILL).ok();
            }
        }
        self.signal(Signal::KILL);
        // Dropping would wait for a daemon that cannot die.
        let (died, death) = mpsc::channel();
        std::thread::spawn(move || died.send(self.child.wait().is_ok()));
        assert_eq!(death.recv_timeout(super::TIMEOUT), Ok(true), "the daemon does not die");
    }

    pub fn wait(mut self) -> ExitStatus {
        self.child.wait().unwrap()
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

fn mount_points() -> Vec<PathBuf> {
    let table = fs::read("/proc/self/mounts").unwrap();
    let table = String::from_utf8_lossy(&table);
    table.lines().filter_map(|line| Some(line.split(' ').nth(1)?.replace(r"\040", " ").into())).collect()
}

pub fn is_mounted(point: &Path) -> bool {
    mount_points().iter().any(|mounted| mounted == point)
}

/// Ends the daemons that a test sent into the background, and removes dead mounts.
pub fn clear_mounts_under(folder: &Path) {
    for point in mount_points().iter().rev().filter(|point| point.starts_with(folder)) {
        if run(Command::new(BINARY).arg("unmount").arg(point)).code != 0 {
            rustix::mount::unmount(point, UnmountFlags::DETACH).ok();
        }
    }
}
