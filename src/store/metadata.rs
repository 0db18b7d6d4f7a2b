//! The metadata store: the catalog, joined to what follows from its changes.
//!
//! Whatever a publication frees is garbage, and each orphan that nobody holds is being deleted, before the next writer
//! begins.

use std::ops::{Deref, DerefMut};
use std::sync::{Arc, OnceLock};

use mendfs_base::budget::Budget;
use mendfs_base::file::Inode;
use mendfs_membership::{Members, Tolerance};
use mendfs_meta::{Catalog, Effects, IndexError, PlacementIndex, Prefetch, Reading, Touched, Transaction};
use mendfs_stripe::{Meter, Stripe, StripeId};
use parking_lot::Mutex;

use super::candidates::CompactionCandidates;
use super::garbage::Garbage;
use super::inode_refs::InodeRefs;
use super::intents::Folders;
use super::row_room::RowRoom;
use super::signals::RecheckSignal;
use mendfs_base::tasks::offload;

/// Follows the changes of the tree.
pub trait TreeWatcher: Send + Sync {
    /// Must call `publish` once. It may hold a lock meanwhile that no reader of the metadata takes.
    fn publishing(&self, touched: &Touched, publish: &mut dyn FnMut());
}

pub struct MetadataStore {
    watcher: OnceLock<Arc<dyn TreeWatcher>>,
    catalog: Catalog,
    placement: Arc<PlacementIndex>,
    members: Arc<Members>,
    garbage: Arc<Garbage>,
    recheck: Arc<RecheckSignal>,
    pub(super) most_fresh_rows: usize,
    /// As it was last worked out.
    row_room: Mutex<RowRoom>,
    pub inode_refs: InodeRefs,
    pub candidates: CompactionCandidates,
}

/// A transaction, which keeps other writers waiting until it is dropped. What it has not published by then is undone.
pub struct Change<'a> {
    metadata: &'a MetadataStore,
    transaction: Transaction<'a>,
}

impl MetadataStore {
    pub(super) fn new(
        (catalog, placement): (Catalog, Arc<PlacementIndex>),
        members: Arc<Members>,
        garbage: Arc<Garbage>,
        recheck: Arc<RecheckSignal>,
        budget: Budget,
    ) -> Self {
        Self {
            watcher: OnceLock::new(),
            catalog,
            placement,
            members,
            garbage,
            recheck,
            most_fresh_rows: budget.fresh_rows(),
            row_room: Mutex::default(),
            inode_refs: InodeRefs::new(),
            candidates: CompactionCandidates::new(budget.compaction_candidates()),
        }
    }

    /// There can be only one.
    pub fn set_watcher(&self, watcher: Arc<dyn TreeWatcher>) {
        self.watcher.get_or_init(|| watcher);
    }

