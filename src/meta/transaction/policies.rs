//! Files' policies, and the queue of those whose data or children have yet to follow theirs.

use mendfs_base::file::{FileKind, Inode};

use super::subjects::{Policies, PoliciesMut};
use crate::error::IndexError;
use crate::records::{InodeRecord, PolicyChoice, RecodeKey};

const CHILDREN_A_STEP: usize = 1024;

/// A queued file, as it was when it was taken up.
pub struct Recoding {
    pub inode: Inode,
    pub record: InodeRecord,
    owner: Option<u32>,
}

fn serial(record: &InodeRecord) -> Option<u64> {
    record.policy.as_ref().map(|choice| choice.serial)
}

impl<'t> Policies<'t> {
    /// The queue, from a file on.
    pub fn recodings(self, inode: Inode) -> impl Iterator<Item = Result<Recoding, IndexError>> + use<'t> {
        self.txn.all(Some(&RecodeKey { inode })).map(|row| {
            let (RecodeKey { inode }, owner) = row?;
            Ok(Recoding { inode, owner, record: self.txn.files().known(inode)? })
        })
    }
}

impl PoliciesMut<'_, '_> {
    /// Sets the policy of a file or directory, and queues what lies under it. With `owner`, only that user's files
    /// follow.
    pub fn choose(&mut self, inode: Inode, name: &str, owner: Option<u32>) -> Result<(), IndexError> {
        let policy = Some(PolicyChoice { name: name.to_owned(), serial: self.txn.files_mut().new_serial()? });
        self.queue(inode, &InodeRecord { policy, ..self.txn.files().known(inode)? }, owner);
        Ok(())
    }

    /// To be called when a file that lives on loses its name in `dir`. It takes any policy that is still on its way
    /// down to there, which would not find it afterwards.
    pub fn catch_up(&mut self, dir: Inode, inode: Inode) -> Result<(), IndexError> {
        let mut record = self.txn.files().known(inode)?;
        // What a policy from further up must get past: later choices, and the files of other users.
        let (mut newest, mut sole_owner) = (serial(&record), Some(record.uid));
        let mut next = Some(dir);
        while let Some(dir) = next {
            let ancestor = self.txn.files().known(dir)?;
            if serial(&ancestor) > newest
                && let Some(owner) = self.txn.get(&RecodeKey { inode: dir })?
                && (owner.is_none() || owner == sole_owner)
            {
                record.policy.clone_from(&ancestor.policy);
                self.queue(inode, &record, owner);
            }
            newest = newest.max(serial(&ancestor));
            sole_owner = sole_owner.filter(|&uid| uid == ancestor.uid);
            next = ancestor.parent;
        }
        Ok(())
    }

    /// To be called when a file that was made without a name gets its first, in `dir`.
    pub fn inherit(&mut self, dir: Inode, inode: Inode) -> Result<(), IndexError> {
        let (record, dir) = (self.txn.files().known(inode)?, self.txn.files().known(dir)?);
        if serial(&dir) > serial(&record) {
            self.queue(inode, &InodeRecord { policy: dir.policy, ..record }, None);
        }
        Ok(())
    }

    /// Queues a regular file that has been given data under another policy than its own.
    pub fn queue_strays(&mut self, inode: Inode) {
        self.txn.put(&RecodeKey { inode }, &None);
    }

    /// Gives a directory's policy to its next few children. Returns where to go on.
    pub fn pass_on(&mut self, dir: &Recoding, cookie: u64) -> Result<Option<u64>, IndexError> {
        let children: Vec<_> =
            self.txn.directories().listing(dir.inode, cookie).take(CHILDREN_A_STEP).collect::<Result<_, _>>()?;
        for listed in &children {
            let child = self.txn.files().known(listed.inode)?;
            if serial(&child) < serial(&dir.record) && dir.owner.is_none_or(|owner| owner == child.uid) {
                self.queue(listed.inode, &InodeRecord { policy: dir.record.policy.clone(), ..child }, dir.owner);
            }
        }
        match children.last() {
            Some(last) if children.len() == CHILDREN_A_STEP => Ok(Some(last.cookie + 1)),
            _ => self.end_recoding(dir).map(|()| None),
        }
    }

    /// A file whose policy was set again meanwhile stays in the queue.
    pub fn end_recoding(&mut self, done: &Recoding) -> Result<(), IndexError> {
        if self.txn.files().get(done.inode)?.is_some_and(|record| record.policy == done.record.policy) {
            self.txn.delete(&RecodeKey { inode: done.inode });
        }
        Ok(())
    }

    fn queue(&mut self, inode: Inode, record: &InodeRecord, owner: Option<u32>) {
        self.txn.files_mut().put(inode, record);
        if record.kind == FileKind::Directory || record.taken_bytes() > 0 {
            self.txn.put(&RecodeKey { inode }, &owner);
        }
    }
}
