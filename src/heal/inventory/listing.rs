//! Comparing what some nodes hold in one folder with what the records say that they should.
//!
//! Only names and lengths are looked at. What is missing is marked bad, and what no record names becomes garbage.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::join_all;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_jobs::walk::{Selection, classes_of};
use mendfs_membership::{Members, Roster};
use mendfs_meta::IndexError;
use mendfs_node::{Folder, NodeId};
use mendfs_store::{Components, Garbage, Gate, MetadataStore, OpenStripes, WriteIntents};
use mendfs_stripe::{ChunkId, Layout, StripeId, StripeRecord};

const STRIPES_A_STEP: usize = 256;

/// The length of each chunk in one folder of one node.
type Listing = BTreeMap<ChunkId, u64>;

#[derive(Default)]
pub(super) struct Findings {
    /// The nodes that did not give their list.
    pub silent: BTreeSet<NodeId>,
    /// The nodes and folders with a chunk that no record names, of a stripe that is being written. It may be a stray:
    /// after a crash, ids that no commit had taken are given again.
    pub undecided: BTreeSet<(NodeId, u8)>,
    /// How many chunks were newly found missing or cut, on each node that had any.
    pub losses: BTreeMap<NodeId, u64>,
}

pub(super) struct Lister {
    members: Arc<Members>,
    intents: Arc<WriteIntents>,
    garbage: Arc<Garbage>,
    metadata: Arc<MetadataStore>,
    open: Arc<OpenStripes>,
    gate: Arc<Gate>,
}

impl Lister {
    pub(super) fn new(store: &Components) -> Self {
        let Components { members, intents, garbage, metadata, open, gate, .. } = store.clone();
        Self { members, intents, garbage, metadata, open, gate }
    }

    /// Lists the `nodes` that should have chunks in the folder, and those that are to be `swept` for strays.
    pub(super) async fn check(
        &self,
        folder: u8,
        nodes: &[NodeId],
        swept: &[NodeId],
        findings: &mut Findings,
    ) -> Result<(), Error> {
        // The records come first: a chunk is on its node before a record names it.
        let records = self.records_on(folder, nodes).await?;
        let (roster, mut wanted) = (self.members.roster(), BTreeSet::from_iter(swept.iter().copied()));
        for layout in records.iter().map(|(_, record)| record.layout).collect::<BTreeSet<_>>() {
            let layout = self.metadata.read().stats().layout(layout).cloned();
            let holders = layout.iter().flat_map(|layout| &layout.nodes).map(|&node| roster.holder(node));
            wanted.extend(holders.filter(|holder| nodes.contains(holder)));
        }
        let listings = wanted.iter().map(|&node| roster.link(node).list(Folder::Chunks(folder)));
        let parse = |(file, bytes): (String, u64)| {
            Some((ChunkId::parse(&file).filter(|chunk| chunk.name().folder == Folder::Chunks(folder))?, bytes))
        };
        let mut by_node = BTreeMap::<NodeId, Listing>::new();
        for (&node, listing) in wanted.iter().zip(join_all(listings.collect::<Vec<_>>()).await) {
            match listing {
                Ok(listing) => _ = by_node.insert(node, listing.into_iter().filter_map(parse).collect()),
                Err(_) => _ = findings.silent.insert(node),
            }
        }
        for (number, step) in records.chunks(STRIPES_A_STEP).enumerate() {
            // The marks are rows too. They are made even where they cannot be committed, for readers to go by.
            if number > 0 && self.members.can_write() {
                self.gate.admit().await.ok();
            }
            step.iter().try_for_each(|(id, record)| self.check_stripe(&roster, *id, record, &mut by_node, findings))?;
            tokio::task::coop::consume_budget().await;
        }
        for (&node, listing) in by_node.iter().filter(|(node, _)| swept.contains(node)) {
            listing.iter().try_for_each(|(&chunk, &bytes)| self.discard_if_stray(node, chunk, bytes, findings))?;
        }
        Ok(())
    }

