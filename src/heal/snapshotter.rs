//! Taking, restoring and deleting snapshots, by command and by the schedule.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::SystemTime;

use futures::future::BoxFuture;

use super::scheduler::{Base, Job, Scheduler};
use crate::config::suggestion;
use crate::error::Error;
use crate::file::{Inode, Timestamp};
use crate::meta::{Extent, SnapshotRecord, Transaction};
use crate::report::Snapshot;
use crate::store::Store;

const MOST_NAME_BYTES: usize = 255;
/// Each is looked at to find one by its name.
const MOST_SNAPSHOTS: usize = 10_000;
const EXTENTS_A_STEP: usize = 4096;

pub(crate) struct Snapshotter {
    store: Arc<Store>,
    scheduler: Arc<Scheduler>,
}

impl Snapshotter {
    pub(super) fn new((store, scheduler): Base) -> Self {
        Self { store, scheduler }
    }

    /// It is durable with the next commit.
    pub(crate) fn take<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            let is_unfit = |character: char| character == '/' || character.is_control();
            if matches!(name, "" | "." | "..") || name.len() > MOST_NAME_BYTES || name.contains(is_unfit) {
                return Err(Error::SnapshotName(name.to_owned()));
            }
            self.store.change_tree(|change| self.add(change, name, false)).await
        })
    }

    fn add(&self, change: &mut Transaction, name: &str, is_scheduled: bool) -> Result<(), Error> {
        let snapshots = change.snapshots()?;
        if snapshots.iter().any(|(_, snapshot)| snapshot.name == name) {
            return Err(Error::SnapshotExists(name.to_owned()));
        } else if snapshots.len() >= MOST_SNAPSHOTS
            || !change.take_snapshot(name, (self.store.world.clock)(), is_scheduled)?
        {
            return Err(Error::TooManySnapshots);
        }
        self.store.activity.note_changed();
        Ok(())
    }

    /// Takes one that is named after the present moment.
    fn add_dated(&self, change: &mut Transaction, prefix: &str, is_scheduled: bool) -> Result<String, Error> {
        // SMB cannot show a colon.
        let stem = format!("{prefix}-{}", dated((self.store.world.clock)()).replace(':', ""));
        let mut name = stem.clone();
        for count in 2.. {
            match self.add(change, &name, is_scheduled) {
                Err(Error::SnapshotExists(_)) => name = format!("{stem}-{count}"),
                outcome => return outcome.map(|()| name),
            }
        }
        unreachable!("there are fewer snapshots than numbers")
    }

    pub(crate) fn delete<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<(), Error>> {
        Box::pin(async move {
            // Only a restoring's own two snapshots wait for it, since it may be waiting for room.
            let delete = |change: &mut Transaction| {
                let (number, snapshot) = named(change, name)?;
                let is_newest = change.snapshots()?.last().is_some_and(|(newest, _)| *newest == number);
                let may_go = change.restoring().is_none_or(|era| era != snapshot.era && !is_newest);
                may_go.then(|| change.delete_snapshot(number)).transpose()?;
                Ok::<_, Error>(may_go)
            };
            self.store.gate.admit().await?;
            while !self.store.books.change(|change| delete(change))? {
                self.store.finish_restoring().await?;
            }
            self.store.activity.note_changed();
            self.store.finish_sweeping().await?;
            self.store.settle_space().await
        })
    }

    /// Returns the name of the snapshot that keeps what the tree was.
    pub(crate) fn restore<'a>(&'a self, name: &'a str) -> BoxFuture<'a, Result<String, Error>> {
        Box::pin(async move {
            named(&self.store.read(), name)?;
            // A policy that is still spreading would go on through the restored tree.
            let _nothing_is_recoded = self.scheduler.turn(Job::Recode).await;
            let begun = self.store.change_tree(|change| {
                let (number, snapshot) = named(change, name)?;
                // It adds rows, and other changes wait for its end.
                if self.store.checkpointer.is_cramped() {
                    return Err(Error::NoSpace);
                }
                let kept = self.add_dated(change, "before-restore", false)?;
                change.begin_rewind(number, &snapshot)?;
                Ok(kept)
            });
            let kept = begun.await?;
            self.store.finish_restoring().await.map(|()| kept)
        })
    }

    pub(crate) fn root_of(&self, name: &str) -> Result<Inode, Error> {
        named(&self.store.read(), name).map(|(number, _)| Inode::ROOT.in_snapshot(number))
    }

    pub(crate) fn list(&self) -> BoxFuture<'_, Result<Vec<Snapshot>, Error>> {
        Box::pin(async move {
            let (snapshots, mut own_bytes) = (self.store.read().snapshots()?, BTreeMap::new());
            let mut after: Option<Extent> = None;
            loop {
                {
                    let seen = self.store.read();
                    let extents = seen.past_extents(after).take(EXTENTS_A_STEP).collect::<Result<Vec<_>, _>>()?;
                    let Some(&last) = extents.last() else { break };
                    after = Some(last);
                    for extent in extents {
                        if let [(only, _)] = extent.holders(&snapshots, |(_, snapshot)| snapshot.era) {
                            *own_bytes.entry(*only).or_default() += u64::from(extent.len - seen.shared_bytes(extent)?);
                        }
                    }
                }
                tokio::task::yield_now().await;
            }
            let shown = |(number, snapshot): (u32, SnapshotRecord)| Snapshot {
                name: snapshot.name,
                created: dated(snapshot.created),
                own_bytes: own_bytes.get(&number).copied().unwrap_or(0),
                is_scheduled: snapshot.is_scheduled,
            };
            Ok(snapshots.into_iter().map(shown).collect())
        })
    }

    /// Finishes what a restart has cut short, and keeps the schedule.
    pub(super) async fn tend(&self) -> Result<(), Error> {
        if !self.store.can_write() {
            return Ok(());
        }
        self.store.finish_sweeping().await?;
        self.store.finish_restoring().await?;
        let config = self.store.roster().config.clone();
        let Some(period) = config.snapshot_every else { return Ok(()) };
        let mut scheduled = self.store.read().snapshots()?;
        scheduled.retain(|(_, snapshot)| snapshot.is_scheduled);
        // A clock that was set back must not stop the schedule.
        let age = |snapshot: &SnapshotRecord| (self.store.world.clock)().0.abs_diff(snapshot.created.0);
        if scheduled.last().is_none_or(|(_, newest)| age(newest) >= period.as_nanos()) {
            self.store.change_tree(|change| self.add_dated(change, "auto", true)).await?;
            self.store.log.commit().await?;
            for (_, old) in &scheduled[..(scheduled.len() + 1).saturating_sub(config.snapshot_keep)] {
                self.delete(&old.name).await?;
            }
        }
        Ok(())
    }
}

fn named(seen: &Transaction, name: &str) -> Result<(u32, SnapshotRecord), Error> {
    let snapshots = seen.snapshots()?;
    let names = snapshots.iter().map(|(_, snapshot)| snapshot.name.as_str());
    let hint = || if snapshots.is_empty() { "the pool has none".into() } else { suggestion(name, names) };
    let found = snapshots.iter().find(|(_, snapshot)| snapshot.name == name).cloned();
    found.ok_or_else(|| Error::NoSuchSnapshot { name: name.to_owned(), hint: hint() })
}

/// In the form of RFC 3339, which has no year before 1970 or after 9999.
fn dated(time: Timestamp) -> String {
    const LAST_SECOND: u64 = 253_402_300_799;
    let time = SystemTime::UNIX_EPOCH + std::time::Duration::from_secs(time.seconds().min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}
