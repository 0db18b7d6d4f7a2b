//! Policies by their names, and those that have left the pool file while data is still stored under them.
//!
//! Such data follows the default policy, unless that is weaker. Then a stand-in keeps the name and the tolerance, so
//! that renaming or removing a policy lowers no redundancy.

use std::collections::BTreeMap;
use std::sync::Arc;

use mendfs_base::file::Timestamp;
use mendfs_error::Error;
use mendfs_membership::{Roster, Tolerance, promised_by};
use mendfs_meta::{InodeRecord, StripeStats};
use mendfs_planner::config::{self, Ageing, DEFAULT_POLICY, Policy, PoolFile, suggestion};

/// The policy of a file's new data.
pub fn policy_of<'a>(record: &'a InodeRecord, config: &PoolFile) -> &'a str {
    known_policy(record.policy.as_ref().map_or(DEFAULT_POLICY, |choice| &choice.name), config)
}

/// Each policy that data under `name` may come to, in turn, with the rule that takes it there.
pub(crate) fn later_policies<'a>(name: &str, config: &'a PoolFile) -> impl Iterator<Item = &'a Ageing> + use<'a> {
    let rule_of = |name: &str| config::ageing_of(config.policies.get(name)?);
    std::iter::successors(rule_of(name), move |rule| rule_of(&rule.move_to))
}

/// Whether a file with policy `own` has its data under `other`, when new or with age.
pub fn leads_to(own: &str, other: &str, config: &PoolFile) -> bool {
    own == other || later_policies(own, config).any(|rule| rule.move_to == other)
}

/// Whether a file's data is due to move by this rule. A copy can keep the time of modification, but not that of change.
pub fn is_old(record: &InodeRecord, rule: &Ageing, now: Timestamp) -> bool {
    record.size >= rule.keep_below && now.0.saturating_sub(record.changed.0) >= rule.move_after.as_nanos() as i128
}

/// The policy that a file's stored data belongs under, at its age.
pub fn policy_by_age<'a>(record: &'a InodeRecord, config: &'a PoolFile, now: Timestamp) -> &'a str {
    let own = policy_of(record, config);
    later_policies(own, config).take_while(|rule| is_old(record, rule, now)).last().map_or(own, |rule| &rule.move_to)
}

pub fn known_policy<'a>(name: &'a str, config: &PoolFile) -> &'a str {
    if config.policies.contains_key(name) { name } else { DEFAULT_POLICY }
}

/// The policy that a user means by `name`. Only `hot` may ask for one that codes files across each other.
pub fn find_policy<'a>(config: &'a PoolFile, name: &str, is_for_hot: bool) -> Result<&'a Policy, Error> {
    let hint = || suggestion(name, config.policies.keys().map(String::as_str));
    let policy =
        config.policies.get(name).ok_or_else(|| Error::NoSuchPolicy { name: name.to_owned(), hint: hint() })?;
    match (policy.hot_files().is_some() && name != DEFAULT_POLICY, is_for_hot) {
        (true, false) => Err(Error::HotPolicy(name.to_owned())),
        (false, true) => Err(Error::NotHotPolicy(name.to_owned())),
        _ => Ok(policy),
    }
}

/// `config` with a stand-in for each policy that needs one.
pub fn with_stand_ins(config: &Arc<PoolFile>, roster: &Roster, stats: &StripeStats) -> Arc<PoolFile> {
    let mut dropped = BTreeMap::<String, Tolerance>::new();
    for layout in stats.layouts().filter(|layout| !config.policies.contains_key(&layout.policy)) {
        let had = roster.tolerance_of(layout);
        let most = dropped.entry(layout.policy.clone()).or_default();
        *most = Tolerance { nodes: most.nodes.max(had.nodes), racks: most.racks.max(had.racks) };
    }
    let default = promised_by(config, &config.policies[DEFAULT_POLICY]);
    dropped.retain(|_, had| had.nodes > default.nodes || had.racks > default.racks);
    if dropped.is_empty() {
        return config.clone();
    }
    let mut config = PoolFile::clone(config);
    for (name, had) in dropped {
        let stand_in = config::stand_in(&config, had.nodes, had.racks);
        config.policies.insert(name, stand_in);
    }
    config.into()
}
