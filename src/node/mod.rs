//! Storage nodes: one narrow trait, its back ends, and the wrapper that times, throttles and counts.

mod amounts;
mod backend;
mod bucket;
#[cfg(test)]
pub(crate) mod contract;
mod directory;
pub(crate) mod disk;
mod link;
pub(crate) mod marker;
mod onlooker;
mod real_disk;
mod throttle;

use std::sync::Arc;

pub(crate) use self::amounts::NodeBytes;
pub use self::backend::NodeError;
pub(crate) use self::backend::{
    Backend, CHUNK_FOLDERS, Folder, Identity, Medium, NodeId, ObjectName, Occupant, PoolId, Space, Survey,
};
use self::bucket::{Address, Bucket};
pub(crate) use self::directory::Directory;
#[cfg(any(test, fuzzing))]
pub(crate) use self::directory::parse_untrusted_owner;
pub(crate) use self::link::{Absence, Link, Written};
pub(crate) use self::onlooker::Onlooker;
use self::real_disk::RealDisk;
pub(crate) use self::real_disk::in_place;
pub(crate) use self::throttle::Throttle;
use crate::config::Place;

/// The back end for a place. Touches nothing.
pub(crate) fn connect(place: &Place) -> Result<Arc<dyn Backend>, NodeError> {
    connect_with(place, |name| std::env::var(name).ok())
}

/// `variable` looks up the environment.
fn connect_with(place: &Place, variable: impl Fn(&str) -> Option<String>) -> Result<Arc<dyn Backend>, NodeError> {
    Ok(match place {
        Place::Directory(path) => Arc::new(Directory::new(RealDisk, path.clone())),
        Place::Bucket { bucket, prefix, endpoint, region } => {
            let address = Address { bucket, prefix, endpoint: endpoint.as_deref(), region: region.as_deref() };
            Arc::new(Bucket::new(address, variable)?)
        }
    })
}
