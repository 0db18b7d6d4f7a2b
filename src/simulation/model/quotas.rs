//! The model's quotas. It keeps no totals: it adds the files up whenever it needs one.

use mendfs_fs::{Inode, Limits};
use rustix::io::Errno;

use super::{File, Tree};

impl File {
    fn taken_bytes(&self) -> u64 {
        (self.written.total() + self.preallocated.total()) as u64
    }
}

impl Tree {
    /// The directory of a quota, and those of the quotas around it.
    fn chain(&self, quota: Option<Inode>) -> Vec<Inode> {
        std::iter::successors(quota, |dir| self.0[dir].counted_by).collect()
    }

    pub(super) fn quota_inside(&self, dir: Inode) -> Option<Inode> {
        if self.0[&dir].limits.is_some() { Some(dir) } else { self.0[&dir].counted_by }
    }

    /// The bytes and files that count towards a directory's quota.
    pub fn used(&self, quota: Inode) -> (u64, u64) {
        let counted = self.0.values().filter(|file| self.chain(file.counted_by).contains(&quota));
        counted.fold((0, 0), |(bytes, files), file| (bytes + file.taken_bytes(), files + 1))
    }

    /// Whether so many more bytes and files fit under `quota`, if they come from under `former`.
    pub(super) fn check_room(
        &self,
        quota: Option<Inode>,
        former: Option<Inode>,
        more: (u64, u64),
    ) -> Result<(), Errno> {
        let is_over = |dir: &Inode| {
            let (limits, used) = (self.0[dir].limits.expect("it has a quota"), self.used(*dir));
            let exceeds = |limit: Option<u64>, used, more| more > 0 && limit.is_some_and(|limit| used + more > limit);
            exceeds(limits.bytes, used.0, more.0) || exceeds(limits.files, used.1, more.1)
        };
        let mut gaining = self.chain(quota).into_iter().filter(|dir| !self.chain(former).contains(dir));
        if gaining.any(|dir| is_over(&dir)) { Err(Errno::DQUOT) } else { Ok(()) }
    }

    /// The quota that a file counts towards once it has a name in `dir`, and has given one up in `leaves`.
    pub(super) fn quota_on_arrival(
        &self,
        inode: Inode,
        leaves: Option<Inode>,
        dir: Inode,
    ) -> Result<Option<Inode>, Errno> {
        let (file, there) = (&self.0[&inode], self.quota_inside(dir));
        let moves_whole = if self.is_dir(inode) {
            file.limits.is_some()
        } else {
            self.names_of(inode) == usize::from(leaves.is_some())
        };
        if moves_whole {
            let (bytes, files) = self.used(inode);
            self.check_room(there, file.counted_by, (bytes + file.taken_bytes(), files + 1)).map(|()| there)
        } else if file.counted_by == there || leaves.is_some_and(|left| self.quota_inside(left) == there) {
            Ok(file.counted_by)
        } else {
            Err(Errno::XDEV)
        }
    }

    pub(super) fn set_quota(&mut self, dir: Inode, limits: Option<Limits>) {
        let (outer, earlier) = (self.0[&dir].counted_by, self.0[&dir].limits);
        self.edit(dir).limits = limits;
        if earlier.is_none() && limits.is_some() {
            self.count_under(dir, dir);
        } else if limits.is_none() {
            let counted: Vec<Inode> =
                self.0.keys().copied().filter(|inode| self.0[inode].counted_by == Some(dir)).collect();
            counted.into_iter().for_each(|inode| self.edit(inode).counted_by = outer);
        }
    }

    /// Lets what lies under `dir` count towards a new quota, apart from files that another one has by a second name.
    pub fn count_under(&mut self, quota: Inode, dir: Inode) {
        for child in self.0[&dir].entries.values().copied().collect::<Vec<_>>() {
            if self.0[&child].counted_by.is_none_or(|own| self.chain(Some(quota)).contains(&own)) {
                self.edit(child).counted_by = Some(quota);
            }
            if self.0[&child].limits.is_none() {
                self.count_under(quota, child);
            }
        }
    }
}
