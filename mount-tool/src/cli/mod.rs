//! The command line. Doc comments here are the help text.

mod disks;
mod machines;
mod overview;
mod placement;
mod replication;
mod what_if;

use std::path::PathBuf;

use clap::{Args, Parser, Subcommand};
use mendfs_fuse::MountFlag;

pub use self::disks::{DiskCommand, NodeCommand};
pub use self::machines::{ClientCommand, MachineCommand};
pub use self::placement::{NodeDataCommand, PlacementCommand};
pub use self::replication::{Replicate, ReplicationCommand};
pub use self::what_if::{PlanArguments, SimulateArguments, WhatIfCommand};
use crate::output::Format;

/// A self-healing filesystem that stripes files over unequal storage nodes
#[derive(Debug, Parser)]
#[command(name = "mendfs", version, after_help = "New here? `mendfs demo` shows the whole idea with no set-up.")]
#[command(help_template = overview::template())]
pub struct Arguments {
    #[command(subcommand)]
    pub command: Command,
}

#[derive(Debug, Subcommand)]
pub enum Command {
    /// Make a pool, copy files in, delete a node and watch it heal
    Demo {
        /// An empty or new directory to work in [default: a temporary one]
        dir: Option<PathBuf>,
        /// Keep the pool afterwards, mounted if FUSE can be used
        #[arg(long)]
        keep: bool,
    },
    /// Create the nodes of a pool file and mark them as this pool's
    Init {
        #[command(flatten)]
        pool: Pool,
        /// First write a new pool file with these nodes: empty directories, s3://bucket/prefix or mendfs://host:port
        #[arg(long = "node", value_name = "DIR", num_args = 1..)]
        nodes: Vec<PathBuf>,
        /// How many of those nodes may be lost [default: 1 of up to 4, 2 of up to 11, or else 3]
        #[arg(long, value_name = "N", requires = "nodes")]
        tolerate: Option<usize>,
        /// The secret that the served ones among those nodes have
        #[arg(long, value_name = "FILE", requires = "nodes")]
        secret_file: Option<PathBuf>,
        /// The endpoints of an etcd cluster that is to say which machine owns the pool
        #[arg(long, value_name = "URL", num_args = 1.., requires = "nodes")]
        coordinator: Vec<String>,
        /// Encrypt the pool under a passphrase from the terminal; a `key_file` in the pool file does so unasked
        #[arg(long)]
        encrypt: bool,
    },
    /// Mount a pool; returns once the mount is usable
    Mount(Mount),
    /// Unmount a pool; returns once everything is durable and the daemon is gone
    Unmount {
        /// The mount point
        dir: PathBuf,
    },
    /// Copy a file or a tree into a pool; needs no mount
    ///
    /// A file replaces a file once it is whole, and a directory is merged into a directory. When this exits 0, the
    /// copy is durable.
    Put {
        #[command(flatten)]
        pool: Pool,
        /// The file or directory to copy
        source: PathBuf,
        /// The copy's own name, from the pool's root; missing directories above it are made
        path: PathBuf,
    },
    /// Copy a file or a tree out of a pool; needs no mount
    ///
    /// A file replaces a file once it is whole, and a directory is merged into a directory.
    Get {
        #[command(flatten)]
        pool: Pool,
        /// The file or directory to copy, from the pool's root; snapshots are under /.snapshots
        path: PathBuf,
        /// The copy's own name
        target: PathBuf,
    },
    /// List a directory of a pool; needs no mount
    Ls {
        #[command(flatten)]
        pool: Pool,
        /// A directory or a file, from the pool's root
        #[arg(default_value = "/")]
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Have the owner make way for a standby; returns once that has mounted the pool
    Handover {
        #[command(flatten)]
        pool: Pool,
        /// The standby [default: the next in line]
        #[arg(long, value_name = "MACHINE")]
        to: Option<String>,
    },
    /// Put all data written so far into coded stripes
    Sync(Pool),
    /// Check the nodes now; exits 0 only when the pool is healthy
    Status {
        #[command(flatten)]
        pool: Pool,
        /// Show it again whenever it changes, until interrupted; with --json, one line each time
        #[arg(long)]
        watch: bool,
        /// Exit 1 on any warning too
        #[arg(long, conflicts_with = "watch")]
        strict: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Show what has happened to a pool, oldest first
    Events {
        #[command(flatten)]
        pool: Pool,
        /// Go on to show new events, until interrupted; with --json, one line for each
        #[arg(long, short)]
        follow: bool,
        #[command(flatten)]
        format: Format,
    },
    /// Acknowledge warnings, or try out the command that sends alerts
    #[command(subcommand)]
    Alert(AlertCommand),
    #[command(flatten)]
    WhatIf(WhatIfCommand),
    /// Repair now, without waiting for repair_after
    Repair {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
    /// Read and verify everything, parity included, and repair what is damaged
    Scrub {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
    /// Copy out every file that can still be read, with whatever nodes are left; writes to none of them
    Salvage {
        #[command(flatten)]
        pool: Pool,
        /// An empty or new directory to copy into
        dir: PathBuf,
        /// Copy out this snapshot, and not the present tree
        #[arg(long, value_name = "NAME")]
        snapshot: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Write a lost pool file from what its nodes hold; never overwrites
    Recover {
        /// The pool file to write
        #[arg(value_name = "POOL")]
        file: PathBuf,
        /// Where the nodes are now, in any order: directories, s3://bucket/prefix or mendfs://host:port
        #[arg(long = "node", value_name = "PLACE", num_args = 1.., required = true)]
        nodes: Vec<PathBuf>,
        /// The secret that the served nodes have
        #[arg(long, value_name = "FILE")]
        secret_file: Option<PathBuf>,
        /// The key of an encrypted pool [default: ask for the passphrase on the terminal]
        #[arg(long, value_name = "FILE")]
        key_file: Option<PathBuf>,
    },
    /// Show which nodes hold a file or a tree, and a file's stripes
    Where {
        /// A file or directory in a mounted pool
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Choose how files are coded
    #[command(subcommand)]
    Policy(PolicyCommand),
    /// Limit the bytes and files under a directory
    #[command(subcommand)]
    Quota(QuotaCommand),
    /// Change the passphrase of an encrypted pool
    #[command(subcommand)]
    Key(KeyCommand),
    /// Keep, compare, restore and delete read-only states of the whole pool
    #[command(subcommand)]
    Snapshot(SnapshotCommand),
    /// Code files across each other, so that any of them can be read at a high rate
    Hot {
        /// A service-rate policy of the pool file
        name: String,
        /// The files, in the order of the policy's demand vectors
        #[arg(value_name = "FILE", required = true)]
        files: Vec<PathBuf>,
    },

    #[command(flatten)]
    Placement(PlacementCommand),
    #[command(flatten)]
    Disks(DiskCommand),
    #[command(flatten)]
    Machines(MachineCommand),
    #[command(flatten)]
    Replication(ReplicationCommand),
    /// Write one self-contained page of plans, trade-off curves and measured traffic
    Report {
        #[command(flatten)]
        pool: Pool,
        /// The page to write
        #[arg(long, value_name = "FILE", required_unless_present = "plots")]
        html: Option<PathBuf>,
        /// Write each plot into this directory as an SVG file, and the figures of each bar chart as CSV
        #[arg(long, value_name = "DIR")]
        plots: Option<PathBuf>,
    },
    /// Print the completion script for a shell
    Completions {
        /// The shell that will read it
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    Manual {
        /// Where they go, such as /usr/local/share/man/man1
        dir: PathBuf,
    },

    /// Run by the daemon, to end its connection to the kernel if it is killed
    #[command(hide = true)]
    Sentinel { daemon: i32 },
}

#[derive(Debug, Subcommand)]
pub enum AlertCommand {
    /// Take warnings off `status`; each comes back if its cause does
    #[command(visible_alias = "acknowledge", group = clap::ArgGroup::new("which").required(true).multiple(true))]
    Ack {
        #[command(flatten)]
        pool: Pool,
        /// Only those of this kind, such as dead-node
        #[arg(group = "which")]
        kind: Option<String>,
        /// Only those about this node
        #[arg(long, value_name = "NAME", group = "which")]
        node: Option<String>,
        /// Every warning
        #[arg(long, group = "which", conflicts_with_all = ["kind", "node"])]
        all: bool,
    },
    /// Run the pool file's on_change once, and show how it ended
    Test(Pool),
}

#[derive(Debug, Subcommand)]
pub enum PolicyCommand {
    /// Use a policy for new data under PATH, and re-encode what is there
    Set {
        /// A file or directory in a mounted pool
        path: PathBuf,
        /// A policy of the pool file
        name: String,
    },
}

#[derive(Debug, Subcommand)]
pub enum SnapshotCommand {
    /// Keep the tree as it is, under /.snapshots/NAME in the mount
    Create(NamedSnapshot),
    /// Show the snapshots, the oldest first
    List {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
    /// Show what was added, removed, modified and renamed since a snapshot
    Diff {
        #[command(flatten)]
        pool: Pool,
        /// A snapshot
        old: String,
        /// Another snapshot [default: the present tree]
        new: Option<String>,
        #[command(flatten)]
        format: Format,
    },
    /// Make the tree what it was, after taking a snapshot of what it is
    Restore {
        #[command(flatten)]
        snapshot: NamedSnapshot,
        /// Restore only this file or directory, from the pool's root
        #[arg(long)]
        path: Option<PathBuf>,
    },
    /// Delete a snapshot, and free what only it holds
    Delete(NamedSnapshot),
}

#[derive(Debug, Subcommand)]
pub enum KeyCommand {
    /// Lock the pool with another passphrase or key file; rewrites no data
    Change {
        #[command(flatten)]
        pool: Pool,
        /// The file with the new passphrase or key [default: ask on the terminal]
        #[arg(long, value_name = "FILE")]
        new_key_file: Option<PathBuf>,
    },
}

#[derive(Debug, Args)]
pub struct NamedSnapshot {
    #[command(flatten)]
    pub pool: Pool,
    /// The snapshot's name
    pub name: String,
}

#[derive(Debug, Subcommand)]
pub enum QuotaCommand {
    /// Set or change a directory's limits; a limit that is not given stays as it is
    #[command(group = clap::ArgGroup::new("limits").required(true).multiple(true))]
    Set {
        /// A directory in a mounted pool
        dir: PathBuf,
        /// The most data, such as 50GiB, or `none`
        #[arg(long, value_name = "SIZE", group = "limits", value_parser = Limit::bytes)]
        bytes: Option<Limit>,
        /// The most files and directories, or `none`
        #[arg(long, value_name = "N", group = "limits", value_parser = Limit::files)]
        files: Option<Limit>,
    },
    /// Remove a directory's quota
    Remove {
        /// A directory in a mounted pool
        dir: PathBuf,
    },
    /// Show the quotas that bind a file or directory, from the inside out
    Show {
        /// A file or directory in a mounted pool
        path: PathBuf,
        #[command(flatten)]
        format: Format,
    },
    /// Show every quota of a pool
    List {
        #[command(flatten)]
        pool: Pool,
        #[command(flatten)]
        format: Format,
    },
}

/// `None` is no limit.
#[derive(Clone, Copy, Debug)]
pub struct Limit(pub Option<u64>);

impl Limit {
    fn bytes(word: &str) -> Result<Self, &'static str> {
        let size = word.parse::<bytesize::ByteSize>().ok().map(|size| size.0);
        Self::of(word, size).ok_or("give a size such as 500MB or 50GiB, or `none`")
    }

    fn files(word: &str) -> Result<Self, &'static str> {
        Self::of(word, word.parse().ok()).ok_or("give a whole number, or `none`")
    }

    fn of(word: &str, number: Option<u64>) -> Option<Self> {
        (word == "none" || number.is_some()).then_some(Self(number))
    }
}

#[derive(Debug, Args)]
pub struct Pool {
    /// The pool file
    #[arg(id = "pool", value_name = "POOL")]
    pub file: PathBuf,
}

#[derive(Debug, Args)]
pub struct Node {
    #[command(flatten)]
    pub pool: Pool,
    /// The node's name in the pool file
    pub name: String,
}

#[derive(Debug, Args)]
pub struct Mount {
    #[command(flatten)]
    pub pool: Pool,
    /// The mount point
    pub dir: PathBuf,
    /// Serve the mount from this process and log to standard error
    #[arg(long, short)]
    pub foreground: bool,
    /// Mount options, separated by commas: allow_other, allow_root, writeback, noblkdev, and those of mount(8)
    #[arg(short, value_name = "OPTS", value_delimiter = ',')]
    pub options: Vec<MountFlag>,
    /// Mount for writing with more nodes gone than the pool tolerates, giving up what only they hold
    #[arg(long)]
    pub accept_loss: bool,
    /// Wait until no other machine has the pool, and again after losing it; needs `coordinator` in the pool file
    #[arg(long, conflicts_with = "accept_loss")]
    pub standby: bool,
    /// Let other machines mount the pool through this one; needs `secret_file` in the pool file
    #[arg(long, value_name = "HOST:PORT")]
    pub listen: Option<String>,
    /// Mount beside the owner that listens there, or beside the one that the coordinator names
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "accept_loss")]
    pub join: Option<Option<String>>,
    /// Leave the terminal once mounted, and say so on standard output
    #[arg(long, hide = true, requires = "foreground")]
    pub detach: bool,
}
