//! Keeping a pool whole and tidy. Each kind of healing is a job that owns its state, and [`Healer`] wires them together.
//!
//! A job's work is one function that runs to its end. A command calls it, and so does a worker. The scheduler says
//! which jobs may run together, and which give way.

mod ager;
mod compactor;
mod coverage;
mod drainer;
mod flights;
mod grouper;
mod keeper;
pub(crate) mod ledger;
mod mover;
mod rates;
mod rebalancer;
mod reclaimer;
mod recoder;
mod relocation;
mod repairer;
mod repointing;
mod reporter;
mod scheduler;
mod scrubber;
mod snapshot_sizes;
mod snapshotter;
mod stocktaker;
mod walk;
pub(crate) mod workers;

use std::sync::Arc;

pub(crate) use self::compactor::Zeal;
pub(crate) use self::reclaimer::Reclaimer;
pub(crate) use self::snapshotter::Snapshotter;
use crate::store::Store;

/// Each uses only those above it.
pub(crate) struct Healer {
    store: Arc<Store>,
    pub scheduler: Arc<scheduler::Scheduler>,
    pub reporter: Arc<reporter::Reporter>,
    pub drainer: Arc<drainer::Drainer>,
    pub keeper: Arc<keeper::Keeper>,
    pub repairer: Arc<repairer::Repairer>,
    pub scrubber: scrubber::Scrubber,
    pub recoder: Arc<recoder::Recoder>,
    pub grouper: grouper::Grouper,
    pub rebalancer: Arc<rebalancer::Rebalancer>,
    pub compactor: Arc<compactor::Compactor>,
    ager: Arc<ager::Ager>,
    pub reclaimer: Arc<Reclaimer>,
    pub snapshotter: Arc<Snapshotter>,
}

impl Healer {
    pub(crate) fn new(store: Arc<Store>) -> Arc<Self> {
        let scheduler = Arc::new(scheduler::Scheduler::new(store.activity.clone()));
        let base = || (store.clone(), scheduler.clone());
        let stocktaker = Arc::new(stocktaker::Stocktaker::new(base()));
        let reporter = Arc::new(reporter::Reporter::new(base(), stocktaker.clone()));
        let drainer = Arc::new(drainer::Drainer::new(base()));
        let keeper = Arc::new(keeper::Keeper::new(base(), stocktaker.clone()));
        let repairer = Arc::new(repairer::Repairer::new(
            base(),
            stocktaker.clone(),
            reporter.clone(),
            drainer.clone(),
            keeper.clone(),
        ));
        let scrubber = scrubber::Scrubber::new(base(), stocktaker, keeper.clone(), repairer.clone());
        let recoder = Arc::new(recoder::Recoder::new(base()));
        let grouper = grouper::Grouper::new(base(), recoder.clone());
        let rebalancer = Arc::new(rebalancer::Rebalancer::new(base(), drainer.clone(), recoder.clone()));
        let compactor = Arc::new(compactor::Compactor::new(base()));
        let ager = Arc::new(ager::Ager::new(base()));
        let reclaimer = Arc::new(Reclaimer::new(base(), rebalancer.clone(), compactor.clone(), ager.clone()));
        let snapshotter = Arc::new(Snapshotter::new(base()));
        reporter.announce();
        Arc::new(Self {
            store,
            scheduler,
            reporter,
            drainer,
            keeper,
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
