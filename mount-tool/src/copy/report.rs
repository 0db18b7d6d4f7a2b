//! What a copy has done and left undone, and whether it goes on. Shared by its threads.

use std::ffi::OsStr;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use anyhow::Result;
use mendfs_core::fs::FileKind;
use parking_lot::Mutex;
use rustix::io::Errno;

use super::handle::errno;
use crate::output::{self, ByteCounter, count, one_line, size};

/// Why one file was not copied.
pub enum Fault {
    Read(io::Error),
    Write(io::Error),
    /// The whole copy has stopped, and has said why.
    Stopped,
    /// What follows the original's path in a sentence.
    Refused(String),
}

impl Fault {
    pub fn changed() -> Self {
        Self::Refused("is left out, since it changed meanwhile; run the command again".into())
    }
}

#[derive(Default)]
pub struct Counts {
    files: u64,
    directories: u64,
    symlinks: u64,
    special_files: u64,
    bytes: u64,
    failed: u64,
    pub replaced: u64,
    pub present: u64,
    pub with_other_owner: u64,
    pub lacking_attributes: u64,
    pub unlinked: u64,
}

pub struct Report {
    source: PathBuf,
    target: PathBuf,
    /// Such as "copied".
    verb: &'static str,
    counts: Mutex<Counts>,
    is_stopped: AtomicBool,
    progress: ByteCounter,
}

/// `inner` is a path from the top of the tree that is being copied.
fn shown(top: &Path, inner: &[u8]) -> String {
    if inner.is_empty() { output::path(top) } else { output::path(&top.join(OsStr::from_bytes(inner))) }
}

impl Report {
    pub fn new(source: &Path, target: &Path, verb: &'static str) -> Self {
        let (source, target, progress) = (source.into(), target.into(), ByteCounter::new(verb));
        Self { source, target, verb, counts: Mutex::default(), is_stopped: false.into(), progress }
    }

    pub(super) fn is_stopped(&self) -> bool {
        self.is_stopped.load(Relaxed)
    }

    /// Only the first reason is shown.
    pub fn stop(&self, why: &str) {
        if !self.is_stopped.swap(true, Relaxed) {
            self.progress.complain("error", why);
        }
    }

    pub(super) fn count(&self, add: fn(&mut Counts)) {
        add(&mut self.counts.lock());
    }

    pub(super) fn advance(&self, bytes: usize) {
        self.progress.add(bytes as u64);
    }

    pub(super) fn copied(&self, kind: FileKind, bytes: u64) {
        let counts = &mut *self.counts.lock();
        counts.bytes = counts.bytes.saturating_add(bytes);
        *match kind {
            FileKind::Regular => &mut counts.files,
            FileKind::Directory => &mut counts.directories,
            FileKind::Symlink => &mut counts.symlinks,
            _ => &mut counts.special_files,
        } += 1;
    }

    /// Says something about a file of the source.
    pub(super) fn remark(&self, label: &str, path: &[u8], what: &str) {
        self.remark_in(&self.source, label, path, what);
    }

    /// The same, where there are several sources.
    pub(super) fn remark_in(&self, source: &Path, label: &str, path: &[u8], what: &str) {
        self.progress.complain(label, &format!("{} {what}", shown(source, path)));
    }

    pub(super) fn advise(&self, advice: &str) {
        self.progress.complain("note", advice);
    }

    /// Stops the copy if the other files would fail in the same way.
    pub(super) fn failed(&self, path: &[u8], fault: Fault) {
        self.failed_in(&self.source, path, fault);
    }

    /// The same, where there are several sources.
    pub(super) fn failed_in(&self, source: &Path, path: &[u8], fault: Fault) {
        use Errno as E;

        let (ends_all, what, error) = match fault {
            Fault::Stopped => return,
            Fault::Refused(why) => {
                self.counts.lock().failed += 1;
                return self.remark_in(source, "error", path, &why);
            }
            Fault::Read(error) => (false, format!("cannot read {}", shown(source, path)), error),
            Fault::Write(error) => (
                matches!(errno(&error), Some(E::NOSPC | E::DQUOT | E::ROFS | E::IO | E::NOTCONN | E::CONNABORTED)),
                format!("cannot write {}", shown(&self.target, path)),
                error,
            ),
        };
        let message = one_line(&anyhow::Error::new(error).context(what));
        if ends_all {
            self.stop(&message);
        } else {
            self.counts.lock().failed += 1;
            self.progress.complain("error", &message);
        }
    }

    /// The regular files that were copied, and their bytes.
    pub fn totals(&self) -> (u64, u64) {
        let counts = self.counts.lock();
        (counts.files, counts.bytes)
    }

    pub fn is_complete(&self) -> bool {
        !self.is_stopped() && self.counts.lock().failed == 0
    }

    /// Says what was copied, and what the copies lack. Returns whether the copy is complete.
    pub fn show(&self) -> Result<bool> {
        self.progress.clear();
        let (is_complete, counts) = (self.is_complete(), self.counts.lock());
        for (label, number, what) in [
            ("note", counts.with_other_owner, "the owner or group"),
            ("warning", counts.lacking_attributes, "the mode, times or extended attributes"),
            ("warning", counts.unlinked, "the hard links"),
        ] {
            if number > 0 {
                output::complain(label, &format!("{what} of {} could not be kept", count(number, "file")));
            }
        }
        let kinds = [
            (counts.files, format!("{} ({})", count(counts.files, "file"), size(counts.bytes))),
            (counts.directories, count(counts.directories, "directory").replace("ys", "ies")),
            (counts.symlinks, count(counts.symlinks, "symbolic link")),
            (counts.special_files, count(counts.special_files, "special file")),
        ];
        let kinds: Vec<String> =
            kinds.into_iter().filter_map(|(number, words)| (number > 0).then_some(words)).collect();
        let verb = self.verb[..1].to_uppercase() + &self.verb[1..];
        let mut line = match kinds.split_last() {
            None if !is_complete => return Ok(false),
            None => format!("{verb} nothing"),
            Some((only, [])) => format!("{verb} {only}"),
            Some((last, others)) => format!("{verb} {} and {last}", others.join(", ")),
        };
        line += &format!(" to {}", output::path(&self.target));
        if counts.replaced > 0 {
            line += &format!(", replacing {}", count(counts.replaced, "file"));
        }
        if counts.present > 0 {
            line += &format!(", which had {} already", count(counts.present, "file"));
        }
        if self.is_stopped() {
            line += ", and stopped before the end";
        } else if counts.failed > 0 {
            line += &format!("; {} could not be {}", counts.failed, self.verb);
        }
        output::say(&(line + ".")).map(|()| is_complete)
    }
}
