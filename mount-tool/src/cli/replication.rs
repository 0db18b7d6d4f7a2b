//! The commands for a second site. Doc comments here are the help text.

use std::path::PathBuf;

use clap::{Args, Subcommand};

use super::Pool;
use super::placement::rate;
use crate::output::Format;

#[derive(Debug, Subcommand)]
pub enum ReplicationCommand {
    /// Take a snapshot, and send another pool what it lacks
    Replicate(Replicate),
    /// Write a snapshot, or what has changed since another, as a stream on standard output
    Send {
        #[command(flatten)]
        pool: Pool,
        /// The snapshot
        name: String,
        /// An older snapshot, which the receiving pool has
        #[arg(long, value_name = "OLD")]
        since: Option<String>,
        /// Leave out what has arrived, given the token that `receive` printed when it was broken off
        #[arg(long, value_name = "TOKEN")]
        resume: Option<String>,
    },
    /// Make a stream from standard input the tree, and a snapshot; all or nothing
    Receive {
        #[command(flatten)]
        pool: Pool,
        /// Overwrite what has changed here since the stream's base, and keep that in a snapshot
        #[arg(long)]
        force: bool,
        /// Read no stream, and drop what has arrived of one that was broken off
        #[arg(long, conflicts_with = "force")]
        abort: bool,
        /// Answer the requests of `replicate`, which runs this at its target
        #[arg(long, conflicts_with_all = ["force", "abort"])]
        serve: bool,
    },
}

#[derive(Debug, Args)]
pub struct Replicate {
    #[command(flatten)]
    pub pool: Pool,
    /// Another pool's file, or ssh://[user@]host[:port]/path/pool.toml [default: the pool file's replicate_to]
    pub target: Option<PathBuf>,
    /// The most to send, such as 10MiB/s [default: the pool file's replicate_rate]
    #[arg(long, value_parser = rate)]
    pub rate: Option<u64>,
    /// Overwrite what has changed at the target, and keep that in a snapshot there
    #[arg(long)]
    pub force: bool,
    /// Send only the new snapshot, and none of the older ones that the target lacks
    #[arg(long)]
    pub newest_only: bool,
    /// A shell command to use in place of ssh, such as "ssh -i key" [default: the pool file's replicate_ssh]
    #[arg(long, value_name = "COMMAND")]
    pub ssh: Option<String>,
    /// Send nothing, and stop keeping a snapshot for this target
    #[arg(long, conflicts_with_all = ["rate", "force", "newest_only", "ssh", "json"])]
    pub forget: bool,
    /// Run by the daemon, which it must not outlive
    #[arg(long, hide = true)]
    pub scheduled: bool,
    #[command(flatten)]
    pub format: Format,
}
