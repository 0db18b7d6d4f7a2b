//! What to tell an operator. Nothing here suggests giving up data that may only be out of reach.

use std::time::Duration;

use mendfs_base::text::{chain, listed};
use mendfs_error::Error;
use mendfs_heal::report::{Grace, GraceReason};
use mendfs_membership::{Member, Role, Roster, Standing};
use mendfs_node::Absence;
use mendfs_planner::{config, plan};
use mendfs_store::{ReadOnlyReason, RowRoom};
use tokio::time::Instant;

use super::{Asker, Reporter};
use crate::report::Health;
use crate::room::Shortfall;
use crate::words::size;

impl Reporter {
    pub(super) fn advice(
        &self,
        roster: &Roster,
        (has_lost_stripes, health): (bool, Health),
        shortfall: &Shortfall,
        asker: Asker,
    ) -> Vec<String> {
        let mut advice = Vec::new();
        if let Err(error) = self.metadata.read().check() {
            advice.push(format!("Unmount and mount again: {}.", chain(&error)));
        }
        match self.why_not_writable(roster) {
            Some(why) => advice.push(why),
            None => advice
                .extend(roster.members().filter_map(|(member, link)| self.advice_on(member, link.absence(), asker))),
        }
        if self.epoch.is_behind() && !self.members.is_writable() {
            advice.push("The journal cannot be read to its end, so the latest changes are not shown.".into());
        }
        let unapplied = roster.config.nodes.iter().enumerate().filter(|(entry, _)| roster.member_at(*entry).is_none());
        advice.extend(
            unapplied.map(|(_, node)| format!("Run `mendfs apply` to take node {:?} into the pool.", node.name)),
        );
        let all_present = roster.members().all(|(member, link)| !member.holds_data() || link.is_online());
        if has_lost_stripes && asker == Asker::Repair {
            let remedy = if all_present {
                "Restore the lost files from a backup, or delete them."
            } else {
                "The lost files can be read again if enough of the nodes that are away come back."
            };
            advice.push(remedy.into());
        } else if has_lost_stripes && all_present {
            advice.push("`mendfs repair` names the files that cannot be read with the nodes that are there.".into());
        } else if has_lost_stripes {
            advice.push(
                "Some files cannot be read until the nodes that are away are back; `mendfs repair` names them.".into(),
            );
        } else if health == Health::Degraded && advice.is_empty() {
            advice.extend(match (shortfall.bytes(), asker) {
                (0, Asker::Repair) => {
                    Some("Some chunks could not be rebuilt; `mendfs status` shows which nodes lack them.".into())
                }
                (0, _) => Some("Repair runs by itself while the pool is mounted, or now with `mendfs repair`.".into()),
                // Its report has the warning, which says more.
                (_, Asker::Repair) => None,
                (bytes, _) => Some(format!("Repair cannot finish until it has {} more room.", size(bytes))),
            });
        }
        let stand_ins = roster.config.policies.iter().filter(|(_, policy)| config::is_stand_in(policy));
        advice.extend(stand_ins.filter(|(name, _)| self.metadata.read().stats().policy_bytes(name) > 0).map(|(name, policy)| {
            format!(
                "Policy {name:?} is not in the pool file, so its data is kept safe from {} losses; `mendfs policy set` gives it another.",
                plan::tolerates(&roster.config, policy)
            )
        }));
        advice.extend(self.advice_on_room());
        advice.extend(self.rates.drift(roster));
        advice
    }

    fn advice_on_room(&self) -> Option<String> {
        let (is_restoring, has_snapshots) = {
            let seen = self.metadata.read();
            (seen.restore().era().is_some(), seen.snapshots().exist())
        };
        let advice = match self.metadata.row_room() {
            RowRoom::Plenty => return None,
            RowRoom::Promised | RowRoom::Exhausted if is_restoring => {
                "A restore waits for room, and other changes wait for it. Add a node, or delete the snapshots that were taken after the one being restored."
            }
            RowRoom::Promised | RowRoom::Exhausted if has_snapshots => {
                "The nodes have no room to keep old versions for the snapshots, so changes to their files are refused. Delete a snapshot, or add a node."
            }
            _ => "The nodes have no room for more metadata, so nothing new is taken. Delete files, or add a node.",
        };
        Some(advice.into())
    }

