//! Root acts on another user's pool as that user, so that all it writes there is theirs, and it writes nowhere that
//! they could not.
//!
//! Only the ids for access to files change. They belong to a thread and pass to the threads that it starts, so this
//! must happen before the runtime starts.

use std::collections::BTreeSet;
use std::ffi::CString;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use mendfs_core::config::{Place, PoolFile};
use nix::unistd::{Gid, Uid, User, getgrouplist, getgroups, setfsgid, setfsuid, setgroups};
use rustix::fs::{Access, AtFlags, CWD};
use rustix::io::Errno;

/// A node that takes longer hangs, and is ignored.
const TIMEOUT: Duration = Duration::from_secs(1);
/// Of each folder, this many entries are looked at.
const SAMPLE_ENTRIES: usize = 16;

/// Does nothing unless this is root, the pool's files are one other user's, and that user can reach them all.
pub fn act_for(pool: &PoolFile) {
    if !Uid::effective().is_root() || fs::metadata(&pool.index).is_ok_and(|index| index.uid() == 0) {
        return;
    }
    let nodes = pool.nodes.iter().filter_map(|node| match &node.place {
        Place::Directory(path) => Some(path.clone()),
        _ => None,
    });
    let folders: Vec<PathBuf> = nodes.chain([pool.index.clone()]).collect();
    let owners: BTreeSet<(u32, u32)> =
        ask_each(&folders, |folder| owners_in(folder, 1)).into_iter().flatten().collect();
    let Some(&(uid, gid)) = owners.first().filter(|(uid, _)| *uid != 0 && owners.iter().all(|(other, _)| other == uid))
    else {
        return;
    };
    let (user, group) = (Uid::from_raw(uid), Gid::from_raw(gid));
    let Ok(roots_groups) = getgroups().and_then(|own| setgroups(&groups_of(user, group)).map(|()| own)) else { return };
    let (roots_group, root) = (setfsgid(group), setfsuid(user));

    let nearest = pool.index.ancestors().find(|folder| folder.exists()).unwrap_or(&pool.index);
    let is_shut_out = is_denied(&pool.path, Access::READ_OK)
        || is_denied(nearest, Access::WRITE_OK)
        || ask_each(&folders, |folder| is_denied(folder, Access::WRITE_OK)).contains(&true);
    if is_shut_out {
        setfsuid(root);
        setfsgid(roots_group);
        setgroups(&roots_groups).ok();
    }
}

/// The user whose files this process makes.
pub fn acted_for() -> u32 {
    // An id that is not valid changes nothing.
    setfsuid(Uid::from_raw(u32::MAX)).as_raw()
}

/// Does work that is not the pool's, such as mounting, with the ids that the program was started with.
pub fn as_invoker<T>(work: impl FnOnce() -> T) -> T {
    let (user, group) = (setfsuid(Uid::effective()), setfsgid(Gid::effective()));
    let outcome = work();
    setfsgid(group);
    setfsuid(user);
    outcome
}

/// The users and groups of what lies in a folder, down to `depth` further levels.
fn owners_in(folder: &Path, depth: usize) -> Vec<(u32, u32)> {
    let entries =
        fs::read_dir(folder).into_iter().flatten().flatten().filter(|entry| entry.file_name() != "lost+found");
    let mut owners = Vec::new();
    for entry in entries.take(if depth == 0 { SAMPLE_ENTRIES } else { usize::MAX }) {
        let Ok(found) = entry.metadata() else { continue };
        owners.push((found.uid(), found.gid()));
        if found.is_dir() && depth > 0 {
            owners.extend(owners_in(&entry.path(), depth - 1));
        }
    }
    owners
}

fn groups_of(user: Uid, group: Gid) -> Vec<Gid> {
    let name = User::from_uid(user).ok().flatten().and_then(|user| CString::new(user.name).ok());
    name.and_then(|name| getgrouplist(&name, group).ok()).unwrap_or_default()
}

fn is_denied(path: &Path, access: Access) -> bool {
    rustix::fs::accessat(CWD, path, access, AtFlags::EACCESS) == Err(Errno::ACCESS)
}

/// The answers that come in time, each from a thread of its own.
pub fn ask_each<T: Send + 'static>(folders: &[PathBuf], ask: fn(&Path) -> T) -> Vec<T> {
    let (sender, answers) = mpsc::channel();
    for folder in folders {
        let (sender, folder) = (sender.clone(), folder.clone());
        std::thread::spawn(move || sender.send(ask(&folder)).ok());
    }
    drop(sender);
    let deadline = Instant::now() + TIMEOUT;
    std::iter::from_fn(|| answers.recv_timeout(deadline.saturating_duration_since(Instant::now())).ok()).collect()
}
