//! Storing objects in a directory: the order of writes, syncs and renames, and the proof after them.
//!
//! Writing and syncing succeed on a file that has been deleted or moved away. So a change counts
//! only if a fresh walk from the node's path, made after the last sync, ends at the same file.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use mendfs_net::Progress;

use super::Place;
use crate::backend::{Folder, Identity, NodeError, ObjectName, clamp_ranges};
use crate::directory::log::LogFile;
use crate::directory::{open_files, transfer};
use crate::disk::{Disk, FileId, Kind, Open, Stat, found};
use crate::marker::{folder_name, home_name, is_object_name};

const INCOMING: &str = "incoming";

/// What this process knows about the folders of a node.
#[derive(Default)]
pub(super) struct Housekeeping {
    /// Folders whose names are known to be synced. That one exists proves nothing: its maker may
    /// be about to sync it, or have been killed first.
    durable: BTreeMap<String, FileId>,
    /// The `incoming` folder that is known to hold no leftovers.
    swept: Option<FileId>,
    /// The temporary names that are being written.
    in_flight: BTreeSet<OsString>,
}

impl<D: Disk> Place<D> {
    pub(in crate::directory) fn read(
        &self,
        identity: Identity,
        name: &ObjectName,
        ranges: &[Range<u64>],
    ) -> Result<Vec<Bytes>, NodeError> {
        let failed = || self.failed_on("read", identity, name);
        let (is_short, began) = (open_files::is_short_read(name, ranges), self.kept.now());
        if let Some(pieces) = self.read_cached(identity, name, ranges) {
            return Ok(pieces);
        }
        let home = self.open_home(identity)?;
        let (file, len) = self.open_object(&home, name).map_err(failed())?.ok_or_else(|| name.missing())?;
        let ranges = clamp_ranges(name, ranges, len)?;
        let pieces = transfer::read(&self.disk, &file, &ranges, name.folder != Folder::Meta).map_err(failed())?;
        if is_short {
            self.kept.keep(identity, name, (file, len), began);
        }
        Ok(pieces)
    }

    /// A short read from a file that an earlier one has left open.
    pub(in crate::directory) fn read_cached(
        &self,
        identity: Identity,
        name: &ObjectName,
        ranges: &[Range<u64>],
    ) -> Option<Vec<Bytes>> {
        if !open_files::is_short_read(name, ranges) || ranges.iter().any(|range| range.start == 0) {
            return None;
        }
        let (file, len) = self.kept.get(identity, name)?;
        transfer::read_again(&self.disk, &file, &clamp_ranges(name, ranges, len).ok()?).ok()
    }

    /// Opens an object and gives its length. Anything but a regular file counts as missing.
    fn open_object(&self, home: &D::Handle, name: &ObjectName) -> io::Result<Option<(D::Handle, u64)>> {
        let Some(folder) = self.open_folder(home, name.folder)? else { return Ok(None) };
        let file_name = checked(name)?.as_ref();
        let stat = found(self.disk.stat_at(&folder, file_name))?;
        if stat.is_none_or(|stat| stat.kind != Kind::File) {
            return Ok(None);
        }
        let Some(file) = found(self.disk.open(&folder, file_name, Open::Read))? else { return Ok(None) };
        let len = self.disk.stat(&file)?.len;
        Ok(Some((file, len)))
    }

    pub(in crate::directory) fn put(
        &self,
        identity: Identity,
        name: &ObjectName,
        parts: &[Bytes],
    ) -> Result<(), NodeError> {
        let failed = || self.failed_on("write", identity, name);
        let home = self.open_durable_home(identity)?;
        let (folder, _) = self.durable_folder(&home, &folder_name(name.folder)).map_err(failed())?;
        let write = |file: &_| {
            // Whoever takes the node after this look deletes the file, so that it can no longer be renamed.
            if name.folder == Folder::Meta && self.ownership.is_lost(&self.disk, &home)? {
                return Err(ErrorKind::StaleNetworkFileHandle.into());
            }
            transfer::write(&self.disk, file, parts, name.folder != Folder::Meta)
        };
        let install = || self.install(&home, &folder, checked(name)?, write);
        let installed = if name.folder == Folder::Meta {
            self.check_tenure(&home)?;
            self.ballast.make_room_for(&self.disk, &home, parts.iter().map(Bytes::len).sum(), install)
        } else {
            install()
        };
        self.kept.forget(name);
        let file = installed.map_err(failed())?;
        self.prove_linked(identity, name, &file)
    }

