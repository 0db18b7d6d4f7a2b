//! The kinds of warning, and how each behaves over time.

use std::time::Duration;

use mendfs_planner::config::PoolFile;
use serde::{Deserialize, Serialize};

/// It is stored: append variants, and never reorder them. `status` shows warnings in this order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) enum Kind {
    NoRoomToHeal,
    DeadNode,
    Damage,
    FailingNode,
    SlowNode,
    SpareAway,
    NearlyFull,
    NarrowData,
    OwnerDied,
    NoStandby,
    MixedVersions,
    UnappliedEdits,
    BadPoolFile,
    ScrubOverdue,
    ReplicationLag,
}

impl Kind {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::NoRoomToHeal => "no-room-to-heal",
            Self::DeadNode => "dead-node",
            Self::Damage => "damage",
            Self::FailingNode => "failing-node",
            Self::SlowNode => "slow-node",
            Self::SpareAway => "spare-away",
            Self::NearlyFull => "nearly-full",
            Self::NarrowData => "narrow-data",
            Self::OwnerDied => "owner-died",
            Self::NoStandby => "no-standby",
            Self::MixedVersions => "mixed-versions",
            Self::UnappliedEdits => "unapplied-edits",
            Self::BadPoolFile => "bad-pool-file",
            Self::ScrubOverdue => "scrub-overdue",
            Self::ReplicationLag => "replication-lag",
        }
    }

    pub(super) fn is_incident(self) -> bool {
        matches!(self, Self::Damage | Self::FailingNode | Self::SlowNode | Self::OwnerDied)
    }

    /// Whether another machine cannot see it for itself.
    pub(super) fn is_the_owners_word(self) -> bool {
        matches!(self, Self::NoStandby | Self::MixedVersions)
    }

    /// Whether it may be out of sight for a moment, as while a node or a standby restarts.
    pub(super) fn may_flap(self) -> bool {
        matches!(self, Self::NoRoomToHeal | Self::NarrowData | Self::NoStandby | Self::MixedVersions)
    }

    /// How long a condition must last before it is stored and told of. `status` shows it from the start.
    pub(super) fn patience(self, config: &PoolFile) -> Duration {
        let [short, minute] = [5, 60].map(Duration::from_secs);
        match self {
            // The node may only be rebooting.
            Self::NoRoomToHeal | Self::SpareAway => config.repair_after.clamp(short, 10 * minute),
            // Somebody is probably at work.
            Self::UnappliedEdits | Self::BadPoolFile | Self::NoStandby => minute,
            Self::NarrowData => short,
            _ => Duration::ZERO,
        }
    }
}
