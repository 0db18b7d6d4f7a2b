//! Telling whether a file in the pool is a copy of an original. Each function returns what differs, if anything.

use std::io;

use bytes::Bytes;
use mendfs_core::fs::FileKind;

use crate::copy::file::{Original, PIECE_BYTES};
use crate::copy::report::{Fault, Report};
use crate::copy::{Handle, KernelFile};
use crate::output::one_line;

type Difference = Result<Option<&'static str>, Fault>;

fn first_of(differences: &[(bool, &'static str)]) -> Option<&'static str> {
    differences.iter().find(|(differs, _)| *differs).map(|&(_, what)| what)
}

/// What can be told without reading the contents, and what any user's copy keeps.
pub(super) fn outline(original: &Original<KernelFile>, copy: &impl Handle) -> Difference {
    let (own, other) = (&original.metadata, copy.metadata().map_err(Fault::Write)?);
    let are_links = own.kind == FileKind::Symlink && other.kind == FileKind::Symlink;
    let leads_elsewhere =
        are_links && original.file.link_target().map_err(Fault::Read)? != copy.link_target().map_err(Fault::Write)?;
    Ok(first_of(&[
        (own.kind != other.kind, "kind"),
        (own.kind == FileKind::Regular && own.size != other.size, "size"),
        (leads_elsewhere, "target"),
        (matches!(own.kind, FileKind::CharDevice | FileKind::BlockDevice) && own.device != other.device, "device"),
        (own.modified != other.modified, "modification time"),
    ]))
}

/// All that deleting the original would lose.
pub(super) fn whole(original: &Original<KernelFile>, copy: &impl Handle, report: &Report) -> Difference {
    let (own, other) = (&original.metadata, copy.metadata().map_err(Fault::Write)?);
    let (mut xattrs, kept) = (original.file.xattrs().map_err(Fault::Read)?, copy.xattrs().map_err(Fault::Write)?);
    xattrs.retain(|xattr| belongs_to_the_file(&xattr.0) && !kept.contains(xattr));
    let attributes = first_of(&[
        ((own.uid, own.gid) != (other.uid, other.gid), "owner or group"),
        (own.kind != FileKind::Symlink && own.mode != other.mode, "mode"),
        (!xattrs.is_empty(), "extended attributes"),
    ]);
    match outline(original, copy)?.or(attributes) {
        None if own.kind == FileKind::Regular => contents(original, copy, report),
        difference => Ok(difference),
    }
}

/// SELinux labels come from the mount, and other namespaces, such as `btrfs.`, are settings of one filesystem.
fn belongs_to_the_file(xattr: &[u8]) -> bool {
    let namespaces = [&b"user."[..], b"trusted.", b"security.", b"system."];
    namespaces.iter().any(|namespace| xattr.starts_with(namespace)) && xattr != b"security.selinux"
}

/// Skips only what is a hole on both sides.
fn contents(original: &Original<KernelFile>, copy: &impl Handle, report: &Report) -> Difference {
    let unreadable = |error: io::Error| {
        Fault::Refused(format!("stays, since its copy cannot be read back: {}", one_line(&error.into())))
    };
    let (own, copy) = (original.file.for_reading().map_err(Fault::Read)?, copy.for_reading().map_err(unreadable)?);
    copy.drop_cached_pages().map_err(unreadable)?;
    let (size, mut offset) = (original.metadata.size, 0);
    while offset < size {
        let ranges = [own.next_data(offset).map_err(Fault::Read)?, copy.next_data(offset).map_err(unreadable)?];
        let Some(data) = ranges.into_iter().flatten().min_by_key(|range| range.start) else { break };
        offset = data.start;
        while offset < data.end.min(size) {
            if report.is_stopped() {
                return Err(Fault::Stopped);
            }
            let len = (data.end.min(size) - offset).min(PIECE_BYTES - offset % PIECE_BYTES) as usize;
            let piece = read_fully(&own, offset, len).map_err(Fault::Read)?;
            if piece.len() < len || piece != read_fully(&copy, offset, len).map_err(unreadable)? {
                return Ok(Some("contents"));
            }
            offset += len as u64;
        }
    }
    // Some filesystems give a size that is too small.
    Ok((!own.read(size, 1).map_err(Fault::Read)?.is_empty()).then_some("size"))
}

/// Short only at the end of the file.
fn read_fully(file: &impl Handle, offset: u64, len: usize) -> io::Result<Bytes> {
    let mut read = file.read(offset, len)?;
    while read.len() < len {
        let more = file.read(offset + read.len() as u64, len - read.len())?;
        if more.is_empty() {
            break;
        }
        read = [read, more].concat().into();
    }
    Ok(read)
}
