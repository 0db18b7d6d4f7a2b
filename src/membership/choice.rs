//! Choosing the view to open a pool by, when any one node may lie.
//!
//! In an encrypted pool only a view that the key authenticates can win, as soon as one node has such a view. Until then
//! the pool is of format 2, and a view needs a second node that holds the same.

use std::cmp::Reverse;
use std::sync::Arc;

use mendfs_cipher::{KeyError, Keyring, Unlocked, check_not_the_secret, passphrase_of};
use mendfs_error::Error;
use mendfs_node::NodeId;
use mendfs_node::environment::Entropy;
use mendfs_planner::config::{Passphrase, PoolFile};

use super::histories::{Held, newest, witnesses};
use super::trust::Trust;
use super::view::{Offer, Standing, View};
use super::view_report::{ViewReport, is_seconded};

pub(super) struct Choice {
    pub view: View,
    pub standing: Standing,
    pub trust: Trust,
}

impl Choice {
    fn of(view: &View, held: &[Held], trust: Trust) -> Self {
        Self { view: view.clone(), standing: view.standing(&witnesses(view, held)), trust }
    }
}

pub(super) async fn choose(
    reports: &[ViewReport],
    config: &PoolFile,
    keyring: &Keyring,
    entropy: &Entropy,
) -> Result<Choice, Error> {
    let offers = || reports.iter().filter_map(|heard| Some((heard.marker, heard.view.offer()?)));
    let locked: Vec<_> = offers().filter(|(_, offer)| offer.view.lock.is_some()).collect();
    // A view with no lock counts only if no view has one and no key is given, or one node could have new data come
    // plain.
    match (passphrase_of(config)?, locked.is_empty()) {
        _ if offers().next().is_none() => Err(Error::NoView),
        (None, true) => {
            let held: Vec<Held> = offers().map(|(marker, offer)| (marker, &offer.view)).collect();
            plain(&held)
        }
        (None, false) => Err(KeyError::Missing.into()),
        (Some(_), true) => Err(KeyError::NotEncrypted.into()),
        (Some(passphrase), false) => {
            let ballot = Ballot { reports, locked, config, passphrase: &passphrase, keyring, entropy };
            let choice = match ballot.authentic().await? {
                Some(choice) => choice,
                None => ballot.legacy().await?,
            };
            // Refusing would keep a pool that was made so from being opened, and its key from being changed.
            if check_not_the_secret(config, &passphrase).is_err() {
                choice.trust.note_key_is_secret(true);
            }
            Ok(choice)
        }
    }
}

/// With no key a node can forge anything. Still, its word alone does not take the whole checkpoint away.
fn plain(held: &[Held]) -> Result<Choice, Error> {
    let (view, mut trust) = (newest(held, |_| true)?, Trust::new(None));
    if view.checkpoint.is_empty()
        && !is_shared(view, held)
        && let Ok(Some(agreed)) = agreed(held)
        && !agreed.checkpoint.is_empty()
    {
        trust.outvote(view);
        return Ok(Choice::of(agreed, held, trust));
    }
    Ok(Choice::of(view, held, trust))
}

fn is_shared(view: &View, held: &[Held]) -> bool {
    held.iter().filter(|(_, other)| *other == view).count() > 1
}

/// The newest view that several nodes hold, if it can do without any node that alone holds a later one.
///
/// Had that later view ever been in force, it would be on one of the others, since writers and mounts intersect.
fn agreed<'a>(held: &[Held<'a>]) -> Result<Option<&'a View>, Error> {
    let view = match newest(held, |view| is_shared(view, held)) {
        Err(Error::NoView) => return Ok(None),
        view => view?,
    };
    let is_undisputed = held.iter().all(|(_, other)| view.lineage.includes(&other.lineage));
    Ok((is_undisputed || view.standing(&witnesses(view, held)) == Standing::Current).then_some(view))
}

