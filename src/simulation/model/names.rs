//! Making, moving and removing the model's names.

use std::sync::Arc;

use mendfs_fs::{FileKind, Inode, RenameMode};
use rustix::io::Errno;

use super::{Data, File, Slot, Tree};

impl Tree {
    fn contains(&self, outer: Inode, inner: Inode) -> bool {
        outer == inner || self.0[&outer].entries.values().any(|&child| self.contains(child, inner))
    }

    /// Gives a name a new meaning. A file goes with its last name.
    pub(super) fn bind(&mut self, Slot(dir, name): &Slot, inode: Option<Inode>) {
        let entries = &mut self.edit(*dir).entries;
        let old = match inode {
            Some(inode) => entries.insert(name.clone(), inode),
            None => entries.remove(name),
        };
        if let Some(old) = old.filter(|&old| self.names_of(old) == 0) {
            self.set_quota(old, None);
            self.0.remove(&old);
        }
    }

    pub(super) fn check_vacant(&self, at: &Slot) -> Result<(), Errno> {
        self.0[&at.0].check_extensible()?;
        if self.at(at).is_some() { Err(Errno::EXIST) } else { Ok(()) }
    }

    /// Adds a file, with no name yet, and with what it inherits from `dir`.
    pub(super) fn make(&mut self, dir: Inode, inode: Inode, mut file: File) -> Result<(), Errno> {
        self.0[&dir].check_extensible()?;
        file.counted_by = self.quota_inside(dir);
        self.check_room(file.counted_by, None, (0, 1))?;
        file.flags.no_dump = self.0[&dir].flags.no_dump;
        file.inherit_list(&self.0[&dir]);
        assert!(self.0.insert(inode, Arc::new(file)).is_none(), "{inode:?} is given out twice");
        Ok(())
    }

    pub(super) fn link(&mut self, file: Inode, at: &Slot) -> Result<(), Errno> {
        self.check_vacant(at)?;
        self.0[&file].check_unprotected()?;
        self.edit(file).counted_by = self.quota_on_arrival(file, None, at.0)?;
        self.bind(at, Some(file));
        Ok(())
    }

    pub(super) fn remove(&mut self, at: &Slot, as_dir: bool) -> Result<(), Errno> {
        let inode = self.at(at).ok_or(Errno::NOENT)?;
        self.check_detachable(at.0, inode)?;
        self.check_removable(inode, as_dir)?;
        self.bind(at, None);
        Ok(())
    }

    fn check_detachable(&self, dir: Inode, inode: Inode) -> Result<(), Errno> {
        self.0[&dir].check_unprotected().and(self.0[&inode].check_unprotected())
    }

    fn check_removable(&self, inode: Inode, as_dir: bool) -> Result<(), Errno> {
        match (as_dir, self.is_dir(inode)) {
            (false, true) => Err(Errno::ISDIR),
            (true, false) => Err(Errno::NOTDIR),
            _ if self.0[&inode].entries.is_empty() => Ok(()),
            _ => Err(Errno::NOTEMPTY),
        }
    }

    /// The quota that a file will count towards after a move.
    fn check_move(&self, inode: Inode, from: Inode, to: Inode) -> Result<Option<Inode>, Errno> {
        if self.contains(inode, to) { Err(Errno::INVAL) } else { self.quota_on_arrival(inode, Some(from), to) }
    }

    /// `whiteout` is the number of the one to leave, if any.
    pub(super) fn rename(
        &mut self,
        from: &Slot,
        to: &Slot,
        mode: RenameMode,
        whiteout: Option<Inode>,
    ) -> Result<(), Errno> {
        self.0[&to.0].check_extensible()?;
        let (moved, target) = (self.at(from).ok_or(Errno::NOENT)?, self.at(to));
        match (mode, target) {
            (RenameMode::NoReplace, Some(_)) => return Err(Errno::EXIST),
            (RenameMode::Exchange, None) => return Err(Errno::NOENT),
            _ if target == Some(moved) => return Ok(()),
            _ => target.map_or(Ok(()), |target| self.check_detachable(to.0, target))?,
        }
        self.check_detachable(from.0, moved)?;
        let counted_by = self.check_move(moved, from.0, to.0)?;
        let mut left = whiteout;
        match target {
            Some(target) if mode == RenameMode::Exchange => {
                self.edit(target).counted_by = self.check_move(target, to.0, from.0)?;
                left = Some(target);
            }
            Some(target) => self.check_removable(target, self.is_dir(moved))?,
            None => {}
        }
        if let Some(whiteout) = whiteout {
            self.make(from.0, whiteout, File::new(FileKind::CharDevice, 0, Data::default()))?;
        }
        self.edit(moved).counted_by = counted_by;
        // Each file gets its new name before it loses its old one.
        self.edit(from.0).entries.extend(left.map(|left| (from.1.clone(), left)));
        self.bind(to, Some(moved));
        self.bind(from, left);
        Ok(())
    }
}
