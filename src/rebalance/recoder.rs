//! Bringing files under the policy that was set on them or above them.
//!
//! The work still to do is a table, so it goes on after a restart.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::file::{FileKind, Inode};
use mendfs_error::Error;
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_membership::Members;
use mendfs_meta::{Extent, IndexError, Recoding, Transaction};
use mendfs_node::environment::World;
use mendfs_store::{
    Cleaner, CommitLog, Components, Gate, MetadataStore, OpenStripes, Purpose, Space, TreeWriter, find_policy,
    known_policy, leads_to, policy_by_age, policy_of,
};

const ROWS_A_STEP: usize = 1024;

pub struct Recoder {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    log: Arc<CommitLog>,
    gate: Arc<Gate>,
    cleaner: Arc<Cleaner>,
    tree: Arc<TreeWriter>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,
}

impl Recoder {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>) -> Self {
        let Components { world, members, metadata, space, open, log, gate, cleaner, tree, .. } = store.clone();
        Self { world, members, metadata, space, open, log, gate, cleaner, tree, scheduler, mover }
    }

    #[boxed]
    pub async fn set_policy(&self, inode: Inode, name: &str) -> Result<(), Error> {
        find_policy(&self.members.roster().config, name, false)?;
        self.gate.admit().await?;
        self.space.allocator(name, Purpose::Move).await?;
        let chosen = self.tree.change(|change| {
            if change.files().get(inode)?.ok_or(Error::NoSuchFile)?.is_frozen {
                return Err(Error::Frozen);
            }
            Ok(change.policies_mut().choose(inode, name, None)?)
        });
        chosen.await?;
        self.log.commit().await?;
        self.mover.persist(|| self.recode()).await
    }

    /// Returns when no file is left in the queue, or only those that cannot be read or have no room to preallocate.
    #[boxed]
    pub async fn recode(&self) -> Result<(), Error> {
        let _recoding = self.scheduler.turn(Job::Recode).await;
        // The other walks that a restart may have cut short. No restoring begins during this turn.
        if !self.members.can_write() {
            return Ok(());
        }
        self.tree.finish_restoring().await?;
        self.tree.finish_joining().await?;
        while !self.tasks(Inode::ROOT)?.is_empty() && self.members.can_write() {
            self.scheduler.until_resumed().await?;
            let gauge = self.scheduler.show(Job::Recode, self.spread_through_directories().await?);
            let (mut next, mut left_behind) = (Inode::ROOT, Ok(()));
            loop {
                let mut tasks = self.tasks(next)?;
                let Some(last) = tasks.last() else { break };
                next = Inode(last.inode.0 + 1);
                tasks.retain(|task| task.record.kind != FileKind::Directory);
                let mut moves = self.mover.begin(Purpose::Move);
                let mut moved = Vec::new();
                for task in &tasks {
                    match self.move_preallocation(task).await {
                        Ok(()) => moved.push(task),
                        Err(Error::NoSpace) => left_behind = Err(Error::NoSpace),
                        Err(error) => return Err(error),
                    }
                    let mut from = Some(0);
                    while let Some(start) = from {
                        let (policy, strays) = self.strays(task, start, &mut from)?;
                        for extent in strays {
                            moves.push(&self.metadata.read(), &policy, 0, extent)?;
                            self.scheduler.until_resumed().await?;
                            moves.pump().await?;
                            gauge.advance(extent.len.into());
                        }
                    }
                }
                match moves.finish().await {
                    Err(error @ Error::Unreadable(_)) => left_behind = Err(error),
                    outcome => outcome?,
                }
                moved.into_iter().try_for_each(|task| self.sign_off(task))?;
            }
            self.cleaner.release_freed_space().await?;
            left_behind?;
        }
        Ok(())
    }

    fn tasks(&self, start: Inode) -> Result<Vec<Recoding>, IndexError> {
        self.metadata.read().policies().recodings(start).take(ROWS_A_STEP).collect()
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
                    from =
                        self.tree.change(|change| Ok::<_, Error>(change.policies_mut().pass_on(task, cookie)?)).await?;
                    tokio::task::coop::consume_budget().await;
                }
            }
        }
    }

    /// Preallocates a file's holes under its policy in place of a former one, if they fit there.
    async fn move_preallocation(&self, task: &Recoding) -> Result<(), Error> {
        let config = self.members.roster().config.clone();
        let policy = policy_of(&task.record, &config);
        let strays = |seen: &Transaction, from: u64| {
            let is_stray = |(_, own): &(Range<u64>, String)| known_policy(own, &config) != policy;
            let strays = seen
                .preallocations()
                .overlapping(task.inode, from..u64::MAX)
                .filter(|row| row.as_ref().map_or(true, is_stray));
            strays.take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()
        };
        let mut from = (task.record.preallocated_bytes > 0).then_some(0);
        while let Some(start) = from {
            let _promising = self.space.turn_to_promise().await;
            let mut totals = BTreeMap::from_iter(self.metadata.read().preallocations().totals()?);
            for (range, own) in strays(&self.metadata.read(), start)? {
                totals.entry(own).and_modify(|total| *total = total.saturating_sub(range.end - range.start));
                *totals.entry(policy.to_owned()).or_default() += range.end - range.start;
            }
            if self.space.lacking_to_preallocate(&Vec::from_iter(totals)) > 0 {
                return Err(Error::NoSpace);
            }
            let step = self.tree.change(|change| {
                let ranges: Vec<_> = strays(change, start)?.into_iter().map(|(range, _)| range).collect();
                ranges.iter().try_for_each(|range| {
                    change.preallocations_mut().change_policy(task.inode, range.clone(), policy)
                })?;
                self.space.forget_spare();
                Ok::<_, Error>(ranges.last().map(|last| last.end))
            });
            from = step.await?;
            self.space.lay_out_preallocations();
        }
        Ok(())
    }

    /// A file's policy, and those of its next few extents that have another. `from` says where to go on.
    fn strays(&self, task: &Recoding, start: u64, from: &mut Option<u64>) -> Result<(String, Vec<Extent>), IndexError> {
        let config = self.members.roster().config.clone();
        let policy = policy_by_age(&task.record, &config, (self.world.clock)()).to_owned();
        let seen = self.metadata.read();
        let extents = seen.extents().parts(task.inode, start..u64::MAX, ROWS_A_STEP)?;
        *from = extents.last().filter(|_| extents.len() == ROWS_A_STEP).map(|last| last.end());
        let mut strays = Vec::new();
        for extent in extents {
            let own = self.open.policy_at(&seen, extent.stripe)?;
            // Files of different ages would take data that they share back and forth for ever.
            let is_on_its_way =
                own.as_ref().is_some_and(|own| leads_to(policy_of(&task.record, &config), own, &config));
            let is_in_place = own.as_ref() == Some(&policy) || is_on_its_way && seen.users().shared_bytes(extent)? > 0;
            strays.extend((!is_in_place).then_some(extent));
        }
        Ok((policy, strays))
    }

    /// Takes a file out of the queue, unless other work has put some of it back under its old policy.
    fn sign_off(&self, task: &Recoding) -> Result<(), IndexError> {
        let mut from = Some(0);
        while let Some(start) = from {
            if !self.strays(task, start, &mut from)?.1.is_empty() {
                return Ok(());
            }
        }
        self.metadata.change(|change| change.policies_mut().end_recoding(task))
    }
}
