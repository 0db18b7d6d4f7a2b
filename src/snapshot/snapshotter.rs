//! Taking, restoring and deleting snapshots, by command and by the schedule.

use std::sync::Arc;
use std::time::SystemTime;

use mendfs_base::boxed;
use mendfs_base::file::{Inode, Timestamp};
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_membership::Members;
use mendfs_meta::{SnapshotRecord, Transaction};
use mendfs_node::environment::World;
use mendfs_planner::config::suggestion;
use mendfs_store::{
    Activity, Cleaner, CommitLog, Components, Gate, MetadataStore, Space, TreeWriter, unless_short_of_room,
};

use crate::report::Snapshot;
use crate::snapshot_sizes::own_bytes;

const MOST_NAME_BYTES: usize = 255;
/// Their list is held in memory, and is made anew when one is taken.
const MOST_SNAPSHOTS: usize = 10_000;

pub struct Snapshotter {
    world: World,
    members: Arc<Members>,
    activity: Arc<Activity>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    log: Arc<CommitLog>,
    gate: Arc<Gate>,
    cleaner: Arc<Cleaner>,
    tree: Arc<TreeWriter>,
    scheduler: Arc<Scheduler>,
}

impl Snapshotter {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>) -> Self {
        let Components { world, members, activity, metadata, space, log, gate, cleaner, tree, .. } = store.clone();
        Self { world, members, activity, metadata, space, log, gate, cleaner, tree, scheduler }
    }

    /// It is durable with the next commit.
    #[boxed]
    pub async fn take(&self, name: &str) -> Result<(), Error> {
        let is_unfit = |character: char| character == '/' || character.is_control();
        if matches!(name, "" | "." | "..") || name.len() > MOST_NAME_BYTES || name.contains(is_unfit) {
            return Err(Error::SnapshotName(name.to_owned()));
        }
        self.tree.grow(|change| self.add(change, name, false)).await
    }

    fn add(&self, change: &mut Transaction, name: &str, is_scheduled: bool) -> Result<(), Error> {
        if change.snapshots().named(name.as_bytes())?.is_some() {
            return Err(Error::SnapshotExists(name.to_owned()));
        } else if change.snapshots().all().len() >= MOST_SNAPSHOTS
            || !change.snapshots_mut().take(name, (self.world.clock)(), is_scheduled)?
        {
            return Err(Error::TooManySnapshots);
        }
        self.activity.note_changed();
        Ok(())
    }

    /// Takes one that is named after the present moment.
    fn add_dated(&self, change: &mut Transaction, prefix: &str, is_scheduled: bool) -> Result<String, Error> {
        // SMB cannot show a colon.
        let stem = format!("{prefix}-{}", dated((self.world.clock)()).replace(':', ""));
        let mut name = stem.clone();
        for count in 2.. {
            match self.add(change, &name, is_scheduled) {
                Err(Error::SnapshotExists(_)) => name = format!("{stem}-{count}"),
                outcome => return outcome.map(|()| name),
            }
        }
        unreachable!("there are fewer snapshots than numbers")
    }

    #[boxed]
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        // It waits for no restore, since that may be waiting for this room.
        self.gate.admit().await?;
        self.metadata.change(|change| {
            let (number, _) = named(change, name)?;
            Ok::<_, Error>(change.snapshots_mut().delete(number)?)
        })?;
        self.activity.note_changed();
        self.cleaner.finish_sweeping().await?;
        unless_short_of_room(self.tree.finish_restoring().await)?;
        self.cleaner.finish_sweeping().await?;
        self.cleaner.release_freed_space().await
    }

    /// Returns the name of the snapshot that keeps what the tree was.
    #[boxed]
    pub async fn restore(&self, name: &str) -> Result<String, Error> {
        let (_, snapshot) = named(&self.metadata.read(), name)?;
        // A policy that is still spreading would go on through the restored tree.
        let _nothing_is_recoded = self.scheduler.turn(Job::Recode).await;
        self.tree.check_room_to_restore(&snapshot).await?;
        let begun = self.tree.grow(|change| {
            let (number, snapshot) = named(change, name)?;

            let kept = self.add_dated(change, "before-restore", false)?;
            change.restore_mut().begin(number, &snapshot)?;
            self.space.forget_spare();
            Ok::<_, Error>(kept)
        });
        let kept = begun.await?;
        self.tree.finish_restoring().await.map(|()| kept)
    }

    pub fn root_of(&self, name: &str) -> Result<Inode, Error> {
        named(&self.metadata.read(), name).map(|(number, _)| Inode::ROOT.in_snapshot(number))
    }

    #[boxed]
    pub async fn list(&self) -> Result<Vec<Snapshot>, Error> {
        let snapshots = self.metadata.read().snapshots().all().to_vec();
        let own_bytes = own_bytes(&self.metadata, &snapshots).await?;
        let shown = |(number, snapshot): (u32, SnapshotRecord)| Snapshot {
            name: snapshot.name,
            created: dated(snapshot.created),
            own_bytes: own_bytes.get(&number).copied().unwrap_or(0),
            is_scheduled: snapshot.is_scheduled,
        };
        Ok(snapshots.into_iter().map(shown).collect())
    }

    /// Finishes what a restart has cut short, and keeps the schedule.
    #[boxed]
    pub async fn tend(&self) -> Result<(), Error> {
        if !self.members.can_write() {
            return Ok(());
        }
        self.cleaner.finish_sweeping().await?;
        self.tree.finish_restoring().await?;
        let config = self.members.roster().config.clone();
        let Some(period) = config.snapshot_every else { return Ok(()) };
        let mut scheduled = self.metadata.read().snapshots().all().to_vec();
        scheduled.retain(|(_, snapshot)| snapshot.is_scheduled);
        // A clock that was set back must not stop the schedule.
        let age = |snapshot: &SnapshotRecord| (self.world.clock)().0.abs_diff(snapshot.created.0);
        if scheduled.last().is_none_or(|(_, newest)| age(newest) >= period.as_nanos()) {
            self.tree.grow(|change| self.add_dated(change, "auto", true)).await?;
            self.log.commit().await?;
            for (_, old) in &scheduled[..(scheduled.len() + 1).saturating_sub(config.snapshot_keep)] {
                self.delete(&old.name).await?;
            }
        }
        Ok(())
    }
}

fn named(seen: &Transaction, name: &str) -> Result<(u32, SnapshotRecord), Error> {
    let snapshots = seen.snapshots().all();
    let names = snapshots.iter().map(|(_, snapshot)| snapshot.name.as_str());
    let hint = || if snapshots.is_empty() { "the pool has none".into() } else { suggestion(name, names) };
    seen.snapshots()
        .named(name.as_bytes())?
        .ok_or_else(|| Error::NoSuchSnapshot { name: name.to_owned(), hint: hint() })
}

/// In the form of RFC 3339, which has no year before 1970 or after 9999.
fn dated(time: Timestamp) -> String {
    const LAST_SECOND: u64 = 253_402_300_799;
    let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(time.seconds().min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}
