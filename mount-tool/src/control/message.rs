//! A request as it crosses the socket. The fuzzer includes this file, so it uses nothing else of the crate.

#[path = "message/disks.rs"]
mod disks;
#[path = "message/machines.rs"]
mod machines;
#[path = "message/placement.rs"]
mod placement;
#[path = "message/replication.rs"]
mod replication;

use std::ffi::OsString;

use anyhow::{Context, Result, ensure};
use mendfs_core::config::Passphrase;
use mendfs_core::fs::{Inode, Limits};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

pub use self::disks::DiskRequest;
pub use self::machines::MachineRequest;
pub use self::placement::PlacementRequest;
pub use self::replication::ReplicationRequest;

pub const LONGEST_REQUEST_BYTES: u64 = 64 << 10;

/// Raised when a request or an answer changes its meaning, since a daemon can outlive the upgrade of its binary.
pub const PROTOCOL_VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Envelope<Body> {
    pub version: u32,
    pub request: Body,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    Status,
    Sync,
    Repair,
    Scrub,
    Traffic { reset: bool },
    Locate { file: Inode },
    SetPolicy { file: Inode, policy: String },
    Hot { policy: String, files: Vec<Inode> },
    Apply { pool_file: OsString, dry_run: bool },
    ReplaceNode { name: String },
    DrainNode { name: String },
    Disks(DiskRequest),
    Machines(MachineRequest),
    Placement(PlacementRequest),
    Replication(ReplicationRequest),
    SetQuota { dir: Inode, limits: Limits },
    RemoveQuota { dir: Inode },
    Quotas { over: Option<Inode> },
    TakeSnapshot { name: String },
    DeleteSnapshot { name: String },
    RestoreSnapshot { name: String },
    Snapshots,
    Events,
    Acknowledge { kind: Option<String>, node: Option<String> },
    TestAlert,
    ChangeKey { passphrase: Passphrase },
    MountPoint,
    OpenRoot,
    Roles,
    Remount { read_only: bool, sync: bool },
    Unmount,
}

pub fn parse(line: &[u8]) -> Result<Request> {
    const UNCLEAR: &str = "the daemon cannot understand the request";
    let Envelope::<IgnoredAny> { version, .. } = serde_json::from_slice(line).context(UNCLEAR)?;
    ensure!(
        version == PROTOCOL_VERSION,
        "the daemon is another version of mendfs; `umount` the pool and mount it again"
    );
    Ok(serde_json::from_slice::<Envelope<Request>>(line).context(UNCLEAR)?.request)
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn mangled_requests_are_refused_or_read_but_never_panic() {
        let request = Request::Hot { policy: "hot".into(), files: vec![Inode(7), Inode(u64::MAX)] };
        let line = serde_json::to_vec(&Envelope { version: PROTOCOL_VERSION, request: &request }).unwrap();
        assert_eq!(parse(&line).unwrap(), request);
        assert!((0..line.len()).all(|len| parse(&line[..len]).is_err()));

        let mut random = StdRng::seed_from_u64(1);
        let mangle = |_| {
            let mut mangled = line.clone();
            (0..3).for_each(|_| mangled[random.random_range(0..line.len())] = random.random());
            mangled
        };
        assert!((0..2000).map(mangle).filter(|mangled| parse(mangled).is_err()).count() > 1900);
        assert!(parse(&[b'['; LONGEST_REQUEST_BYTES as usize]).is_err());
    }

    #[test]
    fn another_version_is_named_even_if_its_request_is_unknown() {
        let error = parse(br#"{"version":2,"request":"defragment"}"#).unwrap_err();
        assert!(error.to_string().contains("another version"), "{error}");
    }
}
