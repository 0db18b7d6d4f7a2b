//! Storage nodes: one narrow trait, its back ends, and the wrapper that times, throttles and counts.

mod amounts;
mod backend;
mod bucket;
#[cfg(test)]
pub(crate) mod contract;
mod directory;
pub(crate) mod disk;
mod link;
mod long_calls;
pub(crate) mod marker;
mod onlooker;
pub(crate) mod protocol;
mod real_disk;
mod remote;
mod throttle;

use std::sync::Arc;

pub(crate) use self::amounts::NodeBytes;
pub use self::backend::NodeError;
pub(crate) use self::backend::{
    Backend, CHUNK_FOLDERS, Folder, Identity, Medium, NodeId, ObjectName, Occupant, PoolId, Space, Survey, Worker,
};
use self::bucket::{Address, Bucket};
pub(crate) use self::directory::Directory;
#[cfg(any(test, fuzzing))]
pub(crate) use self::directory::parse_untrusted_owner;
pub(crate) use self::link::{Absence, Contact, Link, Written};
pub(crate) use self::onlooker::Onlooker;
pub(crate) use self::real_disk::{RealDisk, in_place};
pub(crate) use self::remote::{Remote, asked_bytes};
pub(crate) use self::throttle::Throttle;
use crate::config::{NodeConfig, Place};
use crate::net::{Channel, Secret};

/// The back end for a node. Does not touch the node.
pub(crate) fn connect(node: &NodeConfig) -> Result<Arc<dyn Backend>, NodeError> {
    Ok(match (&node.server, &node.place) {
        (Some(server), _) => {
            Arc::new(Remote::new(&server.address, &Channel::dial(&Secret::read(&server.secret_file)?)))
        }
        (None, Place::Directory(path)) => Arc::new(Directory::new(RealDisk, path.clone())),
        (None, Place::Bucket { bucket, prefix, endpoint, region }) => {
            let (endpoint, region, profile) = (endpoint.as_deref(), region.as_deref(), node.profile.as_deref());
            Arc::new(Bucket::new(Address { bucket, prefix, endpoint, region, profile }, |name| {
                std::env::var(name).ok()
            })?)
        }
    })
}
