//! A server's figures in the OpenMetrics text format. `docs/monitoring.md` lists them.

use std::future::ready;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;

use mendfs_core::report::Version;
use mendfs_core::serve::Server;
use mendfs_fuse::runtime::RUNTIME;
use prometheus_client::metrics::counter::Counter;
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;
use tokio::net::TcpListener;

use crate::{monitor, output};

type Labels = Vec<(&'static str, String)>;

/// A port that is taken is only a warning, since the node matters more than figures about it.
pub fn listen(address: SocketAddr, server: &Server) {
    let bound =
        RUNTIME.block_on(TcpListener::bind(address)).and_then(|listener| Ok((listener.local_addr()?, listener)));
    let (address, listener) = match bound {
        Ok(bound) => bound,
        Err(error) => return output::complain("warning", &format!("serving no metrics on {address}: {error}")),
    };
    tracing::info!("serving metrics at http://{address}/metrics");
    let figures = server.figures();
    let text = move || {
        let (figures, mut registry) = (figures(), Registry::with_prefix("mendfs_serve"));
        let rows = figures.calls.iter().map(|(&kind, counts)| {
            let amounts = [counts.calls, counts.errors, counts.received_bytes, counts.sent_bytes];
            let [calls, errors, received, sent] = amounts.map(|amount| amount as f64);
            (kind, [calls, errors, received, sent, counts.busy.as_secs_f64()])
        });
        register_calls(&mut registry, &rows.collect::<Vec<_>>());
        register_state(&mut registry, figures.is_held, figures.disk_bytes);
        let mut text = String::new();
        prometheus_client::encoding::text::encode(&mut text, &registry).expect("a string takes any write");
        ready(text)
    };
    RUNTIME.spawn(monitor::serve_metrics(listener, text));
}

fn register_calls(registry: &mut Registry, by_kind: &[(&str, [f64; 5])]) {
    let columns = [
        ("calls", "Calls answered"),
        ("errors", "Calls that failed"),
        ("received_bytes", "Bytes in requests"),
        ("sent_bytes", "Bytes in answers"),
        ("call_seconds", "Time spent on calls, added up"),
    ];
    for (column, (name, help)) in columns.into_iter().enumerate() {
        let family = Family::<Labels, Counter<f64, AtomicU64>>::default();
        for (kind, amounts) in by_kind {
            family.get_or_create(&vec![("kind", kind.to_string())]).inc_by(amounts[column]);
        }
        registry.register(name, help, family);
    }
}

fn register_state(registry: &mut Registry, is_held: bool, disk_bytes: Option<(u64, u64)>) {
    let (Version { release, protocol, .. }, version) = (Version::this(), Family::<Labels, Gauge>::default());
    let labels = vec![("release", release.unwrap_or_default()), ("protocol", protocol.unwrap_or_default().to_string())];
    version.get_or_create(&labels).set(1);
    registry.register("version", "1 for the release that the server runs", version);
    registry.register("held", "1 if a mount or a command has the node", ConstGauge::new(u64::from(is_held)));
    if let Some((free, total)) = disk_bytes {
        registry.register("disk_free_bytes", "Free space on the node's disk", ConstGauge::new(free));
        registry.register("disk_bytes", "The size of the node's disk", ConstGauge::new(total));
    }
}
