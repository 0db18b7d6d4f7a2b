//! The causes of warnings that can be seen for as long as they last.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use mendfs_base::text::listed;
use mendfs_codes::Positions;
use mendfs_membership::{Role, Roster, promised_by};
use mendfs_node::{NodeId, Version};
use mendfs_planner::config::{self, DEFAULT_POLICY, Effect};
use mendfs_store::{MetadataStore, RowRoom, Space, leads_to};

use super::{Cause, Kind, Warnings, Widths};
use crate::applied::{self, AppliedPoolFile};
use crate::replication;
use crate::report::Status;
use crate::room::Shortfall;
use crate::words::{size, span};

pub(crate) const MONTH: Duration = Duration::from_secs(30 * 24 * 3600);
/// A pool is nearly full from the first share on, until it is below the second.
const NEARLY_FULL: [f64; 2] = [0.90, 0.85];
/// However soon repair may begin, no node counts as dead before this.
const LEAST_DEAD_AFTER: Duration = Duration::from_secs(60);
/// Nor does one stay away for longer than this with no warning, unless it is held.
const MOST_DEAD_AFTER: Duration = Duration::from_secs(24 * 3600);
/// The last stripes of a pool that fills are narrow. Up to this part of the data, that is no warning if they are as safe.
const NARROW_DIVISOR: u64 = 50;
const LEAST_SCRUB_DELAY: Duration = Duration::from_secs(60);

/// What the coordinator says of the machines that wait for the pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standbys {
    /// Why none could take over.
    pub problem: Option<String>,
    /// By machine.
    pub versions: BTreeMap<String, Version>,
}

pub(crate) struct Conditions<'a> {
    pub roster: &'a Roster,
    pub metadata: &'a MetadataStore,
    pub space: &'a Space,
    pub applied: &'a AppliedPoolFile,
    pub warnings: &'a Warnings,
    pub widths: &'a Widths,
    pub status: &'a Status,
    pub shortfall: &'a Shortfall,
    /// The members that are held, or seem to be rebooting.
    pub expected: &'a BTreeSet<NodeId>,
    pub now_seconds: u64,
}

