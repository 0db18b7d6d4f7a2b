//! Where a daemon listens: a socket in the pool's index folder, which only the daemon's user may enter.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use mendfs_fuse::CONTROL_XATTR;
use rustix::io::Errno;

const SOCKET_NAME: &str = "control.sock";
const LONGEST_ADDRESS_BYTES: usize = 8192;

/// What a mount says about its daemon.
#[derive(Debug, PartialEq, Eq)]
pub struct Address {
    pub pid: i32,
    pub index: PathBuf,
}

impl Address {
    /// Asks the mount that `path` is in. `None` if that is some other filesystem.
    pub fn of(path: &Path) -> io::Result<Option<Self>> {
        let mut value = [0; LONGEST_ADDRESS_BYTES];
        match rustix::fs::getxattr(path, CONTROL_XATTR, &mut value) {
            Ok(len) => Ok(Self::decode(&value[..len])),
            Err(Errno::NODATA | Errno::NOTSUP) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        [format!("{} ", self.pid).as_bytes(), self.index.as_os_str().as_bytes()].concat()
    }

    fn decode(value: &[u8]) -> Option<Self> {
        let mut parts = value.splitn(2, |&byte| byte == b' ');
        let pid = str::from_utf8(parts.next()?).ok()?.parse().ok().filter(|&pid| pid > 0)?;
        Some(Self { pid, index: OsStr::from_bytes(parts.next()?).into() })
    }
}

/// A short name for the socket. A socket's path may be only 107 bytes long, and the folder's may be longer.
pub struct SocketPath {
    folder: File,
}

impl SocketPath {
    pub fn new(index: &Path) -> io::Result<Self> {
        Ok(Self { folder: File::open(index)? })
    }

    /// Valid while `self` lives.
    pub fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}/{SOCKET_NAME}", self.folder.as_raw_fd()).into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_keeps_any_path_and_refuses_nonsense() {
        let address = Address { pid: 42, index: OsStr::from_bytes(b"/a b/\xff.index").into() };
        assert_eq!(Address::decode(&address.encode()), Some(address));
        for nonsense in [&b""[..], b"12", b"-1 /index", b"x /index"] {
            assert_eq!(Address::decode(nonsense), None);
        }
    }
}