    /// Fills a temporary file with `write`, and makes it `name` in `folder`, atomically and durably.
    pub(in crate::directory) fn install(
        &self,
        home: &D::Handle,
        folder: &D::Handle,
        name: &str,
        write: impl FnOnce(&D::Handle) -> io::Result<()>,
    ) -> io::Result<D::Handle> {
        let (incoming, incoming_id) = self.durable_folder(home, INCOMING)?;
        self.sweep(&incoming, incoming_id)?;
        let temporary = temporary_name();
        self.housekeeping.lock().in_flight.insert(temporary.clone());
        let renamed = self.disk.open(&incoming, &temporary, Open::Create).and_then(|file| {
            write(&file)?;
            self.disk.sync_data(&file)?;
            self.disk.rename(&incoming, &temporary, folder, name.as_ref())?;
            Ok(file)
        });
        let left_over = renamed.is_err() && found(self.disk.unlink(&incoming, &temporary)).is_err();
        let mut housekeeping = self.housekeeping.lock();
        housekeeping.in_flight.remove(&temporary);
        housekeeping.swept.take_if(|_| left_over);
        drop(housekeeping);
        let file = renamed?;
        self.disk.sync_folder(folder)?;
        Ok(file)
    }

    /// Deletes what a former owner was writing.
    pub(super) fn sweep_anew(&self, home: &D::Handle) -> io::Result<()> {
        let Some(incoming) = found(self.disk.open(home, INCOMING.as_ref(), Open::Folder))? else { return Ok(()) };
        self.housekeeping.lock().swept = None;
        self.sweep(&incoming, self.disk.stat(&incoming)?.id)
    }

    /// Deletes what crashes and failures left in `incoming`. It runs before a write and at no other
    /// time, because a pool that is opened read-only must not be changed.
    fn sweep(&self, incoming: &D::Handle, id: FileId) -> io::Result<()> {
        if self.housekeeping.lock().swept.replace(id) == Some(id) {
            return Ok(());
        }
        let swept = self.disk.names(incoming, usize::MAX).and_then(|mut names| {
            // A name is in flight before its file exists and is never used twice, so this cannot race.
            let housekeeping = self.housekeeping.lock();
            names.retain(|name| !housekeeping.in_flight.contains(name));
            drop(housekeeping);
            names.iter().try_for_each(|name| match found(self.disk.unlink(incoming, name)) {
                Err(error) if error.kind() != ErrorKind::IsADirectory => Err(error),
                _ => Ok(()),
            })
        });
        self.housekeeping.lock().swept.take_if(|_| swept.is_err());
        swept
    }

    pub(in crate::directory) fn append(
        &self,
        identity: Identity,
        name: &ObjectName,
        offset: u64,
        bytes: Bytes,
    ) -> Result<(), NodeError> {
        let failed = || self.failed_on("append to", identity, name);
        let is_new = offset == 0;
        let home = self.open_durable_home(identity)?;
        let (folder, _) = self.durable_folder(&home, &folder_name(name.folder)).map_err(failed())?;
        let how = if is_new { Open::Create } else { Open::Update };
        let open = || found(self.disk.open(&folder, checked(name)?.as_ref(), how));
        let opened = self.ballast.make_room_for(&self.disk, &home, 0, open);
        let file = opened.map_err(failed())?.ok_or_else(|| name.missing())?;
        let stat = self.disk.glance(&file, None).map_err(failed())?;
        if stat.kind != Kind::File {
            return Err(name.missing());
        }
        let log = LogFile { disk: &self.disk, name, file: &file, len: stat.len };
        // An older copy of the node would get a gap, and a longer log would lose its end.
        if !log.ends_at(offset).map_err(failed())? {
            return Err(NodeError::LogLength { expected: offset, found: log.end().map_err(failed())? });
        }
        let write = || log.write(offset, &bytes);
        self.ballast.make_room_for(&self.disk, &home, bytes.len(), write).map_err(failed())?;
        self.disk.sync_data(&file).map_err(failed())?;
        if is_new {
            self.disk.sync_folder(&folder).map_err(failed())?;
        }
        self.prove_linked(identity, name, &file)
    }

    /// Checks that `file` is what the node's path leads to now. Being open, its id cannot be reused.
    fn prove_linked(&self, identity: Identity, name: &ObjectName, file: &D::Handle) -> Result<(), NodeError> {
        let failed = || self.failed_on("examine", identity, name);
        let written = self.disk.glance(file, None).map_err(failed())?.id;
        let home = self.open_marked_home(identity)?;
        // A chunk counts only through the metadata that names it.
        if name.folder == Folder::Meta {
            self.check_tenure(&home)?;
        }
        let folder = self.open_folder(&home, name.folder).map_err(failed())?.ok_or(NodeError::Gone)?;
        let linked = found(self.disk.glance(&folder, Some(name.file.as_ref()))).map_err(failed())?;
        if linked.is_some_and(|linked| linked.id == written) { Ok(()) } else { Err(NodeError::Gone) }
    }

