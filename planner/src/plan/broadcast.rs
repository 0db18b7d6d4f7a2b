//! `broadcast`: several newcomers hear one transmission from each helper. The min-cut is Theorem 1 of Hu et al.

use num_integer::Integer;

use super::allocation::{self, Limits};
use super::brief::Brief;
use super::design::{Design, Stripe};
use super::{Curve, Plan, PlanError, Point, spread};
use crate::config::BroadcastPoint;
use mendfs_codes::{CodeSpec, RepairRule};

#[derive(Clone, Copy)]
pub(super) struct Round {
    /// Any this many nodes give the data.
    pub needed: usize,
    pub helpers: usize,
    pub batch: usize,
}

impl Round {
    /// The data that survives any history of repairs. The worst history fills a set of `needed` nodes with newcomers
    /// that were helped by those before them.
    fn min_cut(self, stored: f64, sent: f64) -> f64 {
        let mut cuts = vec![0.0];
        for size in 1..=self.needed {
            let heard = |before: usize| (self.helpers - before) as f64 * sent;
            let ending_with = |last: usize| cuts[size - last] + heard(size - last).min(last as f64 * stored);
            cuts.push((1..=self.batch.min(size)).map(ending_with).fold(f64::INFINITY, f64::min));
        }
        cuts[self.needed]
    }

    /// From least storage to least traffic, with the traffic for each newcomer.
    pub fn curve(self, name: &str) -> Curve {
        // The curve bends only where some newcomers store exactly what they hear.
        let sizes = 1..=self.batch.min(self.needed);
        let bends = sizes.flat_map(|last| (0..=self.needed - last).map(move |before| (self.helpers - before, last)));
        let point = |(heard, last): (usize, usize)| {
            let stored = heard as f64 / last as f64;
            let data = self.min_cut(stored, 1.0);
            Point { stored: stored / data, sent: self.helpers as f64 / self.batch as f64 / data }
        };
        Curve::through(name, bends.map(point).collect())
    }

    /// The two ends of the curve for newcomers that download separately and then exchange among themselves.
    fn cooperative(self) -> Curve {
        let [needed, helpers, batch] = [self.needed, self.helpers, self.batch].map(|count| count as f64);
        let least_storage = (helpers + batch - 1.0) / (needed * (helpers + batch - needed));
        let least_traffic = (2.0 * helpers + batch - 1.0) / (needed * (2.0 * helpers + batch - needed));
        let ends = [(1.0 / needed, least_storage), (least_traffic, least_traffic)];
        Curve::through("cooperative, ends only", ends.map(|(stored, sent)| Point { stored, sent }).into())
    }

    /// A helper has nothing to send beyond what it stores.
    fn code(self, width: usize, stored: usize, sent: usize) -> CodeSpec {
        let sent = sent.min(stored);
        let (helpers, batch) = (self.helpers as u8, self.batch as u8);
        CodeSpec::Regenerating {
            needed: self.needed as u8,
            data_symbols: self.min_cut(stored as f64, sent as f64) as u16,
            rule: RepairRule::Broadcast {
                width: width as u8,
                helpers,
                batch,
                stored: stored as u16,
                sent: sent as u16,
            },
            generator: None,
        }
    }

    /// Symbols stored and sent. A named point is put in lowest terms only if it must be, since finer symbols make a
    /// round with fewer losses cheaper.
    fn symbols(self, width: usize, point: BroadcastPoint) -> (usize, usize) {
        let (stored, sent) = match point {
            BroadcastPoint::Symbols { stored, sent } => return (stored, sent.min(stored)),
            BroadcastPoint::MinStorage => (self.helpers + self.batch - self.needed, self.batch),
            BroadcastPoint::MinTraffic => (self.helpers, self.batch.min(self.helpers)),
        };
        let common = if width * stored > mendfs_codes::FIELD_ORDER { stored.gcd(&sent) } else { 1 };
        (stored / common, sent / common)
    }
}

pub(super) fn design(brief: &Brief, helpers: usize, batch: usize, point: BroadcastPoint) -> Result<Design, PlanError> {
    brief.check_repairable()?;
    let (tolerate, width) = (brief.policy.tolerate, brief.members.len().min(brief.policy.max_width));
    let round = Round { needed: width - tolerate, helpers, batch };
    check(brief, round, width)?;
    let (stored, sent) = round.symbols(width, point);
    let data = round.min_cut(stored as f64, sent as f64);

    let limits = Limits { parity: tolerate, per_rack: width, width };
    let shares = brief.with_room(|members| {
        (members.len() >= width).then(|| spread::among_equals(members, &allocation::rank(members, limits), limits))
    })?;
    let stripe = |set: spread::NodeSet| {
        let repair = |lost| brief.cheapest_send(&set.nodes, lost, |_| true, helpers, sent as f64 / data);
        let (code, repairs) = (round.code(width, stored, sent), (0..width).map(repair).collect());
        Stripe::new(set.share, code, set.nodes, vec![stored as f64 / data; width], repairs)
    };
    Ok(Design { stripes: spread::node_sets(&shares, limits).into_iter().map(stripe).collect(), tolerates: tolerate })
}

fn check(brief: &Brief, Round { needed, helpers, batch }: Round, width: usize) -> Result<(), PlanError> {
    let tolerate = width - needed;
    if batch > tolerate {
        let helpers = helpers.clamp(needed, width - tolerate);
        let rule = "a round cannot wait for more losses than the data survives";
        return Err(brief.refuse("batch", format!("{rule}; use batch = {tolerate} with helpers = {helpers}")));
    }
    let rule = if helpers < needed {
        format!("a repair needs as many helpers as a decode, which is {needed} of {width} nodes")
    } else if helpers > width - batch {
        format!("only {} of {width} nodes are left to help when {batch} are lost", width - batch)
    } else {
        return Ok(());
    };
    Err(brief.refuse("helpers", format!("{rule}; use helpers = {}", helpers.clamp(needed, width - batch))))
}

/// The nearest keys whose code can be stored: the same ones on a narrower stripe, or else least storage.
pub(super) fn nearest_storable(brief: &Brief, helpers: usize, batch: usize, point: BroadcastPoint) -> Option<String> {
    let (tolerate, widest) = (brief.policy.tolerate, brief.members.len().min(brief.policy.max_width));
    let attempt = |width: usize, point, keys: &str| {
        let needed = width - tolerate;
        let round = Round { needed, helpers: helpers.clamp(needed, width - batch), batch };
        let (stored, sent) = round.symbols(width, point);
        round.code(width, stored, sent).check().ok()?;
        Some(format!("max_width = {width}, helpers = {}{keys}", round.helpers))
    };
    (tolerate + 1..=widest).rev().find_map(|width| {
        attempt(width, point, "").or_else(|| attempt(width, BroadcastPoint::MinStorage, r#", point = "min-storage""#))
    })
}

/// `stored` and `sent` are for one byte of data.
pub(super) fn describe(round: Round, stored: f64, sent: f64, plan: &mut Plan) {
    let sent_per_newcomer = round.helpers as f64 * sent / round.batch as f64;
    plan.sent_per_newcomer = Some(sent_per_newcomer);
    plan.point = Some(Point { stored, sent: sent_per_newcomer });
    plan.curves = vec![round.curve("broadcast"), round.cooperative(), Round { batch: 1, ..round }.curve("one by one")];
    if round.batch > 1 {
        plan.notes.push(format!(
            "Each repair shown is a whole round: {} newcomers hear the same bytes, which are sent once. The \
             other codes rebuild one node for their cost.",
            round.batch
        ));
    }
}
