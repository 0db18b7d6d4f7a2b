//! Putting the filesystem on its mount point: by the system call if that is allowed, and through `fusermount3` if not.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::Path;

use anyhow::{Result, anyhow};
use fuser::{Config, MountOption, SessionACL};
use rustix::io::Errno;
use rustix::mount::{MountFlags, UnmountFlags};
use rustix::process::{getgid, getuid};

use super::{Options, THREADS, block_device};
use crate::mounts::{NO_FUSERMOUNT, SUBTYPE};

pub(super) struct Attached<Adapter: fuser::Filesystem> {
    pub session: fuser::Session<Adapter>,
    /// Whether the kernel passes `sync` and `syncfs` on.
    pub receives_syncfs: bool,
}

fn open_device() -> io::Result<File> {
    File::options().read(true).write(true).open("/dev/fuse")
}

/// Says what is wrong, before any node is touched, when this machine has no FUSE to offer.
pub fn check_device() -> Result<()> {
    let Err(error) = open_device() else { return Ok(()) };
    let advice = match error.kind() {
        io::ErrorKind::PermissionDenied => "allow this user to read and write it",
        _ => "run `modprobe fuse`, or start the container with `--device /dev/fuse --cap-add SYS_ADMIN`",
    };
    Err(anyhow!("cannot open /dev/fuse: {error}; {advice}"))
}

/// Mounts an empty filesystem for a moment, since only trying tells whether this user may mount on this machine.
pub fn check_mounting(point: &Path) -> Result<()> {
    struct Empty;
    impl fuser::Filesystem for Empty {}

    check_device()?;
    fuser::Session::new(Empty, point, &Config::default()).map(drop).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => anyhow!("mounting is not permitted, and there is no fusermount3"),
        _ => anyhow!("the mount was refused: {}", error.to_string().trim()),
    })
}

/// `source` is what `df` and `mount` show as the device.
pub(super) fn attach<Adapter: fuser::Filesystem>(
    adapter: Adapter,
    source: &Path,
    point: &Path,
    options: &Options,
) -> Result<Attached<Adapter>> {
    let mut config = Config::default();
    config.n_threads = Some(THREADS);
    let admitted = if options.admits_only_root() { SessionACL::RootAndOwner } else { SessionACL::All };

    let device = open_device()?;
    let (fd, uid, gid) = (device.as_raw_fd(), getuid().as_raw(), getgid().as_raw());
    let others = if options.admits_others() { ",allow_other" } else { "" };
    let data = format!("fd={fd},rootmode=40000,user_id={uid},group_id={gid},default_permissions{others}");
    let receives_syncfs = block_device::is_wanted(options)
        && block_device::mount(source, point, options.flags, &data)
            .inspect_err(|error| tracing::debug!("mounting with no block device: {error:#}"))
            .is_ok();
    let data = std::ffi::CString::new(data)?;
    let mount = || rustix::mount::mount(source, point, format!("fuse.{SUBTYPE}"), options.flags, data.as_c_str());
    let session = match if receives_syncfs { Ok(()) } else { mount() } {
        Ok(()) => fuser::Session::from_fd(adapter, device.into(), admitted, config)
            .inspect_err(|_| _ = rustix::mount::unmount(point, UnmountFlags::DETACH))?,
        Err(Errno::PERM) => {
            config.mount_options = fusermount_options(source, options.flags);
            config.acl = if options.admits_others() { admitted } else { SessionACL::Owner };
            fuser::Session::new(adapter, point, &config).map_err(|error| match error.kind() {
                io::ErrorKind::NotFound if error.raw_os_error().is_none() => anyhow!(NO_FUSERMOUNT),
                _ => error.into(),
            })?
        }
        Err(error) => return Err(error.into()),
    };
    Ok(Attached { session, receives_syncfs })
}

/// `fusermount3` names any of these that it does not know, or does not grant.
fn fusermount_options(source: &Path, flags: MountFlags) -> Vec<MountOption> {
    let switches = [
        (true, MountOption::FSName(source.display().to_string())),
        (true, MountOption::Subtype(SUBTYPE.into())),
        (true, MountOption::DefaultPermissions),
        (flags.contains(MountFlags::RDONLY), MountOption::RO),
        (!flags.contains(MountFlags::NOSUID), MountOption::Suid),
        (!flags.contains(MountFlags::NODEV), MountOption::Dev),
        (flags.contains(MountFlags::NOEXEC), MountOption::NoExec),
        (flags.contains(MountFlags::SYNCHRONOUS), MountOption::Sync),
        (flags.contains(MountFlags::DIRSYNC), MountOption::DirSync),
        (flags.contains(MountFlags::NOSYMFOLLOW), MountOption::CUSTOM("nosymfollow".into())),
    ];
    switches.into_iter().filter_map(|(on, option)| on.then_some(option)).collect()
}
