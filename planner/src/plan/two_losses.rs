//! What two losses cost under `msr`, by asking the code for one pair of each kind.

use std::collections::BTreeMap;

use super::TwoLosses;
use mendfs_codes::{Code, CodeSpec, Objective, Positions, RepairRequest};

/// `None` unless the code is a coupled one with a chunk to spare after two losses.
pub(super) fn of(spec: &CodeSpec) -> Option<TwoLosses> {
    let CodeSpec::Coupled { parity: parity @ 3.., sections } = spec else { return None };
    // Sections with as many seats and as many members cost the same.
    let mut pairs = BTreeMap::new();
    for (number, one) in sections.iter().enumerate() {
        let kind = (one.seats, one.members.len());
        pairs.extend(one.members.get(1).map(|&mate| ((kind, None), [one.members[0], mate])));
        for other in &sections[..number] {
            let other_kind = (other.seats, other.members.len());
            pairs.insert((kind.min(other_kind), Some(kind.max(other_kind))), [one.members[0], other.members[0]]);
        }
    }
    let code = Code::new(spec).ok()?;
    let (width, parity) = (code.width(), usize::from(*parity));
    let link_cost = vec![vec![1.0; width]; width];
    let sent = |pair: &[u8; 2]| {
        let (lost, available) = (pair.iter().map(|&position| position.into()).collect(), Positions::all(width));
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
