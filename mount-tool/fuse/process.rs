//! What `/proc` tells of a thread and a FUSE request does not: its state, groups, capabilities and signals.

use std::fs;

use rustix::process::Signal;
use rustix::thread::CapabilitySet;

/// Signals that do nothing, or only stop or continue a process, unless it handles them.
const HARMLESS: [Signal; 8] =
    [Signal::CHILD, Signal::CONT, Signal::STOP, Signal::TSTP, Signal::TTIN, Signal::TTOU, Signal::URG, Signal::WINCH];

/// One reading of a thread's status. A field that is missing counts as empty.
pub struct Status {
    folder: String,
    text: String,
}

fn bits(signals: &[Signal]) -> u64 {
    signals.iter().map(|signal| 1 << (signal.as_raw() - 1)).sum()
}

impl Status {
    /// `thread` is an id, or `self`. `None` if it is gone or hidden.
    pub fn of(thread: impl std::fmt::Display) -> Option<Self> {
        let folder = format!("/proc/{thread}");
        let text = String::from_utf8_lossy(&fs::read(format!("{folder}/status")).ok()?).into_owned();
        Some(Self { folder, text })
    }

    fn field(&self, name: &str) -> &str {
        self.text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap_or_default().trim()
    }

    fn numbers(&self, name: &str) -> impl Iterator<Item = u32> {
        self.field(name).split_whitespace().filter_map(|number| number.parse().ok())
    }

    fn mask(&self, name: &str) -> u64 {
        u64::from_str_radix(self.field(name), 16).unwrap_or(0)
    }

    /// The user that its access to files is judged by.
    pub fn file_user(&self) -> Option<u32> {
        self.numbers("Uid").nth(3)
    }

    pub fn has_group(&self, gid: u32) -> bool {
        self.numbers("Groups").any(|group| group == gid)
    }

    /// A capability in a user namespace of its own, which anyone can make, does not count.
    pub fn is_capable(&self, capability: CapabilitySet) -> bool {
        let users = |folder: &str| fs::read(format!("{folder}/uid_map")).ok();
        self.mask("CapEff") & capability.bits() != 0 && users(&self.folder) == users("/proc/self")
    }

    /// Whether it is in a sleep that no signal ends.
    pub fn is_blocked(&self) -> bool {
        self.field("State").starts_with('D')
    }

    pub fn ignores(&self, signal: Signal) -> bool {
        self.mask("SigIgn") & bits(&[signal]) != 0
    }

    fn awaiting(&self) -> u64 {
        (self.mask("SigPnd") | self.mask("ShdPnd")) & !self.mask("SigBlk") & !self.mask("SigIgn")
    }

    /// Whether one of `signals` waits for the thread's system call to return.
    pub fn awaits(&self, signals: &[Signal]) -> bool {
        self.awaiting() & bits(signals) != 0
    }

    /// Whether a signal will end the process as soon as the thread's system call returns.
    pub fn has_fatal_signal(&self) -> bool {
        self.awaiting() & !self.mask("SigCgt") & !bits(&HARMLESS) != 0
    }
}
