//! Where the pool file wants the data of the files that a rewrite makes.

use std::sync::Arc;

use mendfs_meta::edits::Placing;
use mendfs_meta::{IndexError, InodeRecord, Transaction};
use mendfs_planner::config::PoolFile;
use mendfs_store::{OpenStripes, leads_to, policy_of};
use mendfs_stripe::StripeId;

use crate::Snapshotter;

pub struct PoolPlacing {
    config: Arc<PoolFile>,
    open: Arc<OpenStripes>,
}

impl Snapshotter {
    pub fn placing(&self) -> PoolPlacing {
        PoolPlacing { config: self.members.roster().config.clone(), open: self.open.clone() }
    }
}

impl Placing for PoolPlacing {
    fn policy<'a>(&'a self, file: &'a InodeRecord) -> &'a str {
        policy_of(file, &self.config)
    }

    fn suits(&self, seen: &Transaction, file: &InodeRecord, stripe: StripeId) -> Result<bool, IndexError> {
        Ok(self.open.policy_at(seen, stripe)?.is_none_or(|stored| leads_to(self.policy(file), &stored, &self.config)))
    }
}
