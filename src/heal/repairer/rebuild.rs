//! Repairing one stripe by the cheapest scheme that it still allows.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::courier::{Courier, Delivery};
use crate::code::{Positions, Repair, RepairRequest, Scheme};
use crate::error::Error;
use crate::heal::ledger::Entry;
use crate::membership::Roster;
use crate::node::NodeId;
use crate::store::Store;
use crate::stripe::{Layout, LayoutId, LayoutRecord, Stripe, StripeId, StripeRecord};
use crate::tasks::offload;

pub(super) enum Outcome {
    /// The chunk bytes that were written, which may be none.
    Rebuilt(u64),
    /// All its nodes are there, and it cannot be decoded.
    Wrecked(StripeId),
}

/// What the repairs of one pass share.
pub(super) struct Run {
    store: Arc<Store>,
    /// The plan's helpers for each position of each shape that it has.
    planned: BTreeMap<LayoutId, Vec<Option<Positions>>>,
    /// One seed, so that one draw of coefficients serves all stripes that share a matrix.
    seed: u64,
    /// What each helper's link has cost so far. Held while a scheme is chosen, so that each is worked out once.
    spent: tokio::sync::Mutex<BTreeMap<NodeId, f64>>,
    courier: Courier,
}

impl Run {
    pub(super) async fn new(store: Arc<Store>, courier: Courier) -> Self {
        let planned = store.space.planned_helpers().await;
        Self { planned, seed: store.world.entropy.next(), spent: Default::default(), courier, store }
    }

    pub(super) async fn repair_stripe(self: Arc<Self>, id: StripeId) -> Result<Outcome, Error> {
        let (store, roster) = (&self.store, self.store.roster());
        let admissions = store.members.admissions();
        let Some(stripe) = store.books.stripe(id)? else { return Ok(Outcome::Rebuilt(0)) };
        let roomy = store.space.positions_with_room(&stripe) & roster.staying(&stripe.layout.nodes);
        let wanted = || ((stripe.record.bad | stripe.faults()) - stripe.meter().unknown) & stripe.online() & roomy;
        let mut done = None;
        // Each failure rules out a helper, so the schemes run out.
        for _ in 0..stripe.links.len() {
            let lost = wanted();
            if lost.is_empty() {
                return Ok(Outcome::Rebuilt(0));
            }
            let Some(repair) = self.choose(&roster, &stripe, lost).await else { break };
            if let Some(delivery) = self.carry_out(&stripe, &repair, lost).await? {
                done = Some((repair.scheme, delivery));
                break;
            }
            store.books.note_faults(&stripe)?;
        }
        let (scheme, Delivery { stored, is_relayed }) = match done {
            Some(done) => done,
            // Chunks that are bad in some blocks can still help with the others.
            None => {
                let data = stripe.read_padded().await;
                store.books.note_faults(&stripe)?;
                let Some(data) = data else {
                    let is_final = stripe.online().len() == stripe.links.len();
                    return Ok(if is_final { Outcome::Wrecked(id) } else { Outcome::Rebuilt(0) });
                };
                let stored = stripe.write(data, wanted()).await.stored;
                self.mark_good(&stripe, stored)?;
                (Scheme::FullDecode, Delivery::through_mount(&stripe, stored))
            }
        };
        let entry = Entry::of_repair(&roster, &stripe, stored);
        let name = format!("{}{}", scheme.name(), if is_relayed { "-relayed" } else { "" });
        let account = entry.account(&roster, &stripe.layout.policy, &name, scheme.is_fallback() || is_relayed);
        store.books.change(|change| change.add_to_ledger(&account))?;
        // A newcomer that was emptied or replaced meanwhile has lost the chunk again.
        let has_moved = stripe.links.iter().any(|link| store.roster().holder(link.id()) != link.id());
        store.doubts.want_stock_if(has_moved || admissions != store.members.admissions());
        store.log.wanted.notify_one();
        Ok(Outcome::Rebuilt(entry.totals.rebuilt_bytes))
    }

