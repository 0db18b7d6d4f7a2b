//! How commands reach a pool: through its daemon's socket when it is mounted, by opening it when it is not.
//!
//! A connection carries one request, then any number of progress frames, then the outcome; each is a line of JSON.
//! The outcome of `OpenRoot` comes with a descriptor, which works from any mount namespace.

mod address;
mod client;
mod message;
mod request;
mod server;

use mendfs_core::report::Progress;
use serde::{Deserialize, Serialize};

pub use self::address::Address;
pub use self::client::{
    Connection, PoolStatus, Reached, ask_pool, ask_status, check_not_owned_elsewhere, options_for_command, reach,
};
#[allow(unused_imports)]
pub use self::message::{DiskRequest, MachineRequest, PlacementRequest, Request};
pub use self::request::Answer;
pub use self::server::{Host, Server};

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
enum Frame<Value> {
    Progress(Progress),
    Done(Value),
    Failed(String),
}
