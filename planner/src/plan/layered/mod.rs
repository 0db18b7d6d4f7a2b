//! Layered repair as real stripes.
//!
//! Each position's layers are laid along one interval. A piece between two break points is a *profile*: one helper
//! set for each position, served by one code. Those ideal profiles are used where they fit in the limit on sub-chunks,
//! and where each stripe's own optimum is the pool's. Elsewhere a search starts from equal shares, and takes only steps
//! that leave no node's repair dearer than it was there.

mod arrange;
mod fit;
mod ideal;
mod pooled;
mod profile;

use std::collections::BTreeMap;

use self::fit::Fitter;
pub(super) use self::ideal::Ideal;
pub(super) use self::pooled::least_largest;
pub(super) use self::profile::Profile;
use super::brief::Brief;
use super::{spread, turns};
use mendfs_codes::{CodeSpec, MAX_SUB_CHUNKS, Objective};

/// Under `worst-case`, the nodes of a set take turns in up to this many profiles, and all sets in about twice as many.
const MOST_TURNS: usize = 16;

/// What a mount makes of a stripe on nodes whose requests are dear: the length of a chunk, and the most data.
const LONG_CHUNK_BYTES: usize = 8 << 20;
const LONG_STRIPE_BYTES: usize = 32 << 20;

/// The stripes on one set of nodes.
pub(super) struct PricedSet {
    /// Their share of the user's bytes.
    pub weight: f64,
    pub nodes: Vec<usize>,
    pub ideal: Ideal,
}

/// For each set: its profiles with their codes, and the profiles that it would have if all links were alike.
pub(super) struct Mix {
    pub profiles: Vec<(Profile, CodeSpec)>,
    pub equal: Vec<Profile>,
}

pub(super) fn mixes(brief: &Brief, priced_sets: &[PricedSet]) -> Vec<Mix> {
    let (first, objective) = (&priced_sets[0], brief.policy.objective());
    let (parity, cap) = (first.ideal.parity, most_sub_chunks(brief, first));
    let count =
        if objective == Objective::Average { 1 } else { (2 * MOST_TURNS / priced_sets.len()).clamp(1, MOST_TURNS) };
    let mut by_width = BTreeMap::new();
    let mut equal_for = |priced: &PricedSet| {
        let width = priced.nodes.len();
        by_width.entry(width).or_insert_with(|| equal_shares(width, parity, objective, count, cap)).clone()
    };
    let equal: Vec<Vec<Profile>> = priced_sets.iter().map(&mut equal_for).collect();

    let is_separable = objective == Objective::Average || priced_sets.len() == 1 || parity < 2;
    let exact = |priced: &PricedSet| ideal_profiles(&priced.ideal, cap).filter(|_| is_separable);
    let exact: Vec<Option<Vec<Profile>>> = priced_sets.iter().map(exact).collect();
    let is_done = exact.iter().all(Option::is_some);
    let start = exact.into_iter().zip(&equal).map(|(exact, equal)| exact.unwrap_or_else(|| equal.clone()));
    let mut profiles: Vec<Vec<Profile>> = start.collect();
    if !is_done {
        Fitter::new(priced_sets, cap).no_dearer_than(&equal).fit(&mut profiles);
    }
    profiles
        .into_iter()
        .zip(equal)
        .map(|(profiles, equal)| Mix { profiles: with_codes(profiles, parity), equal })
        .collect()
}

/// `None` if one of them does not fit.
fn ideal_profiles(ideal: &Ideal, cap: usize) -> Option<Vec<Profile>> {
    let ends = ideal.layers.iter().flat_map(|layers| Ideal::ends(layers));
    spread::pieces(ends).iter().map(|piece| Profile::exact(ideal, piece, cap)).collect()
}

/// The `count` profiles that are best if all links cost the same.
fn equal_shares(width: usize, parity: usize, objective: Objective, count: usize, cap: usize) -> Vec<Profile> {
    let priced =
        PricedSet { weight: 1.0, nodes: (0..width).collect(), ideal: Ideal::on_equal_links(width, parity, objective) };
    let share = 1.0 / count as f64;
    if let Some([only]) = ideal_profiles(&priced.ideal, cap).as_deref() {
        return vec![Profile { share, ..only.clone() }; count];
    }
    let mut profiles = [vec![Profile::whole_chunks(width, width - parity, share); count]];
    Fitter::new(&[priced], cap).fit(&mut profiles);
    let [profiles] = profiles;
    profiles
}

/// More digits save bytes and take more requests. This is the limit at which the two together cost least.
fn most_sub_chunks(brief: &Brief, priced: &PricedSet) -> usize {
    let (data, parity, width) = (priced.ideal.data, priced.ideal.parity, priced.nodes.len());
    let request_bytes: f64 = priced.nodes.iter().map(|&node| brief.pool.nodes[node].request_bytes() as f64).sum();
    if request_bytes == 0.0 {
        return MAX_SUB_CHUNKS;
    }
    let request = request_bytes / width as f64 / (data * LONG_CHUNK_BYTES).min(LONG_STRIPE_BYTES) as f64;
    let cost = |&cap: &usize| -> f64 {
        let (profile, code) = with_codes(equal_shares(width, parity, Objective::Average, 1, cap), parity).remove(0);
        let (sent, turns) = (profile.sent(data), turns::all(&code));
        let of = |lost: usize| sent[lost].iter().sum::<f64>() + request * turns::requests(&turns, lost, &sent[lost]);
        (0..width).map(of).sum()
    };
    let caps = std::iter::successors(Some(MAX_SUB_CHUNKS), |&cap| (cap > 1).then_some(cap / 2));
    let cheaper = |best: (f64, usize), next: (f64, usize)| if next.0 < best.0 * 0.999 { next } else { best };
    caps.map(|cap| (cost(&cap), cap)).reduce(cheaper).map_or(MAX_SUB_CHUNKS, |(_, cap)| cap)
}

/// Equal profiles become one, and all others get codes that differ, so that a stripe's code tells its helpers.
fn with_codes(profiles: Vec<Profile>, parity: usize) -> Vec<(Profile, CodeSpec)> {
    let mut coded: Vec<(Profile, CodeSpec)> = Vec::new();
    for profile in profiles {
        if let Some((known, _)) = coded.iter_mut().find(|(known, _)| known.repairs_as(&profile)) {
            known.share += profile.share;
            continue;
        }
        let is_new = |code: &CodeSpec| coded.iter().all(|(_, known)| known != code);
        let code = profile.codes(parity).find(is_new).expect("points can be drawn for any seating within the limits");
        coded.push((profile, code));
    }
    coded
}
