//! The commands that bring disks into a pool and take them out, and that hold its background work back.

use std::path::PathBuf;
use std::time::Duration;

use futures::FutureExt;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_heal::report::{Mended, Replacement};
use mendfs_membership::{Role, SURVEY_DEADLINE};
use mendfs_planner::config::Location;
use serde::{Deserialize, Serialize};

use super::Volume;

/// A node that holds nothing that the pool needs.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Retired {
    /// The former spare that policies use in its place.
    pub successor: Option<String>,
    /// Whether its chunks and metadata were deleted. Its marker is still there.
    pub is_wiped: bool,
    /// If so, and if it is a directory of this machine: the folder in it that held them.
    #[serde(skip)]
    pub emptied_folder: Option<PathBuf>,
}

impl Volume {
    /// Adopts the empty place that a node has now, and rebuilds into it. A node that was drained or given up becomes a
    /// member again, and is filled.
    pub fn replace_node<'a>(&'a self, name: &'a str) -> impl Future<Output = Result<Mended, Error>> + Send {
        async move {
            self.store().members.roster().named(name)?;
            self.jobs.replacer.take_over().await?;
            let replacement = self.jobs.replacer.adopt(name).await?;
            if replacement != Replacement::Kept {
                let message = format!("The place of node {name:?} was adopted by command.");
                self.store().members.note_event("node-adopted", Some(name), message);
            }
            let mut mended = self.repair().await?;
            if replacement == Replacement::Rejoined {
                self.jobs.replacer.refill_now().await?;
                let is_paused = self.jobs.scheduler.is_paused();
                let filled = if is_paused { Err(Error::Paused) } else { self.jobs.rebalancer.rebalance().await };
                let trouble = filled.err().map(|error| format!("Node {name:?} is not filled yet: {}.", chain(&error)));
                mended.advice = trouble.into_iter().collect();
                mended = self.conclude(mended).await?;
            }
            mended.replacement = Some(replacement);
            Ok(mended)
        }
        .boxed()
    }

    /// Drains a node, and returns once it can leave the pool file. With `wipe`, deletes the chunks and metadata that
    /// are left on it.
    pub fn retire_node<'a>(&'a self, name: &'a str, wipe: bool) -> impl Future<Output = Result<Retired, Error>> + Send {
        async move {
            self.drain(name, false).await?;
            let (members, roster) = (&self.store().members, self.store().members.roster());
            let (entry, member) = roster.named(name)?;
            // One that was replaced is still read until its spare has every chunk, which takes an inventory to know.
            if matches!(member.role, Role::ReplacedBy(_)) {
                self.status().await?;
            }
            if !member.has_left() || !self.jobs.replacer.is_rebuilt(roster.holder(member.id)) {
                return Err(Error::StillInUse(name.to_owned()));
            }
            let mut actives = roster.view.members.iter().filter(|other| other.role == Role::Active);
            let successor = actives.find(|other| other.stands_for.as_deref() == Some(name));
            members.check_nodes(SURVEY_DEADLINE, true).await;
            let is_wiped = wipe && members.wipe(member.id).await?;
            let home = roster.link(member.id).identity;
            let emptied_folder = match roster.config.nodes[entry].location() {
                Location::Directory(path) if is_wiped => {
                    Some(path.join(format!("{:032x}-{}", home.pool.0, home.node.0)))
                }
                _ => None,
            };
            Ok(Retired { successor: successor.map(|member| member.name.clone()), is_wiped, emptied_folder })
        }
        .boxed()
    }

    /// Keeps nodes that are away from being rebuilt or given up, for `length` from now. Returns the names of those that
    /// had left or were leaving, which that does not bring back.
    pub fn hold_nodes<'a>(
        &'a self,
        names: &'a [String],
        length: Duration,
    ) -> impl Future<Output = Result<Vec<String>, Error>> + Send {
        async move {
            self.jobs.replacer.set_holds(names, Some(length)).await?;
            let (roster, mut leaving) = (self.store().members.roster(), Vec::new());
            for name in names {
                let message = format!("Node {name:?} is held for {}.", humantime::format_duration(length));
                self.store().members.note_event("node-held", Some(name), message);
                let is_staying = matches!(roster.named(name)?.1.role, Role::Active | Role::Spare);
                leaving.extend((!is_staying).then(|| name.clone()));
            }
            Ok(leaving)
        }
        .boxed()
    }

    /// Ends the holds on nodes. Returns the names of those that had one.
    pub fn release_nodes<'a>(&'a self, names: &'a [String]) -> impl Future<Output = Result<Vec<String>, Error>> + Send {
        async move {
            let released = self.jobs.replacer.set_holds(names, None).await?;
            for name in &released {
                self.store().members.note_event("node-released", Some(name), format!("Node {name:?} is released."));
            }
            Ok(released)
        }
        .boxed()
    }

    /// Stops moving, compaction and scrub, or lets them go on. That lasts across restarts, and repair is not affected.
    /// Returns whether it is a change.
    pub fn set_paused(&self, is_paused: bool) -> impl Future<Output = Result<bool, Error>> + Send {
        async move {
            self.store().members.check_writable()?;
            let has_changed = self.jobs.scheduler.set_paused(&self.store().metadata, is_paused)?;
            if has_changed {
                let (kind, verb) = if is_paused { ("paused", "are paused") } else { ("resumed", "go on") };
                self.store().members.note_event(kind, None, format!("Moving, compaction and scrub {verb}."));
            }
            self.store().checkpointer.commit().await.map(|()| has_changed)
        }
        .boxed()
    }
}
