//! Ranks the families that fit a pool, each with keys that suit its nodes.

use super::design::ROUNDING;
use super::{Plan, PlanError, Planned};
use crate::config::{DEFAULT_POLICY, Family, Policy, PoolFile, USUAL_MAX_WIDTH};
use mendfs_codes::{MAX_WIDTH, Objective};

/// Rank checks of functional repair stay short up to about this width.
const MOST_BROADCAST_WIDTH: usize = 12;

/// The most nodes in a suggested local group.
const LARGEST_GROUP: usize = 8;

impl Plan {
    /// A plan for each family that can store this pool's data as safely as its default policy does, cheapest to
    /// store first, then cheapest to repair on the wire. All repairs are priced under the default policy's objective.
    pub fn compare(pool: &PoolFile) -> Result<Vec<Self>, PlanError> {
        Ok(Planned::compare(pool, None)?.into_iter().map(|planned| planned.plan).collect())
    }

    /// The same at equal space: for each family the keys that repair most cheaply, among those that store at most
    /// `most_stored` bytes for a byte of data. The cheapest to repair comes first.
    pub fn compare_within(pool: &PoolFile, most_stored: f64) -> Result<Vec<Self>, PlanError> {
        Ok(Planned::compare(pool, Some(most_stored))?.into_iter().map(|planned| planned.plan).collect())
    }
}

impl Planned {
    /// What [`Plan::compare`] and [`Plan::compare_within`] rank.
    pub fn compare(pool: &PoolFile, most_stored: Option<f64>) -> Result<Vec<Self>, PlanError> {
        let (current, policy) = (Plan::new(pool, DEFAULT_POLICY)?, &pool.policies[DEFAULT_POLICY]);
        let plan_of = |keys: &Vec<String>| {
            Self::with_keys(pool, policy, keys).filter(|Self { plan, .. }| {
                let is_as_safe = plan.tolerates >= current.tolerates && plan.tolerates_racks >= policy.tolerate_racks();
                plan.storable && is_as_safe && most_stored.is_none_or(|most| plan.stored <= most * (1.0 + ROUNDING))
            })
        };
        let order = |a: &Self, b: &Self| {
            let keys = |Self { plan, policy, .. }: &Self| match most_stored {
                None => (plan.storage_cost, plan.wire_cost),
                // Plans on different numbers of nodes are compared for a byte rebuilt.
                Some(_) => {
                    let rebuilt = policy.batch() as f64 * plan.stored / plan.nodes_used as f64;
                    (plan.wire_cost / rebuilt, plan.storage_cost)
                }
            };
            let (a, b) = (keys(a), keys(b));
            if (a.0 / b.0 - 1.0).abs() < ROUNDING { a.1.total_cmp(&b.1) } else { a.0.total_cmp(&b.0) }
        };
        let mut families = candidates(pool, policy, current.tolerates);
        if let Some(most) = most_stored {
            widen(&mut families, pool, policy, current.tolerates, most);
        }
        let mut plans: Vec<Self> =
            families.iter().filter_map(|family| family.iter().filter_map(plan_of).min_by(order)).collect();
        plans.sort_by(order);
        Ok(plans)
    }

    /// For the policy with these `keys`, on the nodes of `model` and under its objective. `None` if there is no plan.
    pub fn with_keys(pool: &PoolFile, model: &Policy, keys: &[String]) -> Option<Self> {
        let policy = pool.parse_policy(&keys.join("\n")).ok()?.on_terms_of(model);
        Some(Self { keys: keys.to_vec(), ..Self::of(pool, &policy, &keys.join(", ")).ok()? })
    }
}