    pub(in crate::directory) fn list(
        &self,
        identity: Identity,
        folder: Folder,
        progress: &Progress,
    ) -> Result<Vec<(String, u64)>, NodeError> {
        let failed = |source| self.failed("list", &[&home_name(identity), &folder_name(folder)])(source);
        let mut objects = Vec::new();
        if let Some(open) = self.open_folder(&self.open_home(identity)?, folder).map_err(failed)? {
            for name in self.disk.all_names(&open, || progress.note()).map_err(failed)? {
                progress.note();
                if let Some(file) = name.to_str().filter(|file| is_object_name(file))
                    && let name = (ObjectName { folder, file: file.to_owned() })
                    && let Some(len) = found(self.length_of(&open, &name)).map_err(failed)?.flatten()
                {
                    objects.push((name.file, len));
                }
            }
        }
        // A node that was deleted meanwhile must not pass for one that holds less.
        self.open_home(identity)?;
        Ok(objects)
    }

    /// `None` unless it is a regular file.
    fn length_of(&self, folder: &D::Handle, name: &ObjectName) -> io::Result<Option<u64>> {
        let Stat { kind: Kind::File, len, .. } = self.disk.stat_at(folder, name.file.as_ref())? else {
            return Ok(None);
        };
        if !LogFile::<D>::may_have_room(name, len) {
            return Ok(Some(len));
        }
        let file = self.disk.open(folder, name.file.as_ref(), Open::Read)?;
        LogFile { disk: &self.disk, name, file: &file, len }.end().map(Some)
    }

    pub(in crate::directory) fn remove(
        &self,
        identity: Identity,
        names: &[ObjectName],
        progress: &Progress,
    ) -> Result<(), NodeError> {
        let home = self.open_marked_home(identity)?;
        self.check_tenure(&home)?;
        for name in names {
            let failed = || self.failed_on("delete", identity, name);
            if let Some(folder) = self.open_folder(&home, name.folder).map_err(failed())? {
                checked(name).and_then(|file| found(self.disk.unlink(&folder, file.as_ref()))).map_err(failed())?;
            }
            self.kept.forget(name);
            progress.note();
        }
        // Their room is about to be used again, so a power cut must not bring them back.
        for folder in names.iter().map(|name| name.folder).collect::<BTreeSet<_>>() {
            let synced = self
                .open_folder(&home, folder)
                .and_then(|open| open.iter().try_for_each(|open| self.disk.sync_folder(open)));
            synced.map_err(self.failed("sync", &[&home_name(identity), &folder_name(folder)]))?;
        }
        self.ballast.lay_again(&self.disk, &home);
        Ok(())
    }

    fn open_folder(&self, home: &D::Handle, folder: Folder) -> io::Result<Option<D::Handle>> {
        found(self.disk.open(home, folder_name(folder).as_ref(), Open::Folder))
    }

    /// Opens a folder of the home folder for writing into. It is made on first use.
    fn durable_folder(&self, home: &D::Handle, name: &str) -> io::Result<(D::Handle, FileId)> {
        if let Some(folder) = found(self.disk.open(home, name.as_ref(), Open::Folder))? {
            let id = self.disk.stat(&folder)?.id;
            if self.housekeeping.lock().durable.get(name) == Some(&id) {
                return Ok((folder, id));
            }
        }
        // The new folder may well get the id of the one that it replaces.
        self.housekeeping.lock().durable.remove(name);
        let folder = self.make_durable_folder(home, name.as_ref())?;
        let id = self.disk.stat(&folder)?.id;
        self.housekeeping.lock().durable.insert(name.to_owned(), id);
        Ok((folder, id))
    }

    fn failed_on(
        &self,
        action: &'static str,
        identity: Identity,
        name: &ObjectName,
    ) -> impl FnOnce(io::Error) -> NodeError {
        move |source| self.failed(action, &[&home_name(identity), &folder_name(name.folder), &name.file])(source)
    }
}

fn checked(name: &ObjectName) -> io::Result<&str> {
    if is_object_name(&name.file) { Ok(&name.file) } else { Err(ErrorKind::InvalidFilename.into()) }
}

fn temporary_name() -> OsString {
    static PROCESS: LazyLock<u64> = LazyLock::new(rand::random);
    static COUNT: AtomicU64 = AtomicU64::new(0);
    format!("{:016x}-{:016x}", *PROCESS, COUNT.fetch_add(1, Ordering::Relaxed)).into()
}
