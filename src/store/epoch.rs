//! Beginning to write: at the mount, later when enough nodes have appeared, or on an operator's word.
//!
//! A store writes only under a view of its own, and only if what it has loaded is the newest state. Once it writes, it
//! never waits again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::BoxFuture;
use mendfs_base::boxed;
use mendfs_base::text::{chain, listed};
use mendfs_error::Error;
use mendfs_membership::{Member, Members, Standing, View, ViewId};
use mendfs_meta::JournalId;
use mendfs_node::{Absence, NodeId};
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use super::checkpointer::{Checkpointer, Turn};
use super::commit_log::CommitLog;
use super::recovery;

/// The pause before nodes that refused to be written to are tried again.
const RETRY_AFTER: Duration = Duration::from_secs(2);

/// Why a store does not write.
#[derive(Clone, Debug)]
pub enum ReadOnlyReason {
    /// Too few members are there to prove that this is the newest state.
    Absent(Standing),
    /// The nodes took no new view.
    Refused(Error),
    /// These members have appeared with a later state than the one that was loaded.
    Outdated(Vec<String>),
}

/// What the open found, and what it was asked for.
pub(super) struct Opened {
    pub journal: JournalId,
    /// Where each copy of the log that was read ended, and where its last whole frame did.
    pub log_ends: BTreeMap<NodeId, u64>,
    pub replayed_end: u64,
    /// The view under which a file last may have been changed.
    pub changed_under: ViewId,
    pub is_behind: bool,
    pub wants_to_write: bool,
}

pub struct Epoch {
    members: Arc<Members>,
    log: Arc<CommitLog>,
    checkpointer: Arc<Checkpointer>,
    opened: Opened,
    /// With when it was last tried.
    read_only_reason: Mutex<Option<(ReadOnlyReason, Instant)>>,
    is_outdated: watch::Sender<bool>,
}

impl Epoch {
    pub(super) fn new(
        members: Arc<Members>,
        log: Arc<CommitLog>,
        checkpointer: Arc<Checkpointer>,
        opened: Opened,
        standing: Standing,
    ) -> Self {
        let read_only_reason =
            (standing != Standing::Current).then(|| (ReadOnlyReason::Absent(standing), Instant::now())).into();
        Self { members, log, checkpointer, opened, read_only_reason, is_outdated: watch::Sender::new(false) }
    }

    /// Whether commits are missing that could not be read.
    pub fn is_behind(&self) -> bool {
        self.opened.is_behind
    }

    pub(super) fn changed_under(&self) -> ViewId {
        self.opened.changed_under
    }

