//! From the paths on the command line to a directory and a name in it.
//!
//! A symbolic link at the end of a path is the file that is meant, unless a slash follows it.

use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use mendfs_core::fs::FileKind;
use rustix::io::Errno;

use super::handle::{Handle, New, if_present};
use super::kernel::KernelFile;

/// As many as Linux follows.
const MOST_LINKS: usize = 40;
const PARENT_MODE: u16 = 0o755;

/// Where a file is, or is to be.
pub struct Location<H> {
    pub dir: H,
    /// `.` if the path means `dir` itself.
    pub name: Vec<u8>,
    /// As the user gave it.
    pub path: PathBuf,
}

/// Whether only a directory can have this path, as with `a/` and `a/..`.
pub fn names_a_directory(path: &Path) -> bool {
    matches!(path.as_os_str().as_bytes().rsplit(|&byte| byte == b'/').next(), Some(b"" | b"." | b".."))
}

fn names_last_first(path: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    path.rsplit(|&byte| byte == b'/').filter(|name| !matches!(*name, b"" | b".")).map(<[u8]>::to_vec)
}

impl Location<KernelFile> {
    pub fn on_this_machine(path: &Path) -> io::Result<Self> {
        if names_a_directory(path)
            && let Some(dir) = if_present(KernelFile::directory(path))?
        {
            return Ok(Self { dir, name: b".".into(), path: path.into() });
        }
        let name = path.file_name().ok_or(Errno::NOENT)?.as_bytes().to_vec();
        let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
        Ok(Self { dir: KernelFile::directory(parent)?, name, path: path.into() })
    }
}

impl<H: Handle> Location<H> {
    /// Follows the links on the way, and refuses any `..` or link that leads out of the pool.
    pub fn in_pool(root: &H, path: &Path, makes_parents: bool) -> io::Result<Self> {
        let (mut dir, mut above, mut links) = (root.child(b".")?, Vec::new(), 0);
        let mut names: Vec<_> = names_last_first(path.as_os_str().as_bytes()).collect();
        while let Some(name) = names.pop() {
            if name == b".." {
                dir = above.pop().ok_or_else(|| io::Error::other("`..` leads out of the pool"))?;
                continue;
            } else if names.is_empty() && !names_a_directory(path) {
                return Ok(Self { dir, name, path: path.into() });
            }
            let next = match dir.child(&name) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                Err(_) if names.is_empty() => return Ok(Self { dir, name, path: path.into() }),
                Err(_) if makes_parents && names.iter().all(|name| name != b"..") => make_directory(&dir, &name)?,
                found => found?,
            };
            match next.metadata()?.kind {
                FileKind::Directory => above.push(std::mem::replace(&mut dir, next)),
                FileKind::Symlink if links == MOST_LINKS => return Err(Errno::LOOP.into()),
                FileKind::Symlink => {
                    let target = next.link_target()?;
                    if target.starts_with(b"/") {
                        return Err(io::Error::other("a symbolic link on the way leads out of the pool"));
                    }
                    names.extend(names_last_first(&target));
                    links += 1;
                }
                _ => return Err(Errno::NOTDIR.into()),
            }
        }
        Ok(Self { dir, name: b".".into(), path: path.into() })
    }

    pub fn open(&self) -> io::Result<H> {
        self.dir.child(&self.name)
    }
}

fn make_directory<H: Handle>(dir: &H, name: &[u8]) -> io::Result<H> {
    match dir.make(name, New::plain(FileKind::Directory, PARENT_MODE)) {
        // Another `put` was quicker.
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => dir.child(name),
        made => made,
    }
}
