//! Stripes and totals, as they lie on the members that hold them now.

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_codes::{CodeSpec, Positions};
use mendfs_error::Error;
use mendfs_meta::{PartRecord, Shards, StripeStats};
use mendfs_node::NodeBytes;
use mendfs_stripe::{Layout, LayoutRecord, Packing, PutOutcome, Stripe, StripeId, StripeRecord};

use super::Roster;
use crate::view::Tolerance;

impl Roster {
    /// A handle for I/O on a stripe.
    pub fn stripe(&self, id: StripeId, record: StripeRecord, layout: Arc<Layout>) -> Stripe {
        let (links, former) = (self.holder_links(&layout.nodes), self.former_links(&layout.nodes));
        Stripe::new(id, record, layout, links).with_former_holders(former)
    }

    /// The same for a stripe whose chunks all have one generation, as a new one's do.
    pub fn draft(&self, id: StripeId, layout: &Arc<Layout>, data_bytes: usize, generation: u64) -> Stripe {
        let record = StripeRecord {
            layout: layout.id,
            symbol_bytes: layout.symbol_bytes(data_bytes) as u32,
            data_bytes: data_bytes as u32,
            generations: vec![generation; layout.nodes.len()],
            bad: Positions::NONE,
            salt: None,
        };
        self.stripe(id, record, layout.clone())
    }

    /// A handle for I/O on a part's shards.
    pub fn shards(&self, part: &PartRecord, shards: &Shards) -> Result<Stripe, Error> {
        let parity = (shards.nodes.len() - usize::from(shards.needed)).try_into().unwrap_or(u8::MAX);
        let code = CodeSpec::ReedSolomon { data: shards.needed, parity };
        let layout = Layout::new(LayoutRecord {
            policy: String::new(),
            code,
            nodes: shards.nodes.clone(),
            packing: Packing::default(),
        })?;
        Ok(self.draft(StripeId::of_part(part.id.0), &layout, part.bytes as usize, shards.generation))
    }

    /// A part from its shards, if enough of them can be read.
    #[boxed]
    pub async fn fetch_part(&self, part: &PartRecord) -> Result<Option<bytes::Bytes>, Error> {
        let Some(shards) = &part.shards else { return Ok(None) };
        Ok(self.shards(part, shards)?.read_padded().await.map(|bytes| bytes.slice(..part.bytes as usize)))
    }

    /// The error of a write that stored only some chunks.
    pub fn refusal(&self, stripe: &Stripe, put: &PutOutcome) -> Error {
        if !put.full.is_empty() {
            return Error::NoSpace;
        }
        let failed = Positions::all(stripe.links.len()) - (put.stored & stripe.online());
        Error::Incomplete(failed.iter().map(|at| self.member(stripe.links[at].id()).name.clone()).collect())
    }

    /// The same bytes, with those of replaced members on their successors.
    pub fn on_holders(&self, amounts: &NodeBytes) -> NodeBytes {
        amounts.iter().map(|(node, bytes)| (self.holder(node), bytes)).collect()
    }

    /// What each member should hold of the layouts that pass `test`.
    pub fn placed(&self, stats: &StripeStats, test: impl Fn(&Layout) -> bool) -> NodeBytes {
        self.on_holders(&stats.placed(test))
    }

    /// What each member should hold, and is known not to.
    pub fn owed(&self, stats: &StripeStats) -> NodeBytes {
        self.on_holders(&stats.owed())
    }

    /// What the metadata must survive: as much as the safest policy, and the safest stored stripe.
    pub fn tolerance(&self, stats: &StripeStats) -> Tolerance {
        let stored = stats.layouts().map(|layout| layout.tolerates).max();
        let voters = self.view.members.iter().filter(|member| member.holds_data()).count();
        let nodes = self.promised.nodes.max(stored.unwrap_or(0)).min(voters.saturating_sub(1));
        Tolerance { nodes, racks: self.promised.racks }
    }
}
