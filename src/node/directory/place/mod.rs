//! Finding out who is in a directory, and marking it.

mod objects;

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use self::objects::Housekeeping;
use super::ballast::{Ballast, is_full};
use super::open_files::OpenFileCache;
use super::owner::{Bid, Ownership};
use crate::backend::{Identity, Medium, NodeError, Occupant, Survey};
use crate::disk::{Disk, FileId, Kind, Open, Stat, found};
use crate::marker::{self, MARKER_NAME, MOST_MARKER_BYTES, MOST_TOP_NAMES, home_name};

/// The blocking half of a directory node.
pub(super) struct Place<D: Disk> {
    pub disk: D,
    path: PathBuf,
    /// The marker as last read, so that an unchanged one costs a stat and no read.
    marker: Mutex<Option<(Stat, Option<Identity>)>>,
    synced_marker: Mutex<Option<Stat>>,
    housekeeping: Mutex<Housekeeping>,
    ballast: Ballast,
    kept: OpenFileCache<D::Handle>,
    pub ownership: Ownership,
}

impl<D: Disk> Place<D> {
    pub(super) fn new(disk: D, path: PathBuf) -> Self {
        let (marker, synced_marker, housekeeping, ballast) = Default::default();
        Self {
            disk,
            path,
            marker,
            synced_marker,
            housekeeping,
            ballast,
            kept: OpenFileCache::new(),
            ownership: Ownership::new(),
        }
    }

    /// Describes the failure of `action` on the path that `names` make under this place.
    pub(super) fn failed(&self, action: &'static str, names: &[&str]) -> impl FnOnce(io::Error) -> NodeError {
        move |source| {
            if is_full(&source) {
                return NodeError::Full(source);
            }
            NodeError::Io { action, path: names.iter().fold(self.path.clone(), |path, name| path.join(name)), source }
        }
    }

    pub(super) fn survey(&self) -> Result<Survey, NodeError> {
        let survey = self.look();
        self.kept.note_survey(match survey {
            Ok(Survey { occupant: Occupant::Marked(identity), has_changed_hands: false, .. }) => Some(identity),
            _ => None,
        });
        survey
    }

    fn look(&self) -> Result<Survey, NodeError> {
        let (nearest, missing) = self.open_nearest().map_err(self.failed("open", &[]))?;
        let mut survey = self.survey_from(&nearest, missing.is_empty())?;
        let home = match survey.occupant {
            Occupant::Marked(identity) => {
                let home = self.open_home_in(&nearest, identity)?;
                let watched = self.ownership.keep_watch(&self.disk, &home);
                survey.has_changed_hands = watched.map_err(self.failed("examine", &[&home_name(identity)]))?;
                Some(home)
            }
            other => {
                self.ballast.distrust();
                if let Occupant::Remains(identity) = other { self.open_home_in(&nearest, identity).ok() } else { None }
            }
        };
        // Ballast is laid between two surveys, and no counter shows it, so its room must never look free.
        survey.space = survey.space.map(|space| self.ballast.deduct_missing(&self.disk, home.as_ref(), space));
        Ok(survey)
    }

    pub(super) fn bid(&self, identity: Identity, has_knocked: bool, insists: bool) -> Result<Bid, NodeError> {
        let (disk, home) = (&self.disk, self.open_marked_home(identity)?);
        let bid = self.ballast.make_room_for(disk, &home, 0, || self.ownership.bid(disk, &home, has_knocked, insists));
        let bid = bid.map_err(self.failed("write to", &[&home_name(identity)]))?;
        if bid == Bid::Won {
            self.sweep_anew(&home).map_err(self.failed("write to", &[&home_name(identity)]))?;
            self.ballast.lay(disk, &home);
        }
        Ok(bid)
    }

    pub(super) fn release(&self, identity: Identity) -> Result<(), NodeError> {
        let released = self.ownership.release(&self.disk, &self.open_marked_home(identity)?);
        released.map_err(self.failed("write to", &[&home_name(identity)]))
    }

