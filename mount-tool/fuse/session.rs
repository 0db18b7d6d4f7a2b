//! The mount of a pool that has no other.

use std::io;
use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;

use super::connection::Connection;
use super::short_reads::ShortReads;
use super::{Adapter, CachedTree, Durability, Options, Shared};
use crate::mounts::Mounted;
use crate::runtime::RUNTIME;

const READ_AHEAD_KIB: u32 = 4096;

pub struct Session {
    pub mounted: Mounted,
    shared: Arc<Shared>,
    short_reads: Arc<ShortReads>,
    connection: Connection,
}

impl Session {
    /// Mounts at `point` and serves requests. Must be called on the main thread.
    pub fn start(
        volume: &Volume,
        pool: &PoolFile,
        point: &Path,
        options: &Options,
        control_address: Vec<u8>,
    ) -> Result<Self> {
        let adapter = Adapter::new(volume, options, pool.memory, control_address);
        let (shared, short_reads) = (adapter.shared.clone(), adapter.short_reads.clone());
        let connection = Connection::start(adapter, (&pool.path, point), options, READ_AHEAD_KIB, |new, notifier| {
            if !new.receives_syncfs {
                RUNTIME.spawn(shared.durability.clone().commit_in_pauses());
            }
            shared.barrier.connect(new.mounted.clone());
            shared.kernel.connect(notifier);
            new.device.try_clone().map(|device| shared.poller.connect(device))
        })?;
        Ok(Self { mounted: connection.mounted.clone(), shared, short_reads, connection })
    }

    pub fn cached_tree(&self) -> CachedTree {
        CachedTree { shared: self.shared.clone(), mounted: self.mounted.clone() }
    }

    pub fn durability(&self) -> Arc<Durability> {
        self.shared.durability.clone()
    }

    /// Whether `sync` and `syncfs` reach the daemon.
    pub fn receives_syncfs(&self) -> bool {
        self.connection.receives_syncfs
    }

    /// Resolves when the mount is gone, even if a node that hangs still holds some of the session's threads.
    pub async fn ended(&mut self) -> io::Result<()> {
        self.connection.ended(|| self.short_reads.holds_a_thread() && self.shared.files.are_all_closed()).await
    }
}
