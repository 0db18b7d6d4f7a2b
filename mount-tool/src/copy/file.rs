//! Copying one file that is not a directory. A regular file gets its name only when it is whole, and whatever had
//! that name stays until then.

use std::hash::{BuildHasher, RandomState};
use std::io;

use mendfs_core::fs::FileKind;
use rustix::io::Errno;

use super::handle::{Handle, Metadata, New, errno, if_present};
use super::report::{Fault, Report};

pub const PIECE_BYTES: u64 = 1 << 20;
/// Until a copy has its owner, nobody else may open it.
pub const PRIVATE_MODE: u16 = 0o600;
const SET_USER_ID: u16 = 0o4000;
const SET_GROUP_ID: u16 = 0o2000;

/// A file of the source.
pub struct Original<S> {
    pub file: S,
    pub metadata: Metadata,
    /// From the top of the tree that is being copied.
    pub path: Vec<u8>,
}

impl<S: Handle> Original<S> {
    pub fn new(file: S, path: Vec<u8>) -> io::Result<Self> {
        Ok(Self { metadata: file.metadata()?, file, path })
    }

    pub fn copy_to<T: Handle>(&self, dir: &T, name: &[u8], report: &Report) -> Result<(), Fault> {
        let (Metadata { kind, device, .. }, replaces) = (self.metadata, is_taken(dir, name)?);
        let mut bytes = 0;
        if kind == FileKind::Regular {
            let reader = self.file.for_reading().map_err(Fault::Read)?;
            let mut fill = |copy: &T| {
                bytes = self.copy_data(&reader, copy, report)?;
                let now = reader.metadata().map_err(Fault::Read)?;
                if (now.size, now.modified) != (self.metadata.size, self.metadata.modified) {
                    report.remark("warning", &self.path, "changed while it was being copied");
                }
                copy.flush(replaces).map_err(Fault::Write)?;
                self.copy_attributes(copy, report)
            };
            match dir.make_unnamed(PRIVATE_MODE).map_err(Fault::Write)? {
                Some(copy) => {
                    fill(&copy)?;
                    make_as(dir, name, replaces, &mut |name| dir.link(name, &copy).map_err(Fault::Write))?;
                }
                None => make_as(dir, name, true, &mut |name| {
                    fill(&dir.make(name, New::plain(kind, PRIVATE_MODE)).map_err(Fault::Write)?)
                })?,
            }
        } else {
            let link_target = (kind == FileKind::Symlink).then(|| self.file.link_target());
            let link_target = &link_target.transpose().map_err(Fault::Read)?.unwrap_or_default();
            make_as(dir, name, replaces, &mut |name| {
                let copy = dir.make(name, New { kind, mode: PRIVATE_MODE, device, link_target });
                self.copy_attributes(&copy.map_err(Fault::Write)?, report)
            })?;
        }
        count_copy(kind, bytes, replaces, report);
        Ok(())
    }

    /// Gives a further name to `copy`, which was made from this file.
    pub fn link_to<T: Handle>(&self, copy: &T, dir: &T, name: &[u8], report: &Report) -> Result<(), Fault> {
        let replaces = is_taken(dir, name)?;
        make_as(dir, name, replaces, &mut |name| dir.link(name, copy).map_err(Fault::Write))?;
        count_copy(self.metadata.kind, 0, replaces, report);
        Ok(())
    }

    /// Returns the copy's size. What is appended to the original meanwhile is left out, so that the copy ends.
    pub fn copy_data<T: Handle>(&self, reader: &S, copy: &T, report: &Report) -> Result<u64, Fault> {
        // The files of `/proc` claim to be empty.
        let mut size = Some(self.metadata.size).filter(|&size| size > 0).unwrap_or(i64::MAX as u64);
        let (mut offset, mut written_end) = (0, 0);
        while offset < size {
            let data = if self.metadata.size == 0 { Ok(Some(0..size)) } else { reader.next_data(offset) };
            let Some(data) = data.map_err(Fault::Read)? else { break };
            offset = data.start;
            while offset < data.end.min(size) {
                if report.is_stopped() {
                    return Err(Fault::Stopped);
                }
                let len = (data.end.min(size) - offset).min(PIECE_BYTES - offset % PIECE_BYTES);
                let piece = reader.read(offset, len as usize).map_err(Fault::Read)?;
                if piece.is_empty() {
                    size = offset;
                    break;
                }
                copy.write(offset, &piece).map_err(Fault::Write)?;
                report.advance(piece.len());
                offset += piece.len() as u64;
                written_end = offset;
            }
        }
        if written_end < size {
            copy.set_size(size).map_err(Fault::Write)?;
        }
        Ok(size)
    }