    /// Fails if the node has changed hands since this process took it.
    pub(super) fn check_tenure(&self, home: &D::Handle) -> Result<(), NodeError> {
        if self.ownership.is_lost(&self.disk, home).map_err(self.failed("examine", &[]))? {
            Err(NodeError::Gone)
        } else {
            Ok(())
        }
    }

    fn survey_from(&self, nearest: &D::Handle, is_place: bool) -> Result<Survey, NodeError> {
        let (mut medium, space) = self.disk.medium(nearest).map_err(self.failed("examine", &[]))?;
        medium.is_mount_point &= is_place;
        let occupant = if is_place { self.occupant(nearest)? } else { Occupant::Vacant };
        Ok(Survey { occupant, medium, space, has_changed_hands: false, machine: 0 })
    }

    /// Opens the place or its nearest ancestor, and gives the names that are missing below that.
    fn open_nearest(&self) -> io::Result<(D::Handle, Vec<&OsStr>)> {
        let mut missing: Vec<&OsStr> = Vec::new();
        for path in self.path.ancestors() {
            let path = if path.as_os_str().is_empty() { Path::new(".") } else { path };
            let Some(folder) = found(self.disk.open_path(path))? else {
                missing.insert(0, path.file_name().ok_or(ErrorKind::NotFound)?);
                continue;
            };
            // A link to nowhere hides the disk that the node belongs on.
            if let Some(name) = missing.first()
                && found(self.disk.stat_at(&folder, name))?.is_some_and(|stat| stat.kind == Kind::Other)
            {
                return Err(io::Error::new(ErrorKind::NotFound, "a symbolic link on the way leads nowhere"));
            }
            return Ok((folder, missing));
        }
        Err(ErrorKind::NotFound.into())
    }

    fn occupant(&self, place: &D::Handle) -> Result<Occupant, NodeError> {
        let marked = self.read_marker(place)?;
        if let Some(identity) = marked {
            let home = home_name(identity);
            let stat = found(self.disk.stat_at(place, home.as_ref())).map_err(self.failed("examine", &[&home]))?;
            if stat.is_some_and(|stat| stat.kind == Kind::Folder) {
                return Ok(Occupant::Marked(identity));
            }
        }
        let names = self.disk.names(place, MOST_TOP_NAMES).map_err(self.failed("list", &[]))?;
        let names: Vec<_> = names.iter().map(|name| name.to_string_lossy().into_owned()).collect();
        Ok(marker::occupant_of_parts(marked, &names))
    }

    /// What the marker says; `None` if it is missing or damaged.
    fn read_marker(&self, place: &D::Handle) -> Result<Option<Identity>, NodeError> {
        let failed = || self.failed("read", &[MARKER_NAME]);
        let stat = found(self.disk.stat_at(place, MARKER_NAME.as_ref())).map_err(failed())?;
        let Some(stat) = stat.filter(|stat| stat.kind == Kind::File) else { return Ok(None) };
        if let Some((seen, identity)) = *self.marker.lock()
            && seen == stat
        {
            return Ok(identity);
        }
        let Some(file) = found(self.disk.open(place, MARKER_NAME.as_ref(), Open::Read)).map_err(failed())? else {
            return Ok(None);
        };
        let mut text = [0; MOST_MARKER_BYTES];
        let len = self.disk.read_at(&file, 0, &mut text).map_err(failed())?;
        let identity = marker::decode(&text[..len])?;
        *self.marker.lock() = Some((stat, identity));
        Ok(identity)
    }

    pub(super) fn forget_marker(&self) {
        *self.marker.lock() = None;
    }

