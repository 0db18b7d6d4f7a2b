//! Repairing one stripe by the cheapest scheme that it still allows.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_codes::{Positions, Repair, RepairRequest, Scheme};
use mendfs_error::Error;
use mendfs_jobs::ledger::Entry;
use mendfs_membership::Roster;
use mendfs_node::NodeId;
use mendfs_store::{ChunkReservation, Folders, PlannedHelpers, Unrecorded};
use mendfs_stripe::{Layout, LayoutRecord, Stripe, StripeId, StripeRecord};

use super::context::RepairContext;
use super::newcomers::{NewcomerPicker, Reassignment};
use super::room::RepairRoom;
use super::router::{Delivery, RepairRouter};

pub(super) enum Outcome {
    /// The chunk bytes that were written, which may be none.
    Rebuilt(u64),
    /// All its nodes are there, and it cannot be decoded.
    Undecodable(StripeId),
}

/// What the repairs of one pass share.
pub(super) struct Run {
    context: Arc<RepairContext>,
    planned: PlannedHelpers,
    /// One seed, so that one draw of coefficients serves all stripes that share a matrix.
    seed: u64,
    /// What each helper's link has cost so far. Held while a scheme is chosen, so that each is worked out once.
    spent: tokio::sync::Mutex<BTreeMap<NodeId, f64>>,
    router: RepairRouter,
    newcomers: NewcomerPicker,
    room: RepairRoom,
}

/// A stripe as it is to be, with the chunks that get new nodes marked bad.
struct Target {
    stripe: Stripe,
    moved: Positions,
    /// The layout that is stored.
    former: Arc<Layout>,
    _room: Option<ChunkReservation>,
}

impl Run {
    pub(super) async fn new(context: Arc<RepairContext>) -> Self {
        let planned = context.space.planned_helpers().await;
        let (seed, newcomers) = (context.world.entropy.next(), NewcomerPicker::new(context.clone()));
        Self {
            planned,
            seed,
            spent: Default::default(),
            router: RepairRouter::new(context.clone()),
            newcomers,
            room: RepairRoom::new(context.clone()),
            context,
        }
    }

    async fn target(&self, roster: &Roster, stripe: Stripe) -> Result<Target, Error> {
        let former = stripe.layout.clone();
        let Some(Reassignment { nodes, moved, room }) = self.newcomers.find(roster, &stripe).await else {
            return Ok(Target { stripe, moved: Positions::NONE, former, _room: None });
        };
        let layout = self.layout_for(LayoutRecord { nodes, ..former.record() })?;
        let record = StripeRecord { bad: stripe.record.bad | moved, ..self.renamed(&stripe, &layout, moved) };
        Ok(Target { stripe: roster.stripe(stripe.id, record, layout), moved, former, _room: Some(room) })
    }

    /// A stripe's record under another layout, with new names for some chunks.
    fn renamed(&self, stripe: &Stripe, layout: &Layout, positions: Positions) -> StripeRecord {
        let mut record = StripeRecord { layout: layout.id, ..stripe.record.clone() };
        positions.iter().for_each(|position| record.generations[position] = self.context.world.entropy.next());
        record
    }

    pub(super) async fn repair_stripe(self: Arc<Self>, id: StripeId) -> Result<Outcome, Error> {
        let _lock = self.context.mover.locks.lock(id).await;
        let (context, roster) = (&self.context, self.context.members.roster());
        let admissions = context.members.admissions();
        let Some(stripe) = context.metadata.stripe(id)? else { return Ok(Outcome::Rebuilt(0)) };
        let target = self.target(&roster, stripe).await?;
        let Target { stripe, moved, former, .. } = &target;
        let room = self.room.take(stripe, (stripe.record.bad & stripe.online()) - *moved).await;
        // Chunks that get new nodes have their room already.
        let roomy = (room.roomy | *moved) & roster.staying(&stripe.layout.nodes);
        let wanted = || ((stripe.record.bad | stripe.faults()) - stripe.meter().unknown) & stripe.online() & roomy;
        let mut done = None;
        // Each failure rules out a helper, so the schemes run out.
        for _ in 0..stripe.links.len() {
            let lost = wanted();
            if lost.is_empty() || !(*moved - lost).is_empty() {
                return Ok(Outcome::Rebuilt(0));
            }
            let Some(repair) = self.choose(&roster, &target, lost).await else { break };
            if let Some(delivery) = self.carry_out(&target, &repair, lost).await? {
                done = Some((repair.scheme, delivery));
                break;
            }
            context.metadata.note_faults(stripe)?;
        }
        let (scheme, Delivery { stored, is_relayed }) = match done {
            Some(done) => done,
            // Chunks that are bad in some blocks can still help with the others.
            None => {
                let _memory = self.router.memory_for(stripe).await;
                let data = stripe.read_padded().await;
                context.metadata.note_faults(stripe)?;
                let Some(data) = data else {
                    let is_final = moved.is_empty() && stripe.online().len() == stripe.links.len();
                    return Ok(if is_final { Outcome::Undecodable(id) } else { Outcome::Rebuilt(0) });
                };
                let unrecorded = context.garbage.expect(stripe, *moved);
                let stored = stripe.write(data, wanted()).await.stored;
                (Scheme::FullDecode, Delivery::through_mount(stripe, self.record(unrecorded, *moved, stored)?))
            }
        };
        let mut entry = Entry::of_repair(&roster, stripe, stored);
        // The ledger knows a chunk by the node that lost it.
        for (position, (node, _)) in stored.iter().zip(&mut entry.newcomers).filter(|(at, _)| moved.contains(*at)) {
            *node = roster.holder(former.nodes[position]);
        }
        let name = format!("{}{}", scheme.name(), if is_relayed { "-relayed" } else { "" });
        let account = entry.account(&roster, &stripe.layout.policy, &name, scheme.is_fallback() || is_relayed);
        context.metadata.change(|change| change.ledger_mut().add(&account))?;
        // A newcomer that was emptied or replaced meanwhile has lost the chunk again.
        let has_moved = stripe.links.iter().any(|link| context.members.roster().holder(link.id()) != link.id());
        if has_moved || admissions != context.members.admissions() {
            let roster = context.members.roster();
            stored.iter().for_each(|at| context.intents.doubt(roster.holder(stripe.links[at].id()), Folders::of(id)));
        }
        context.log.wanted.notify_one();
        Ok(Outcome::Rebuilt(entry.totals.rebuilt_bytes))
    }

