//! One consistent picture of the pool: the pool file, the view, and a link to each member.

mod stripes;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_node::{Absence, Identity, Link, NodeId};
use mendfs_planner::config::{NodeConfig, Policy, PoolFile, suggestion};
use mendfs_planner::plan::{self, Seat};
use mendfs_stripe::{Layout, LayoutId, LayoutRecord};

use super::{Member, Role, Tolerance, View};

/// No less than the fixed fields of a part take in a view.
const PART_ENTRY_BYTES: usize = 96;

pub struct Roster {
    pub config: Arc<PoolFile>,
    pub view: View,
    /// What the safest policies in the pool file promise.
    pub promised: Tolerance,
    links: BTreeMap<NodeId, Arc<Link>>,
    /// Each member's entry in the pool file.
    entries: BTreeMap<NodeId, usize>,
    /// About what each member holds of the checkpoint.
    shard_bytes: BTreeMap<NodeId, u64>,
    checkpoint_bytes: u64,
    manifest_bytes: u64,
    may_all_write: bool,
}

impl Roster {
    /// Keeps the links of `earlier`, with their state.
    pub(super) fn new(config: Arc<PoolFile>, view: View, earlier: Option<&Self>) -> Self {
        let (mut links, mut entries) = (BTreeMap::new(), BTreeMap::new());
        for member in &view.members {
            let kept = earlier.and_then(|roster| roster.links.get(&member.id).cloned());
            let link = kept
                .unwrap_or_else(|| Arc::new(Link::new(member.id, Identity { pool: view.pool, node: member.marker })));
            // A name can pass from a member that has left to a newer one.
            let superseded = view.members.iter().any(|other| other.name == member.name && other.id > member.id);
            if let Some(entry) = config.node(&member.name).filter(|_| !superseded) {
                entries.insert(member.id, entry);
            }
            links.insert(member.id, link);
        }
        let unchanged = earlier.filter(|earlier| Arc::ptr_eq(&earlier.config, &config));
        let promised = unchanged.map_or_else(|| promised(&config), |earlier| earlier.promised);
        let (mut shard_bytes, mut checkpoint_bytes, mut manifest_bytes) = (BTreeMap::new(), 0, 0);
        for (part, shards) in view.shards() {
            checkpoint_bytes += u64::from(part.bytes);
            manifest_bytes +=
                (PART_ENTRY_BYTES + part.first.len() + part.last.len() + size_of_val(&*shards.nodes)) as u64;
            for &node in &shards.nodes {
                *shard_bytes.entry(view.holder(node)).or_default() +=
                    u64::from(part.bytes.div_ceil(shards.needed.into()));
            }
        }
        let may_all_write = view.check_quorum(&links.keys().copied().collect()).is_ok();
        Self { config, view, promised, links, entries, shard_bytes, checkpoint_bytes, manifest_bytes, may_all_write }
    }

    /// The same links under another pool file or view.
    pub fn with(&self, config: Arc<PoolFile>, view: View) -> Self {
        Self::new(config, view, Some(self))
    }

    pub fn link(&self, node: NodeId) -> &Arc<Link> {
        &self.links[&node]
    }

    pub fn member(&self, node: NodeId) -> &Member {
        self.view.member(node).expect("layouts and views are checked to name only members")
    }

    pub fn members(&self) -> impl Iterator<Item = (&Member, &Arc<Link>)> {
        self.view.members.iter().map(|member| (member, self.link(member.id)))
    }

    /// The member that now holds what was placed on `node`.
    pub fn holder(&self, node: NodeId) -> NodeId {
        self.view.holder(node)
    }

    /// Whether one of `members` now holds a chunk of each stripe of this layout.
    pub fn is_on(&self, layout: &Layout, members: &[NodeId]) -> bool {
        layout.nodes.iter().any(|&node| members.contains(&self.holder(node)))
    }

    pub fn shard_bytes(&self) -> impl Iterator<Item = (NodeId, u64)> {
        self.shard_bytes.iter().map(|(&node, &bytes)| (node, bytes))
    }

    pub fn checkpoint_bytes(&self) -> u64 {
        self.checkpoint_bytes
    }

