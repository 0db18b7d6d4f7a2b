//! The `[policy.NAME]` tables.

use std::collections::BTreeMap;

use num_rational::BigRational;
use num_traits::{Signed, ToPrimitive};

use super::PoolFile;
use super::ageing::{self, Ageing};
use super::walk::{Field, Table};
use super::{ConfigError, DEFAULT_POLICY, NodeConfig, Origin, node, number, quoted};
use crate::plan;
use mendfs_codes::{MAX_WIDTH, Objective};

/// The default width of `rs` and `msr`. Wider stripes save little more space, and each repair reads more.
pub const USUAL_MAX_WIDTH: usize = 16;

const MAX_SYMBOLS: usize = 255;
const MAX_HOT_FILES: usize = 8;
const MAX_DEMANDS: usize = 32;

/// The keys of every family that has `tolerate`.
const COMMON_KEYS: &[&str] = &["code", "tolerate", "nodes", "max_width", "compress"];

type ReadFamily = fn(&Table, &[NodeConfig]) -> Result<Family, ConfigError>;

/// Each family's name, its own keys, and their reader.
const FAMILIES: &[(&str, (&[&str], ReadFamily))] = &[
    ("rs", (&["tolerate_racks"], |_, _| Ok(Family::ReedSolomon))),
    ("msr", (&["tolerate_racks", "objective"], |_, _| Ok(Family::Msr))),
    ("two-valued", (&["objective"], |_, _| Ok(Family::TwoValued))),
    ("lrc", (&["data", "groups", "global"], read_lrc)),
    ("broadcast", (&["helpers", "batch", "point", "alpha", "beta"], read_broadcast)),
    ("cluster", (&["cross_helpers", "alpha", "beta_intra", "beta_cross"], read_cluster)),
    ("service-rate", (&["demands"], read_service_rate)),
];

/// How the data under a directory is coded.
#[derive(Clone, Debug)]
pub struct Policy {
    pub(crate) code: Family,
    /// 0 for `lrc`, whose tolerance follows from its groups.
    pub(crate) tolerate: usize,
    /// The nodes that it may use, in the pool file's order.
    pub(crate) nodes: Vec<usize>,
    /// Whether the file gives no list of nodes, so that any node in service may be used.
    pub(crate) takes_any_node: bool,
    pub(crate) max_width: usize,
    tolerate_racks: usize,
    objective: Objective,
    compression: Compression,
    ageing: Option<Ageing>,
    /// Whether it is not in the pool file, and only keeps the tolerance of data that is still stored under its name.
    is_stand_in: bool,
    origins: BTreeMap<&'static str, Origin>,
}

/// How data is compressed. It is stored: append variants, and never reorder them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Compression {
    /// Not at all.
    #[default]
    None,
    /// Quickly.
    Lz4,
    /// Well.
    Zstd,
}

#[derive(Clone, Debug)]
pub(crate) enum Family {
    ReedSolomon,
    Msr,
    TwoValued,
    Lrc { data: usize, groups: Vec<LocalGroup>, global: Vec<usize> },
    Broadcast { helpers: usize, batch: usize, point: BroadcastPoint },
    Cluster(ClusterKeys),
    ServiceRate { demands: Vec<Vec<BigRational>> },
}

