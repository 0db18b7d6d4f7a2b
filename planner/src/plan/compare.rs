//! Ranks the families that fit a pool, each with keys that suit its nodes.

use super::design::ROUNDING;
use super::{Plan, PlanError};
use crate::config::{DEFAULT_POLICY, Family, Policy, PoolFile};
use mendfs_codes::{MAX_WIDTH, Objective};

/// Rank checks of functional repair stay short up to about this width.
const MOST_BROADCAST_WIDTH: usize = 12;

/// The most nodes in a suggested local group.
const LARGEST_GROUP: usize = 8;

impl Plan {
    /// A plan for each family that can store this pool's data as safely as its default policy does, cheapest to
    /// store first, then cheapest to repair on the wire. All repairs are priced under the default policy's objective.
    pub fn compare(pool: &PoolFile) -> Result<Vec<Self>, PlanError> {
        let (current, policy) = (Self::new(pool, DEFAULT_POLICY)?, &pool.policies[DEFAULT_POLICY]);
        let plan_of = |keys: &Vec<String>| {
            let candidate = pool.parse_policy(&keys.join("\n")).ok()?.on_terms_of(policy);
            let plan = Self::of(pool, &candidate, &keys.join(", ")).ok()?;
            let is_as_safe = plan.tolerates >= current.tolerates && plan.tolerates_racks >= policy.tolerate_racks();
            (plan.storable && is_as_safe).then_some(plan)
        };
        let order = |a: &Self, b: &Self| {
            let ties = (a.storage_cost / b.storage_cost - 1.0).abs() < ROUNDING;
            if ties { a.wire_cost.total_cmp(&b.wire_cost) } else { a.storage_cost.total_cmp(&b.storage_cost) }
        };
        let families = candidates(pool, policy, current.tolerates);
        let mut plans: Vec<Self> =
            families.iter().filter_map(|family| family.iter().filter_map(plan_of).min_by(order)).collect();
        plans.sort_by(order);
        Ok(plans)
    }
}

/// For each family, the sets of keys worth trying.
fn candidates(pool: &PoolFile, policy: &Policy, tolerate: usize) -> Vec<Vec<Vec<String>>> {
    let keys = |code: &str, own: String| {
        let own = own.split("; ").filter(|key| !key.is_empty()).map(String::from);
        [format!("code = {code:?}"), format!("tolerate = {tolerate}")].into_iter().chain(own).collect::<Vec<_>>()
    };
    let when = |holds: bool, key: String| if holds { key + "; " } else { String::new() };
    let count = policy.nodes.len();
    let racks = when(policy.tolerate_racks() > 0, format!("tolerate_racks = {}", policy.tolerate_racks()));
    let is_mds = matches!(policy.code, Family::ReedSolomon | Family::Msr);
    let narrow = when(is_mds && policy.max_width < count, format!("max_width = {}", policy.max_width));
    let objective = when(policy.objective() == Objective::WorstCase, r#"objective = "worst-case""#.into());

    let (width, batch) = (count.min(policy.max_width).min(MOST_BROADCAST_WIDTH), tolerate.min(2));
    let broadcast =
        when(width < count, format!("max_width = {width}")) + &format!("helpers = {}; batch = {batch}", width - batch);
    let in_rack = |&node: &usize| policy.nodes.iter().filter(|&&other| pool.same_rack(node, other)).count();
    let cross_helpers = count - policy.nodes.iter().map(in_rack).max().unwrap_or(1);
    let cluster = |alpha| format!("cross_helpers = {cross_helpers}; alpha = {alpha}; beta_intra = 2; beta_cross = 1");
    vec![
        vec![keys("rs", racks.clone() + &narrow)],
        vec![keys("msr", racks + &narrow + &objective)],
        vec![keys("two-valued", objective)],
        vec![keys("broadcast", broadcast)],
        (2..=(2 * tolerate).min(mendfs_codes::FIELD_ORDER / count))
            .map(|alpha| keys("cluster", cluster(alpha)))
            .collect(),
        local_groups(pool, policy, tolerate),
    ]
}

/// Groups of nearly equal size with one local parity each, rack mates together, and as much data as stays safe.
fn local_groups(pool: &PoolFile, policy: &Policy, tolerate: usize) -> Vec<Vec<String>> {
    let mut nodes = policy.nodes.clone();
    nodes.sort_by_key(|&node| pool.nodes[node].rack_id);
    nodes.truncate(MAX_WIDTH);
    let groups = nodes.len().div_ceil(LARGEST_GROUP).max(2);
    if nodes.len() < 3 * groups {
        return Vec::new();
    }
    let group = |number: usize| {
        let members = &nodes[number * nodes.len() / groups..(number + 1) * nodes.len() / groups];
        let name = |&node: &usize| toml::Value::from(pool.nodes[node].name.as_str()).to_string();
        let names: Vec<String> = members.iter().map(name).collect();
        format!("{{ nodes = [{}], locality = {} }}", names.join(", "), members.len() - 1)
    };
    let listed = format!("groups = [{}]", (0..groups).map(group).collect::<Vec<_>>().join(", "));
    let most = nodes.len() - groups;
    let keys = |data: usize| vec![r#"code = "lrc""#.into(), format!("data = {data}"), listed.clone()];
    (most.saturating_sub(tolerate).max(1)..=most).map(keys).collect()
}
