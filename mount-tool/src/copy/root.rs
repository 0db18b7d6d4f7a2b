//! Getting at the root directory of a pool, mounted or not.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::os::fd::OwnedFd;

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::fs::Inode;
use mendfs_fuse::owner::as_invoker;
use mendfs_fuse::runtime::RUNTIME;
use rustix::fs::{FsWord, StatVfsMountFlags};

use super::kernel::KernelFile;
use super::remote::RemoteFile;
use super::volume::VolumeFile;
use crate::control::{self, Address, MountRoot, Reached, Request};

const FUSE_MAGIC: FsWord = 0x6573_5546;
/// Lies in the index folder while a `put` has the pool open, so the next one knows if that was killed.
const UNFINISHED_PUT: &str = "put.unfinished";

pub enum Root {
    Mounted(KernelFile),
    /// Mounted on another machine.
    Remote(RemoteFile),
    Opened(VolumeFile, Volume),
}

impl Root {
    /// Writes to no node of an unmounted pool.
    pub fn for_reading(pool: &PoolFile) -> Result<Self> {
        Self::reach(pool, true)
    }

    pub fn for_writing(pool: &PoolFile) -> Result<Self> {
        let root = Self::reach(pool, false)?;
        match &root {
            Self::Mounted(dir) => {
                let flags = as_invoker(|| rustix::fs::statvfs(dir.path()))?.f_flag;
                ensure!(!flags.contains(StatVfsMountFlags::RDONLY), "the pool is mounted read-only");
            }
            Self::Remote(dir) => ensure!(!dir.is_read_only()?, "the pool is mounted read-only"),
            Self::Opened(_, volume) if volume.is_read_only() => {
                let advice = volume.summary().advice.join(" ");
                root.close()?;
                bail!("the pool can only be read. {advice}");
            }
            Self::Opened(_, volume) => {
                // The inventory deletes the chunks that were never committed. It lists every node, so it is not
                // taken each time.
                if File::create_new(pool.index.join(UNFINISHED_PUT)).is_err()
                    && let Err(error) = RUNTIME.block_on(volume.status())
                {
                    tracing::warn!(%error, "cannot free what an earlier copy has left");
                }
            }
        }
        Ok(root)
    }

    fn reach(pool: &PoolFile, read_only: bool) -> Result<Self> {
        Ok(match control::reach(pool, &control::options_for_command(read_only))? {
            Reached::Opened(volume) => Self::Opened(VolumeFile::new(volume.fs(), Inode::ROOT), volume),
            Reached::Daemon(daemon) => {
                let root = daemon.open_root().and_then(|root| match root {
                    MountRoot::Here { root, daemons_user } => checked(root, daemons_user, pool).map(Self::Mounted),
                    MountRoot::Elsewhere(tunnel) => Ok(Self::Remote(RemoteFile::mount_root(tunnel)?)),
                });
                root.context("cannot get at the files of the mounted pool")?
            }
        })
    }

    /// Carries out a request that has no answer, and leaves the pool open.
    pub fn tell(&self, pool: &PoolFile, request: &Request) -> Result<()> {
        match self {
            Self::Mounted(_) | Self::Remote(_) => control::ask_pool(pool, request),
            Self::Opened(_, volume) => RUNTIME.block_on(request.run(volume, drop)).map(drop),
        }
    }

    /// Makes all changes durable.
    pub fn fsync(&self) -> Result<()> {
        match self {
            Self::Mounted(dir) => Ok(dir.commit()?),
            Self::Remote(dir) => {
                dir.commit().context("the machine that has the pool has not confirmed the last changes")
            }
            Self::Opened(_, volume) => Ok(RUNTIME.block_on(volume.fs().fsync())?),
        }
    }

    /// Makes all changes durable, and closes the pool.
    pub fn commit(self, pool: &PoolFile) -> Result<()> {
        match &self {
            Self::Mounted(_) | Self::Remote(_) => self.fsync(),
            Self::Opened(..) => self.close().inspect(|()| drop(fs::remove_file(pool.index.join(UNFINISHED_PUT)))),
        }
    }

    pub fn close(self) -> Result<()> {
        if let Self::Opened(dir, volume) = self {
            drop(dir);
            RUNTIME.block_on(volume.close())?;
        }
        Ok(())
    }
}

/// Another user's daemon must not be able to send this user's files, or root's, anywhere but into that pool.
fn checked(fd: OwnedFd, daemons_user: u32, pool: &PoolFile) -> Result<KernelFile> {
    const FOREIGN: &str = "the daemon's directory is not this pool's mount";
    ensure!(rustix::fs::fstatfs(&fd)?.f_type == FUSE_MAGIC, FOREIGN);
    let root = KernelFile::mount_root(fd);
    let address = match as_invoker(|| Address::of(&root.path())) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            bail!("only user {daemons_user} may enter the mount; run this as that user, or mount with `-o allow_other`")
        }
        address => address?.context(FOREIGN)?,
    };
    // In another mount namespace the same folder may have another path, so a daemon that is trusted is not asked.
    let is_trusted = daemons_user == 0 || daemons_user == rustix::process::geteuid().as_raw();
    ensure!(is_trusted || address.index.canonicalize().ok() == Some(pool.index.canonicalize()?), FOREIGN);
    Ok(root)
}