    /// No less than what the list of the checkpoint's parts takes in a marker.
    pub fn manifest_bytes(&self) -> u64 {
        self.manifest_bytes
    }

    /// The positions of `among` by rack.
    pub fn racks_of(&self, nodes: &[NodeId], among: Positions) -> Vec<Positions> {
        let mut racks: BTreeMap<_, Positions> = BTreeMap::new();
        for position in among.iter() {
            racks.entry(self.member(self.holder(nodes[position])).failure_domain()).or_default().insert(position);
        }
        racks.into_values().collect()
    }

    /// How many whole racks a stripe with these chunks can lose.
    pub fn racks_tolerated(&self, layout: &Layout, intact: Positions) -> usize {
        plan::racks_tolerated(&self.racks_of(&layout.nodes, intact), intact, |left| layout.code.margin(left))
    }

    /// What a whole stripe of this layout survives, as a policy would have to promise it.
    pub fn tolerance_of(&self, layout: &Layout) -> Tolerance {
        // Where every node is a rack of its own, racks add nothing to the count of nodes.
        let has_racks = layout.nodes.iter().any(|&node| self.member(self.holder(node)).rack.is_some());
        let racks = if has_racks { self.racks_tolerated(layout, Positions::all(layout.nodes.len())) } else { 0 };
        Tolerance { nodes: layout.tolerates, racks }
    }

    /// Whether the pool file calls a member slow. Beside any such node, a bucket is slow too.
    pub fn is_slow(&self, node: NodeId) -> bool {
        let is_slow = |own: &NodeConfig| own.slow || own.is_bucket() && self.config.nodes.iter().any(|any| any.slow);
        self.node_config(node).is_some_and(is_slow)
    }

    /// The members that held a position before they were replaced, and can still be read.
    fn former_links(&self, nodes: &[NodeId]) -> Vec<(usize, Arc<Link>)> {
        let mut former = Vec::new();
        for (member, link) in self.members().filter(|(member, _)| matches!(member.role, Role::ReplacedBy(_))) {
            let positions = (0..nodes.len()).filter(|&at| self.holder(nodes[at]) == self.holder(member.id));
            former.extend(positions.filter(|_| link.is_readable()).map(|position| (position, link.clone())));
        }
        former
    }

    /// The positions that may be readable, given the bad ones: on members that take no writes too.
    pub fn readable(&self, nodes: &[NodeId], bad: Positions) -> Positions {
        let former = self.former_links(nodes).into_iter().map(|(position, _)| position).collect();
        (self.positions_where(nodes, |holder| self.link(holder).is_readable()) - bad) | former
    }

    fn holder_links(&self, nodes: &[NodeId]) -> Vec<Arc<Link>> {
        nodes.iter().map(|&node| self.link(self.holder(node)).clone()).collect()
    }

    fn positions_where(&self, nodes: &[NodeId], test: impl Fn(NodeId) -> bool) -> Positions {
        (0..nodes.len()).filter(|&position| test(self.holder(nodes[position]))).collect()
    }

    /// The positions whose holder is online.
    pub fn online(&self, nodes: &[NodeId]) -> Positions {
        self.positions_where(nodes, |holder| self.link(holder).is_online())
    }

    /// The positions whose holder is not being drained.
    pub fn staying(&self, nodes: &[NodeId]) -> Positions {
        self.positions_where(nodes, |holder| self.member(holder).role == Role::Active)
    }

    /// Whether every one of these very members is active and online.
    pub fn all_in_service(&self, nodes: &[NodeId]) -> bool {
        nodes.iter().all(|&node| self.member(node).role == Role::Active && self.link(node).is_online())
    }

    /// The shape that a layout has now that spares stand in for some of its nodes.
    pub fn shape_of(&self, layout: &Layout) -> LayoutId {
        let nodes: Vec<NodeId> = layout.nodes.iter().map(|&node| self.holder(node)).collect();
        if nodes == layout.nodes { layout.shape } else { LayoutRecord { nodes, ..layout.record() }.shape() }
    }

    /// The entry and the member that a user means by `name`.
    pub fn named(&self, name: &str) -> Result<(usize, &Member), Error> {
        let names = self.config.nodes.iter().map(|node| node.name.as_str());
        let entry = self
            .config
            .node(name)
            .ok_or_else(|| Error::NoSuchNode { name: name.to_owned(), hint: suggestion(name, names) })?;
        Ok((entry, self.member_at(entry).ok_or_else(|| Error::NotApplied(name.to_owned()))?))
    }