    async fn choose(&self, roster: &Roster, target: &Target, lost: Positions) -> Option<Arc<Repair>> {
        let stripe = &target.stripe;
        let nodes: Vec<NodeId> = stripe.links.iter().map(|link| link.id()).collect();
        let link_cost: Vec<Vec<f64>> =
            nodes.iter().map(|&from| nodes.iter().map(|&to| roster.link_cost(from, to)).collect()).collect();
        let objective =
            roster.config.policies.get(&stripe.layout.policy).map(|policy| policy.objective()).unwrap_or_default();
        let newcomer = lost.iter().next()?;
        let planned = self.planned.of(&target.former, newcomer);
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
        target: &Target,
        repair: &Arc<Repair>,
        lost: Positions,
    ) -> Result<Option<Delivery>, Error> {
        let stripe = &target.stripe;
        // New coefficients give new chunks under new names.
        let mixed = repair.successor.clone().map(|code| {
            let layout = self.layout_for(LayoutRecord { code, ..stripe.layout.record() })?;
            Ok::<_, Error>(Stripe::new(stripe.id, self.renamed(stripe, &layout, lost), layout, stripe.links.clone()))
        });
        let mixed = mixed.transpose()?;
        let (next, renamed) = mixed.as_ref().map_or((stripe, target.moved), |next| (next, lost));
        let unrecorded = self.context.garbage.expect(next, renamed);
        let Some(delivery) = self.router.deliver(stripe, repair, next, lost).await else { return Ok(None) };
        Ok(Some(Delivery { stored: self.record(unrecorded, target.moved, delivery.stored)?, ..delivery }))
    }

    /// Returns the chunks that now count. One record makes all that have new names current, or none.
    fn record(&self, unrecorded: Unrecorded, moved: Positions, stored: Positions) -> Result<Positions, Error> {
        let ((next, renamed), mut change) = (unrecorded.chunks(), self.context.metadata.begin());
        let Some(current) = change.stripes().record(next.id)? else {
            self.context.garbage.discard(next.id, &next.record, &next.layout, stored - renamed);
            return Ok(stored - renamed);
        };
        let newcomers: Vec<NodeId> = moved.iter().map(|position| next.layout.nodes[position]).collect();
        if (renamed - stored).is_empty() && self.context.members.roster().all_in_service(&newcomers) {
            let record = StripeRecord { bad: current.bad - stored, ..next.record.clone() };
            change.stripes_mut().put_record(next.id, &record, &next.layout)?;
            change.publish();
            unrecorded.dismiss();
            return Ok(stored);
        }
        let (layout, stored) = (change.stripes().layout_of(&current).clone(), stored - renamed);
        change.stripes_mut().put_record(next.id, &StripeRecord { bad: current.bad - stored, ..current }, &layout)?;
        change.publish();
        Ok(stored)
    }

    /// The layout of this record: the one in use, if there is one, so that its code's recipes are shared.
    fn layout_for(&self, record: LayoutRecord) -> Result<Arc<Layout>, Error> {
        let in_use = self.context.metadata.read().stats().layout(record.id()).cloned();
        in_use.map_or_else(|| Ok(Layout::new(record)?), Ok)
    }
}