/// The keys worth trying in place of `policy`, to survive `tolerate` losses. Each list starts with its `code`.
///
/// In each family a later list stores no less than an earlier one, and may be safer.
pub fn alternatives(pool: &PoolFile, policy: &Policy, tolerate: usize) -> Vec<Vec<Vec<String>>> {
    let mut families = candidates(pool, policy, tolerate);
    let [rs, msr, .., lrc] = &mut families[..] else { return families };
    let widest = policy.nodes.len().min(if is_mds(policy) { policy.max_width } else { USUAL_MAX_WIDTH });
    for family in [rs, msr] {
        *family = (tolerate + 1..=widest).rev().map(|width| narrowed(&family[0], width)).collect();
    }
    lrc.reverse();
    if policy.nodes.len() < pool.nodes.iter().filter(|node| !node.spare).count() {
        let listed = families.iter_mut().rev().skip(1).flatten();
        listed.for_each(|keys| keys.push(format!("nodes = [{}]", names(pool, &policy.nodes))));
    }
    families
}

fn is_mds(policy: &Policy) -> bool {
    matches!(policy.code, Family::ReedSolomon | Family::Msr)
}

fn narrowed(keys: &[String], width: usize) -> Vec<String> {
    let others = keys.iter().filter(|key| !key.starts_with("max_width")).cloned();
    others.chain([format!("max_width = {width}")]).collect()
}

fn names(pool: &PoolFile, nodes: &[usize]) -> String {
    let name = |&node: &usize| toml::Value::from(pool.nodes[node].name.as_str()).to_string();
    nodes.iter().map(name).collect::<Vec<_>>().join(", ")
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
    let narrow = when(is_mds(policy) && policy.max_width < count, format!("max_width = {}", policy.max_width));
    let objective = when(policy.objective() == Objective::WorstCase, r#"objective = "worst-case""#.into());

    let (width, batch) = (count.min(policy.max_width).min(MOST_BROADCAST_WIDTH), tolerate.min(2));
    let broadcast = when(width < count, format!("max_width = {width}"))
        + &format!("helpers = {}; batch = {batch}", width.saturating_sub(batch));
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
        local_groups(pool, policy, tolerate, count.min(MAX_WIDTH).div_ceil(LARGEST_GROUP).max(2), 0),
    ]
}

/// Adds the keys that spend more space on cheaper repair: the narrowest stripes that fit, and other local groups.
fn widen(families: &mut [Vec<Vec<String>>], pool: &PoolFile, policy: &Policy, tolerate: usize, most_stored: f64) {
    let count = policy.nodes.len().min(MAX_WIDTH);
    let fits = |&width: &usize| width as f64 <= most_stored * (1.0 + ROUNDING) * (width - tolerate) as f64;
    let [rs, msr, .., lrc] = families else { return };
    for family in [rs, msr] {
        let widths = (tolerate + 1..=count).filter(fits).take(2);
        let more: Vec<Vec<String>> = widths.map(|width| narrowed(&family[0], width)).collect();
        family.extend(more);
    }
    for (groups, global) in (2..=count / 3).flat_map(|groups| (0..tolerate).map(move |global| (groups, global))) {
        lrc.extend(local_groups(pool, policy, tolerate, groups, global));
    }
}

/// Groups of nearly equal size with one local parity each, rack mates together, and as much data as stays safe.
fn local_groups(pool: &PoolFile, policy: &Policy, tolerate: usize, groups: usize, global: usize) -> Vec<Vec<String>> {
    let mut nodes = policy.nodes.clone();
    nodes.sort_by_key(|&node| pool.nodes[node].rack_id);
    nodes.truncate(MAX_WIDTH);
    if nodes.len() < 3 * groups + global {
        return Vec::new();
    }
    let (nodes, global) = nodes.split_at(nodes.len() - global);
    let group = |number: usize| {
        let members = &nodes[number * nodes.len() / groups..(number + 1) * nodes.len() / groups];
        format!("{{ nodes = [{}], locality = {} }}", names(pool, members), members.len() - 1)
    };
    let mut listed = vec![format!("groups = [{}]", (0..groups).map(group).collect::<Vec<_>>().join(", "))];
    listed.extend((!global.is_empty()).then(|| format!("global = [{}]", names(pool, global))));
    let most = nodes.len() - groups;
    let keys = |data: usize| [vec![r#"code = "lrc""#.into(), format!("data = {data}")], listed.clone()].concat();
    ((most + global.len()).saturating_sub(tolerate).max(1)..=most).map(keys).collect()
}