/// The views of an encrypted pool, and what they can be checked with.
struct Ballot<'a> {
    reports: &'a [ViewReport],
    locked: Vec<(NodeId, &'a Offer)>,
    config: &'a PoolFile,
    passphrase: &'a Passphrase,
    keyring: &'a Keyring,
    entropy: &'a Entropy,
}

impl<'a> Ballot<'a> {
    fn held(&self, counts: impl Fn(&Offer) -> bool) -> Vec<Held<'a>> {
        self.locked.iter().filter(|(_, offer)| counts(offer)).map(|&(marker, offer)| (marker, &offer.view)).collect()
    }

    async fn open(&self, view: &View) -> Result<Unlocked, KeyError> {
        self.keyring.open(view.lock.as_ref().ok_or(KeyError::NotEncrypted)?, self.passphrase, view.is_legacy).await
    }

    /// The newest view that the key authenticates. `None` if the pool is still of format 2.
    async fn authentic(&self) -> Result<Option<Choice>, Error> {
        let claimed = self.held(|offer| !offer.view.is_legacy).len();
        if claimed == 0 {
            return Ok(None);
        }
        // A lock says how much work it takes, so a forger's own is tried last.
        let (mut by_lock, mut refusal) = (self.held(|_| true), None);
        by_lock.sort_by_key(|(_, view)| Reverse(self.held(|other| other.view.lock == view.lock).len()));
        for (_, view) in by_lock {
            let cipher = match self.open(view).await {
                Ok(unlocked) => unlocked.cipher(self.entropy.key()),
                Err(error) => {
                    refusal.get_or_insert(error.into());
                    continue;
                }
            };
            // Another pool's lock may open too, but its key authenticates no view of this one.
            let held = self.held(|offer| offer.view.is_legacy || offer.is_authentic(&View::name(), &cipher));
            if held.iter().any(|(_, view)| !view.is_legacy) {
                let view = newest(&held, |view| !view.is_legacy)?;
                // The lock that opened may be from before a change of key.
                self.open(view).await?;
                return Ok(Some(Choice::of(view, &held, Trust::new(Some(Arc::new(cipher))))));
            }
            refusal.get_or_insert(Error::Forged);
        }
        let is_one_against_legacy = claimed == 1 && self.locked.len() > 1;
        refusal.filter(|_| !is_one_against_legacy).map_or(Ok(None), Err)
    }

    /// Whether no view but a forged one, or one of another history, can be lost by taking `view`.
    fn may_outvote_the_rest(&self, view: &View, held: &[Held]) -> bool {
        // The liar may be among the witnesses instead, with an old view that a node which was away holds too.
        let has_margin = 2 * witnesses(view, held).len().saturating_sub(1) > view.voters().len();
        let may_be_true = |later: &View| {
            !has_margin || later.lineage.takeovers != view.lineage.takeovers || is_seconded(later, self.reports)
        };
        !held.iter().any(|(_, other)| view.precedes(other) && may_be_true(other))
    }

    /// The view of format 2 that nodes agree on. Failing that, the newest, which may then need to be confirmed.
    async fn legacy(&self) -> Result<Choice, Error> {
        let held = self.held(|offer| offer.view.is_legacy);
        let agreed = agreed(&held)?.filter(|view| self.may_outvote_the_rest(view, &held));
        let view = agreed.map_or_else(|| newest(&held, |_| true), Ok)?;
        let unlocked = self.open(view).await?;
        let mut trust = Trust::of_legacy(Arc::new(unlocked.cipher(self.entropy.key())), unlocked.lock);
        if agreed.is_some() {
            let outvoted = held.iter().filter(|(_, other)| !other.precedes(view) && !is_shared(other, &held));
            outvoted.for_each(|(_, other)| trust.outvote(other));
        } else if !is_seconded(view, self.reports) && self.config.nodes.len() > 1 {
            let marker = held.iter().find(|(_, own)| *own == view).map(|&(marker, _)| marker);
            let holder = marker.and_then(|marker| view.marked(marker)).map(|member| member.name.clone());
            trust.await_confirmation(view, holder.unwrap_or_default());
        }
        Ok(Choice::of(view, &held, trust))
    }
}
