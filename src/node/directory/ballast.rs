//! A few files that a node gives up when its disk has no byte or no inode left for metadata.
//!
//! Deleting a file begins with a commit. Without ballast, a disk that something else has filled could never be emptied.

use std::io::{self, ErrorKind};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;

use crate::backend::Space;
use crate::disk::{Disk, Open, found};

const FILES: usize = 8;
const FILE_BYTES: usize = 12 << 10;

#[derive(Default)]
pub(super) struct Ballast {
    /// Whether this process has laid all of it, and has dropped none since.
    is_whole: AtomicBool,
}

fn names() -> impl Iterator<Item = String> {
    (0..FILES).map(|number| format!("ballast-{number}"))
}

impl Ballast {
    /// Lays what is missing, as far as there is room. Nothing depends on its lasting.
    pub(super) fn lay<D: Disk>(&self, disk: &D, home: &D::Handle) {
        let lay = |name: String| {
            if found(disk.stat_at(home, name.as_ref()))?.is_none_or(|stat| stat.len < FILE_BYTES as u64) {
                disk.write_at(
                    &disk.open(home, name.as_ref(), Open::Create)?,
                    0,
                    &[Bytes::from_static(&[0; FILE_BYTES])],
                )?;
            }
            io::Result::Ok(())
        };
        self.is_whole.store(names().try_for_each(lay).is_ok(), Relaxed);
    }

    /// Takes note that something else may have deleted some of it.
    pub(super) fn distrust(&self) {
        self.is_whole.store(false, Relaxed);
    }

    /// What will be left of `space` once all of it has been laid. A place with no `home` has none yet.
    pub(super) fn deduct_missing<D: Disk>(&self, disk: &D, home: Option<&D::Handle>, mut space: Space) -> Space {
        if self.is_whole.load(Relaxed) {
            return space;
        }
        for name in names() {
            let laid_bytes = home.and_then(|home| disk.stat_at(home, name.as_ref()).ok()).map(|stat| stat.len);
            let missing_bytes = (FILE_BYTES as u64).saturating_sub(laid_bytes.unwrap_or(0));
            space.free_bytes = space.free_bytes.saturating_sub(missing_bytes);
            space.free_inodes = space.free_inodes.map(|free| free.saturating_sub(laid_bytes.is_none().into()));
        }
        space
    }

    pub(super) fn lay_again<D: Disk>(&self, disk: &D, home: &D::Handle) {
        if !self.is_whole.load(Relaxed) {
            self.lay(disk, home);
        }
    }

    /// Makes a change of `bytes`, dropping one file after another while the disk is too full for it.
    pub(super) fn make_room_for<D: Disk, T>(
        &self,
        disk: &D,
        home: &D::Handle,
        bytes: usize,
        mut change: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        let mut left = names().filter(|_| bytes <= FILES * FILE_BYTES);
        loop {
            match change() {
                Err(error) if is_full(&error) && left.any(|name| disk.unlink(home, name.as_ref()).is_ok()) => {
                    self.is_whole.store(false, Relaxed);
                }
                outcome => return outcome,
            }
        }
    }
}

pub(super) fn is_full(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
