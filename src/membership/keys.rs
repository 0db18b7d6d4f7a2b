//! The key of an encrypted pool. Its lock is in the view, so changing the passphrase is one change of view.

use std::collections::BTreeSet;
use std::sync::Arc;

use futures::future::{BoxFuture, join_all};
use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_cipher::{Cipher, Encryption, KeyError, Lock, check_not_the_secret, passphrase_of};
use mendfs_node::environment::Entropy;
use mendfs_node::{NodeId, Occupant};
use mendfs_planner::config::{Passphrase, PoolFile};

use super::view_report::{Found, ViewReport, read_view};
use super::watch::SURVEY_DEADLINE;
use super::{Member, Members, Roster, View};

/// The master key and the lock of a new pool, if it has a passphrase.
pub(super) async fn mint(
    config: &PoolFile,
    entropy: &Entropy,
    lock_kib: u32,
) -> Result<Option<(Cipher, Lock)>, KeyError> {
    let Some(passphrase) = passphrase_of(config)? else { return Ok(None) };
    check_not_the_secret(config, &passphrase)?;
    let cipher = Cipher::new(entropy.key(), entropy.key());
    offload(usize::MAX, move || Lock::new(&cipher, &passphrase, lock_kib).map(|lock| Some((cipher, lock)))).await
}

impl Members {
    pub fn cipher(&self) -> Encryption {
        self.trust.cipher().clone()
    }

    /// The same master key under another passphrase.
    #[boxed]
    pub async fn new_lock(&self, passphrase: Passphrase, lock_kib: u32) -> Result<Lock, KeyError> {
        let roster = self.roster();
        let (cipher, former) = self.cipher().zip(roster.view.lock.clone()).ok_or(KeyError::NotEncrypted)?;
        check_not_the_secret(&roster.config, &passphrase)?;
        offload(usize::MAX, move || match former.open(&passphrase, roster.view.is_legacy) {
            Ok(_) => Err(KeyError::InForce),
            Err(_) => Lock::new(&cipher, &passphrase, lock_kib),
        })
        .await
    }

    pub fn note_new_lock(&self) {
        self.trust.note_key_is_secret(false);
    }

    /// Refuses an edited pool file that would make the key the secret, unless it is that already.
    pub fn check_new_secret(&self, config: &PoolFile) -> Result<(), KeyError> {
        let is_new = config.secret_file != self.roster().config.secret_file && !self.trust.key_is_secret();
        match passphrase_of(config) {
            Ok(Some(passphrase)) if is_new => check_not_the_secret(config, &passphrase),
            _ => Ok(()),
        }
    }

    /// Deletes the views, and so the lock, from the drained members of an encrypted pool that are still in the pool
    /// file. Returns those that now hold none.
    pub fn clear_former_members(self: &Arc<Self>) -> BoxFuture<'_, BTreeSet<NodeId>> {
        Box::pin(async move {
            // Until the view in which they left is established, a mount may need theirs.
            let roster = self.established().filter(|roster| roster.view.lock.is_some() && self.is_writable());
            let Some(roster) = roster else { return BTreeSet::new() };
            self.check_nodes(SURVEY_DEADLINE, true).await;
            let drained = roster.view.members.iter().filter(|member| member.has_left() && !member.given_up);
            let clearings = drained.map(|member| async {
                let cleared = tokio::time::timeout(2 * SURVEY_DEADLINE, self.clear(&roster, member)).await;
                cleared.ok().flatten().map(|()| member.id)
            });
            join_all(clearings.collect::<Vec<_>>()).await.into_iter().flatten().collect()
        })
    }

    async fn clear(&self, roster: &Roster, member: &Member) -> Option<()> {
        let identity = roster.link(member.id).identity;
        let (survey, backend) = self.survey_entry(roster.entry(member.id)?).await.ok()?;
        (survey.occupant == Occupant::Marked(identity)).then_some(())?;
        backend.lock(identity).await.ok()?;
        // One that is of another history is left alone.
        self.judge(member.id, &read_view(&*backend, identity, &View::name()).await.ok()?.ok()?).ok()?;
        backend.own(identity).await.ok()?;
        let removed = backend.remove(identity, &[View::name(), View::proposal_name()]).await;
        let _runs_out_by_itself = backend.disown(identity).await;
        removed.ok()
    }

    /// Takes every earlier lock off the nodes that can be reached. Returns the names of those that may still hold one.
    pub fn clear_former_locks(self: &Arc<Self>) -> BoxFuture<'_, Vec<String>> {
        Box::pin(async move {
            let (cleared, roster) = (self.clear_former_members().await, self.roster());
            let is_current = |found: &Found| found.offer().is_none_or(|offer| offer.view.lock == roster.view.lock);
            // A node that has joined again as a new member is asked once.
            let others = roster.members().filter(|(member, _)| {
                !cleared.contains(&member.id) && roster.view.marked(member.marker) == Some(member)
            });
            let checks = others.map(|(member, link)| async {
                let is_clear = ViewReport::through(link)
                    .await
                    .is_some_and(|heard| is_current(&heard.view) && is_current(&heard.proposal));
                (!is_clear).then(|| member.name.clone())
            });
            join_all(checks.collect::<Vec<_>>()).await.into_iter().flatten().collect()
        })
    }
}
