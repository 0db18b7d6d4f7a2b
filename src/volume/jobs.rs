//! The background jobs of an open pool, wired together.

use std::sync::Arc;

use mendfs_heal::{Inventory, NodeReplacer, Rates, Repairer, Scrubber};
use mendfs_jobs::scheduler::Scheduler;
use mendfs_rebalance::{Ager, Compactor, Drainer, Grouper, Rebalancer, Reclaimer, Recoder};
use mendfs_snapshot::Snapshotter;
use mendfs_status::Reporter;
use mendfs_store::Store;

/// Each uses only those above it.
pub struct Jobs {
    pub store: Arc<Store>,
    pub scheduler: Arc<Scheduler>,
    pub reporter: Arc<Reporter>,
    pub drainer: Arc<Drainer>,
    pub replacer: Arc<NodeReplacer>,
    pub repairer: Arc<Repairer>,
    pub scrubber: Scrubber,
    pub recoder: Arc<Recoder>,
    pub grouper: Grouper,
    pub rebalancer: Arc<Rebalancer>,
    pub compactor: Arc<Compactor>,
    pub ager: Arc<Ager>,
    pub reclaimer: Arc<Reclaimer>,
    pub snapshotter: Arc<Snapshotter>,
}

impl Jobs {
    pub fn new(store: Arc<Store>) -> Arc<Self> {
        let scheduler = Arc::new(Scheduler::new(store.activity.clone()));
        let base = || (store.clone(), scheduler.clone());
        let inventory = Arc::new(Inventory::new(base()));
        let rates = Arc::new(Rates::default());
        let reporter = Arc::new(Reporter::new(base(), inventory.clone(), rates.clone()));
        let drainer = Arc::new(Drainer::new(base()));
        let replacer = Arc::new(NodeReplacer::new(base(), inventory.clone()));
        let announcer = reporter.clone();
        let repairer =
            Arc::new(Repairer::new(base(), inventory.clone(), rates, drainer.clone(), replacer.clone(), move || {
                announcer.announce()
            }));
        let scrubber = Scrubber::new(base(), inventory, replacer.clone(), repairer.clone());
        let recoder = Arc::new(Recoder::new(base()));
        let grouper = Grouper::new(base(), recoder.clone());
        let rebalancer = Arc::new(Rebalancer::new(base(), drainer.clone(), recoder.clone()));
        let compactor = Arc::new(Compactor::new(base()));
        let ager = Arc::new(Ager::new(base()));
        let reclaimer = Arc::new(Reclaimer::new(base(), rebalancer.clone(), compactor.clone(), ager.clone()));
        let snapshotter = Arc::new(Snapshotter::new(base()));
        reporter.announce();
        Arc::new(Self {
            store,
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
            reclaimer,
            snapshotter,
        })
    }
}
