//! Whether stored stripes can come to a target by copying chunks, and to which nodes.

use std::mem::discriminant;

use mendfs_codes::CodeSpec;
use mendfs_membership::Roster;
use mendfs_node::NodeId;
use mendfs_store::Allocator;
use mendfs_stripe::Layout;

/// Whether any node can hold any of its chunks, as under `rs` and `msr`.
pub(crate) fn has_equal_chunks(layout: &Layout) -> bool {
    matches!(
        layout.code.spec(),
        CodeSpec::ReedSolomon { .. } | CodeSpec::Coupled { .. } | CodeSpec::SharedDigits { .. }
    )
}

/// A target's shapes, grouped by what copying cannot change. A form is known by the number of its first shape.
pub(crate) struct Forms<'a> {
    allocator: &'a Allocator,
    /// Whether its stripes take turns on the nodes, and may lie on any of them.
    pub is_spread: bool,
}

impl<'a> Forms<'a> {
    pub(crate) fn new(allocator: &'a Allocator) -> Self {
        Self { allocator, is_spread: has_equal_chunks(&allocator.layouts[0]) && allocator.has_several_sets() }
    }

    fn are_alike(&self, one: &Layout, other: &Layout) -> bool {
        let is_coded_alike = if self.is_spread {
            (one.nodes.len(), one.tolerates) == (other.nodes.len(), other.tolerates)
        } else {
            one.code.spec().clone().original() == other.code.spec().clone().original()
        };
        is_coded_alike && (&one.policy, one.packing) == (&other.policy, other.packing)
    }

    /// `None` if only re-encoding can bring a layout's stripes to the target.
    pub(crate) fn form_of(&self, layout: &Layout) -> Option<usize> {
        let cut = |layout: &Layout| (discriminant(layout.code.spec()), layout.code.symbols_at(0));
        let planned = &self.allocator.layouts;
        let is_in_use = planned.iter().any(|own| self.are_alike(own, layout) && cut(own) == cut(layout));
        planned.iter().position(|own| self.are_alike(own, layout)).filter(|_| is_in_use)
    }

    /// The share of the policy's data that is to have a form.
    pub(crate) fn weight(&self, form: usize) -> f64 {
        let shapes = self.allocator.layouts.iter().zip(&self.allocator.placement.shapes);
        shapes
            .filter(|(own, _)| self.are_alike(own, &self.allocator.layouts[form]))
            .map(|(_, shape)| shape.weight)
            .sum()
    }

    /// The nodes of one of the form's shapes, in the order that moves the fewest chunks from `holders`.
    pub(crate) fn nearest_nodes(&self, form: usize, holders: &[NodeId], roster: &Roster) -> Vec<NodeId> {
        let planned = &self.allocator.layouts;
        let choices =
            planned.iter().filter(|own| self.are_alike(own, &planned[form])).map(|own| align(holders, own, roster));
        let moved = |nodes: &Vec<NodeId>| nodes.iter().zip(holders).filter(|(new, old)| new != old).count();
        choices.min_by_key(moved).expect("a form has a shape")
    }
}

/// The planned nodes, with those that are alike in each other's places wherever that spares a move.
fn align(holders: &[NodeId], planned: &Layout, roster: &Roster) -> Vec<NodeId> {
    let nodes = &planned.nodes;
    let cost = |from: usize, to: usize| roster.link_cost(nodes[from], nodes[to]).to_bits();
    let others = |position: usize| (0..nodes.len()).filter(move |&other| other != position);
    let are_links_equal = (0..nodes.len()).all(|from| others(from).all(|to| cost(from, to) == cost(0, 1)));
    let role = |position: usize| {
        let mut links: Vec<_> = others(position).map(|other| (cost(position, other), cost(other, position))).collect();
        links.sort_unstable();
        let node = roster.node_config(nodes[position]).map(|node| {
            let rack = node.rack.as_ref().filter(|_| !(has_equal_chunks(planned) && are_links_equal));
            (node.storage_cost().to_bits(), node.bandwidth, node.slow, node.request_bytes(), rack)
        });
        (planned.code.symbols_at(position), local_group(planned, position), links, node)
    };
    let roles: Vec<_> = (0..nodes.len()).map(role).collect();
    let stays =
        |position: usize| (0..nodes.len()).any(|at| nodes[at] == holders[position] && roles[at] == roles[position]);
    let staying: Vec<NodeId> =
        (0..nodes.len()).filter(|&position| stays(position)).map(|position| holders[position]).collect();
    let mut free: Vec<usize> = (0..nodes.len()).filter(|&at| !staying.contains(&nodes[at])).collect();
    let node_for = |position: usize| {
        if stays(position) {
            return holders[position];
        }
        let found = free.iter().position(|&at| roles[at] == roles[position]);
        nodes[free.remove(found.expect("a role has as many nodes as positions"))]
    };
    (0..nodes.len()).map(node_for).collect()
}

fn local_group(layout: &Layout, position: usize) -> usize {
    let CodeSpec::LocalGroups { groups, .. } = layout.code.spec() else { return 0 };
    let ends = groups.iter().scan(0, |end, group| {
        *end += usize::from(group.size);
        Some(*end)
    });
    ends.take_while(|&end| end <= position).count()
}
