//! The `[[node]]` tables.

use std::collections::BTreeMap;
use std::path::Path;

use super::walk::{Field, Table};
use super::{ConfigError, Exact, Location, MAX_NODES, Origin, Place, Server, number, place, quoted, suggestion, units};

const KEYS: &[&str] = &[
    "name",
    "path",
    "url",
    "endpoint",
    "region",
    "profile",
    "storage_cost",
    "egress_cost",
    "link_cost",
    "rack",
    "capacity",
    "bandwidth",
    "request_cost",
    "spare",
    "slow",
    "failure_rate",
];

/// About what a store sends in the time that it takes to answer, when a few dozen requests overlap.
const BUCKET_REQUEST_BYTES: u64 = 64 << 10;

/// One node of the pool file.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeConfig {
    /// Unique in the pool.
    pub name: String,
    /// Where it keeps its files.
    pub place: Place,
    /// The server that offers it, if one does.
    pub server: Option<Server>,
    /// For a bucket, the AWS profile that holds its keys.
    pub profile: Option<String>,
    /// Its rack's label, spelt as the rack's first node spells it.
    pub rack: Option<String>,
    /// The most bytes that it may hold; `None` for whatever its disk has free.
    pub capacity: Option<u64>,
    /// The most bytes a second that it sends.
    pub bandwidth: Option<u64>,
    /// Whether it holds nothing until it replaces a lost node.
    pub spare: bool,
    /// Whether it gets the journal only if the others are too few, and is left alone while it is not used.
    pub slow: bool,
    /// How often it fails for good in a year, if the file says.
    pub failure_rate: Option<f64>,
    request_bytes: Option<u64>,
    pub(crate) exact_storage_cost: Exact,
    pub(crate) egress_cost: Exact,
    /// The index of the first node of its rack.
    pub(crate) rack_id: usize,
    pub(super) egress_cost_across_racks: Exact,
    pub(super) link_costs: BTreeMap<usize, Exact>,
    pub(super) place_origin: Origin,
}

impl NodeConfig {
    /// Whether it is in an S3-compatible store.
    pub fn is_bucket(&self) -> bool {
        matches!(self.location(), Location::Bucket(_))
    }

    /// The bytes that cost as much to read as one more request does.
    pub fn request_bytes(&self) -> u64 {
        self.request_bytes.unwrap_or(if self.is_bucket() { BUCKET_REQUEST_BYTES } else { 0 })
    }

    /// Whether requests cost enough for long chunks to be worth their memory.
    pub fn wants_long_chunks(&self) -> bool {
        self.is_bucket() || self.request_bytes() >= BUCKET_REQUEST_BYTES
    }

    /// The cost of keeping one byte here.
    pub fn storage_cost(&self) -> f64 {
        self.exact_storage_cost.rounded()
    }
}

pub fn read_all(top: &Table, cross_rack_cost: &Exact) -> Result<Vec<NodeConfig>, ConfigError> {
    let list = top.required("node", "add a [[node]] table with a name and a path for each node")?;
    let items = list.items("[[node]] tables, with double brackets")?;
    if let Some(extra) = items.get(MAX_NODES) {
        return Err(extra.error(format!("a pool may have at most {MAX_NODES} nodes; this one has {}", items.len())));
    }
    let tables = items.iter().map(Field::table).collect::<Result<Vec<_>, _>>()?;
    let (mut nodes, secret_file) = (Vec::new(), top.optional("secret_file", place::local_path)?);
    for table in &tables {
        nodes.push(read(table, &nodes, cross_rack_cost, secret_file.as_deref())?);
    }
    // Links come second, because they may name a node that is further down.
    for (sender, table) in tables.iter().enumerate() {
        let links = table.optional("link_cost", |field| field.entries("a table of costs such as { n2 = 3 }"))?;
        for (name, field) in links.unwrap_or_default() {
            let receiver = find(&nodes, name.trim(), &field)?;
            if receiver == sender {
                return Err(field.error("a node has no link to itself"));
            }
            nodes[sender].link_costs.insert(receiver, number::cost(&field)?);
        }
    }
    Ok(nodes)
}

fn read(
    table: &Table,
    earlier: &[NodeConfig],
    cross_rack_cost: &Exact,
    secret_file: Option<&Path>,
) -> Result<NodeConfig, ConfigError> {
    table.allow_only(KEYS)?;
    let name_field = table.required("name", "every node needs a name of its own")?;
    let name = name_field.name()?;
    if earlier.iter().any(|node| node.name == name) {
        return Err(name_field.error(format!("there is already a node called {}", quoted(&name))));
    }
    // Taking "A" and "a" for two racks would put more chunks in one rack than the policy allows.
    let rack = table.optional("rack", Field::name)?;
    let folded = |label: &Option<String>| label.as_deref().map(str::to_lowercase);
    let rack_mate = earlier.iter().find(|node| rack.is_some() && folded(&node.rack) == folded(&rack));
    let egress_cost = table.optional("egress_cost", number::cost)?.unwrap_or_else(Exact::one);
    let server = place::read_server(table, secret_file)?;
    let (place, place_origin) = place::read(table, server.as_ref())?;
    Ok(NodeConfig {
        name,
        place,
        server,
        profile: table.optional("profile", Field::name)?,
        place_origin,
        rack_id: rack_mate.map_or(earlier.len(), |mate| mate.rack_id),
        rack: rack_mate.map_or(rack, |mate| mate.rack.clone()),
        capacity: table.optional("capacity", units::size)?,
        bandwidth: table.optional("bandwidth", units::rate)?,
        request_bytes: table.optional("request_cost", units::size_or_zero)?,
        spare: table.optional("spare", Field::flag)?.unwrap_or(false),
        slow: table.optional("slow", Field::flag)?.unwrap_or(false),
        failure_rate: table.optional("failure_rate", units::yearly_rate)?,
        exact_storage_cost: table.optional("storage_cost", number::cost)?.unwrap_or_else(Exact::one),
        egress_cost_across_racks: Exact::new(egress_cost.value() * cross_rack_cost.value()),
        egress_cost,
        link_costs: BTreeMap::new(),
    })
}

/// The index of the node that `field` calls `name`.
pub fn find(nodes: &[NodeConfig], name: &str, field: &Field) -> Result<usize, ConfigError> {
    nodes.iter().position(|node| node.name == name).ok_or_else(|| {
        let names = nodes.iter().map(|node| node.name.as_str());
        field.error(format!("there is no node called {}; {}", quoted(name), suggestion(name, names)))
    })
}
