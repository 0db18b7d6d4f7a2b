//! Storage nodes: one narrow trait, its back ends, and the wrapper that times, throttles and counts.

mod activity;
mod amounts;
mod backend;
mod bucket;
#[cfg(any(test, feature = "test-support"))]
pub mod contract;
mod directory;
pub mod disk;
pub mod environment;
mod link;
mod long_calls;
pub mod marker;
pub mod protocol;
mod read_only;
mod real_disk;
pub mod relay;
mod remote;
mod server;
mod throttle;

use std::sync::Arc;

use mendfs_net::Channel;
pub use mendfs_net::{Pipe, Secret};
use mendfs_planner::config::{BucketAddress, Location, NodeConfig};

pub use self::activity::{Activity, Calls};
pub use self::amounts::NodeBytes;
pub use self::backend::{
    Backend, CHUNK_FOLDERS, Folder, Identity, Medium, NodeError, NodeId, ObjectName, Occupant, PoolId, Space, Survey,
    Worker,
};
use self::bucket::{Address, Bucket};
pub use self::directory::Directory;
#[cfg(feature = "test-support")]
pub use self::directory::parse_untrusted_owner;
pub use self::link::{Absence, Contact, Link, Written};
pub(crate) use self::read_only::ReadOnlyBackend;
pub use self::real_disk::{RealDisk, in_place, is_in_place};
pub use self::remote::{Remote, asked_bytes};
pub use self::server::{ServerReport, Version};
pub use self::throttle::Throttle;

/// The back end for a node. Does not touch the node.
pub fn connect(node: &NodeConfig) -> Result<Arc<dyn Backend>, NodeError> {
    Ok(match node.location() {
        Location::Served(server) => {
            Arc::new(Remote::new(&server.address, &Channel::dial(&Secret::read(&server.secret_file)?)))
        }
        Location::Directory(path) => Arc::new(Directory::new(RealDisk, path.to_owned())),
        Location::Bucket(BucketAddress { bucket, prefix, endpoint, region }) => {
            let profile = node.profile.as_deref();
            Arc::new(Bucket::new(Address { bucket, prefix, endpoint, region, profile }, |name| {
                std::env::var(name).ok()
            })?)
        }
    })
}
