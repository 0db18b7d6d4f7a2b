//! Commands from other machines than the owner, through a tunnel that a served node relays.
//!
//! A tunnel carries a [`Preface`], and then what a connection to the control socket would. A request is sent once, over
//! one tunnel, and is never repeated. So it takes effect at most once, whatever breaks.

mod client;
mod pool_file;
mod server;

use std::ffi::OsString;

use serde::{Deserialize, Serialize};

pub use self::client::Tunnel;
pub(super) use self::client::{connect, holding, servers};
pub use self::server::serve_tunnels;
use super::{PlacementRequest, Request};

/// What a request needs from the asker's machine.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Preface {
    /// The text of the pool file that the request names.
    pool_file: Option<String>,
}

/// The pool file that a request names, and its flag for a dry run. The owner never opens a path from another machine.
pub(super) fn named_pool_file(request: &mut Request) -> Option<(&mut OsString, &mut bool)> {
    match request {
        Request::Apply { pool_file, dry_run, .. } => Some((pool_file, dry_run)),
        Request::Placement(PlacementRequest::Apply { pool_file, options }) => Some((pool_file, &mut options.dry_run)),
        _ => None,
    }
}
