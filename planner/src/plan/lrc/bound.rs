//! The distance that no linear code exceeds, given each node's locality and local tolerance.
//!
//! Each bound is the Singleton bound, less the local parities that the data must pass before it is complete.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::config::LocalGroup;
use mendfs_codes::MAX_WIDTH;

/// Where in the paper a bound comes from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Source {
    Theorem2,
    Proposition4,
    /// Inequality (2) for the weakest locality and tolerance, since the others assume an order that does not hold.
    EqualGroups,
}

/// All nodes with one locality and one tolerance.
#[derive(Clone, Copy)]
struct Class {
    size: usize,
    locality: usize,
    tolerate: usize,
}

impl Class {
    fn whole_groups(self) -> usize {
        self.size / (self.locality + self.tolerate)
    }

    fn left_over(self) -> usize {
        self.size % (self.locality + self.tolerate)
    }

    /// The local parities of the groups that `data` fills before its last.
    fn passed_by(self, data: usize) -> usize {
        (data.div_ceil(self.locality) - 1) * self.tolerate
    }
}

pub(super) fn on_distance(data: usize, groups: &[LocalGroup], global: usize) -> (usize, Source) {
    let mut sizes = BTreeMap::new();
    for group in groups {
        *sizes.entry((group.locality, Reverse(group.tolerate))).or_default() += group.nodes.len();
    }
    let class = |((locality, Reverse(tolerate)), size)| Class { size, locality, tolerate };
    let mut classes: Vec<Class> = sizes.into_iter().map(class).collect();
    let singleton = classes.iter().map(|class| class.size).sum::<usize>() + global + 1 - data;
    if !classes.is_sorted_by_key(|class| Reverse(class.tolerate)) {
        let tolerate = classes.iter().map(|class| class.tolerate).min().unwrap_or(0);
        return (singleton - Class { tolerate, ..classes[classes.len() - 1] }.passed_by(data), Source::EqualGroups);
    }
    // A global node's only group is the stripe.
    classes.extend((global > 0).then_some(Class { size: global, locality: MAX_WIDTH, tolerate: 1 }));
    match classes[..] {
        // Proposition 4 counts the nodes left over as one more group. With none, it is Theorem 2.
        [first, _] if first.left_over() >= first.tolerate => {
            (singleton - passed(data, &classes, |class| class.whole_groups() + 1), Source::Proposition4)
        }
        _ => (singleton - passed(data, &classes, Class::whole_groups), Source::Theorem2),
    }
}

/// The data fills so many groups of each class in turn, and as many of the last class as it needs.
fn passed(data: usize, classes: &[Class], groups: impl Fn(Class) -> usize) -> usize {
    let (class, later) = (classes[0], &classes[1..]);
    match data.saturating_sub(groups(class) * class.locality) {
        rest if rest > 0 && !later.is_empty() => groups(class) * class.tolerate + passed(rest, later, groups),
        _ => class.passed_by(data),
    }
}