    async fn choose(&self, roster: &Roster, stripe: &Stripe, lost: Positions) -> Option<Arc<Repair>> {
        let nodes: Vec<NodeId> = stripe.links.iter().map(|link| link.id()).collect();
        let link_cost: Vec<Vec<f64>> =
            nodes.iter().map(|&from| nodes.iter().map(|&to| roster.link_cost(from, to)).collect()).collect();
        let objective =
            roster.config.policies.get(&stripe.layout.policy).map(|policy| policy.objective()).unwrap_or_default();
        let newcomer = lost.iter().next()?;
        let planned = self.planned.get(&stripe.layout.shape).and_then(|helpers| *helpers.get(newcomer)?);
        let (code, available, seed) = (stripe.layout.code.clone(), stripe.intact(), self.seed);

        let mut spent = self.spent.lock().await;
        let load: Vec<f64> = nodes.iter().map(|node| spent.get(node).copied().unwrap_or(0.0)).collect();
        let quick = available - stripe.shunned();
        let repair = offload(usize::MAX, move || {
            let from = |available| {
                code.repair(&RepairRequest {
                    lost,
                    available,
                    link_cost: &link_cost,
                    objective,
                    planned,
                    load: &load,
                    seed,
                })
            };
            // A helper that has been slow is left out, unless that would take a decode.
            let without_slow = (quick != available).then(|| from(quick)).flatten();
            without_slow.filter(|repair| !repair.scheme.is_fallback()).or_else(|| from(available))
        })
        .await?;
        for transmission in &repair.transmissions {
            let (helper, symbols) = (nodes[transmission.helper], stripe.layout.code.symbols_at(transmission.helper));
            *spent.entry(helper).or_default() +=
                roster.link_cost(helper, nodes[newcomer]) * transmission.sent as f64 / symbols as f64;
        }
        Some(repair)
    }

    /// `None` if some helper could not do its part.
    async fn carry_out(
        &self,
        stripe: &Stripe,
        repair: &Arc<Repair>,
        lost: Positions,
    ) -> Result<Option<Delivery>, Error> {
        let Some(successor) = repair.successor.clone() else {
            let Some(delivery) = self.courier.deliver(stripe, repair, stripe, lost).await else { return Ok(None) };
            return self.mark_good(stripe, delivery.stored).map(|()| Some(delivery));
        };
        // New coefficients give new chunks under new names. One record makes both current, or neither.
        let layout = self.layout_for(LayoutRecord { code: successor, ..stripe.layout.record() })?;
        let mut record = StripeRecord { layout: layout.id, ..stripe.record.clone() };
        lost.iter().for_each(|position| record.generations[position] = self.store.world.entropy.next());
        let next = Stripe::new(stripe.id, record, layout, stripe.links.clone());
        let unrecorded = self.store.garbage.expect(&next, lost);
        let Some(delivery) = self.courier.deliver(stripe, repair, &next, lost).await else { return Ok(None) };
        let mut change = self.store.books.begin();
        let Some(current) = change.record(stripe.id)?.filter(|_| delivery.stored == lost) else {
            return Ok(Some(Delivery { stored: Positions::NONE, ..delivery }));
        };
        change.put_record(next.id, &StripeRecord { bad: current.bad - lost, ..next.record.clone() }, &next.layout)?;
        change.publish();
        unrecorded.recorded();
        Ok(Some(delivery))
    }

    fn mark_good(&self, stripe: &Stripe, stored: Positions) -> Result<(), Error> {
        self.store.books.change(|change| {
            match change.record(stripe.id)? {
                Some(record) => change.put_record(
                    stripe.id,
                    &StripeRecord { bad: record.bad - stored, ..record },
                    &stripe.layout,
                )?,
                None => self.store.garbage.discard(stripe.id, &stripe.record, &stripe.layout, stored),
            }
            Ok(())
        })
    }

    /// The layout of this record: the one in use, if there is one, so that its code's recipes are shared.
    fn layout_for(&self, record: LayoutRecord) -> Result<Arc<Layout>, Error> {
        let in_use = self.store.read().census().layout(record.id()).cloned();
        in_use.map_or_else(|| Ok(Layout::new(record)?), Ok)
    }
}
