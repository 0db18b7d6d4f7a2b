//! This machine's copy of one part: reading it, and writing its file.

use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use super::IndexError;

/// An even second in 2020, which every filesystem can hold.
pub(super) const UNTOUCHED: Duration = Duration::from_secs(1_600_000_000);

/// Where this machine has a part's bytes.
pub(super) enum Source {
    /// It stays open, so a reader is not disturbed when a merge deletes it.
    File(File, PathBuf),
    Memory(Bytes),
    /// Too few of its shards could be read.
    Missing,
}

impl Source {
    pub(super) fn bytes(&self, span: Range<u32>) -> Result<Bytes, IndexError> {
        let span = span.start as usize..span.end as usize;
        match self {
            Self::Memory(bytes) => bytes.get(span).map(|found| bytes.slice_ref(found)).ok_or(IndexError::Damaged),
            Self::File(file, path) => {
                let mut bytes = vec![0; span.len()];
                let read = file.read_exact_at(&mut bytes, span.start as u64);
                read.map(|()| bytes.into()).map_err(|error| IndexError::Folder(path.clone(), Arc::new(error)))
            }
            Self::Missing => Err(IndexError::Missing),
        }
    }
}

pub(super) fn write_copy(path: &Path, bytes: &[u8]) -> io::Result<File> {
    let draft = path.with_extension("new");
    let write = || {
        // The folder may have been deleted under a live mount.
        path.parent().map_or(Ok(()), make_private)?;
        let mut file = File::options().read(true).write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(bytes)?;
        file.set_modified(SystemTime::UNIX_EPOCH + UNTOUCHED)?;
        file.sync_all()?;
        fs::rename(&draft, path).map(|()| file)
    };
    write().inspect_err(|_| _ = fs::remove_file(&draft))
}

pub(super) fn make_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
