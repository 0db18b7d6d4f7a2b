//! What two losses cost under `msr`, by asking the code for one pair of each kind.

use std::collections::BTreeMap;

use super::TwoLosses;
use super::seating::seating_of;
use mendfs_codes::{Code, CodeSpec, Objective, Positions, RepairRequest};

/// `None` unless the code is cut into planes, and has a chunk to spare after two losses.
pub(super) fn of(spec: &CodeSpec) -> Option<TwoLosses> {
    let (seating, code) = (seating_of(spec)?, Code::new(spec).ok()?);
    let width = code.width();
    let parity = code.margin(Positions::all(width)).filter(|&parity| parity > 2)?;
    // Positions cost the same if their digits have as many seats and members, and they have as many twins.
    let mut places = Vec::new();
    for (digit, seats) in seating.iter().enumerate() {
        let members: usize = seats.iter().map(|seat| seat.len()).sum();
        places.extend(
            seats
                .iter()
                .flat_map(|seat| seat.iter().map(move |at| ((seats.len(), members, seat.len()), digit, *seat, at))),
        );
    }
    places.sort_unstable();
    let mut pairs = BTreeMap::new();
    for (number, one) in places.iter().enumerate() {
        for other in &places[..number] {
            pairs.entry((one.0, other.0, one.1 == other.1, one.2 == other.2)).or_insert([one.3, other.3]);
        }
    }
    let link_cost = vec![vec![1.0; width]; width];
    let sent = |pair: &[usize; 2]| {
        let (lost, available) = (pair.iter().copied().collect(), Positions::all(width));
        let (objective, planned) = (Objective::Average, None);
        let repair = code.repair(&RepairRequest {
            lost,
            available,
            link_cost: &link_cost,
            objective,
            planned,
            load: &[],
            seed: 0,
        })?;
        Some(repair.transmissions.iter().map(|part| part.sent).sum::<usize>() as f64 / code.data_symbols() as f64)
    };
    let amounts: Vec<f64> = pairs.values().filter_map(sent).collect();
    Some(TwoLosses {
        least: amounts.iter().copied().reduce(f64::min)?,
        most: amounts.iter().copied().reduce(f64::max)?,
        bound: (2.0 * (width - 2) as f64 / (parity * (width - parity)) as f64).min(1.0),
    })
}