    fn why_not_writable(&self, roster: &Roster) -> Option<String> {
        let went_on = |names: &[String]| {
            format!("{} went on without the nodes that are open here: unmount, and mount again.", listed(names))
        };
        let (ahead, present) = (roster.ahead(), roster.present());
        let refusal = roster.absent().into_iter().find_map(|member| {
            let link = roster.link(member.id);
            let (_, why) =
                link.absence().filter(|(_, why)| link.is_readable() && matches!(why, Absence::Unreachable(_)))?;
            Some(format!(
                "Nothing is written until enough nodes take writes; node {:?} can only be read ({why}).",
                member.name
            ))
        });
        Some(match (self.epoch.read_only_reason(), roster.view.check_quorum(&present)) {
            (Some(ReadOnlyReason::Outdated(names)), _) => went_on(&names),
            _ if !ahead.is_empty() => went_on(&ahead),
            (_, Err(_)) if refusal.is_some() => return refusal,
            (_, Err(Error::TooFew(names))) => format!(
                "Too few nodes are left to write: bring back {}. Only if they are gone for good, mount with `--accept-loss` to give up what only they hold.",
                listed(&names)
            ),
            (Some(ReadOnlyReason::Refused(error)), _) => {
                format!("The pool is read-only until the nodes take writes: {}.", chain(&error))
            }
            (Some(ReadOnlyReason::Absent(Standing::NoMajority(names) | Standing::TooFew(names))), _)
            | (_, Err(Error::Minority(names))) => format!(
                "Without {} there is no majority, so nothing is written until some are back. Only if they are gone for good, run `mendfs repair` to go on without them.",
                listed(&names)
            ),
            _ => return None,
        })
    }

    fn advice_on(&self, member: &Member, absence: Option<(Instant, Absence)>, asker: Asker) -> Option<String> {
        let ((_, why), name) = (absence.filter(|_| !member.has_left())?, &member.name);
        let is_elsewhere = self.members.last_check(member.id).is_some_and(|seen| !seen.survey.medium.is(member.medium));
        let reason = match why {
            Absence::Vacant if is_elsewhere => "its disk seems not to be mounted".into(),
            _ => why.to_string(),
        };
        Some(if matches!(why, Absence::Forked) {
            format!(
                "Node {name:?} is left alone ({reason}); `mendfs salvage` with that history's nodes copies out what it holds."
            )
        } else if member.role == Role::Draining {
            format!("Node {name:?} is away ({reason}), and its data is being rebuilt on the others.")
        } else {
            let grace = self.replacer.grace(member.id).filter(|grace| {
                grace.reason == GraceReason::Held || asker != Asker::Repair && self.members.is_writable()
            });
            format!("Node {name:?} is away ({reason}){}.", outlook(grace, asker))
        })
    }
}

/// The end of a sentence about a node that is away.
fn outlook(grace: Option<Grace>, asker: Asker) -> String {
    const REPLACE: &str = "put a new disk in its place and run `mendfs node replace`";
    let Some(Grace { left, reason }) = grace else {
        return match asker {
            Asker::Repair => format!(", and its data has nowhere else to go: bring it back, or {REPLACE}"),
            _ => format!(": bring it back, run `mendfs repair`, or {REPLACE}"),
        };
    };
    let left = humantime::format_duration(Duration::from_secs(left.as_secs().max(1)));
    let why = match reason {
        GraceReason::Held => return format!(", and is held for {left} more; `mendfs node release` ends that"),
        GraceReason::Never => return ", and `repair_after` is \"never\": bring it back, or run `mendfs repair`".into(),
        GraceReason::RepairAfter => "",
        GraceReason::ShuttingDown => ", and its server said that it was shutting down",
        GraceReason::HostDown => ", as are others of its machine, which may be rebooting",
        GraceReason::WouldNarrow => ", and doing without it would narrow the stripes",
    };
    format!("{why}; repair starts in {left}, or now with `mendfs repair`")
}
