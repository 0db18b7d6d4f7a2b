//! Logs go to standard error. `MENDFS_LOG` takes a `tracing` filter, such as `debug` or `fuser=debug`.

use std::io;
use std::sync::OnceLock;

use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::util::SubscriberInitExt;
use tracing_subscriber::{EnvFilter, Registry, fmt, reload};

/// A command reports its outcome itself, so the log would only say it twice.
const COMMAND_FILTER: &str = "off";
const DAEMON_FILTER: &str = "warn,fuser=error,mendfs=info";

static FILTER: OnceLock<reload::Handle<EnvFilter, Registry>> = OnceLock::new();

fn filter_or(default: &str) -> EnvFilter {
    // A filter matches by prefix, and what was a module of `mendfs_core` is a crate of its own.
    let chosen = std::env::var("MENDFS_LOG")
        .map(|filter| filter.replace("mendfs_core::", "mendfs_").replace("mendfs_core", "mendfs_"));
    chosen.ok().and_then(|filter| EnvFilter::try_new(filter).ok()).unwrap_or_else(|| EnvFilter::new(default))
}

pub fn start() {
    let (filter, handle) = reload::Layer::new(filter_or(COMMAND_FILTER));
    let lines = fmt::layer().with_writer(io::stderr).with_ansi(false).with_target(false).log_internal_errors(false);
    tracing_subscriber::registry().with(filter).with(lines).init();
    FILTER.get_or_init(|| handle);
}

/// From here on the log is the process's only output.
pub fn become_daemon() {
    if let Some(handle) = FILTER.get() {
        handle.reload(filter_or(DAEMON_FILTER)).expect("the subscriber lives as long as the process");
    }
}