impl Conditions<'_> {
    pub(crate) fn all(&self) -> Vec<Cause> {
        let standbys = self.warnings.standbys.lock().clone();
        let of_pool = [
            self.no_room_to_heal(),
            self.nearly_full(),
            self.narrow_data(),
            self.edits(),
            self.scrub_overdue(),
            replication::lag_warning(&self.roster.config, &self.status.replication)
                .map(|message| Cause::new(Kind::ReplicationLag, None, message, "replicate", &[])),
            self.mixed_versions(&standbys),
            standbys.problem.map(|why| {
                let message = format!("No machine would take over if this one failed: {why}.");
                Cause::new(Kind::NoStandby, None, message, "mount", &["DIR", "--standby"])
            }),
        ];
        self.lost_nodes().chain(of_pool.into_iter().flatten()).collect()
    }

    fn lost_nodes(&self) -> impl Iterator<Item = Cause> {
        let roster = self.roster;
        roster.members().filter_map(move |(member, link)| {
            let ((since, why), name) = (link.absence()?, member.name.as_str());
            let (place, away) = (&roster.node_config(member.id)?.place, since.elapsed());
            let is_overdue = away >= roster.config.repair_after.clamp(LEAST_DEAD_AFTER, MOST_DEAD_AFTER);
            let fate = match member.role {
                _ if self.expected.contains(&member.id) => return None,
                Role::Spare => {
                    let message = format!("Spare {name:?} at {place} is away ({why}), and could replace no node.");
                    return Some(Cause::new(Kind::SpareAway, Some(name), message, "node replace", &[name]));
                }
                Role::ReplacedBy(spare) if member.given_up => {
                    format!(
                        "stopped answering and was given up; spare {:?} has taken its place",
                        roster.member(spare).name
                    )
                }
                Role::Draining if member.given_up => {
                    "stopped answering and was given up; its data is going to the others".into()
                }
                Role::Retired if member.given_up => {
                    "stopped answering and was given up; the others hold its data".into()
                }
                Role::Active if is_overdue => format!("has been away for {} ({why})", span(away)),
                // How long it has been away is forgotten at a restart.
                Role::Active if self.warnings.is_raised(Kind::DeadNode, Some(name)) => format!("is still away ({why})"),
                _ => return None,
            };
            let message = format!("Node {name:?} at {place} {fate}. Bring it back, or put a new disk there.");
            Some(Cause::new(Kind::DeadNode, Some(name), message, "node replace", &[name]))
        })
    }

    fn no_room_to_heal(&self) -> Option<Cause> {
        let Shortfall { cramped, irreplaceable, are_too_few, .. } = self.shortfall;
        let lacking = size(self.shortfall.bytes());
        if let Some(first) = irreplaceable.first() {
            let why = if *are_too_few { "are too few for its policy" } else { "have too little room" };
            let message = format!(
                "Without {}, healing lacks {lacking}: the other nodes {why}. Bring it back, put a new disk in its place{}.",
                listed(irreplaceable),
                if *are_too_few { ", or add a node" } else { ", add a node, or delete files or snapshots" }
            );
            return Some(Cause::new(Kind::NoRoomToHeal, None, message, "node replace", &[first]));
        }
        let names: Vec<String> = cramped.iter().map(|(name, _)| name.clone()).collect();
        let message = format!(
            "Healing lacks {lacking} on {}. Free space there, delete files or snapshots, or add a node. \
             If the other nodes have room, `apply` moves the data to them.",
            listed(&names)
        );
        (!names.is_empty()).then(|| Cause::new(Kind::NoRoomToHeal, None, message, "apply", &[]))
    }

    fn nearly_full(&self) -> Option<Cause> {
        let (config, status) = (&self.roster.config, self.status);
        let limit = NEARLY_FULL[usize::from(self.warnings.is_raised(Kind::NearlyFull, None))];
        // The pool's own figures cover the default policy and those that it hands data on to. A tier that hands its
        // data on is meant to fill.
        let others = config.policies.iter().filter(|(name, policy)| {
            !leads_to(DEFAULT_POLICY, name, config)
                && config::ageing_of(policy).is_none()
                && policy.hot_files().is_none()
        });
        let others = others.map(|(name, _)| (name, self.metadata.read().stats().policy_bytes(name)));
        let others = others.filter(|&(_, stored)| stored > 0);
        let others = others.map(|(name, stored)| (format!("Policy {name:?}"), stored, self.space.spare_bytes(name)));
        let share =
            |stored: u64, free: u64| if free == 0 { 1.0 } else { stored as f64 / (stored as f64 + free as f64) };
        // With too few nodes for any stripe nothing is free, and more room would not help.
        let has_all = self.roster.absent().is_empty() || self.warnings.is_raised(Kind::NearlyFull, None);
        let mut all = [("The pool".to_owned(), status.data_bytes, status.free_bytes)].into_iter().chain(others);
        let message = match all.find(|&(_, stored, free)| share(stored, free) >= limit && (free > 0 || has_all)) {
            Some((what, stored, free)) => {
                format!("{what} is {:.0}% full, with {} free.", (100.0 * share(stored, free)).floor(), size(free))
            }
            None if self.metadata.row_room() != RowRoom::Plenty => "The nodes have no room for more metadata.".into(),
            None => return None,
        };
        let snapshots =
            status.snapshot_bytes.filter(|&bytes| bytes > 0).map(|bytes| format!(", which hold {}", size(bytes)));
        let message = format!("{message} Delete files or snapshots{}, or add a node.", snapshots.unwrap_or_default());
        Some(Cause::new(Kind::NearlyFull, None, message, "node add", &["PLACE"]))
    }

    fn narrow_data(&self) -> Option<Cause> {
        let (roster, seen) = (self.roster, self.metadata.read());
        if seen.job_cursors().is_rebalancing().unwrap_or(false) {
            return None;
        }
        let (mut bytes, mut codes, mut is_weaker, mut promises) = (0, BTreeSet::new(), false, BTreeMap::new());
        for (layout, _, tally) in seen.stats().classes() {
            let Some(policy) = roster.config.policies.get(&layout.policy) else { continue };
            let promised = *promises.entry(&layout.policy).or_insert_with(|| promised_by(&roster.config, policy));
            let survives_less = layout.tolerates < promised.nodes
                || promised.racks > 0
                    && roster.racks_tolerated(layout, Positions::all(layout.nodes.len())) < promised.racks;
            if survives_less || self.widths.least(&layout.policy).is_some_and(|least| layout.nodes.len() < least) {
                (bytes, is_weaker) = (bytes + tally.data_bytes, is_weaker || survives_less);
                codes.insert(layout.code.name());
            }
        }
        let harm =
            if is_weaker { "survives fewer losses than its policy asks" } else { "takes more room than it would then" };
        let codes = codes.into_iter().collect::<Vec<_>>().join(", ");
        let message = format!(
            "{} of data is stored narrower than its policy would now store it ({codes}), and {harm}.",
            size(bytes)
        );
        let matters = is_weaker || bytes > seen.stats().data_bytes() / NARROW_DIVISOR;
        (bytes > 0 && matters).then(|| Cause::new(Kind::NarrowData, None, message, "apply", &[]))
    }

    fn edits(&self) -> Option<Cause> {
        let waiting = self.applied.waiting(self.roster);
        if let Some(why) = waiting.unreadable {
            let message =
                format!("The next mount would fail: {why}. Mend the pool file, or move it aside and recover it.");
            return Some(Cause::new(Kind::BadPoolFile, None, message, "recover", &["--node", "PLACE..."]));
        }
        let (for_mount, for_apply): (Vec<_>, Vec<_>) =
            waiting.edits.into_iter().partition(|edit| edit.effect == Effect::Mount);
        if !for_apply.is_empty() {
            let mut message = format!("The pool file has edits that are not applied: {}.", applied::listed(&for_apply));
            if let held @ [_, ..] = self.roster.config.held_policies() {
                message += &format!(" Until they are, new data under {} is as safe as before.", listed(held));
            }
            return Some(Cause::new(Kind::UnappliedEdits, None, message, "apply", &[]));
        }
        let message =
            format!("The pool file has edits that wait for an unmount and a mount: {}.", applied::listed(&for_mount));
        (!for_mount.is_empty()).then(|| Cause::new(Kind::UnappliedEdits, None, message, "mount", &["DIR"]))
    }

    fn scrub_overdue(&self) -> Option<Cause> {
        let config = &self.roster.config;
        let period = config.scrub_every.or((!config.description().sets("scrub_every")).then_some(MONTH))?;
        let ended = self.metadata.read().job_cursors().scrub_ended().ok()?;
        let last = if ended > 0 { ended } else { self.applied.record().since };
        let waited = Duration::from_secs(self.now_seconds.saturating_sub(last));
        let message = format!("No scrub has verified all data for {}, so damage may have gone unseen.", span(waited));
        let is_overdue = self.status.stripes > 0 && waited >= period + period.max(LEAST_SCRUB_DELAY);
        is_overdue.then(|| Cause::new(Kind::ScrubOverdue, None, message, "scrub", &[]))
    }

    fn mixed_versions(&self, standbys: &Standbys) -> Option<Cause> {
        let staying = self.roster.members().filter(|(member, _)| !member.has_left());
        let servers = staying.filter_map(|(member, link)| Some((member.name.clone(), link.server()?.version)));
        let mut others = BTreeMap::<Version, Vec<String>>::new();
        for (name, version) in
            servers.chain(standbys.versions.clone()).filter(|(_, version)| *version != Version::this())
        {
            others.entry(version).or_default().push(name);
        }
        let others: Vec<String> =
            others.iter().map(|(version, names)| format!("{version} on {}", listed(names))).collect();
        let message = format!(
            "The machines run different versions of mendfs: {} here, but {}. Upgrade and restart the older ones, one at a time.",
            Version::this(),
            others.join("; ")
        );
        (!others.is_empty()).then(|| Cause::new(Kind::MixedVersions, None, message, "status", &[]))
    }
}