    pub fn is_named_by_a_policy(&self, member: &Member) -> bool {
        let mut entries = member.stands_for.iter().chain([&member.name]).filter_map(|name| self.config.node(name));
        entries.any(|entry| self.config.policies.values().any(|policy| plan::may_use(policy, entry)))
    }

    pub fn entry(&self, node: NodeId) -> Option<usize> {
        self.entries.get(&node).copied()
    }

    pub fn node_config(&self, node: NodeId) -> Option<&NodeConfig> {
        self.entry(node).map(|entry| &self.config.nodes[entry])
    }

    pub fn member_at(&self, entry: usize) -> Option<&Member> {
        self.entries.iter().find(|(_, own)| **own == entry).map(|(&node, _)| self.member(node))
    }

    /// The voters that are not online.
    pub fn absent(&self) -> Vec<&Member> {
        self.members().filter(|(member, link)| member.votes() && !link.is_online()).map(|(member, _)| member).collect()
    }

    /// The members that are away, and whose data is to leave them.
    pub fn given_up(&self) -> Vec<NodeId> {
        let away = self.members().filter(|(member, link)| member.role == Role::Draining && !link.is_online());
        away.map(|(member, _)| member.id).collect()
    }

    /// Whether every member is online, and those together may write.
    pub(super) fn is_unanimous(&self) -> bool {
        self.may_all_write && self.links.values().all(|link| link.is_online())
    }

    pub fn present(&self) -> BTreeSet<NodeId> {
        self.members().filter(|(_, link)| link.is_online()).map(|(member, _)| member.id).collect()
    }

    /// The online members that hold data, if they may write. Those being drained count only if the others are too few.
    pub fn metadata_candidates(&self, tolerance: Tolerance) -> Result<Vec<&Member>, Error> {
        let present = self.present();
        self.view.check_quorum(&present)?;
        let members = self.view.members.iter();
        let mut candidates: Vec<&Member> =
            members.filter(|member| member.holds_data() && present.contains(&member.id)).collect();
        if candidates.iter().filter(|member| member.role == Role::Active).count() > tolerance.nodes {
            candidates.retain(|member| member.role == Role::Active);
        }
        Ok(candidates)
    }

    /// The names of the members that have seen a later view than this.
    pub fn ahead(&self) -> Vec<String> {
        let ahead = self.members().filter(|(_, link)| matches!(link.absence(), Some((_, Absence::Ahead))));
        ahead.map(|(member, _)| member.name.clone()).collect()
    }

    /// Whether the members that have gone on under another process leave too few for this one.
    pub fn is_overtaken(&self) -> bool {
        !self.ahead().is_empty() && self.view.check_quorum(&self.present()).is_err()
    }

    /// The active members, as the planner knows them.
    pub fn seats(&self) -> impl Iterator<Item = (NodeId, Seat)> {
        self.view.members.iter().filter(|member| member.role == Role::Active).filter_map(|member| {
            let node = self.entry(member.id)?;
            let stands_for = member.stands_for.as_deref().and_then(|name| self.config.node(name));
            Some((member.id, Seat { node, stands_for, room_bytes: None }))
        })
    }

    /// What a byte from one member to another costs. A member with no entry in the pool file costs 1.
    pub fn link_cost(&self, from: NodeId, to: NodeId) -> f64 {
        match self.entry(from).zip(self.entry(to)) {
            Some((from, to)) if from != to => self.config.link_cost(from, to),
            _ => 1.0,
        }
    }
}

fn promised(config: &PoolFile) -> Tolerance {
    let each = config.policies.values().map(|policy| promised_by(config, policy));
    each.fold(Tolerance::default(), |most, own| Tolerance {
        nodes: most.nodes.max(own.nodes),
        racks: most.racks.max(own.racks),
    })
}

pub fn promised_by(config: &PoolFile, policy: &Policy) -> Tolerance {
    Tolerance { nodes: plan::tolerates(config, policy), racks: policy.tolerate_racks() }
}
