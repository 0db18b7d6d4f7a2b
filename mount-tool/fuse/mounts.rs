//! The kernel's mount table, and taking mounts off it.
//!
//! The table is read from `/proc`, so finding a mount works even when its daemon is dead or stuck.

use std::ffi::OsString;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{fs, io};

use anyhow::{Context, Result, anyhow, bail};
use rustix::io::Errno;
use rustix::mount::{FsMountFlags, FsOpenFlags, MountAttrFlags, UnmountFlags, fsconfig_create, fsmount, fsopen};

use crate::owner;

/// What the table shows after `fuse.` or `fuseblk.` as a mount's type.
pub const SUBTYPE: &str = "mendfs";

pub const NO_FUSERMOUNT: &str =
    "users other than root need fusermount3: install the fuse3 package (such as `sudo apt install fuse3`)";

/// One line of the mount table.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    /// `major:minor`, which every mount of one filesystem shares.
    pub device: String,
    pub point: PathBuf,
    /// False for a bind mount of a part of the filesystem.
    pub shows_root: bool,
    pub is_mendfs: bool,
}

/// What unmounting does about a mount that programs still use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum WhenBusy {
    Refuse,
    Detach,
}

/// All mounts, each after those that it covers.
pub fn table() -> Result<Vec<Mounted>> {
    let text = fs::read("/proc/self/mountinfo").context("cannot read the mount table in /proc")?;
    Ok(text.split(|&byte| byte == b'\n').filter_map(parse_line).collect())
}

/// The mount that is visible at `point`, which must be resolved.
pub fn at(point: &Path) -> Result<Option<Mounted>> {
    Ok(table()?.into_iter().rfind(|mounted| mounted.point == point))
}

/// The absolute path of `dir` with no symlinks, even if a dead mount is on it.
pub fn resolve(dir: &Path) -> Result<PathBuf> {
    // Collecting drops a trailing slash or dot, which would make the kernel look inside the mount.
    let normalized: PathBuf = std::path::absolute(dir)?.components().collect();
    fs::canonicalize(normalized).with_context(|| format!("cannot use {} as a mount point", dir.display()))
}

/// A new mount of a kernel filesystem that is in no table, and goes with its last descriptor. Needs root.
pub fn unattached(kind: &str) -> io::Result<OwnedFd> {
    let context = fsopen(kind, FsOpenFlags::FSOPEN_CLOEXEC)?;
    fsconfig_create(&context)?;
    Ok(fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, MountAttrFlags::empty())?)
}

impl Mounted {
    /// Whether the daemon behind it is gone. Unlike `stat`, `statfs` is never answered from a cache.
    pub fn is_dead(&self) -> bool {
        matches!(rustix::fs::statfs(&self.point), Err(Errno::NOTCONN | Errno::CONNABORTED))
    }

    pub fn unmount(&self, when_busy: WhenBusy) -> Result<()> {
        let flags = if when_busy == WhenBusy::Detach { UnmountFlags::DETACH } else { UnmountFlags::empty() };
        match owner::as_invoker(|| rustix::mount::unmount(&self.point, flags | UnmountFlags::NOFOLLOW)) {
            Err(Errno::PERM) => self.unmount_as_user(when_busy),
            Err(Errno::BUSY) => Err(anyhow!("it is busy; close its files and leave its directories first")),
            outcome => outcome.map_err(anyhow::Error::from),
        }
        .with_context(|| format!("cannot unmount {}", self.point.display()))
    }

    fn unmount_as_user(&self, when_busy: WhenBusy) -> Result<()> {
        let flags = if when_busy == WhenBusy::Detach { "-uz" } else { "-u" };
        for program in ["fusermount3", "fusermount"] {
            match Command::new(program).args([flags, "--"]).arg(&self.point).output() {
                Ok(output) if output.status.success() => return Ok(()),
                Ok(output) => bail!("{}", String::from_utf8_lossy(&output.stderr).trim()),
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => return Err(error).context(program),
            }
        }
        bail!(NO_FUSERMOUNT)
    }
}

fn parse_line(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let device = String::from_utf8_lossy(fields.nth(2)?).into_owned();
    let (shows_root, point) = (fields.next()? == b"/", unescape(fields.next()?));
    let kind = fields.skip_while(|field| field != b"-").nth(1)?;
    let subtype = kind.strip_prefix(b"fuse.").or(kind.strip_prefix(b"fuseblk."));
    Some(Mounted { device, point, shows_root, is_mendfs: subtype == Some(SUBTYPE.as_bytes()) })
}

/// The table writes spaces, tabs, newlines and backslashes as `\ooo`.
fn unescape(mut field: &[u8]) -> PathBuf {
    let mut bytes = Vec::with_capacity(field.len());
    loop {
        field = match field {
            [b'\\', high @ b'0'..=b'3', middle @ b'0'..=b'7', low @ b'0'..=b'7', rest @ ..] => {
                bytes.push((high - b'0') << 6 | (middle - b'0') << 3 | (low - b'0'));
                rest
            }
            [byte, rest @ ..] => {
                bytes.push(*byte);
                rest
            }
            [] => return OsString::from_vec(bytes).into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_line_gives_its_device_type_and_unescaped_path() {
        let line = br"61 25 0:52 / /mnt/my\040pool\134x rw,nosuid shared:3 - fuse.mendfs /etc/pool.toml rw,user_id=0";
        let expected =
            Mounted { device: "0:52".into(), point: r"/mnt/my pool\x".into(), shows_root: true, is_mendfs: true };
        assert_eq!(parse_line(line), Some(expected));
        assert!(!parse_line(b"25 1 8:1 / / rw - ext4 fuse.mendfs rw").unwrap().is_mendfs);
        assert_eq!(parse_line(b""), None);
    }
}
