//! `ls`.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result};
use chrono::DateTime;
use mendfs_core::config::PoolFile;
use mendfs_core::fs::{FileKind, Timestamp};
use serde::Serialize;

use crate::copy::{Handle, Location, Metadata, Root};
use crate::output::{self, Format, Table, one_line, size, text};

#[derive(Serialize)]
struct Entry {
    name: String,
    kind: &'static str,
    size_bytes: u64,
    /// Four octal digits.
    mode: String,
    uid: u32,
    gid: u32,
    links: u64,
    /// `None` if no calendar reaches that far.
    modified: Option<String>,
    /// A symbolic link's.
    target: Option<String>,
}

/// Whether every entry could be shown.
pub fn run(pool: &PoolFile, path: &Path, format: Format) -> Result<bool> {
    let root = Root::for_reading(pool)?;
    let listed = match &root {
        Root::Mounted(root) => list(root, path),
        Root::Remote(root) => list(root, path),
        Root::Opened(root, _) => list(root, path),
    };
    let closed = root.close();
    let (entries, is_complete) = listed.with_context(|| format!("cannot list {}", output::path(path)))?;
    closed?;
    output::show(&entries, format, |entries| table(entries, path))?;
    Ok(is_complete)
}

/// A directory's entries in the order of their names, or any other file by itself.
fn list(root: &impl Handle, path: &Path) -> io::Result<(Vec<Entry>, bool)> {
    let location = Location::in_pool(root, path, false)?;
    let file = location.open()?;
    if file.metadata()?.kind != FileKind::Directory {
        return Ok((vec![describe(&file, &location.name)?], true));
    }
    let mut names = file.names()?.collect::<io::Result<Vec<_>>>()?;
    names.sort_unstable();
    let (mut entries, mut is_complete) = (Vec::new(), true);
    for name in names {
        match file.child(&name).and_then(|child| describe(&child, &name)) {
            Ok(entry) => entries.push(entry),
            // It has been removed meanwhile.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => {
                let path = output::path(&path.join(std::ffi::OsStr::from_bytes(&name)));
                output::complain("error", &format!("cannot look at {path}: {}", one_line(&error.into())));
                is_complete = false;
            }
        }
    }
    Ok((entries, is_complete))
}

fn describe(file: &impl Handle, name: &[u8]) -> io::Result<Entry> {
    let Metadata { kind, size, mode, uid, gid, links, modified, .. } = file.metadata()?;
    let target = (kind == FileKind::Symlink).then(|| file.link_target()).transpose()?.map(text);
    let kind = match kind {
        FileKind::Regular => "file",
        FileKind::Directory => "directory",
        FileKind::Symlink => "symlink",
        FileKind::Fifo => "fifo",
        FileKind::Socket => "socket",
        FileKind::CharDevice => "char-device",
        FileKind::BlockDevice => "block-device",
    };
    let (name, mode, modified) = (text(name), format!("{mode:04o}"), date(modified));
    Ok(Entry { name, kind, size_bytes: size, mode, uid, gid, links, modified, target })
}

/// Unlike a snapshot's time, a file's can lie before 1970.
fn date(Timestamp(nanos): Timestamp) -> Option<String> {
    Some(format!("{:?}", DateTime::from_timestamp(nanos.div_euclid(1_000_000_000).try_into().ok()?, 0)?))
}

fn table(entries: &[Entry], path: &Path) -> String {
    if entries.is_empty() {
        return format!("{} is empty.", output::path(path));
    }
    let mut table = Table::new(&["KIND", "MODE", "OWNER", ">SIZE", "MODIFIED", "NAME"]);
    for Entry { name, kind, size_bytes, mode, uid, gid, modified, target, .. } in entries {
        let size = if *kind == "file" { size(*size_bytes) } else { "-".into() };
        let name = target.as_ref().map_or(name.clone(), |target| format!("{name} -> {target}"));
        let modified = modified.clone().unwrap_or("-".into());
        table.row([kind.to_string(), mode.clone(), format!("{uid}:{gid}"), size, modified, name]);
    }
    table.to_string()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_time_is_shown_or_left_out() {
        assert_eq!(date(Timestamp(1_500_000_000)).unwrap(), "1970-01-01T00:00:01Z");
        assert_eq!(date(Timestamp(-1)).unwrap(), "1969-12-31T23:59:59Z");
        assert_eq!(date(Timestamp(i128::from(i64::MAX) * 1_000_000_000)), None);
    }
}
