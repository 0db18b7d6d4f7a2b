//! Finding the files that some process could still write to. Its later writes would go into a deleted file, and its
//! stores through a mapping need not change the file's times.
//!
//! Root sees every process of its namespace, and another user only their own.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use mendfs_fuse::owner::as_invoker;
use rustix::fs::{AtFlags, CWD, StatxFlags, makedev, statx};

use crate::copy::FileId;
use crate::copy::report::Fault;

/// The mode of a link in `/proc/PID/fd` says how the file was opened.
const OPEN_FOR_WRITING: u32 = 0o200;

pub(super) struct Writers(HashSet<FileId>);

impl Writers {
    pub fn find(among: impl Iterator<Item = FileId>) -> Self {
        let (inodes, own) = (among.map(|id| id.inode).collect(), std::process::id());
        as_invoker(|| {
            let is_other = |entry: &fs::DirEntry| {
                entry.file_name().to_str().and_then(|name| name.parse::<u32>().ok()).is_some_and(|id| id != own)
            };
            let processes = fs::read_dir("/proc").into_iter().flatten().flatten().filter(is_other);
            let of_process = |entry: fs::DirEntry| [opened(&entry.path()), mapped(&entry.path(), &inodes)].concat();
            Self(processes.flat_map(of_process).collect())
        })
    }

    pub fn check(&self, file: FileId) -> Result<(), Fault> {
        if self.0.contains(&file) {
            return Err(Fault::Refused("stays, since a program has it open for writing".into()));
        }
        Ok(())
    }
}

/// Asks no server, which might hang.
fn identify(link: &Path) -> Option<FileId> {
    let found = statx(CWD, link, AtFlags::STATX_DONT_SYNC, StatxFlags::INO).ok()?;
    Some(FileId { device: Some(makedev(found.stx_dev_major, found.stx_dev_minor)), inode: found.stx_ino })
}

fn opened(process: &Path) -> Vec<FileId> {
    let links = fs::read_dir(process.join("fd")).into_iter().flatten().flatten();
    let links = links.filter(|link| link.metadata().is_ok_and(|found| found.mode() & OPEN_FOR_WRITING != 0));
    links.filter_map(|link| identify(&link.path())).collect()
}

fn mapped(process: &Path, inodes: &HashSet<u64>) -> Vec<FileId> {
    let file = |line: &str| {
        let [range, access, _, device, inode] = line.split(' ').take(5).collect::<Vec<_>>().try_into().ok()?;
        let inode = inode
            .parse()
            .ok()
            .filter(|inode| access.contains('w') && access.ends_with('s') && inodes.contains(inode))?;
        let (major, minor) = device.split_once(':')?;
        let device = makedev(u32::from_str_radix(major, 16).ok()?, u32::from_str_radix(minor, 16).ok()?);
        // Only root may follow this link. It is the surer way, since btrfs lists another device than it gives `stat`.
        let (start, end) = range.split_once('-')?;
        let link = format!("map_files/{}-{}", start.trim_start_matches('0'), end.trim_start_matches('0'));
        identify(&process.join(link)).or(Some(FileId { device: Some(device), inode }))
    };
    String::from_utf8_lossy(&fs::read(process.join("maps")).unwrap_or_default()).lines().filter_map(file).collect()
}
