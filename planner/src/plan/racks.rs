//! How many whole racks a stripe can lose, under any code.

use std::cmp::Reverse;

use mendfs_codes::Positions;

/// Bounds the search. Past it the answer may be too low, never too high.
const MOST_STEPS: usize = 100_000;

/// How many of `racks`, whichever they are, can be lost on top of what is not `available`.
///
/// Each rack is given by its positions, and a node with no rack is a rack of its own. `margin` is the code's: how
/// many further chunks can always be lost, or `None` if the stripe no longer decodes.
pub fn racks_tolerated(
    racks: &[Positions],
    available: Positions,
    margin: impl Fn(Positions) -> Option<usize>,
) -> usize {
    let mut racks: Vec<Positions> = racks.iter().map(|&rack| rack & available).collect();
    racks.sort_by_key(|rack| Reverse(rack.len()));
    let mut steps_left = MOST_STEPS;
    (1..=racks.len()).take_while(|&losses| survives(&racks, losses, available, &margin, &mut steps_left)).count()
}

fn survives(
    largest_first: &[Positions],
    losses: usize,
    available: Positions,
    margin: &impl Fn(Positions) -> Option<usize>,
    steps_left: &mut usize,
) -> bool {
    let Some(spare_chunks) = margin(available) else { return false };
    if largest_first.iter().take(losses).map(|rack| rack.len()).sum::<usize>() <= spare_chunks {
        return true;
    }
    let Some((&rack, rest)) = largest_first.split_first().filter(|(rack, _)| rack.len() > 1 && *steps_left > 0) else {
        return false;
    };
    *steps_left -= 1;
    survives(rest, losses - 1, available - rack, margin, steps_left)
        && survives(rest, losses, available, margin, steps_left)
}
