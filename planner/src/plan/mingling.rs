//! Evening out how much any two nodes have in common, so that all the others help alike when one is lost.
//!
//! Two sets with the same share of stripes may trade a node, and every node keeps its share.

use super::brief::Member;
use super::design::ROUNDING;

const TRADES_TRIED_A_SET: usize = 128;

/// The sets of one order of the line, each with its share.
pub(super) type Sets<'a> = Vec<(f64, Vec<Member<'a>>)>;

/// For each pair of nodes, the share of stripes that have both.
struct Overlap {
    nodes: usize,
    shares: Vec<f64>,
}

impl Overlap {
    /// Counts `node` in with the others of `set`.
    fn add(&mut self, node: usize, set: &[Member], share: f64) {
        for other in set.iter().filter(|other| other.node != node) {
            self.shares[node * self.nodes + other.node] += share;
            self.shares[other.node * self.nodes + node] += share;
        }
    }

    /// In proportion to the change in the sum of all squares, if `comes` took the place of `goes` in `set` by a trade.
    fn change(&self, (goes, comes): (usize, usize), set: &[Member], partner: &[Member], share: f64) -> f64 {
        let unshared = set.iter().filter(|other| other.node != goes && !has(partner, other.node));
        let with = |node: usize, other: &Member| self.shares[node * self.nodes + other.node];
        unshared.map(|other| with(comes, other) - with(goes, other) + share).sum()
    }
}

fn has(set: &[Member], node: usize) -> bool {
    set.iter().any(|member| member.node == node)
}

/// Trades stay within an order, so that the first stripes of a pool are spread as evenly as all of them.
pub(super) fn mingle(orders: &mut [Sets], racks_matter: bool) {
    let all = || orders.iter().flatten();
    let nodes = all().flat_map(|(_, set)| set).map(|member| member.node + 1).max().unwrap_or(0);
    let mut overlap = Overlap { nodes, shares: vec![0.0; nodes * nodes] };
    for (share, set) in all() {
        set.iter().for_each(|member| overlap.add(member.node, set, share / 2.0));
    }
    let (tries, mut noise) = (TRADES_TRIED_A_SET * all().count(), blake3::Hasher::new().finalize_xof());
    for turn in 0..tries {
        let (sets, mut draws) = (&mut orders[turn % orders.len()], [[0; 2]; 4]);
        noise.fill(draws.as_flattened_mut());
        let [first, second, here, there] = draws.map(|draw| usize::from(u16::from_le_bytes(draw)));
        let pair = [first % sets.len(), second % sets.len()];
        let Ok([(share, one), (other_share, other)]) = sets.get_disjoint_mut(pair) else { continue };
        let Some((here, there)) = here.checked_rem(one.len()).zip(there.checked_rem(other.len())) else { continue };
        let (goes, comes) = (one[here], other[there]);
        let is_fair = (*share - *other_share).abs() < ROUNDING
            && one.len() == other.len()
            && (!racks_matter || goes.config.rack_id == comes.config.rack_id)
            && !has(one, comes.node)
            && !has(other, goes.node);
        let change = || {
            overlap.change((goes.node, comes.node), one, other, *share)
                + overlap.change((comes.node, goes.node), other, one, *share)
        };
        if is_fair && change() < ROUNDING {
            for (set, at, new) in [(one, here, comes), (other, there, goes)] {
                overlap.add(set[at].node, set, -*share);
                set[at] = new;
                overlap.add(new.node, set, *share);
            }
        }
    }
}
