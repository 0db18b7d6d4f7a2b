//! Bringing files under the policy that was set on them or above them.
//!
//! The work still to do is a table, so it goes on after a restart.

use super::Healer;
use super::mover::Movers;
use super::progress::Job;
use crate::config::{DEFAULT_POLICY, PoolFile, suggestion};
use crate::error::Error;
use crate::file::{FileKind, Inode};
use crate::meta::{Counter, IndexError, InodeKey, InodeRecord, ListingKey, PolicyChoice, RecodeKey};
use crate::store::{Extent, Purpose, State, policy_of};

const ROWS_A_STEP: usize = 1024;

/// Sets the policy of a file or directory, and queues what lies under it. With `owner`, only that user's files follow.
pub(crate) fn choose_policy(
    state: &mut State,
    config: &PoolFile,
    inode: Inode,
    name: &str,
    owner: Option<u32>,
) -> Result<(), Error> {
    if find_policy(config, name)?.hot_files().is_some() && name != DEFAULT_POLICY {
        return Err(Error::HotPolicy(name.to_owned()));
    }
    let mut record = state.tables.get(&InodeKey { inode })?.ok_or(Error::NoSuchFile)?;
    record.policy = Some(PolicyChoice { name: name.to_owned(), serial: state.tables.count(Counter::LastSerial, 1)? });
    queue(state, inode, &record, owner);
    Ok(())
}

pub(super) fn find_policy<'a>(config: &'a PoolFile, name: &str) -> Result<&'a crate::config::Policy, Error> {
    let unknown = || Error::NoSuchPolicy {
        name: name.to_owned(),
        hint: suggestion(name, config.policies.keys().map(String::as_str)),
    };
    config.policies.get(name).ok_or_else(unknown)
}

fn queue(state: &mut State, inode: Inode, record: &InodeRecord, owner: Option<u32>) {
    state.tables.put(&InodeKey { inode }, record);
    if record.kind == FileKind::Directory || record.data_bytes > 0 {
        state.tables.put(&RecodeKey { inode }, &owner);
    }
}

impl State {
    /// To be called when a file that lives on loses its name in `dir`. It takes any policy that is still on its way
    /// down to there, which would not find it afterwards.
    pub(crate) fn catch_up_policy(&mut self, dir: Inode, inode: Inode) -> Result<(), IndexError> {
        let mut record = self.tables.require(&InodeKey { inode })?;
        // What a policy from further up must get past: later choices, and the files of other users.
        let (mut newest, mut sole_owner) = (serial(&record), Some(record.uid));
        let mut next = Some(dir);
        while let Some(dir) = next {
            let ancestor = self.tables.require(&InodeKey { inode: dir })?;
            if serial(&ancestor) > newest
                && let Some(owner) = self.tables.get(&RecodeKey { inode: dir })?
                && (owner.is_none() || owner == sole_owner)
            {
                record.policy.clone_from(&ancestor.policy);
                queue(self, inode, &record, owner);
            }
            newest = newest.max(serial(&ancestor));
            sole_owner = sole_owner.filter(|&uid| uid == ancestor.uid);
            next = ancestor.parent;
        }
        Ok(())
    }

    /// To be called when a file that was made without a name gets its first, in `dir`.
    pub(crate) fn adopt_policy(&mut self, dir: Inode, inode: Inode) -> Result<(), IndexError> {
        let (mut record, dir) =
            (self.tables.require(&InodeKey { inode })?, self.tables.require(&InodeKey { inode: dir })?);
        if serial(&dir) > serial(&record) {
            record.policy = dir.policy;
            queue(self, inode, &record, None);
        }
        Ok(())
    }
}

fn serial(record: &InodeRecord) -> Option<u64> {
    record.policy.as_ref().map(|choice| choice.serial)
}

/// A queued file, as it was when it was taken up.
struct Task {
    inode: Inode,
    record: InodeRecord,
    owner: Option<u32>,
}

impl Healer {
    pub(crate) async fn set_policy(&self, inode: Inode, name: &str) -> Result<(), Error> {
        let config = self.store.roster().config.clone();
        find_policy(&config, name)?;
        self.store.admit().await?;
        self.store.dealer(name, Purpose::Move).await?;
        choose_policy(&mut self.store.lock(), &config, inode, name, None)?;
        self.store.commit().await?;
        self.persist(|| self.recode()).await
    }

