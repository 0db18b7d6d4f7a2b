//! What a diff must say, and what the restore of a path must do, in terms of the model's trees.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_core::report::{Change, ChangeKind};
use mendfs_fs::Inode;

use super::site::State;
use crate::model::File;

type Path = Vec<u8>;

fn is_within(path: &[u8], top: &[u8]) -> bool {
    path.strip_prefix(top).is_some_and(|rest| rest.is_empty() || rest[0] == b'/')
}

/// What a path holds, whatever its file's number and names.
fn content(state: &State, path: &[u8]) -> Option<File> {
    let file = File::clone(&state.tree.0[&state.outline.get(path)?.inode]);
    Some(File { entries: BTreeMap::new(), counted_by: None, ..file })
}

/// Following the changes from the old paths gives the new ones, and names each file whose content differs.
pub fn check_diff(old: &State, new: &State, changes: &[Change]) {
    let of_kind = |kind| changes.iter().filter(move |change| change.change == kind);
    let paths = |kind| of_kind(kind).map(|change| change.path.clone()).collect::<BTreeSet<Path>>();
    let (added, removed, modified) =
        (paths(ChangeKind::Added), paths(ChangeKind::Removed), paths(ChangeKind::Modified));
    let renamed: BTreeMap<&Path, &Path> =
        of_kind(ChangeKind::Renamed).map(|it| (it.from.as_ref().unwrap(), &it.path)).collect();
    assert!(removed.iter().all(|path| old.outline.contains_key(path)), "{changes:?}");
    assert!(renamed.iter().all(|(from, to)| old.outline[*from].inode == new.outline[*to].inode), "{changes:?}");
    let mut expected = added;
    for path in old.outline.keys().filter(|path| !removed.contains(*path)) {
        let innermost = renamed.iter().filter(|(from, _)| is_within(path, from)).max_by_key(|(from, _)| from.len());
        let moved = innermost.map_or(path.clone(), |(from, to)| [to, &path[from.len()..]].concat());
        let is_same = |now: &Path| new.outline.get(now).is_some_and(|file| file.inode == old.outline[path].inode);
        // A file that another has replaced at its path counts as modified there.
        let now = if !is_same(&moved) && modified.contains(path) { path.clone() } else { moved };
        assert!(modified.contains(&now) || content(old, path) == content(new, &now), "{path:?} is not in {changes:?}");
        expected.insert(now);
    }
    assert!(expected.iter().eq(new.outline.keys()), "{changes:?} gives {expected:?}, not {:?}", new.outline.keys());
    // Data that has moved to a weaker policy is sent again, and then lies in other stripes at the target.
    let has_data = |change: &Change| new.outline.get(&change.path).is_some_and(|file| file.data_bytes > 0);
    assert!(old != new || changes.iter().all(|it| it.change == ChangeKind::Modified && has_data(it)), "{changes:?}");
}

/// Within the path all is as in the snapshot, and outside it as before.
pub fn check_restored(before: &State, snapshot: &State, path: &[u8], after: &State) {
    let all: BTreeSet<&Path> = [before, snapshot, after].iter().flat_map(|state| state.outline.keys()).collect();
    let mut numbers = BTreeMap::<Inode, Inode>::new();
    for other in all {
        let is_made = is_within(path, other) && !before.outline.contains_key(other);
        let expected = if is_within(other, path) || is_made { snapshot } else { before };
        // A directory that was there keeps its quota.
        let plain = |state| content(state, other).map(|file| File { limits: None, ..file });
        assert_eq!(plain(after), plain(expected), "{}", other.escape_ascii());
        if let Some(file) = after.outline.get(other).filter(|_| is_within(other, path)) {
            let old = &snapshot.outline[other];
            assert_eq!((file.modified, file.uid), (old.modified, old.uid), "{}", other.escape_ascii());
            assert_eq!(*numbers.entry(old.inode).or_insert(file.inode), file.inode, "hard links have parted");
        }
    }
}
