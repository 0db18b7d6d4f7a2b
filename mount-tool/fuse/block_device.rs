//! Mounting as `fuseblk`, the one type of mount for which the kernel passes `sync` and `syncfs` on to a daemon.
//!
//! That type needs root and a block device, which nothing ever reads or writes. A loop device on one page of memory
//! serves, and goes with the mount.

use std::ffi::CString;
use std::fs::{self, File};
use std::path::Path;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};
use nix::sched::{CloneFlags, unshare};
use rustix::fs::{CWD, FileType, MemfdFlags, Mode};
use rustix::mount::MountFlags;
use rustix::process::{chroot, fchdir, geteuid};

use super::{Options, linux};
use crate::mounts::{self, SUBTYPE};

pub(super) fn is_wanted(options: &Options) -> bool {
    // `umount` finds its helper by the type, so where only the plain type has one, it would stop waiting for the
    // commit.
    let has_helper = |kind| Path::new(&format!("/sbin/umount.{kind}.{SUBTYPE}")).exists();
    options.may_use_block_device
        && !options.is_read_only()
        && geteuid().is_root()
        && linux::passes_syncfs_on()
        && (has_helper("fuseblk") || !has_helper("fuse"))
}

/// `data` holds the options of a plain FUSE mount.
pub(super) fn mount(source: &Path, point: &Path, flags: MountFlags, data: &str) -> Result<()> {
    let (device, point) = (loop_device()?, File::open(point)?);
    let data = CString::new(format!("{data},blksize={}", rustix::param::page_size()))?;
    // The mount table shows the path by which the device was named. So a thread with a root folder of its own puts
    // the device where the pool file is in the real one.
    let mount = || -> Result<()> {
        unshare(CloneFlags::CLONE_FS)?;
        fchdir(mounts::unattached("tmpfs")?)?;
        chroot(".")?;
        fs::create_dir_all(source.parent().context("the pool file has no folder")?)?;
        rustix::fs::mknodat(CWD, source, FileType::BlockDevice, Mode::RUSR, rustix::fs::fstat(&device)?.st_rdev)?;
        fchdir(&point)?;
        Ok(rustix::mount::mount(source, ".", format!("fuseblk.{SUBTYPE}"), flags, data.as_c_str())?)
    };
    std::thread::scope(|threads| threads.spawn(mount).join()).map_err(|_| anyhow!("the thread panicked"))?
}

/// A new loop device, which lasts for as long as it is open or mounted.
fn loop_device() -> Result<File> {
    let page = File::from(rustix::fs::memfd_create(SUBTYPE, MemfdFlags::CLOEXEC)?);
    page.set_len(rustix::param::page_size() as u64)?;
    let path = losetup(&["--find", "--show", "/proc/self/fd/0"], page.into())?;
    let device = File::open(&path);
    losetup(&["--detach", &path], Stdio::null())?;
    Ok(device?)
}

fn losetup(arguments: &[&str], input: Stdio) -> Result<String> {
    // `mount` gives its helpers no search path.
    let mut command = Command::new("losetup");
    let output =
        command.env("PATH", "/usr/sbin:/sbin:/usr/bin").args(arguments).stdin(input).output().context("losetup")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8(output.stdout)?.trim().to_owned())
}