    /// Gives `copy` the owner, extended attributes, mode and times, as far as this user and its filesystem can.
    pub fn copy_attributes<T: Handle>(&self, copy: &T, report: &Report) -> Result<(), Fault> {
        // The owner comes first, since a change of owner clears set-id bits and capabilities.
        let (has_user, has_group) = copy_owner(&self.metadata, copy).map_err(Fault::Write)?;
        let mut xattrs = self.file.xattrs().map_err(Fault::Read)?;
        // An access control list may take away the permission to set the others.
        xattrs.sort_by_key(|(name, _)| name.starts_with(b"system."));
        let mut has_all = true;
        for (name, value) in xattrs {
            has_all &= was_allowed(copy.set_xattr(&name, &value)).map_err(Fault::Write)?;
        }
        let Metadata { kind, mut mode, accessed, modified, .. } = self.metadata;
        if kind != FileKind::Symlink {
            // Under another owner, a set-id bit would hand out that owner's rights.
            mode &= !(if has_user { 0 } else { SET_USER_ID } | if has_group { 0 } else { SET_GROUP_ID });
            has_all &= was_allowed(copy.set_mode(mode)).map_err(Fault::Write)?;
        }
        has_all &= was_allowed(copy.set_times(accessed, modified)).map_err(Fault::Write)?;
        if !(has_user && has_group) {
            report.count(|counts| counts.with_other_owner += 1);
        }
        if !has_all {
            report.count(|counts| counts.lacking_attributes += 1);
        }
        Ok(())
    }
}

/// Returns whether `copy` now has the user, and the group.
pub fn copy_owner(original: &Metadata, copy: &impl Handle) -> io::Result<(bool, bool)> {
    let (&Metadata { uid, gid, .. }, present) = (original, copy.metadata()?);
    if (present.uid, present.gid) == (uid, gid) || was_allowed(copy.set_owner(Some(uid), gid))? {
        return Ok((true, true));
    }
    Ok((present.uid == uid, present.gid == gid || was_allowed(copy.set_owner(None, gid))?))
}

/// `false` if this user may not make a change, or the filesystem cannot hold it.
pub fn was_allowed(outcome: io::Result<()>) -> io::Result<bool> {
    match outcome {
        Err(error) if matches!(errno(&error), Some(Errno::PERM | Errno::ACCESS | Errno::NOTSUP | Errno::INVAL)) => {
            Ok(false)
        }
        outcome => outcome.map(|()| true),
    }
}

fn count_copy(kind: FileKind, bytes: u64, has_replaced: bool, report: &Report) {
    report.copied(kind, bytes);
    if has_replaced {
        report.count(|counts| counts.replaced += 1);
    }
}

/// Whether a file has the name. A directory is never replaced.
fn is_taken(dir: &impl Handle, name: &[u8]) -> Result<bool, Fault> {
    match if_present(dir.child(name).and_then(|file| file.metadata())).map_err(Fault::Write)? {
        Some(Metadata { kind: FileKind::Directory, .. }) => Err(Fault::Write(Errno::ISDIR.into())),
        found => Ok(found.is_some()),
    }
}

/// Has `make` make a file, and with `by_renaming` under a temporary name first.
fn make_as(
    dir: &impl Handle,
    name: &[u8],
    by_renaming: bool,
    make: &mut dyn FnMut(&[u8]) -> Result<(), Fault>,
) -> Result<(), Fault> {
    if !by_renaming {
        return make(name);
    }
    let temporary = format!(".mendfs-copy-{:016x}", RandomState::new().hash_one(name)).into_bytes();
    let outcome = make(&temporary).and_then(|()| dir.rename(&temporary, name).map_err(Fault::Write));
    outcome.inspect_err(|_| drop(dir.remove(&temporary)))
}
