//! Having the kernel look chosen names up again. A name that still means the same file keeps what is mounted on it.
//!
//! The kernel never trusts its cache for a name that is about to be made. So a helper process tries to make each
//! name a hard link to a directory, which always fails.

use std::io::{self, BufRead};
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, CWD, Mode, OFlags, ResolveFlags};
use rustix::io::Errno;
use rustix::mount::OpenTreeFlags;

const CHECK: u8 = b'?';
const ENTER: u8 = b'>';
const LEAVE: u8 = b'<';

/// A walk down from the root. Each step is a letter, a name and a zero byte.
#[derive(Default)]
pub struct Walk {
    steps: Vec<u8>,
    /// The directories on the way that the steps have yet to enter. One with nothing to check is never entered.
    unentered: Vec<Vec<u8>>,
}

impl Walk {
    pub fn check(&mut self, name: &[u8]) {
        std::mem::take(&mut self.unentered).iter().for_each(|dir| self.add(ENTER, dir));
        self.add(CHECK, name);
    }

    pub fn enter(&mut self, dir: Vec<u8>) {
        self.unentered.push(dir);
    }

    pub fn leave(&mut self) {
        if self.unentered.pop().is_none() {
            self.add(LEAVE, b"");
        }
    }

    fn add(&mut self, letter: u8, name: &[u8]) {
        self.steps.extend([&[letter], name, &[0]].concat());
    }

    pub fn steps(&self) -> &[u8] {
        &self.steps
    }
}

/// The helper process's part.
pub fn revalidate(mount_point: &Path, steps: impl BufRead) -> io::Result<()> {
    let flags = OFlags::PATH | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    // Root can have a copy of the mount in which nothing is covered.
    let root = rustix::mount::open_tree(CWD, mount_point, OpenTreeFlags::OPEN_TREE_CLONE)
        .or_else(|_| rustix::fs::open(mount_point, flags, Mode::empty()))?;
    // `None` for a directory that a program has removed or renamed meanwhile.
    let mut way: Vec<Option<OwnedFd>> = vec![Some(root)];
    for step in steps.split(0) {
        let step = step?;
        match (step.split_first(), way.last()) {
            (Some((&LEAVE, _)), _) => drop(way.pop()),
            (Some((&ENTER, _)), Some(None)) => way.push(None),
            (Some((&ENTER, name)), Some(Some(dir))) => {
                way.push(match rustix::fs::openat2(dir, name, flags, Mode::empty(), ResolveFlags::NO_XDEV) {
                    Err(Errno::NOENT | Errno::NOTDIR) => None,
                    entered => Some(entered?),
                });
            }
            (Some((&CHECK, _)), Some(None)) => {}
            (Some((&CHECK, name)), Some(Some(dir))) => {
                match rustix::fs::linkat(CWD, "/", dir, name, AtFlags::empty()) {
                    Err(Errno::EXIST | Errno::XDEV | Errno::NOENT) => {}
                    outcome => outcome?,
                }
            }
            _ => return Err(io::ErrorKind::InvalidData.into()),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_walk_enters_only_directories_with_something_to_check() {
        let mut walk = Walk::default();
        ["a", "idle"].into_iter().for_each(|dir| walk.enter(dir.into()));
        walk.leave();
        walk.enter("b".into());
        walk.check(b"file");
        walk.leave();
        walk.leave();
        assert_eq!(walk.steps(), b">a\0>b\0?file\0<\0<\0");
    }
}
