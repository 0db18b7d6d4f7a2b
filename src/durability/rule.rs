//! Which losses destroy a stripe, in one form for every family.

use mendfs_codes::{CodeSpec, Positions};

use crate::nodes::Nodes;

/// Each group absorbs its spare losses. Data is lost once the losses beyond those, over all groups, exceed `excess`.
///
/// That is the rank rule of `lrc`. A code of which any few chunks decode is one group with no excess.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Rule {
    pub groups: Vec<Group>,
    pub excess: usize,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Group {
    pub nodes: Nodes,
    pub spare: usize,
}

impl Rule {
    /// The rules of a stripe on `nodes` with only the `available` chunks. Breaking any one of them loses data.
    /// `None` if data is lost already.
    pub fn all_of(code: &CodeSpec, nodes: &[usize], available: Positions) -> Option<Vec<Self>> {
        let ranked = |data: usize, groups: &[(Positions, usize)]| {
            let (mut rank, mut kept) = (0, Vec::new());
            for &(positions, locality) in groups {
                let nodes: Nodes = (positions & available).iter().map(|position| nodes[position]).collect();
                rank += nodes.len().min(locality);
                kept.extend((!nodes.is_empty()).then(|| Group { nodes, spare: nodes.len().saturating_sub(locality) }));
            }
            Some(Self { groups: kept, excess: rank.checked_sub(data)? })
        };
        match code {
            CodeSpec::LocalGroups { data, groups } => {
                let mut positions = 0..;
                let group = |group: &mendfs_codes::Group| {
                    (positions.by_ref().take(group.size.into()).collect(), usize::from(group.locality))
                };
                Some(vec![ranked(usize::from(*data), &groups.iter().map(group).collect::<Vec<_>>())?])
            }
            // The chunks that are left give every file unless they all lie in one hyperplane.
            CodeSpec::Xor { files, stored } => {
                let outside = |normal: u32| {
                    let is_outside = |&position: &usize| (stored[position] & normal).count_ones() % 2 == 1;
                    ranked(1, &[((0..stored.len()).filter(is_outside).collect(), 1)])
                };
                (1..1 << files).map(outside).collect()
            }
            _ => {
                let needed = needed_chunks(code, nodes.len());
                Some(vec![ranked(needed, &[(Positions::all(nodes.len()), needed)])?])
            }
        }
    }

    pub fn nodes(&self) -> Nodes {
        self.groups.iter().fold(Nodes::default(), |all, group| all | group.nodes)
    }

    pub fn is_broken_by(&self, lost: Nodes) -> bool {
        let beyond_spares = |group: &Group| (group.nodes & lost).len().saturating_sub(group.spare);
        self.groups.iter().map(beyond_spares).sum::<usize>() > self.excess
    }
}

/// The fewest chunks that can give the data.
pub(crate) fn needed_chunks(code: &CodeSpec, width: usize) -> usize {
    match *code {
        CodeSpec::Coupled { parity, .. } | CodeSpec::SharedDigits { parity, .. } => width - usize::from(parity),
        CodeSpec::ReedSolomon { data: needed, .. }
        | CodeSpec::LocalGroups { data: needed, .. }
        | CodeSpec::Xor { files: needed, .. }
        | CodeSpec::Regenerating { needed, .. }
        | CodeSpec::Aligned { needed, .. } => needed.into(),
        // A code that this does not know is credited with no redundancy.
        _ => width,
    }
}
