//! Taking, restoring and deleting snapshots, by command and by the schedule.

use std::sync::Arc;
use std::time::SystemTime;

use mendfs_base::file::{Inode, Timestamp};
use mendfs_base::{boxed, format};
use mendfs_error::Error;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_membership::Members;
use mendfs_meta::{SnapshotId, SnapshotRecord, Transaction};
use mendfs_node::environment::World;
use mendfs_planner::config::suggestion;
use mendfs_store::{
    Activity, Cleaner, CommitLog, Components, Gate, MetadataStore, OpenStripes, Space, TreeWriter, unless_short_of_room,
};

use crate::report::Snapshot;
use crate::retention::{Pins, Series};
use crate::snapshot_sizes::own_bytes;
use crate::stale::FormerTrees;

const MOST_NAME_BYTES: usize = 255;
/// Their list is held in memory, and is made anew when one is taken.
const MOST_SNAPSHOTS: usize = 10_000;

/// A snapshot that the pool has.
#[derive(Clone, Debug)]
pub struct Kept {
    pub number: u32,
    pub id: SnapshotId,
    pub record: SnapshotRecord,
}

pub struct Snapshotter {
    pub(crate) world: World,
    pub(crate) members: Arc<Members>,
    pub(crate) metadata: Arc<MetadataStore>,
    pub(crate) open: Arc<OpenStripes>,
    pub(crate) space: Arc<Space>,
    pub(crate) gate: Arc<Gate>,
    pub(crate) tree: Arc<TreeWriter>,
    pub(crate) scheduler: Arc<Scheduler>,
    activity: Arc<Activity>,
    log: Arc<CommitLog>,
    cleaner: Arc<Cleaner>,
    pub(crate) pins: Arc<Pins>,
    pub(crate) former_trees: FormerTrees,
}

pub fn check_name(name: &str) -> Result<(), Error> {
    let is_unfit = |character: char| character == '/' || character.is_control();
    if matches!(name, "" | "." | "..") || name.len() > MOST_NAME_BYTES || name.contains(is_unfit) {
        return Err(Error::SnapshotName(name.to_owned()));
    }
    Ok(())
}

impl Snapshotter {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>) -> Self {
        let Components { world, members, activity, metadata, open, space, log, gate, cleaner, tree, .. } =
            store.clone();
        let (pins, former_trees) = Default::default();
        Self {
            world,
            members,
            activity,
            metadata,
            open,
            space,
            log,
            gate,
            cleaner,
            tree,
            scheduler,
            pins,
            former_trees,
        }
    }

    /// The oldest first.
    pub fn all(&self, seen: &Transaction) -> Vec<Kept> {
        seen.snapshots().all().iter().map(|(number, record)| self.kept(*number, record.clone())).collect()
    }

    pub fn named(&self, seen: &Transaction, name: &str) -> Result<Kept, Error> {
        named(seen, name).map(|(number, record)| self.kept(number, record))
    }

    /// Copies of a pool's nodes give the same numbers again, but not at the same moments.
    fn kept(&self, number: u32, record: SnapshotRecord) -> Kept {
        let id = record.received_id.unwrap_or_else(|| {
            let hash =
                blake3::hash(&format::encode(&(self.members.roster().view.pool.0, number, record.era, record.created)));
            SnapshotId(std::array::from_fn(|at| hash.as_bytes()[at]))
        });
        Kept { number, id, record }
    }

    /// It is durable with the next commit.
    #[boxed]
    pub async fn take(&self, name: &str) -> Result<(), Error> {
        check_name(name)?;
        self.tree.grow(|change| self.add(change, name, false)).await
    }

    pub fn add(&self, change: &mut Transaction, name: &str, is_scheduled: bool) -> Result<(), Error> {
        Self::check_free(change, name)?;
        if !change.snapshots_mut().take(name, (self.world.clock)(), is_scheduled)? {
            return Err(Error::TooManySnapshots);
        }
        self.activity.note_changed();
        Ok(())
    }

    /// Refuses a name that is taken, and a snapshot too many.
    pub fn check_free(seen: &Transaction, name: &str) -> Result<(), Error> {
        match seen.snapshots().named(name.as_bytes())? {
            Some(_) => Err(Error::SnapshotExists(name.to_owned())),
            None if seen.snapshots().all().len() >= MOST_SNAPSHOTS => Err(Error::TooManySnapshots),
            None => Ok(()),
        }
    }

    /// `wanted`, with a number after it if that is taken.
    pub fn free_name(seen: &Transaction, wanted: &str) -> Result<String, Error> {
        let mut name = wanted.to_owned();
        for count in 2.. {
            match Self::check_free(seen, &name) {
                Err(Error::SnapshotExists(_)) => {
                    let suffix = format!("-{count}");
                    name = format!("{}{suffix}", &wanted[..wanted.floor_char_boundary(MOST_NAME_BYTES - suffix.len())]);
                }
                outcome => return outcome.map(|()| name),
            }
        }
        unreachable!("there are fewer snapshots than numbers")
    }

    /// A free name that tells the present moment.
    pub fn dated_name(&self, seen: &Transaction, prefix: &str) -> Result<String, Error> {
        // SMB cannot show a colon.
        Self::free_name(seen, &format!("{prefix}-{}", dated((self.world.clock)()).replace(':', "")))
    }

    pub(crate) fn add_dated(
        &self,
        change: &mut Transaction,
        prefix: &str,
        is_scheduled: bool,
    ) -> Result<String, Error> {
        let name = self.dated_name(change, prefix)?;
        self.add(change, &name, is_scheduled).map(|()| name)
    }

    #[boxed]
    pub async fn delete(&self, name: &str) -> Result<(), Error> {
        // It waits for no restore, since that may be waiting for this room.
        self.gate.admit().await?;
        self.metadata.change(|change| {
            let (number, _) = named(change, name)?;
            Ok::<_, Error>(change.snapshots_mut().delete(number)?)
        })?;
        self.free_deleted().await
    }

    /// Returns once what only deleted snapshots held has been freed.
    pub(crate) async fn free_deleted(&self) -> Result<(), Error> {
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
        let is_own = |(_, snapshot): &&(u32, SnapshotRecord)| Series::of(snapshot) == Some(Series::Scheduled);
        let newest = self.metadata.read().snapshots().all().iter().rfind(is_own).cloned();
        // A clock that was set back must not stop the schedule.
        let age = |snapshot: &SnapshotRecord| (self.world.clock)().0.abs_diff(snapshot.created.0);
        if newest.is_none_or(|(_, newest)| age(&newest) >= period.as_nanos()) {
            self.tree.grow(|change| self.add_dated(change, "auto", true)).await?;
            self.log.commit().await?;
            self.thin(&[Series::Scheduled], config.retention()).await?;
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
