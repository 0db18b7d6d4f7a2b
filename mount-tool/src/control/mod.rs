//! How commands reach a pool: through its daemon's socket when it is mounted here, through a tunnel when it is mounted
//! on another machine, and by opening it when it is not mounted.
//!
//! A connection carries one request, then any number of progress frames, then the outcome; each is a line of JSON.
//! The outcome of `OpenRoot` comes with a descriptor, which works from any mount namespace. That of a request to
//! send or to receive is followed by the stream, and by a second outcome.

mod address;
mod client;
mod endpoint;
mod forwarded;
mod machines;
mod message;
mod relayed;
mod request;
mod server;
mod streams;

use mendfs_core::report::Progress;
use serde::{Deserialize, Serialize};

pub use self::address::Address;
pub use self::client::{
    Connection, MountRoot, PoolStatus, Reached, ask_clients, ask_pool, ask_status, find_daemon, options_for_command,
    reach, reach_here,
};
pub use self::endpoint::{Endpoint, Peer, serve_peer};
pub use self::forwarded::{answer_forwarded, client_folder, forward};
pub use self::machines::{Owner, client_table};
pub use self::message::{DiskRequest, MachineRequest, PlacementRequest, ReplicationRequest, Request};
pub use self::relayed::{Tunnel, serve_tunnels};
pub use self::request::{Answer, ShownChange};
pub use self::server::{Host, Server};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Frame<Value> {
    Progress(Progress),
    /// What the owner has done on its own machine. Only tunnels carry it.
    Note(String),
    Done(Value),
    Failed(String),
}
