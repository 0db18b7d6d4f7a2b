//! Comparing the views that nodes hold, by their lineage.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_error::Error;
use mendfs_node::NodeId;

use super::view::{Lineage, MOST_UNCOUNTED_ANCESTORS, Standing, View, ViewId};

/// The number in a place's marker, and the view that is current there.
pub(super) type Held<'a> = (NodeId, &'a View);

/// The members whose own view is `view` or an ancestor of it.
pub(super) fn witnesses(view: &View, held: &[Held]) -> BTreeSet<NodeId> {
    let agree = held.iter().filter(|(_, own)| view.lineage.includes(&own.lineage));
    agree.filter_map(|&(marker, _)| Some(view.marked(marker)?.id)).collect()
}

/// Of the views that may win, the one that no other descends from.
///
/// There are several only if an operator went on without a majority, or copied nodes. Then one that could be mounted
/// by itself comes first, and after that the higher number. If two could, and both have changed files, neither wins.
pub(super) fn newest<'a>(held: &[Held<'a>], may_win: impl Fn(&View) -> bool) -> Result<&'a View, Error> {
    let views: BTreeMap<ViewId, &View> =
        held.iter().filter(|(_, view)| may_win(view)).map(|&(_, view)| (view.lineage.id, view)).collect();
    let supersedes = |later: &Lineage, earlier: &Lineage| {
        later.includes(earlier) && (later.id > earlier.id || !earlier.includes(later))
    };
    let is_tip = |view: &&View| views.values().all(|other| !supersedes(&other.lineage, &view.lineage));
    let tips: Vec<&View> = views.values().copied().filter(is_tip).collect();
    let followers = |tip: &View| {
        let others = tips.iter().filter(|other| other.lineage.id != tip.lineage.id);
        others.fold(witnesses(tip, held), |own, other| &own - &witnesses(other, held))
    };
    let rank = |tip: &View| {
        let stands = tip.standing(&witnesses(tip, held)) == Standing::Current;
        let is_idle = tips.iter().any(|other| other.lineage.id != tip.lineage.id && tip.adds_nothing_to(other));
        match tip.lineage.id.number {
            // Format 1 did not count its views. One with a full list may have forgotten the others.
            0 if tips.iter().all(|other| other.lineage.id.number == 0) => {
                (tip.lineage.ancestors.len() >= MOST_UNCOUNTED_ANCESTORS, false, followers(tip).len() as u64)
            }
            _ if stands && !is_idle => (true, true, 0),
            number => (stands, false, number),
        }
    };
    sole_leader(tips.iter().map(|&tip| (tip, rank(tip)))).ok_or(Error::NoView)?.ok_or_else(|| {
        let names =
            |tip: &&View| followers(tip).iter().filter_map(|&node| Some(tip.member(node)?.name.clone())).collect();
        Error::Forked(tips.iter().map(names).collect())
    })
}

/// `None` if there are no candidates, and `Some(None)` if the best are tied.
pub(super) fn sole_leader<T, S: Ord + Copy>(scores: impl IntoIterator<Item = (T, S)>) -> Option<Option<T>> {
    let mut scores: Vec<(T, S)> = scores.into_iter().collect();
    scores.sort_by_key(|(_, score)| *score);
    let (leader, best) = scores.pop()?;
    Some(scores.last().is_none_or(|(_, second)| *second < best).then_some(leader))
}