    /// Returns when no file is left in the queue, or only those that cannot be read.
    pub(super) async fn recode(&self) -> Result<(), Error> {
        let _recoding = self.recoding.lock().await;
        // The other walk that a restart may have cut short.
        if self.store.check_writable().is_ok() {
            self.store.finish_joining().await?;
        }
        while !self.tasks(Inode::ROOT)?.is_empty() && self.store.check_writable().is_ok() {
            let gauge = self.jobs.begin(Job::Recode, self.spread_through_directories().await?);
            let (mut next, mut unreadable) = (Inode::ROOT, Ok(()));
            loop {
                let mut tasks = self.tasks(next)?;
                let Some(last) = tasks.last() else { break };
                next = Inode(last.inode.0 + 1);
                tasks.retain(|task| task.record.kind != FileKind::Directory);
                let mut movers = Movers::new(&self.store, Purpose::Move);
                for task in &tasks {
                    let mut from = Some(0);
                    while let Some(start) = from {
                        let (policy, strays) = self.strays(&self.store.lock(), task, start, &mut from)?;
                        for extent in strays {
                            movers.push(&policy, 0, extent);
                            movers.pump().await?;
                            gauge.advance(extent.len.into());
                        }
                    }
                }
                match movers.finish().await {
                    Err(error @ Error::Unreadable(_)) => unreadable = Err(error),
                    outcome => outcome?,
                }
                tasks.iter().try_for_each(|task| self.sign_off(task))?;
            }
            self.store.settle_space().await?;
            unreadable?;
        }
        Ok(())
    }

    fn tasks(&self, start: Inode) -> Result<Vec<Task>, IndexError> {
        let state = self.store.lock();
        let rows = state.tables.all(Some(&RecodeKey { inode: start })).take(ROWS_A_STEP);
        rows.map(|row| {
            row.and_then(|(RecodeKey { inode }, owner)| {
                Ok(Task { inode, owner, record: state.tables.require(&InodeKey { inode })? })
            })
        })
        .collect()
    }

    /// Passes each queued directory's policy on to its children. Returns the data of the queued files.
    async fn spread_through_directories(&self) -> Result<u64, Error> {
        let (mut next, mut data_bytes) = (Inode::ROOT, 0);
        loop {
            let tasks = self.tasks(next)?;
            let Some(last) = tasks.last() else { return Ok(data_bytes) };
            next = Inode(last.inode.0 + 1);
            for task in &tasks {
                data_bytes += task.record.data_bytes;
                let mut from = (task.record.kind == FileKind::Directory).then_some(0);
                while let Some(cookie) = from {
                    self.store.admit().await?;
                    from = pass_on(&mut self.store.lock(), task, cookie)?;
                    tokio::task::coop::consume_budget().await;
                }
            }
        }
    }

    /// A file's policy, and those of its next few extents that have another. `from` says where to go on.
    fn strays(
        &self,
        state: &State,
        task: &Task,
        start: u64,
        from: &mut Option<u64>,
    ) -> Result<(String, Vec<Extent>), IndexError> {
        let policy = policy_of(&task.record, &self.store.roster().config).to_owned();
        let extents = state.parts(task.inode, start..u64::MAX, ROWS_A_STEP)?;
        *from = extents.last().filter(|_| extents.len() == ROWS_A_STEP).map(|last| last.end());
        let mut strays = Vec::new();
        for extent in extents {
            let record = state.record(extent.stripe)?;
            let own =
                record.map(|record| &state.layout_of(&record).policy[..]).or(state.unsealed_policy(extent.stripe));
            strays.extend((own != Some(&policy)).then_some(extent));
        }
        Ok((policy, strays))
    }

    /// Takes a file out of the queue, unless other work has put some of it back under its old policy.
    fn sign_off(&self, task: &Task) -> Result<(), IndexError> {
        let mut from = Some(0);
        while let Some(start) = from {
            if !self.strays(&self.store.lock(), task, start, &mut from)?.1.is_empty() {
                return Ok(());
            }
        }
        unqueue(&mut self.store.lock(), task)
    }
}

/// Gives a directory's policy to its next few children. Returns where to go on.
fn pass_on(state: &mut State, task: &Task, cookie: u64) -> Result<Option<u64>, IndexError> {
    let children: Vec<_> =
        state.tables.onward(&ListingKey { dir: task.inode, cookie }).take(ROWS_A_STEP).collect::<Result<_, _>>()?;
    for &(_, (_, inode)) in &children {
        let mut child = state.tables.require(&InodeKey { inode })?;
        if serial(&child) < serial(&task.record) && task.owner.is_none_or(|owner| owner == child.uid) {
            child.policy.clone_from(&task.record.policy);
            queue(state, inode, &child, task.owner);
        }
    }
    match children.last() {
        Some((last, _)) if children.len() == ROWS_A_STEP => Ok(Some(last.cookie + 1)),
        _ => unqueue(state, task).map(|()| None),
    }
}

/// A file whose policy was set again meanwhile stays in the queue.
fn unqueue(state: &mut State, task: &Task) -> Result<(), IndexError> {
    if state.tables.get(&InodeKey { inode: task.inode })?.is_some_and(|record| record.policy == task.record.policy) {
        state.tables.delete(&RecodeKey { inode: task.inode });
    }
    Ok(())
}
