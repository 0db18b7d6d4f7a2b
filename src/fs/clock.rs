//! The times that files are stamped with.
//!
//! The kernel stamps cached writes itself, by a clock that lags the precise one by up to a tick. Stamps from the two
//! would be out of order, so that a file could be written before it was born, or `make` take an output for older than
//! its input. No system call reads that clock, but touching a pipe does.

use std::io::PipeReader;
use std::sync::LazyLock;

use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

use super::{Filesystem, Timestamp};

static PIPE: LazyLock<Option<PipeReader>> = LazyLock::new(|| std::io::pipe().ok().map(|(reader, _)| reader));

fn kernel_stamp() -> Option<Timestamp> {
    let (pipe, now) = (PIPE.as_ref()?, Timespec { tv_sec: 0, tv_nsec: UTIME_NOW });
    rustix::fs::futimens(pipe, &Timestamps { last_access: now, last_modification: now }).ok()?;
    let touched = rustix::fs::fstat(pipe).ok()?;
    Some(Timestamp(i128::from(touched.st_mtime) * 1_000_000_000 + i128::from(touched.st_mtime_nsec)))
}

impl Filesystem {
    /// The time that a change would be stamped with.
    pub fn now(&self) -> Timestamp {
        let precise = (self.inner.world.clock)();
        kernel_stamp().map_or(precise, |stamp| stamp.min(precise))
    }
}