    pub fn read(&self) -> Reading<'_> {
        self.catalog.read()
    }

    pub fn prefetch(&self) -> Prefetch<'_> {
        self.catalog.prefetch()
    }

    pub fn begin(&self) -> Change<'_> {
        Change { metadata: self, transaction: self.catalog.begin() }
    }

    /// Makes a change, unless `make` fails.
    pub fn change<T, E>(&self, make: impl FnOnce(&mut Change) -> Result<T, E>) -> Result<T, E> {
        let mut change = self.begin();
        make(&mut change).inspect(|_| change.publish())
    }

    /// Makes a change that cannot fail.
    pub fn edit(&self, make: impl FnOnce(&mut Change)) {
        let mut change = self.begin();
        make(&mut change);
        change.publish();
    }

    pub(super) fn catalog(&self) -> &Catalog {
        &self.catalog
    }

    /// Asks the placement index, which may have to read its files.
    pub async fn ask_placement<T: Send + 'static>(
        self: &Arc<Self>,
        question: impl FnOnce(&PlacementIndex, &Catalog) -> T + Send + 'static,
    ) -> T {
        let this = self.clone();
        offload(usize::MAX, move || question(&this.placement, &this.catalog)).await
    }

    pub(super) fn has_placement_work(&self) -> bool {
        self.placement.has_work(self.catalog.index())
    }

    pub(super) fn close_placement(&self) {
        self.placement.close(self.catalog.index());
    }

    pub fn row_room(&self) -> RowRoom {
        *self.row_room.lock()
    }

    pub(super) fn set_row_room(&self, room: RowRoom) {
        *self.row_room.lock() = room;
    }

    /// What the metadata must survive.
    pub fn tolerance(&self) -> Tolerance {
        self.members.roster().tolerance(self.read().stats())
    }

    /// A handle for I/O on a sealed stripe.
    pub fn stripe(&self, id: StripeId) -> Result<Option<Stripe>, IndexError> {
        let seen = self.read();
        Ok(seen.stripes().record(id)?.map(|record| {
            let layout = seen.stripes().layout_of(&record).clone();
            self.members.roster().stripe(id, record, layout)
        }))
    }

    /// Records the chunks that I/O through `stripe` found missing or damaged.
    pub fn note_faults(&self, stripe: &Stripe) -> Result<(), IndexError> {
        if stripe.faults().is_empty() { Ok(()) } else { self.note_metered_faults(stripe, &stripe.meter()) }
    }

    /// The same for I/O that another machine has done.
    pub fn note_metered_faults(&self, stripe: &Stripe, meter: &Meter) -> Result<(), IndexError> {
        let roster = self.members.roster();
        self.change(|change| {
            let news = change.stripes_mut().mark_bad(
                stripe.id,
                &stripe.record,
                (meter.missing | meter.damaged) - meter.unknown,
            )?;
            // One missing chunk is seldom the only one.
            (news & meter.missing)
                .iter()
                .for_each(|at| self.garbage.intents().doubt(stripe.links[at].id(), Folders::ALL));
            for position in (news & meter.damaged).iter() {
                let name = &roster.member(stripe.links[position].id()).name;
                tracing::warn!("node {name:?} holds a damaged chunk of stripe {}", stripe.id.0);
                change.ledger_mut().count_damage(name)?;
            }
            Ok(())
        })
    }

    /// Gives up references to a file, and deletes it if they were the last and it has no name.
    pub fn forget(&self, inode: Inode, count: u64) {
        if self.inode_refs.forget(inode, count) || inode.is_frozen() {
            return;
        } else if self.members.check_writable().is_err() {
            self.inode_refs.set_loose_orphans(true);
            return;
        }
        let mut change = self.begin();
        if matches!(change.orphans().contains(inode), Ok(true)) {
            change.reap_soon(inode);
        }
    }
}

impl Change<'_> {
    /// Whether the nodes have room for what has been changed since the last publication.
    pub fn fits(&self) -> Result<bool, IndexError> {
        Ok(self.metadata.row_room() <= RowRoom::Low || self.growth_bytes()? <= 0)
    }

    /// Shows the changes so far to readers, and to the next commit.
    pub fn publish(&mut self) {
        let (MetadataStore { garbage, recheck, candidates, .. }, effects) = (self.metadata, self.publish_rows());
        effects.sparse.into_iter().for_each(|stripe| _ = candidates.note(stripe));
        for freed in effects.freed {
            garbage.discard(freed.stripe, &freed.record, &freed.layout, freed.positions);
            if freed.is_dead {
                candidates.forget(freed.stripe);
            }
        }
        recheck.note_faults_if(effects.has_found_faults);
        // Only now has every reader that found one of these by its name said that it holds it.
        effects.orphans.into_iter().for_each(|inode| self.reap_soon(inode));
    }

    fn publish_rows(&mut self) -> Effects {
        let watched = self.metadata.watcher.get().map(|watcher| (watcher, self.touched()));
        let Some((watcher, touched)) = watched.filter(|(_, touched)| !touched.is_empty()) else {
            return self.transaction.publish();
        };
        let mut effects = Effects::default();
        watcher.publishing(&touched, &mut || effects = self.transaction.publish());
        effects
    }

    /// Deletes an orphan that nobody holds, or leaves it to the background if it is large.
    fn reap_soon(&mut self, inode: Inode) {
        if self.metadata.inode_refs.is_held(inode) {
            return;
        }
        // A fault of the index stays with it, and the next operation reports it.
        let may_begin = self.backlog().0 < self.metadata.most_fresh_rows && self.restore().era().is_none();
        if !(may_begin && matches!(self.reap_step(inode), Ok(Some(true)))) {
            self.metadata.inode_refs.set_loose_orphans(true);
        }
    }

    /// Publishes one step of deleting an orphan, and returns whether it is gone. `None` if there is no room for the
    /// rows that snapshots would keep of it.
    pub(super) fn reap_step(&mut self, inode: Inode) -> Result<Option<bool>, IndexError> {
        let step = self
            .orphans_mut()
            .reap_some(inode)
            .and_then(|is_gone| Ok((!self.snapshots().exist() || self.fits()?).then_some(is_gone)));
        if matches!(step, Ok(Some(_))) {
            self.publish()
        } else {
            self.undo()
        }
        step
    }
}

impl<'a> Deref for Change<'a> {
    type Target = Transaction<'a>;

    fn deref(&self) -> &Self::Target {
        &self.transaction
    }
}

impl DerefMut for Change<'_> {
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.transaction
    }
}