    async fn in_turn<F: Future<Output = Result<(), Error>> + Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(Arc<Self>, Turn) -> F,
    ) -> Result<(), Error> {
        self.checkpointer.in_turn(|_, turn| work(self.clone(), turn)).await
    }

    fn note(&self, outcome: &Result<Standing, Error>) {
        let read_only_reason = match outcome.clone() {
            Ok(Standing::Current) => None,
            Ok(standing) => Some(ReadOnlyReason::Absent(standing)),
            Err(Error::Overtaken(names)) => Some(ReadOnlyReason::Outdated(names)),
            Err(error) => Some(ReadOnlyReason::Refused(error)),
        };
        self.is_outdated.send_replace(matches!(read_only_reason, Some(ReadOnlyReason::Outdated(_))));
        *self.read_only_reason.lock() = read_only_reason.map(|read_only_reason| (read_only_reason, Instant::now()));
    }

    pub fn read_only_reason(&self) -> Option<ReadOnlyReason> {
        self.read_only_reason.lock().clone().map(|(read_only_reason, _)| read_only_reason)
    }

    /// Returns when it is known that only opening the pool anew can make it writable.
    #[boxed]
    pub async fn outdated(&self) {
        drop(self.is_outdated.subscribe().wait_for(|is_outdated| *is_outdated).await);
    }

    /// The first attempt, by a store that took possession before it read the metadata. Nodes that refuse leave it
    /// read-only, unless it `insists`.
    pub(super) async fn begin_at_open(self: &Arc<Self>, insists: bool) -> Result<(), Error> {
        let begun = self.in_turn(move |epoch, turn| async move { epoch.begin(&turn, insists).await }).await;
        match &begun {
            Err(error @ (Error::NoSpace | Error::TooFew(_) | Error::Minority(_) | Error::Node { .. })) if !insists => {
                tracing::warn!("cannot write to the pool yet: {}", chain(error));
            }
            begun => begun.clone()?,
        }
        self.note(&begun.map(|()| Standing::Current));
        Ok(())
    }

    /// Begins to write if that has become possible.
    pub(crate) async fn begin_if_possible(self: &Arc<Self>) {
        let roster = self.members.roster();
        let is_worth_trying = match &*self.read_only_reason.lock() {
            None | Some((ReadOnlyReason::Outdated(_), _)) => false,
            Some((ReadOnlyReason::Refused(_), tried)) if tried.elapsed() < RETRY_AFTER => false,
            _ => !roster.ahead().is_empty() || roster.view.standing(&roster.present()) == Standing::Current,
        };
        if self.opened.wants_to_write
            && is_worth_trying
            && self.begin_late(false).await.is_ok()
            && self.members.is_writable()
        {
            tracing::info!("enough nodes are there, and the pool is writable now");
        }
    }

    /// Begins to write, if need be by giving up the absent majority.
    pub fn take_over(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            if self.members.is_writable() {
                return Ok(());
            } else if !self.opened.wants_to_write {
                return Err(Error::ReadOnly);
            }
            let roster = self.members.roster();
            let forked = roster.members().filter(|(_, link)| matches!(link.absence(), Some((_, Absence::Forked))));
            let forked: Vec<String> = forked.map(|(member, _)| member.name.clone()).collect();
            if !forked.is_empty() && roster.view.standing(&roster.present()) != Standing::Current {
                return Err(Error::Overtaken(forked));
            }
            self.begin_late(true).await
        })
    }

    /// Whether it is read-only because the nodes have no room for a journal.
    pub fn lacks_room(&self) -> bool {
        matches!(self.read_only_reason(), Some(ReadOnlyReason::Refused(Error::NoSpace))) && !self.members.is_writable()
    }

    /// Publishes a view from a store that owns its nodes and has no journal to write to yet.
    pub async fn change_view_without_journal(
        self: &Arc<Self>,
        edit: impl FnOnce(&mut View) + Send + 'static,
    ) -> Result<(), Error> {
        self.in_turn(|epoch, _turn| async move {
            let (_no_commit_is_under_way, was_closed) = (epoch.log.hold().await, epoch.members.roster().view.is_closed);
            let keeps_closed = was_closed && !epoch.members.is_writable();
            let edit = |view: &mut View| {
                edit(view);
                view.is_closed = keeps_closed;
            };
            epoch.members.publish(edit).await
        })
        .await
    }

    /// Tries to begin now, and gives no node up for it.
    pub fn try_again(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move { self.begin_late(false).await })
    }

    /// Lets a store that has been left with a minority go on by itself. Does nothing to any other.
    pub fn give_up_majority(self: &Arc<Self>) -> BoxFuture<'_, Result<(), Error>> {
        Box::pin(async move {
            self.in_turn(|epoch, turn| async move {
                let is_minority = matches!(epoch.members.check_writable(), Err(Error::Minority(_)));
                if is_minority && epoch.members.roster().ahead().is_empty() {
                    epoch.begin(&turn, true).await
                } else {
                    Ok(())
                }
            })
            .await
        })
    }

    async fn begin_late(self: &Arc<Self>, insists: bool) -> Result<(), Error> {
        self.in_turn(move |epoch, turn| async move {
            if epoch.members.is_writable() {
                return Ok(());
            }
            let begun = async {
                let standing = epoch.members.take_ownership(insists).await?;
                epoch.check_log_is_as_read().await?;
                match standing {
                    Standing::NoMajority(_) if insists => epoch.begin(&turn, true).await?,
                    Standing::Current => epoch.begin(&turn, false).await?,
                    standing => return Ok(standing),
                }
                Ok(Standing::Current)
            };
            let begun = begun.await;
            epoch.note(&begun);
            match begun? {
                Standing::TooFew(names) => Err(Error::TooFew(names)),
                _ => Ok(()),
            }
        })
        .await
    }

    /// A holder that was away, or whose owner was still alive, may have frames that the replay did not see.
    async fn check_log_is_as_read(&self) -> Result<(), Error> {
        let (roster, read) = (self.members.roster(), self.opened.log_ends.clone());
        let replicas = if roster.view.journal.id == self.opened.journal {
            recovery::replicas(&roster, &self.members.cipher()).await
        } else {
            Vec::new()
        };
        let known_end = |node| read.get(&node).copied().unwrap_or(self.opened.replayed_end);
        let mut longer: Vec<&Member> = Vec::new();
        for mut replica in replicas.into_iter().filter(|_| !roster.view.is_closed) {
            // A copy that was seen in the middle of an append may have seemed longer than it is now.
            if replica.end() > known_end(replica.node()) || replica.has_frame_at(self.opened.replayed_end).await {
                longer.push(roster.member(replica.node()));
            }
        }
        if longer.is_empty() { Ok(()) } else { Err(Error::Overtaken(Member::names(&longer))) }
    }

    /// Starts to write, under a new view.
    async fn begin(self: &Arc<Self>, turn: &Turn, writes_off: bool) -> Result<(), Error> {
        let was_closed = self.members.roster().view.is_closed;
        let renew = || self.members.publish(|view| view.is_closed = was_closed);
        let lacks_room = |begun: &Result<(), Error>| matches!(begun, Err(Error::NoSpace));
        let mut begun = self.try_to_begin(turn, writes_off).await;
        // Earlier attempts may have left their files. Only under a view of its own may a mount delete those.
        if lacks_room(&begun) && renew().await.is_ok() {
            self.checkpointer.sweep(turn).await;
            begun = self.try_to_begin(turn, false).await;
        }
        while lacks_room(&begun) {
            // What this attempt has left must not take the ballast, which the next view needs.
            self.checkpointer.sweep(turn).await;
            if !self.checkpointer.give_up_surplus(turn).await {
                break;
            }
            begun = self.try_to_begin(turn, false).await;
        }
        begun
    }

    /// Unless the log can go on as it is, what was recovered is written anew first.
    async fn try_to_begin(self: &Arc<Self>, turn: &Turn, writes_off: bool) -> Result<(), Error> {
        // Held throughout, so that no commit comes before the view.
        let mut log = self.log.hold().await;
        if writes_off {
            tracing::warn!("going on without {}", listed(&Member::names(&self.members.roster().absent())));
            self.members.write_off_absent().await;
        }
        let was_writable = self.members.is_writable();
        let begun = async {
            if self.log.has_spilled() {
                self.checkpointer.place_spilled(turn).await?;
            }
            self.members.set_writable(true);
            self.members.check_writable()?;
            if !writes_off && !log.needs_new_journal() {
                return self.members.publish(|_| {}).await;
            }
            log.distrust(false);
            log.commit().await?;
            // With nothing to commit, a lack of nodes is no error there.
            if log.summary().is_sound { Ok(()) } else { self.members.check_writable().and(Err(Error::ReadOnly)) }
        };
        let begun = begun.await;
        if begun.is_err() {
            log.distrust(false);
            self.members.set_writable(was_writable);
        }
        begun
    }
}