    pub(super) fn claim(&self, identity: Identity, medium: Medium) -> Result<(), NodeError> {
        // The checks and the changes go through one handle, so a disk unmounted in between is not missed.
        let (mut place, missing) = self.open_nearest().map_err(self.failed("open", &[]))?;
        self.survey_from(&place, missing.is_empty())?.check_claim(identity, medium)?;
        for name in &missing {
            place = self.make_durable_folder(&place, name).map_err(self.failed("create", &[]))?;
        }
        if missing.is_empty() && !medium.is_mount_point {
            self.sync_parent().map_err(self.failed("sync", &[".."]))?;
        }
        let name = home_name(identity);
        let home = self.make_durable_folder(&place, name.as_ref()).map_err(self.failed("create", &[&name]))?;
        let text = [marker::encode(identity).into()];
        self.install(&home, &place, MARKER_NAME, |file| self.disk.write_at(file, 0, &text))
            .map_err(self.failed("write", &[MARKER_NAME]))?;
        self.forget_marker();
        self.open_marked_home(identity).map(drop)
    }

    /// Whoever made the place need not have synced its name.
    fn sync_parent(&self) -> io::Result<()> {
        match self.disk.open_path(&self.path.join("..")) {
            // A parent that this user cannot read is not one that this user has just changed.
            Err(error) if error.kind() == ErrorKind::PermissionDenied => Ok(()),
            parent => self.disk.sync_folder(&parent?),
        }
    }

    /// Opens a folder, making it if need be, and makes sure that its name survives a power cut.
    pub(super) fn make_durable_folder(&self, parent: &D::Handle, name: &OsStr) -> io::Result<D::Handle> {
        match self.disk.make_folder(parent, name) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
            _ => {}
        }
        let folder = self.disk.open(parent, name, Open::Folder)?;
        self.disk.sync_folder(parent)?;
        Ok(folder)
    }

    /// Opens the home folder and tries to lock it. The flag says whether that worked.
    pub(super) fn lock(&self, identity: Identity) -> Result<(FileId, D::Handle, bool), NodeError> {
        let home = self.open_home(identity)?;
        let id = self.disk.stat(&home).map_err(self.failed("examine", &[]))?.id;
        match self.disk.try_lock(&home) {
            Ok(()) => Ok((id, home, true)),
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok((id, home, false)),
            Err(error) => Err(self.failed("lock", &[])(error)),
        }
    }

    /// Opens the home folder for reading, which needs no marker: what is read is checked anyway.
    pub(super) fn open_home(&self, identity: Identity) -> Result<D::Handle, NodeError> {
        self.open_home_in(&self.open_place()?, identity)
    }

    /// Opens the home folder, provided that the marker beside it names the same node.
    pub(super) fn open_marked_home(&self, identity: Identity) -> Result<D::Handle, NodeError> {
        self.open_home_in(&self.open_marked_place(identity)?, identity)
    }

    /// As [`Self::open_marked_home`], and makes sure that the marker survives a power cut. That one is there proves
    /// nothing: its maker's sync may have failed, or its maker have been killed first.
    pub(super) fn open_durable_home(&self, identity: Identity) -> Result<D::Handle, NodeError> {
        let place = self.open_marked_place(identity)?;
        let marker = self.marker.lock().map(|(stat, _)| stat);
        if marker.is_none() || *self.synced_marker.lock() != marker {
            self.disk.sync_folder(&place).map_err(self.failed("sync", &[]))?;
            *self.synced_marker.lock() = marker;
        }
        self.open_home_in(&place, identity)
    }

    fn open_marked_place(&self, identity: Identity) -> Result<D::Handle, NodeError> {
        let place = self.open_place()?;
        if self.read_marker(&place)? == Some(identity) { Ok(place) } else { Err(NodeError::Gone) }
    }

    fn open_place(&self) -> Result<D::Handle, NodeError> {
        self.gone_unless_folder(self.disk.open_path(&self.path), &[])
    }

    fn open_home_in(&self, place: &D::Handle, identity: Identity) -> Result<D::Handle, NodeError> {
        let name = home_name(identity);
        self.gone_unless_folder(self.disk.open(place, name.as_ref(), Open::Folder), &[&name])
    }

    fn gone_unless_folder(&self, opened: io::Result<D::Handle>, names: &[&str]) -> Result<D::Handle, NodeError> {
        opened.map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::NotADirectory => NodeError::Gone,
            _ => self.failed("open", names)(error),
        })
    }
}
