//! The ledger of the traffic of repairs and moves. Its figures come from the meters of the I/O, never from a plan.

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_membership::Roster;
use mendfs_meta::{Account, Helped, IndexError, Repaired, Transaction};
use mendfs_node::NodeId;
use mendfs_store::{CommitLog, Gate, MetadataStore};
use mendfs_stripe::{Moved, NodeTraffic, Stripe};

use crate::report::{Flow, SchemeTraffic, Traffic};

/// The schemes that rebuild nothing. What they write is stored where a repair has its rebuilt bytes.
pub(crate) const COPY: &str = "copy";
pub(crate) const RELAYED_COPY: &str = "copy-relayed";
pub(crate) const RE_ENCODE: &str = "re-encode";

/// The traffic of one stripe.
#[derive(Default)]
pub struct Entry {
    pub totals: Repaired,
    pub helpers: NodeTraffic,
    /// The chunk bytes that each newcomer took.
    pub newcomers: Vec<(NodeId, u64)>,
}

impl Entry {
    pub fn of_repair(roster: &Roster, stripe: &Stripe, stored: Positions) -> Self {
        Self::of_copy(roster, stripe, stripe, stored)
    }

    /// For chunks that were read from one stripe, and stored in `next`.
    pub(crate) fn of_copy(roster: &Roster, stripe: &Stripe, next: &Stripe, stored: Positions) -> Self {
        let mut entry = Self::default();
        stripe.add_traffic_to(&mut entry.helpers);
        entry.count_stored(roster, next, stored);
        entry
    }

    /// Takes note that the helpers' bytes went into these chunks.
    pub(crate) fn count_stored(&mut self, roster: &Roster, stripe: &Stripe, stored: Positions) {
        let rack = |node: NodeId| roster.member(node).failure_domain();
        let leaves_rack =
            |helper: NodeId| stored.iter().any(|position| rack(stripe.links[position].id()) != rack(helper));
        let payload = |position: usize| (stripe.links[position].id(), stripe.geometry(position).payload_bytes() as u64);
        self.newcomers = stored.iter().map(payload).collect();
        self.totals = Repaired {
            stripes: u64::from(!stored.is_empty()),
            data_bytes: if stored.is_empty() { 0 } else { stripe.record.data_bytes.into() },
            rebuilt_bytes: self.newcomers.iter().map(|(_, bytes)| bytes).sum(),
            cross_rack_bytes: self
                .helpers
                .iter()
                .filter(|(helper, _)| leaves_rack(**helper))
                .map(|(_, moved)| moved.sent_bytes)
                .sum(),
        };
    }

    pub fn account(&self, roster: &Roster, policy: &str, scheme: &str, is_fallback: bool) -> Account {
        let helpers =
            self.helpers.iter().map(|(&node, &Moved { read_bytes, sent_bytes, wire_bytes, passed_bytes })| {
                let part =
                    Helped { read_bytes, sent_bytes, rebuilt_bytes: 0, wire_bytes: Some(wire_bytes), passed_bytes };
                (roster.member(node).name.clone(), part)
            });
        let newcomers = self.newcomers.iter().map(|&(node, rebuilt_bytes)| {
            let member = roster.member(node);
            (member.stands_for.as_ref().unwrap_or(&member.name).clone(), Helped { rebuilt_bytes, ..Helped::default() })
        });
        let nodes = helpers.chain(newcomers).collect();
        Account { policy: policy.into(), scheme: scheme.into(), is_fallback, totals: self.totals, nodes }
    }
}

/// The ledger as it stands. With `reset`, it then starts again from zero.
#[boxed]
pub async fn traffic(
    metadata: &MetadataStore,
    gate: &Gate,
    log: &Arc<CommitLog>,
    reset: bool,
) -> Result<Traffic, Error> {
    if !reset {
        return Ok(read(&metadata.read())?);
    }
    gate.admit().await?;
    let traffic =
        metadata.change(|change| read(change).and_then(|traffic| change.ledger_mut().reset().map(|()| traffic)))?;
    log.commit().await.map(|()| traffic)
}

fn read(seen: &Transaction) -> Result<Traffic, IndexError> {
    let mut traffic = Traffic { metadata_bytes: seen.ledger().mended_metadata_bytes()?, ..Traffic::default() };
    for Account { policy, scheme, is_fallback, totals, nodes } in seen.ledger().accounts()? {
        let (mut flow, is_a_copy) = (Flow::default(), [COPY, RELAYED_COPY].contains(&&scheme[..]));
        add(&mut flow, totals, &nodes);
        if is_a_copy || scheme == RE_ENCODE {
            let written_bytes = std::mem::take(&mut flow.rebuilt_bytes);
            flow.rebuilt_by_node.clear();
            for flow in [&mut flow, &mut traffic.total] {
                *if is_a_copy { &mut flow.moved_bytes } else { &mut flow.reencoded_bytes } += written_bytes;
            }
        } else {
            add(&mut traffic.total, totals, &nodes);
        }
        let is_for_a_loss = !is_a_copy && (scheme != RE_ENCODE || is_fallback);
        let list = if is_for_a_loss { &mut traffic.schemes } else { &mut traffic.moves };
        list.push(SchemeTraffic { policy, scheme, fallback: is_fallback, flow });
    }
    Ok(traffic)
}

fn add(flow: &mut Flow, totals: Repaired, nodes: &[(String, Helped)]) {
    flow.stripes += totals.stripes;
    flow.data_bytes += totals.data_bytes;
    flow.rebuilt_bytes += totals.rebuilt_bytes;
    flow.cross_rack_bytes += totals.cross_rack_bytes;
    for (name, part) in nodes {
        let columns = [
            (&mut flow.read_bytes, part.read_bytes),
            (&mut flow.sent_bytes, part.sent_bytes),
            (&mut flow.wire_bytes, part.wire_bytes()),
            (&mut flow.passed_bytes, part.passed_bytes),
            (&mut flow.rebuilt_by_node, part.rebuilt_bytes),
        ];
        for (column, bytes) in columns.into_iter().filter(|(_, bytes)| *bytes > 0) {
            *column.entry(name.clone()).or_default() += bytes;
        }
    }
}