    /// Every stripe of the folder that has a chunk on one of the nodes, and perhaps others.
    async fn records_on(&self, folder: u8, nodes: &[NodeId]) -> Result<Vec<(StripeId, StripeRecord)>, IndexError> {
        let classes = || {
            let roster = self.members.roster();
            classes_of(&self.metadata, |layout, _| roster.is_on(layout, nodes))
        };
        let (before, mut records) = (classes(), Vec::new());
        let mut selection = Selection::among(&self.metadata, before.clone()).in_folder(folder);
        while let Some(stripes) = selection.step().await? {
            records.extend(stripes);
        }
        // A stripe that has come into a new class meanwhile may have been passed over.
        if classes().is_subset(&before) {
            Ok(records)
        } else {
            self.metadata.read().stripes().records_in(folder, StripeId(0)).collect()
        }
    }

    /// Takes a stripe's chunks off the listings, and marks those that are not there whole.
    fn check_stripe(
        &self,
        roster: &Roster,
        id: StripeId,
        seen: &StripeRecord,
        by_node: &mut BTreeMap<NodeId, Listing>,
        findings: &mut Findings,
    ) -> Result<(), IndexError> {
        let Some(layout) = self.layout_of(id, seen)? else { return Ok(()) };
        let (mut missing, mut misshapen) = (Positions::NONE, Positions::NONE);
        for (position, &node) in layout.nodes.iter().enumerate() {
            let Some(listing) = by_node.get_mut(&roster.holder(node)) else { continue };
            match listing.remove(&ChunkId {
                stripe: id,
                position: position as u8,
                generation: seen.generations[position],
            }) {
                None => missing.insert(position),
                Some(bytes) if bytes != layout.geometry(position, seen.symbol_bytes as usize).file_bytes() => {
                    misshapen.insert(position)
                }
                Some(_) => {}
            }
        }
        if ((missing | misshapen) - seen.bad).is_empty() {
            return Ok(());
        }
        self.metadata.change(|change| {
            for position in change.stripes_mut().mark_bad(id, seen, missing | misshapen)?.iter() {
                let holder = roster.holder(layout.nodes[position]);
                *findings.losses.entry(holder).or_default() += 1;
                if misshapen.contains(position) {
                    change.ledger_mut().count_damage(&roster.member(holder).name)?;
                }
            }
            Ok(())
        })
    }

    /// The layout that a stripe had, or if its last stripe has left that since, the one that it has now. Chunks that
    /// differ between the two have other generations, and so are not marked.
    fn layout_of(&self, id: StripeId, seen: &StripeRecord) -> Result<Option<Arc<Layout>>, IndexError> {
        let now = self.metadata.read();
        match now.stats().layout(seen.layout) {
            Some(layout) => Ok(Some(layout.clone())),
            None => Ok(now.stripes().record(id)?.map(|record| now.stripes().layout_of(&record).clone())),
        }
    }

    /// Discards a chunk unless some stripe has it, or is about to have it, on this node.
    fn discard_if_stray(
        &self,
        node: NodeId,
        chunk: ChunkId,
        bytes: u64,
        findings: &mut Findings,
    ) -> Result<(), IndexError> {
        let (id, position) = (chunk.stripe, usize::from(chunk.position));
        // As a writer, so that no stripe gets its record between two of these looks.
        let change = self.metadata.begin();
        let is_named = |record: StripeRecord| {
            record.generations.get(position) == Some(&chunk.generation)
                && self.members.roster().holder(change.stripes().layout_of(&record).nodes[position]) == node
        };
        if change.stripes().is_lost(id)? || change.stripes().record(id)?.is_some_and(is_named) {
            return Ok(());
        } else if self.garbage.expects(id) || self.open.policy(id).is_some() {
            findings.undecided.insert((node, id.folder()));
        } else {
            self.garbage.discard_chunk(node, chunk, bytes);
            self.intents.note_stray(id);
        }
        Ok(())
    }
}
