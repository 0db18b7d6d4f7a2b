//! The commands for nodes on other machines. Doc comments here are the help text.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Subcommand;

use super::Pool;
use crate::output::Format;

/// In the order of the first page of help.
pub const NAMES: &[&str] = &["secret", "serve", "probe", "handover", "client", "top"];

#[derive(Debug, Subcommand)]
pub enum MachineCommand {
    /// Write a new random secret for served nodes, or a key for encryption; never overwrites
    Secret {
        /// The file to make, which only its owner can read
        file: PathBuf,
    },
    /// Offer a directory as a node to pools on other machines, until interrupted
    Serve {
        /// The node's directory
        dir: PathBuf,
        /// The address to listen on, such as 0.0.0.0:7633
        #[arg(long, value_name = "HOST:PORT")]
        listen: String,
        /// A copy of the pool's secret file
        #[arg(long, value_name = "FILE")]
        secret_file: PathBuf,
        /// Serve Prometheus metrics there, with no authentication; a bare port listens on loopback
        #[arg(long, value_name = "[HOST:]PORT", value_parser = metrics_address)]
        metrics: Option<SocketAddr>,
    },
    /// Measure the links between a pool's nodes, and print their link_cost tables
    Probe {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
    /// List or evict the mounts on other machines
    #[command(subcommand)]
    Client(ClientCommand),
    /// Show the rates, waits and errors of each node of a mounted pool, and the jobs under way
    Top {
        #[command(flatten)]
        pool: Pool,
        /// The time that each sample covers
        #[arg(long, value_name = "TIME", default_value = "1s", value_parser = interval)]
        interval: Duration,
        /// Stop after this many samples [default: never on a terminal, otherwise 1]
        #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
        count: Option<u64>,
        /// Print one line of JSON for each sample
        #[arg(long)]
        json: bool,
    },
}

#[derive(Debug, Subcommand)]
pub enum ClientCommand {
    /// List the mounts that have joined the pool's owner
    List {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
    /// Free a mount's locks, and refuse it until it is mounted again
    Evict {
        #[command(flatten)]
        pool: Pool,
        /// Its id, or the name of its machine
        name: String,
    },
}

fn metrics_address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = |port: u16| SocketAddr::from(([127, 0, 0, 1], port));
    text.parse()
        .map(on_loopback)
        .or_else(|_| text.parse())
        .or(Err("expected a port, or an address such as 0.0.0.0:9634"))
}

fn interval(text: &str) -> Result<Duration, &'static str> {
    let seconds = || Duration::try_from_secs_f64(text.parse().ok()?).ok();
    let interval = humantime::parse_duration(text).ok().or_else(seconds);
    let sensible = Duration::from_millis(100)..=Duration::from_secs(86_400);
    interval.filter(|interval| sensible.contains(interval)).ok_or("expected a time from 100ms to 1d, such as 5s")
}
