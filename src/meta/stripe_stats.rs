//! Totals over all stripes, so that status and placement never scan them.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_node::NodeBytes;
use mendfs_planner::config::{Compression, Policy};
use mendfs_stripe::{Layout, LayoutId, StripeRecord};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub stripes: u64,
    pub data_bytes: u64,
    /// What the codes have room for.
    padded_bytes: u64,
}

impl Tally {
    fn of(record: &StripeRecord) -> Self {
        Self::new(1, record.data_bytes.into())
    }

    pub(super) fn new(stripes: u64, data_bytes: u64) -> Self {
        Self { stripes, data_bytes, padded_bytes: 0 }
    }

    /// The data as it is coded: less than its length if it is compressed.
    pub fn coded_bytes(self) -> u64 {
        self.data_bytes.min(self.padded_bytes)
    }

    /// About what it would take to code the data anew under a policy.
    pub fn bytes_under(self, policy: &Policy) -> u64 {
        if policy.compression() == Compression::None { self.data_bytes } else { self.coded_bytes() }
    }
}

/// The stripes of one layout.
struct Population {
    layout: Arc<Layout>,
    /// By their bad chunks.
    classes: BTreeMap<Positions, Tally>,
    /// The length of the chunks at each position.
    chunk_bytes: Vec<u64>,
}

#[derive(Default)]
pub struct StripeStats {
    populations: BTreeMap<LayoutId, Population>,
    /// Data bytes by [`Layout::shape`].
    shapes: BTreeMap<LayoutId, u64>,
    /// Kept up, since each new stripe asks, and a large pool has thousands of layouts.
    placed: NodeBytes,
    owed: NodeBytes,
}

impl StripeStats {
    pub fn layout(&self, id: LayoutId) -> Option<&Arc<Layout>> {
        self.populations.get(&id).map(|population| &population.layout)
    }

    fn populations(&self) -> impl Iterator<Item = &Population> {
        self.populations.values()
    }

    pub fn layouts(&self) -> impl Iterator<Item = &Arc<Layout>> {
        self.populations().map(|population| &population.layout)
    }

    /// The data in all stripes, live or not.
    pub fn data_bytes(&self) -> u64 {
        self.classes().map(|(.., tally)| tally.data_bytes).sum()
    }

    /// Every layout with each set of bad chunks that its stripes have.
    pub fn classes(&self) -> impl Iterator<Item = (&Arc<Layout>, Positions, Tally)> {
        self.populations().flat_map(|all| all.classes.iter().map(|(&bad, &tally)| (&all.layout, bad, tally)))
    }

    pub fn shape_bytes(&self, shape: LayoutId) -> u64 {
        self.shapes.get(&shape).copied().unwrap_or(0)
    }

    pub fn policy_bytes(&self, policy: &str) -> u64 {
        self.classes().filter(|(layout, ..)| layout.policy == policy).map(|(.., tally)| tally.data_bytes).sum()
    }

    /// What has been placed on each node of the layouts that pass `test`.
    pub fn placed(&self, test: impl Fn(&Layout) -> bool) -> NodeBytes {
        let populations = self.populations().filter(|population| test(&population.layout));
        let chunks = populations.flat_map(|population| population.layout.nodes.iter().zip(&population.chunk_bytes));
        chunks.map(|(&node, &bytes)| (node, bytes)).collect()
    }

    /// The same of all layouts.
    pub fn placed_in_all(&self) -> &NodeBytes {
        &self.placed
    }

    /// How much of that is known to be missing.
    pub fn owed(&self) -> NodeBytes {
        self.owed.clone()
    }

    /// Every layout, with its stripes and the length of their chunks at its first position.
    pub fn chunks(&self) -> impl Iterator<Item = (&Arc<Layout>, u64, u64)> {
        let stripes = |all: &Population| all.classes.values().map(|tally| tally.stripes).sum();
        self.populations().map(move |all| (&all.layout, stripes(all), all.chunk_bytes[0]))
    }

    /// Counts a stripe. Returns whether it is the first of its layout.
    pub(super) fn add(&mut self, layout: &Arc<Layout>, record: &StripeRecord) -> bool {
        let is_first = !self.populations.contains_key(&layout.id);
        self.add_kind(layout, record.bad, record.symbol_bytes, Tally::of(record));
        is_first
    }

    /// Counts stripes that differ only in the length of their data.
    pub(super) fn add_kind(&mut self, layout: &Arc<Layout>, bad: Positions, symbol_bytes: u32, stripes: Tally) {
        let empty = || Population {
            layout: layout.clone(),
            classes: BTreeMap::new(),
            chunk_bytes: vec![0; layout.nodes.len()],
        };
        self.populations.entry(layout.id).or_insert_with(empty);
        self.adjust((layout.id, bad, symbol_bytes), stripes, u64::saturating_add);
    }

    /// Forgets a stripe. Returns whether it was the last of its layout.
    pub(super) fn remove(&mut self, record: &StripeRecord) -> bool {
        self.adjust((record.layout, record.bad, record.symbol_bytes), Tally::of(record), u64::saturating_sub);
        let is_last = self.populations[&record.layout].classes.is_empty();
        if is_last {
            self.populations.remove(&record.layout);
        }
        is_last
    }

    fn adjust(
        &mut self,
        (layout, bad, symbol_bytes): (LayoutId, Positions, u32),
        by: Tally,
        step: fn(u64, u64) -> u64,
    ) {
        let population = self.populations.get_mut(&layout).expect("every stripe's layout is counted");
        let tally = population.classes.entry(bad).or_default();
        let padded_bytes = by.stripes * u64::from(symbol_bytes) * population.layout.code.data_symbols() as u64;
        *tally = Tally {
            stripes: step(tally.stripes, by.stripes),
            data_bytes: step(tally.data_bytes, by.data_bytes),
            padded_bytes: step(tally.padded_bytes, padded_bytes),
        };
        population.classes.retain(|_, tally| tally.stripes > 0);
        for (position, all) in population.chunk_bytes.iter_mut().enumerate() {
            let bytes = by.stripes * population.layout.geometry(position, symbol_bytes as usize).file_bytes();
            *all = step(*all, bytes);
            let node = population.layout.nodes[position];
            self.placed.set(node, step(self.placed.on(node), bytes));
            self.owed.set(node, step(self.owed.on(node), if bad.contains(position) { bytes } else { 0 }));
        }
        let shape_bytes = self.shapes.entry(population.layout.shape).or_default();
        *shape_bytes = step(*shape_bytes, by.data_bytes);
    }
}
