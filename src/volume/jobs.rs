//! The background jobs of an open pool, wired together.

use std::sync::Arc;

use mendfs_fs::Filesystem;
use mendfs_heal::{Inventory, NodeReplacer, Rates, Repairer, Scrubber};
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::Scheduler;
use mendfs_membership::Members;
use mendfs_rebalance::{Ager, Applier, Compactor, Drainer, Grouper, Rebalancer, Reclaimer, Recoder};
use mendfs_replica::{Receiver, Sender};
use mendfs_snapshot::Snapshotter;
use mendfs_status::Reporter;
use mendfs_store::Components;

/// Each uses only those above it.
pub(crate) struct Jobs {
    pub members: Arc<Members>,
    pub scheduler: Arc<Scheduler>,
    pub drainer: Arc<Drainer>,
    pub replacer: Arc<NodeReplacer>,
    pub reporter: Arc<Reporter>,
    pub repairer: Arc<Repairer>,
    pub scrubber: Scrubber,
    pub recoder: Arc<Recoder>,
    pub grouper: Grouper,
    pub rebalancer: Arc<Rebalancer>,
    pub applier: Applier,
    pub compactor: Arc<Compactor>,
    pub ager: Arc<Ager>,
    pub snapshotter: Arc<Snapshotter>,
    pub fs: Filesystem,
    pub sender: Sender,
    pub receiver: Receiver,
}

impl Jobs {
    pub(crate) fn new(store: &Components) -> Arc<Self> {
        let scheduler = Arc::new(Scheduler::open(store));
        let mover = Arc::new(Mover::new(store));
        let inventory = Arc::new(Inventory::new(store, scheduler.clone()));
        let rates = Arc::new(Rates::default());
        let drainer = Arc::new(Drainer::new(store, scheduler.clone(), mover.clone()));
        let replacer = Arc::new(NodeReplacer::new(store, scheduler.clone(), inventory.clone(), drainer.clone()));
        let reporter =
            Arc::new(Reporter::new(store, scheduler.clone(), inventory.clone(), replacer.clone(), rates.clone()));
        let announcer = reporter.clone();
        let repairer = Arc::new(Repairer::new(
            store,
            scheduler.clone(),
            mover.clone(),
            inventory.clone(),
            rates,
            (drainer.clone(), replacer.clone()),
            move || announcer.announce(),
        ));
        let scrubber = Scrubber::new(store, scheduler.clone(), inventory, replacer.clone(), repairer.clone());
        let recoder = Arc::new(Recoder::new(store, scheduler.clone(), mover.clone()));
        let grouper = Grouper::new(store, scheduler.clone(), mover.clone(), recoder.clone());
        let rebalancer = Arc::new(Rebalancer::new(store, scheduler.clone(), mover.clone()));
        let applier =
            Applier::new(store, scheduler.clone(), mover.clone(), drainer.clone(), recoder.clone(), rebalancer.clone());
        let compactor = Arc::new(Compactor::new(store, scheduler.clone(), mover.clone()));
        let ager = Arc::new(Ager::new(store, scheduler.clone(), mover.clone()));
        let reclaimer =
            Arc::new(Reclaimer::new(store, scheduler.clone(), rebalancer.clone(), compactor.clone(), ager.clone()));
        let snapshotter = Arc::new(Snapshotter::new(store, scheduler.clone()));
        let fs = Filesystem::new(store, reclaimer, snapshotter.clone());
        let sender = Sender::new(store, snapshotter.clone());
        let receiver = Receiver::new(store, scheduler.clone(), snapshotter.clone(), fs.clone());
        reporter.announce();
        Arc::new(Self {
            members: store.members.clone(),
            applier,
            scheduler,
            reporter,
            drainer,
            replacer,
            repairer,
            scrubber,
            recoder,
            grouper,
            rebalancer,
            compactor,
            ager,
            snapshotter,
            fs,
            sender,
            receiver,
        })
    }
}
