//! A pool's figures in the OpenMetrics text format. `docs/monitoring.md` lists them.

use std::collections::BTreeSet;
use std::fmt;
use std::time::UNIX_EPOCH;

use mendfs_core::Volume;
use mendfs_core::report::{Health, NodeBytes, NodeState, NodeStatus, Status, TargetStatus, Traffic};
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{DescriptorEncoder, NoLabelSet};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::registry::Registry;

use crate::cluster::Observation;
use crate::output::views::word;

pub const MEDIA_TYPE: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

type Labels = Vec<(&'static str, String)>;

#[derive(Debug)]
pub struct Snapshot {
    status: Option<Status>,
    traffic: Option<Traffic>,
    observation: Option<Observation>,
}

/// One name and its samples.
struct Metric {
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    samples: Vec<(Labels, u64)>,
}

impl Snapshot {
    /// From what the daemon already knows, so that a scrape costs no I/O on the nodes.
    pub async fn of(volume: Option<&Volume>, observation: Option<Observation>) -> Self {
        let Some(volume) = volume else { return Self { status: None, traffic: None, observation } };
        let traffic = volume.traffic(false).await;
        let traffic = traffic.inspect_err(|error| tracing::warn!(%error, "the metrics lack the repair ledger")).ok();
        Self { status: Some(volume.summary()), traffic, observation }
    }

    pub fn text(self) -> String {
        let mut registry = Registry::with_prefix("mendfs");
        registry.register_collector(Box::new(self));
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a string takes any write");
        text
    }
}

impl Collector for Snapshot {
    fn encode(&self, mut encoder: DescriptorEncoder) -> fmt::Result {
        let repairs = self.traffic.iter().flat_map(of_repairs);
        let pool = self.status.iter().flat_map(|status| of_pool(status).into_iter().chain(of_nodes(status)));
        for metric in pool.chain(repairs).chain(self.observation.iter().flat_map(of_election)) {
            let mut family = encoder.encode_descriptor(metric.name, metric.help, None, metric.kind)?;
            for (labels, value) in &metric.samples {
                let mut sample = family.encode_family(labels)?;
                match metric.kind {
                    Counter => sample.encode_counter::<NoLabelSet, _, u64>(value, None)?,
                    _ => sample.encode_gauge(value)?,
                }
            }
        }
        Ok(())
    }
}

fn metric(
    kind: MetricType,
    name: &'static str,
    help: &'static str,
    samples: impl IntoIterator<Item = (Labels, u64)>,
) -> Metric {
    Metric { kind, name, help, samples: samples.into_iter().collect() }
}

fn of_pool(status: &Status) -> Vec<Metric> {
    let gauge = |name, help, value| metric(Gauge, name, help, [(Vec::new(), value)]);
    let states = [Health::Healthy, Health::Degraded, Health::Repairing, Health::DataLoss]
        .map(|state| (vec![("state", word(state))], u64::from(state == status.state)));
    let job = status.progress.as_ref().map(|job| (vec![("work", job.job.clone())], job));
    let left = job.map(|(labels, job)| (labels, job.total_bytes.saturating_sub(job.done_bytes)));
    let warnings = status
        .warnings
        .iter()
        .map(|warning| (vec![("kind", warning.kind.clone()), ("node", warning.node.clone().unwrap_or_default())], 1));
    let last_scrub = status.last_scrub.as_deref().and_then(|time| humantime::parse_rfc3339(time).ok());
    let last_scrub =
        last_scrub.and_then(|time| time.duration_since(UNIX_EPOCH).ok()).map(|time| (Vec::new(), time.as_secs()));
    let of_targets = |value: fn(&TargetStatus) -> u64| {
        status.replication.iter().map(move |target| (vec![("target", target.target.clone())], value(target)))
    };
    let (lags, failures) =
        (of_targets(|target| target.lag_seconds), of_targets(|target| target.error.is_some().into()));
    vec![
        metric(Gauge, "state", "1 for the state that the pool is in.", states),
        gauge("can_lose_nodes", "Further node losses that all data survives.", status.can_lose as u64),
        gauge("can_lose_racks", "Further rack losses that all data survives.", status.can_lose_racks as u64),
        gauge("read_only", "1 if changes are refused.", status.read_only.into()),
        gauge("data_bytes", "User data stored.", status.data_bytes),
        gauge("free_bytes", "User data that still fits under the default policy.", status.free_bytes),
        gauge("stripes", "Stripes stored.", status.stripes),
        gauge("degraded_stripes", "Stripes with a chunk missing or damaged.", status.degraded_stripes),
        gauge("lost_stripes", "Stripes that cannot be decoded.", status.lost_stripes),
        metric(Gauge, "work_left_bytes", "What is left of the long job under way.", left),
        metric(Gauge, "warning", "1 for each warning that has not been acknowledged.", warnings),
        gauge("paused", "1 if moving, compaction and scrub are paused.", status.is_paused.into()),
        gauge("lacking_bytes", "The room that healing lacks.", status.lacking_bytes),
        metric(Gauge, "last_scrub_timestamp_seconds", "When a scrub last ended.", last_scrub),
        metric(Gauge, "replication_lag_seconds", "The age of the newest snapshot that a second site has.", lags),
        metric(Gauge, "replication_failed", "1 if the last attempt to replicate failed.", failures),
    ]
}

fn of_nodes(status: &Status) -> Vec<Metric> {
    let each = |kind, name, help, value: fn(&NodeStatus) -> Option<u64>| {
        let samples = status.nodes.iter().filter_map(|(name, node)| Some((vec![("node", name.clone())], value(node)?)));
        metric(kind, name, help, samples)
    };
    let states = status.nodes.iter().map(|(name, node)| (vec![("node", name.clone()), ("state", word(node.state))], 1));
    vec![
        metric(Gauge, "node_state", "1 for the state that the node is in.", states),
        each(Gauge, "node_online", "1 if the node is there with all its chunks.", |node| {
            Some((node.state == NodeState::Online).into())
        }),
        each(Gauge, "node_held", "1 if the node is held.", |node| Some(node.held_seconds.is_some().into())),
        each(Gauge, "node_used_bytes", "Chunks and journal held.", |node| Some(node.used_bytes)),
        each(Gauge, "node_capacity_bytes", "What the node may hold.", |node| node.capacity_bytes),
        each(Gauge, "node_missing_chunks", "Chunks that the node lacks.", |node| Some(node.missing_chunks)),
        each(Counter, "node_read_bytes", "Bytes read for any purpose.", |node| Some(node.read_bytes)),
        each(Counter, "node_written_bytes", "Bytes written for any purpose.", |node| Some(node.written_bytes)),
        each(Counter, "node_scrubbed_bytes", "Bytes that scrubs have read.", |node| Some(node.scrubbed_bytes)),
        each(Counter, "node_damage", "Times that the node returned damaged data.", |node| Some(node.damage_found)),
    ]
}

fn of_repairs(traffic: &Traffic) -> Vec<Metric> {
    let by_node = |name, help, bytes: &NodeBytes| {
        metric(Counter, name, help, bytes.iter().map(|(node, &bytes)| (vec![("node", node.clone())], bytes)))
    };
    let total = |name, help, bytes| metric(Counter, name, help, [(Vec::new(), bytes)]);
    let by_scheme = traffic.schemes.iter().map(|entry| {
        let (policy, scheme, fallback) = (entry.policy.clone(), entry.scheme.clone(), entry.fallback.to_string());
        (vec![("policy", policy), ("scheme", scheme), ("fallback", fallback)], entry.flow.stripes)
    });
    vec![
        by_node("repair_read_bytes", "Bytes that repairs read from a helper.", &traffic.total.read_bytes),
        by_node("repair_sent_bytes", "Bytes that the code had a helper send.", &traffic.total.sent_bytes),
        by_node("repair_wire_bytes", "Bytes of repairs that really left a helper.", &traffic.total.wire_bytes),
        by_node("repair_passed_bytes", "Bytes that a newcomer handed on to others.", &traffic.total.passed_bytes),
        by_node("repair_rebuilt_bytes", "Chunks of a lost node that were rebuilt.", &traffic.total.rebuilt_by_node),
        metric(Counter, "repair_stripes", "Stripes repaired.", by_scheme),
        total("repair_cross_rack_bytes", "Bytes of repairs that left their rack.", traffic.total.cross_rack_bytes),
        total("repair_metadata_bytes", "Journal and checkpoint copies made after a loss.", traffic.metadata_bytes),
    ]
}

fn of_election(observation: &Observation) -> Vec<Metric> {
    let (roles, gauge) = (observation.roles(), |name, help, value| metric(Gauge, name, help, [(Vec::new(), value)]));
    let named = |machine: &String| (vec![("machine", machine.clone())], 1);
    // Two standbys on one machine must not give two samples with the same labels.
    let standbys: BTreeSet<&String> = roles.standbys.iter().collect();
    let ready = roles.standbys.iter().filter(|machine| !roles.standbys_not_ready.contains_key(*machine)).count();
    vec![
        metric(Gauge, "owner", "1 for the machine that has the pool mounted.", roles.owner.iter().map(named)),
        metric(Gauge, "standby", "1 for each machine that waits for the pool.", standbys.into_iter().map(named)),
        gauge("standbys", "Standbys that wait for the pool.", roles.standbys.len() as u64),
        gauge("standbys_ready", "Standbys that could take the pool.", ready as u64),
        gauge("is_owner", "1 if this process has the pool mounted.", observation.is_mounted().into()),
        gauge(
            "coordinator_up",
            "1 if etcd could elect an owner.",
            (observation.is_known() && observation.problem().is_none()).into(),
        ),
    ]
}
