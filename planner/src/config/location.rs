//! Where a node is, by its kind. [`Place`] is older, and has no variant for a served node.

use std::path::Path;

use super::{NodeConfig, Place, Server};

/// Where a node keeps its files, and so how it is reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Location<'a> {
    /// A directory on this machine, by its absolute path.
    Directory(&'a Path),
    /// A prefix in an S3-compatible store.
    Bucket(BucketAddress<'a>),
    /// A directory that `mendfs serve` offers.
    Served(&'a Server),
}

/// The fields of [`Place::Bucket`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub struct BucketAddress<'a> {
    pub bucket: &'a str,
    pub prefix: &'a str,
    pub endpoint: Option<&'a str>,
    pub region: Option<&'a str>,
}

impl Location<'_> {
    /// Whether both lead to the same files. A server stays the same when its secret moves to another file.
    pub fn is_same_as(self, other: Location) -> bool {
        match (self, other) {
            (Self::Served(one), Location::Served(other)) => one.address == other.address,
            _ => self == other,
        }
    }
}

impl NodeConfig {
    /// Where it is. The layers of mendfs use this in place of `place` and `server`.
    #[doc(hidden)]
    pub fn location(&self) -> Location<'_> {
        match (&self.server, &self.place) {
            (Some(server), _) => Location::Served(server),
            (None, Place::Directory(path)) => Location::Directory(path),
            (None, Place::Bucket { bucket, prefix, endpoint, region }) => Location::Bucket(BucketAddress {
                bucket,
                prefix,
                endpoint: endpoint.as_deref(),
                region: region.as_deref(),
            }),
        }
    }
}