#[derive(Clone, Debug)]
pub(crate) struct LocalGroup {
    pub nodes: Vec<usize>,
    pub locality: usize,
    /// The losses that are always rebuilt from `locality` nodes. With fewer than the nodes allow, the group is cut up.
    pub tolerate: usize,
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum BroadcastPoint {
    MinStorage,
    MinTraffic,
    Symbols { stored: usize, sent: usize },
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct ClusterKeys {
    pub cross_helpers: usize,
    pub stored: usize,
    pub sent_inside: usize,
    pub sent_across: usize,
}

impl Policy {
    /// The value of its `code` key.
    pub fn family(&self) -> &'static str {
        match self.code {
            Family::ReedSolomon => "rs",
            Family::Msr => "msr",
            Family::TwoValued => "two-valued",
            Family::Lrc { .. } => "lrc",
            Family::Broadcast { .. } => "broadcast",
            Family::Cluster(_) => "cluster",
            Family::ServiceRate { .. } => "service-rate",
        }
    }

    /// What its repairs make least.
    pub fn objective(&self) -> Objective {
        self.objective
    }

    /// The value of its `compress` key.
    pub fn compression(&self) -> Compression {
        self.compression
    }

    /// How many files a `service-rate` policy codes across each other.
    pub fn hot_files(&self) -> Option<usize> {
        match &self.code {
            Family::ServiceRate { demands } => demands.first().map(Vec::len),
            _ => None,
        }
    }

    /// How many losses a `broadcast` policy gathers for one round of repair; 1 for any other.
    pub fn batch(&self) -> usize {
        match self.code {
            Family::Broadcast { batch, .. } => batch,
            _ => 1,
        }
    }

    /// How many whole racks it must be able to lose.
    pub fn tolerate_racks(&self) -> usize {
        self.tolerate_racks
    }

    pub(crate) fn with_tolerate_racks(&self, tolerate_racks: usize) -> Self {
        Self { tolerate_racks, ..self.clone() }
    }

    /// This policy on the nodes of `other`, and judged by its objective.
    pub(crate) fn on_terms_of(self, other: &Self) -> Self {
        Self { nodes: other.nodes.clone(), objective: other.objective, ..self }
    }

    /// Where `key` is set, or would be.
    pub(crate) fn origin_of(&self, key: &str) -> &Origin {
        self.origins.get(key).unwrap_or(&self.origins["code"])
    }
}

/// A policy for data whose own has left the pool file: Reed-Solomon with this tolerance, on any nodes.
pub fn stand_in(pool: &PoolFile, tolerate: usize, tolerate_racks: usize) -> Policy {
    Policy {
        code: Family::ReedSolomon,
        tolerate,
        nodes: (0..pool.nodes.len()).filter(|&node| !pool.nodes[node].spare).collect(),
        takes_any_node: true,
        max_width: USUAL_MAX_WIDTH.max(tolerate + 1),
        tolerate_racks,
        ageing: None,
        is_stand_in: true,
        ..pool.policies[DEFAULT_POLICY].clone()
    }
}

/// What must take the place of `pool`'s policy `name`, if that survives fewer losses than the one that was applied.
pub(super) fn kept(pool: &PoolFile, name: &str, (applied, former): (&PoolFile, &Policy)) -> Option<Policy> {
    let (own, tolerate) = (pool.policies.get(name), plan::tolerates(applied, former));
    // Files whose policy has left the pool file follow the default.
    let followed = own.unwrap_or(&pool.policies[DEFAULT_POLICY]);
    if plan::tolerates(pool, followed) >= tolerate && followed.tolerate_racks >= former.tolerate_racks {
        return None;
    }
    let alike = stand_in(pool, tolerate, former.tolerate_racks);
    let Some(own) = own else { return Some(alike) };
    // It may name nodes that have left the pool file.
    let as_applied = applied.description.policy_text(name).and_then(|keys| pool.parse_policy(&keys).ok());
    let policy = as_applied.filter(|policy| policy.hot_files() == own.hot_files()).unwrap_or(alike);
    Some(Policy { ageing: own.ageing.clone(), compression: own.compression, is_stand_in: false, ..policy })
}

/// Where the old data of `policy` goes, if anywhere.
pub fn ageing_of(policy: &Policy) -> Option<&Ageing> {
    policy.ageing.as_ref()
}

/// Whether `policy` was made by [`stand_in`].
pub fn is_stand_in(policy: &Policy) -> bool {
    policy.is_stand_in
}

pub fn read_all(top: &Table, nodes: &[NodeConfig]) -> Result<BTreeMap<String, Policy>, ConfigError> {
    const ADVICE: &str = r#"add [policy.default] with, for example, code = "msr" and tolerate = 2"#;
    let list = top.required("policy", ADVICE)?;
    let mut policies = BTreeMap::new();
    for (name, field) in list.entries("tables such as [policy.default], with single brackets")? {
        let is_default = name.trim().eq_ignore_ascii_case(DEFAULT_POLICY);
        let name = field.checked_name(if is_default { DEFAULT_POLICY } else { name })?;
        let table = field.table().map_err(|_| field.expected("a table such as [policy.default]"))?;
        let policy = read(&table, nodes)?;
        if is_default && policy.hot_files().is_some() {
            let problem = "the default policy cannot be service-rate, which codes only the files given to `mendfs hot`";
            return Err(policy.origin_of("code").error(field.source.path, problem));
        }
        if policies.insert(name, policy).is_some() {
            return Err(field.error("there is already a policy of this name"));
        }
    }
    if !policies.contains_key(DEFAULT_POLICY) {
        return Err(list.error(format!("no policy is called \"default\"; {ADVICE}")));
    }
    let rules = policies.iter().map(|(name, policy)| (name.as_str(), policy.ageing.as_ref())).collect();
    for (name, policy) in &policies {
        if let Some(problem) = ageing::problem(name, &rules, |name| policies[name].hot_files().is_some()) {
            return Err(policy.origin_of("move_to").error(list.source.path, problem));
        }
    }
    Ok(policies)
}

pub fn read(table: &Table, nodes: &[NodeConfig]) -> Result<Policy, ConfigError> {
    if table.get("code").is_none() {
        // A misspelt `code` deserves its suggestion, rather than the news that it is missing.
        let own_keys = FAMILIES.iter().flat_map(|(_, (keys, _))| *keys);
        table.allow_only(&COMMON_KEYS.iter().chain(own_keys).chain(ageing::KEYS).copied().collect::<Vec<_>>())?;
    }
    let (own_keys, read_family) = table.required("code", r#"name a code, such as "msr" or "rs""#)?.choice(FAMILIES)?;
    let has_groups = own_keys.contains(&"groups");
    let keys = [if has_groups { &["code", "compress"] } else { COMMON_KEYS }, own_keys].concat();
    refuse_keys_of_other_families(table, &keys)?;
    let keys = [&keys, ageing::KEYS].concat();
    table.allow_only(&keys)?;

    let code = read_family(table, nodes)?;
    let (tolerate, mut members) = match &code {
        Family::Lrc { groups, global, .. } => {
            (0, groups.iter().flat_map(|group| &group.nodes).chain(global).copied().collect())
        }
        _ => (
            number::whole(table.required("tolerate", "say how many nodes may be lost")?, 0..=MAX_WIDTH - 1)?,
            (table.optional("nodes", |field| node_list(field, nodes, &[]))?)
                .unwrap_or_else(|| (0..nodes.len()).filter(|&node| !nodes[node].spare).collect()),
        ),
    };
    members.sort_unstable();
    let usual_width = if matches!(code, Family::ReedSolomon | Family::Msr) { USUAL_MAX_WIDTH } else { MAX_WIDTH };
    let objectives = [("average", Objective::Average), ("worst-case", Objective::WorstCase)];
    let compressions = [("none", Compression::None), ("lz4", Compression::Lz4), ("zstd", Compression::Zstd)];
    Ok(Policy {
        code,
        tolerate,
        nodes: members,
        takes_any_node: !has_groups && table.get("nodes").is_none(),
        max_width: table.optional("max_width", |field| number::whole(field, 1..=MAX_WIDTH))?.unwrap_or(usual_width),
        tolerate_racks: table.optional("tolerate_racks", |field| number::whole(field, 0..=MAX_WIDTH - 1))?.unwrap_or(0),
        objective: table.optional("objective", |field| field.choice(&objectives))?.unwrap_or(Objective::Average),
        compression: table.optional("compress", |field| field.choice(&compressions))?.unwrap_or_default(),
        ageing: ageing::read(table)?,
        is_stand_in: false,
        origins: keys.iter().map(|key| (*key, table.origin_of(key))).collect(),
    })
}

fn refuse_keys_of_other_families(table: &Table, allowed: &[&str]) -> Result<(), ConfigError> {
    let all_keys = COMMON_KEYS.iter().chain(FAMILIES.iter().flat_map(|(_, (keys, _))| *keys));
    let Some((key, field)) = all_keys.filter(|key| !allowed.contains(key)).find_map(|key| Some((key, table.get(key)?)))
    else {
        return Ok(());
    };
    let owners: Vec<&str> =
        FAMILIES.iter().filter(|(_, (keys, _))| keys.contains(key)).map(|(name, _)| *name).collect();
    Err(field.error(if owners.is_empty() {
        "lrc does not take this key; its groups determine its nodes and how many may be lost".to_owned()
    } else {
        format!("this key is only for {}; this code takes {}", owners.join(" and "), allowed[1..].join(", "))
    }))
}

/// A list of names. None may be a spare, or appear twice, or be among `taken`.
fn node_list(field: &Field, nodes: &[NodeConfig], taken: &[usize]) -> Result<Vec<usize>, ConfigError> {
    let mut list = Vec::new();
    for item in field.items("a list of node names")? {
        let name = item.name()?;
        let node = node::find(nodes, &name, &item)?;
        if list.contains(&node) || taken.contains(&node) {
            return Err(item.error(format!("{} is listed twice", quoted(&name))));
        }
        if nodes[node].spare {
            return Err(item.error(format!("{} is a spare, which joins a policy by replacing a node", quoted(&name))));
        }
        list.push(node);
    }
    Ok(list)
}

fn count(table: &Table, key: &str, most: usize, meaning: &str) -> Result<usize, ConfigError> {
    number::whole(table.required(key, &format!("say how many {meaning}"))?, 1..=most)
}

fn read_lrc(table: &Table, nodes: &[NodeConfig]) -> Result<Family, ConfigError> {
    const FORM: &str = r#"a list such as [{ nodes = ["a", "b", "c"], locality = 2 }]"#;
    let data = count(table, "data", MAX_WIDTH - 1, "chunks of a stripe are data")?;
    let (mut groups, mut taken) = (Vec::new(), Vec::new());
    for item in table.required("groups", &format!("give {FORM}"))?.items(FORM)? {
        let group = item.table()?;
        group.allow_only(&["nodes", "locality", "tolerate"])?;
        let list = group.required("nodes", "list the group's nodes")?;
        let members = node_list(list, nodes, &taken)?;
        taken.extend(&members);
        if members.len() < 2 {
            return Err(list.error("a group needs at least 2 nodes, so that one can rebuild another"));
        }
        if taken.len() > MAX_WIDTH {
            return Err(list.error(format!("the groups together may have at most {MAX_WIDTH} nodes")));
        }
        let locality = count(&group, "locality", members.len() - 1, "of the group's nodes rebuild another")?;
        let tolerate = group.optional("tolerate", |field| number::whole(field, 1..=members.len() - 1))?;
        groups.push(LocalGroup { tolerate: tolerate.unwrap_or(members.len() - locality), nodes: members, locality });
    }
    let global = table.optional("global", |field| match node_list(field, nodes, &taken)? {
        list if list.len() + taken.len() > MAX_WIDTH => {
            Err(field.error(format!("a stripe may have at most {MAX_WIDTH} nodes")))
        }
        list => Ok(list),
    })?;
    Ok(Family::Lrc { data, groups, global: global.unwrap_or_default() })
}

fn read_broadcast(table: &Table, _: &[NodeConfig]) -> Result<Family, ConfigError> {
    table.refuse_both("point", "alpha")?;
    table.refuse_both("point", "beta")?;
    let point = if table.get("alpha").or(table.get("beta")).is_some() {
        BroadcastPoint::Symbols {
            stored: count(table, "alpha", MAX_SYMBOLS, "symbols each node stores")?,
            sent: count(table, "beta", MAX_SYMBOLS, "symbols each helper sends")?,
        }
    } else {
        let points = [("min-storage", BroadcastPoint::MinStorage), ("min-traffic", BroadcastPoint::MinTraffic)];
        table.optional("point", |field| field.choice(&points))?.unwrap_or(BroadcastPoint::MinStorage)
    };
    Ok(Family::Broadcast {
        helpers: count(table, "helpers", MAX_WIDTH - 1, "nodes send in a repair")?,
        batch: count(table, "batch", MAX_WIDTH - 1, "lost nodes one round rebuilds")?,
        point,
    })
}

fn read_cluster(table: &Table, _: &[NodeConfig]) -> Result<Family, ConfigError> {
    Ok(Family::Cluster(ClusterKeys {
        cross_helpers: count(table, "cross_helpers", MAX_WIDTH - 1, "nodes outside the rack send in a repair")?,
        stored: count(table, "alpha", MAX_SYMBOLS, "symbols each node stores")?,
        sent_inside: count(table, "beta_intra", MAX_SYMBOLS, "symbols each rack mate sends")?,
        sent_across: count(table, "beta_cross", MAX_SYMBOLS, "symbols each other helper sends")?,
    }))
}

fn read_service_rate(table: &Table, _: &[NodeConfig]) -> Result<Family, ConfigError> {
    const FORM: &str = "a list of demands such as [[2, 1], [1, 2]], each with one rate a file";
    let rate = |field: &Field| {
        let in_range = |rate: &BigRational| !rate.is_negative() && rate.to_f64() <= Some(MAX_WIDTH as f64);
        number::exact(field).filter(in_range).ok_or_else(|| field.expected(&format!("a rate from 0 to {MAX_WIDTH}")))
    };
    let mut demands: Vec<Vec<BigRational>> = Vec::new();
    for item in table.required("demands", &format!("give {FORM}"))?.items(FORM)? {
        let rates = item.items(FORM)?;
        if rates.len() > MAX_HOT_FILES || demands.len() == MAX_DEMANDS {
            return Err(
                item.error(format!("there may be at most {MAX_DEMANDS} demands, on at most {MAX_HOT_FILES} files"))
            );
        }
        if let Some(first) = demands.first().filter(|first| first.len() != rates.len()) {
            let (files, found) = (first.len(), rates.len());
            return Err(
                item.error(format!("each demand needs one rate a file: the first has {files}, this has {found}"))
            );
        }
        demands.push(rates.iter().map(rate).collect::<Result<_, _>>()?);
    }
    Ok(Family::ServiceRate { demands })
}
