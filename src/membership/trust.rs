//! What an open pool believes of the views on its nodes, and whom it has caught lying.
//!
//! A forged view counts as a damaged one: its node is no witness, and gets the next view like any other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use mendfs_cipher::{Cipher, Encryption, Lock};
use mendfs_error::Error;
use mendfs_node::{Absence, NodeId};
use parking_lot::Mutex;

use super::view::{Member, Offer, View};
use super::view_report::{Found, ViewReport, is_seconded};

const KEY_IS_SECRET: &str = "The pool's key is also its secret, so whoever runs a server can decrypt it. \
    Write another with `mendfs secret`, and give it to `mendfs key change`.";

#[derive(Default)]
pub(super) struct Trust {
    cipher: Encryption,
    /// What takes the place of a lock of format 2.
    migrated_lock: Option<Lock>,
    /// Unauthenticated views that one node held against enough others.
    outvoted: Vec<View>,
    /// The view of format 2 that the pool was opened by, and its node, until a second node is seen to hold it.
    unconfirmed: Mutex<Option<(View, String)>>,
    /// The members that have offered a forged view, with their names.
    forgers: Mutex<BTreeMap<NodeId, String>>,
    key_is_secret: AtomicBool,
}

impl Trust {
    pub(super) fn new(cipher: Encryption) -> Self {
        Self { cipher, ..Self::default() }
    }

    pub(super) fn of_legacy(cipher: Arc<Cipher>, migrated_lock: Lock) -> Self {
        Self { migrated_lock: Some(migrated_lock), ..Self::new(Some(cipher)) }
    }

    pub(super) fn cipher(&self) -> &Encryption {
        &self.cipher
    }

    pub(super) fn outvote(&mut self, view: &View) {
        self.outvoted.push(view.clone());
    }

    pub(super) fn await_confirmation(&mut self, view: &View, holder: String) {
        *self.unconfirmed.get_mut() = Some((view.clone(), holder));
    }

    pub(super) fn is_confirmed(&self) -> bool {
        self.unconfirmed.lock().is_none()
    }

    pub(super) fn waive_confirmation(&self) {
        *self.unconfirmed.lock() = None;
    }

    /// Fails while the pool's view rests on one node's word. Writing under it would make it authentic.
    pub(super) fn confirm(&self, reports: &[ViewReport]) -> Result<(), Error> {
        let mut unconfirmed = self.unconfirmed.lock();
        unconfirmed.take_if(|(view, _)| is_seconded(view, reports));
        unconfirmed.as_ref().map_or(Ok(()), |(_, holder)| Err(Error::Unconfirmed(holder.clone())))
    }

    /// Brings a view that is about to be published into the current format.
    pub(super) fn migrate(&self, view: &mut View) {
        if std::mem::take(&mut view.is_legacy) && view.lock.is_some() {
            view.lock.clone_from(&self.migrated_lock);
            view.unmigrated = view.members.iter().map(|member| member.id).collect();
            self.waive_confirmation();
        }
    }

    /// As [`View::judge`], for what `member` holds. Returns whether that makes it a witness of `own`.
    pub(super) fn judge(&self, own: &View, member: &Member, found: &Found) -> Result<bool, Absence> {
        match found {
            Found::Nothing => return Ok(false),
            // This process has no key, so it cannot tell that its own view is the true one.
            Found::Offer(offer) if self.cipher.is_none() && offer.view.lock.is_some() => return Err(Absence::Forked),
            Found::Offer(offer) if self.believes(own, offer) => return own.judge(&offer.view).map(|()| true),
            Found::Offer(offer) if self.may_be_a_fork(own, member, &offer.view) => return Err(Absence::Forked),
            Found::Offer(_) | Found::Nonsense => {}
        }
        if self.forgers.lock().insert(member.id, member.name.clone()).is_none() {
            tracing::warn!("node {:?} has a view that cannot be trusted, which is ignored", member.name);
        }
        Ok(false)
    }

    fn believes(&self, own: &View, offer: &Offer) -> bool {
        let found = &offer.view;
        match &self.cipher {
            _ if self.outvoted.contains(found) => false,
            None => true,
            Some(_) if found.is_legacy => found.lock.is_some() && (own.is_legacy || found.precedes(own)),
            Some(cipher) => offer.is_authentic(&View::name(), cipher),
        }
    }

    /// Whether a view that is not believed could be of a history that parted from `own` while no key authenticated
    /// views. Its node may then hold the only copy of that history, and must be left alone.
    fn may_be_a_fork(&self, own: &View, member: &Member, found: &View) -> bool {
        let has_parted = match own.judge(found) {
            Ok(()) => false,
            Err(Absence::Ahead) => found.lineage.takeovers != own.lineage.takeovers,
            Err(_) => true,
        };
        let is_from_format_2 = found.is_legacy && found.lock.is_some() && own.unmigrated.contains(&member.id);
        has_parted && (is_from_format_2 || self.outvoted.contains(found))
    }

    /// The proposals that descend from `own` and can be believed.
    pub(super) fn proposals<'a>(&self, own: &View, reports: &'a [ViewReport]) -> Vec<&'a View> {
        let is_believed = |offer: &&Offer| match &self.cipher {
            None => true,
            Some(_) if offer.view.is_legacy => own.is_legacy && is_seconded(&offer.view, reports),
            Some(cipher) => offer.is_authentic(&View::proposal_name(), cipher),
        };
        let offers = reports.iter().filter_map(|heard| heard.proposal.offer()).filter(is_believed);
        offers.map(|offer| &offer.view).filter(|proposal| proposal.lineage.includes(&own.lineage)).collect()
    }

    pub(super) fn forgers(&self) -> Vec<NodeId> {
        self.forgers.lock().keys().copied().collect()
    }

    pub(super) fn note_key_is_secret(&self, is_secret: bool) {
        self.key_is_secret.store(is_secret, Relaxed);
    }

    pub(super) fn key_is_secret(&self) -> bool {
        self.key_is_secret.load(Relaxed)
    }

    /// What the operator should know, a sentence or two each.
    pub(super) fn warnings(&self) -> Vec<String> {
        let forged = |name: &String| {
            format!(
                "Node {name:?} had a view that cannot be trusted. It was ignored, and a writable mount replaces it. \
                 Find out who can write to that node, and run `mendfs scrub`."
            )
        };
        let mut warnings: Vec<String> = self.forgers.lock().values().map(forged).collect();
        warnings.extend(self.unconfirmed.lock().iter().map(|(_, holder)| {
            format!("Only node {holder:?} has this state of the pool, and in format 2 the key cannot authenticate it.")
        }));
        warnings.extend(self.key_is_secret().then(|| KEY_IS_SECRET.into()));
        warnings
    }
}
