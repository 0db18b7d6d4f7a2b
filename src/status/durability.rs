//! How safe the stored stripes are. That is too dear for every summary, so it is remembered until they change.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_codes::Positions;
use mendfs_durability::{Durability, StoredStripes};
use mendfs_membership::{Role, Roster};
use mendfs_planner::config::PoolFile;
use mendfs_store::MetadataStore;
use mendfs_stripe::Layout;
use parking_lot::Mutex;

/// Amounts of data are compared in this many leading bits, so that steady writing seldom calls for new figures.
const SIGNIFICANT_BITS: u32 = 7;

#[derive(Clone, Default)]
pub(crate) struct Figures {
    pub as_it_stands: Option<Durability>,
    /// If any chunk is missing.
    pub loss_per_year_when_whole: Option<f64>,
}

struct Known {
    config: Arc<PoolFile>,
    fingerprint: u64,
    figures: Figures,
}

#[derive(Default)]
pub(crate) struct StoredDurability(Mutex<Option<Known>>);

impl StoredDurability {
    pub(crate) fn figures(&self) -> Figures {
        self.0.lock().as_ref().map(|known| known.figures.clone()).unwrap_or_default()
    }

    pub(crate) async fn revise(&self, roster: Arc<Roster>, metadata: &MetadataStore) {
        let classes: Vec<(Arc<Layout>, Positions, u64)> = metadata
            .read()
            .stats()
            .classes()
            .map(|(layout, bad, tally)| (layout.clone(), bad, tally.coded_bytes()))
            .collect();
        let mut hasher = DefaultHasher::new();
        for (member, link) in roster.members() {
            (roster.holder(member.id), link.is_online(), link.is_readable(), member.role == Role::Spare)
                .hash(&mut hasher);
        }
        for (layout, bad, bytes) in &classes {
            let dropped = (u64::BITS - bytes.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
            (layout.id, bad, bytes >> dropped << dropped).hash(&mut hasher);
        }
        let (config, fingerprint) = (roster.config.clone(), hasher.finish());
        let is_current = |known: &Known| Arc::ptr_eq(&known.config, &config) && known.fingerprint == fingerprint;
        if !self.0.lock().as_ref().is_some_and(is_current) {
            let figures = offload(usize::MAX, move || work_out(&roster, &classes)).await;
            *self.0.lock() = Some(Known { config, fingerprint, figures });
        }
    }
}

fn work_out(roster: &Roster, classes: &[(Arc<Layout>, Positions, u64)]) -> Figures {
    let stored = |(layout, bad, data_bytes): &(Arc<Layout>, Positions, u64)| StoredStripes {
        code: layout.code.clone(),
        nodes: layout.nodes.iter().map(|&node| roster.entry(roster.holder(node))).collect(),
        intact: roster.readable(&layout.nodes, *bad),
        data_bytes: *data_bytes,
    };
    let mut all: Vec<StoredStripes> = classes.iter().map(stored).collect();
    let has_spare = roster.members().any(|(member, link)| member.role == Role::Spare && link.is_online());
    let as_it_stands = StoredStripes::durability(&roster.config, &all, has_spare);
    if all.iter().all(|stripes| stripes.intact.len() == stripes.nodes.len()) {
        return Figures { as_it_stands, loss_per_year_when_whole: None };
    }
    all.iter_mut().for_each(|stripes| stripes.intact = Positions::all(stripes.nodes.len()));
    let whole = StoredStripes::durability(&roster.config, &all, has_spare);
    Figures { as_it_stands, loss_per_year_when_whole: whole.map(|whole| whole.loss_per_year) }
}
