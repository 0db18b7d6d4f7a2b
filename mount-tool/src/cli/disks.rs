//! The commands that bring disks into a pool and take them out. Doc comments here are the help text.

use std::path::PathBuf;
use std::time::Duration;

use clap::{Args, Subcommand};

use super::{Node, NodeDataCommand, Pool};

/// In the order of the first page of help.
pub const NAMES: &[&str] = &["node", "import", "pause", "resume"];

#[derive(Debug, Subcommand)]
pub enum DiskCommand {
    /// Add, remove, replace or hold a node
    #[command(subcommand)]
    Node(NodeCommand),
    /// Bring in the files of a directory, or of the disks that the nodes are on
    ///
    /// Nothing that is in the pool is replaced. After an interruption, the same command goes on where it stopped. To
    /// make a pool of disks that are in use, put a node in a subdirectory of each, and give them all with --move.
    Import {
        #[command(flatten)]
        pool: Pool,
        /// Directories, whose contents are merged
        #[arg(value_name = "SOURCE", required = true)]
        sources: Vec<PathBuf>,
        /// The directory that gets them, from the pool's root; it is made if it is missing
        #[arg(long, value_name = "PATH", default_value = "/")]
        into: PathBuf,
        /// Delete each original once its copy is durable and has been read back
        #[arg(long = "move")]
        moves: bool,
    },
    /// Stop moving, compaction and scrub until `resume`; repair goes on
    Pause(Pool),
    /// Let moving, compaction and scrub go on
    Resume(Pool),
}

#[derive(Debug, Subcommand)]
pub enum NodeCommand {
    /// Add a node to the pool file, and apply that
    Add {
        #[command(flatten)]
        pool: Pool,
        /// An empty directory, s3://bucket/prefix or mendfs://host:port
        place: PathBuf,
        /// Its name [default: the directory's name if that is free, or else n1, n2 and so on]
        #[arg(long)]
        name: Option<String>,
        /// A label for the nodes that can fail together with it
        #[arg(long, value_name = "LABEL")]
        rack: Option<String>,
    },
    /// Drain a node, take it out of the pool file, and apply that
    Remove {
        #[command(flatten)]
        node: Node,
        /// Also delete what mendfs made in its place
        #[arg(long)]
        wipe: bool,
    },
    /// Rebuild a node in the empty directory now at its path, or take a drained node back
    Replace(Node),
    /// Keep nodes from being rebuilt or given up while they are away, as for a reboot
    Hold {
        #[command(flatten)]
        nodes: Nodes,
        /// How long from now, such as 20m or 2d
        #[arg(long = "for", value_name = "TIME", default_value = "1h", value_parser = hold_length)]
        length: Duration,
    },
    /// End the hold on nodes
    Release(Nodes),
    #[command(flatten)]
    Data(NodeDataCommand),
}

#[derive(Debug, Args)]
pub struct Nodes {
    #[command(flatten)]
    pub pool: Pool,
    /// The nodes' names in the pool file
    #[arg(value_name = "NAME", required = true)]
    pub names: Vec<String>,
}

fn hold_length(word: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(word).ok().filter(|length| !length.is_zero()).ok_or("give a time such as 90s, 20m or 2d")
}
