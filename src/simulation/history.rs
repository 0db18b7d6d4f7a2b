//! Every tree that has existed, and which of them a crash may leave.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use mendfs_fs::{FileKind, Inode};

use super::client::Seen;
use super::model::{Change, Data, File, Tree};

pub(super) struct History {
    /// Each tree, with the change that was begun on it.
    versions: Vec<(Tree, Option<Change>)>,
    /// No version before this one may come back.
    durable: Arc<AtomicUsize>,
}

impl History {
    pub(super) fn new() -> Self {
        let root = File::new(FileKind::Directory, 0o755, Data::default());
        Self { versions: vec![(Tree([(Inode::ROOT, root.into())].into()), None)], durable: Arc::default() }
    }

    pub(super) fn now(&self) -> &Tree {
        &self.versions[self.versions.len() - 1].0
    }

    pub(super) fn begin(&mut self, change: Change) {
        self.versions.last_mut().expect("there is always a version").1 = Some(change);
    }

    pub(super) fn push(&mut self, tree: Tree) {
        self.versions.push((tree, None));
    }

    /// Something to call once the present tree has been promised to last.
    pub(super) fn promise(&self) -> impl FnOnce() + use<> {
        let (durable, version) = (self.durable.clone(), self.versions.len() - 1);
        move || _ = durable.fetch_max(version, Relaxed)
    }

    /// Whether `seen` has existed since the last promise.
    pub(super) fn allows(&self, seen: &Seen) -> bool {
        self.latest_like(seen).is_some_and(|version| version >= self.durable.load(Relaxed))
    }

    pub(super) fn latest_like(&self, seen: &Seen) -> Option<usize> {
        self.versions.iter().rposition(|(tree, change)| {
            seen.agrees_with(tree) || change.as_ref().is_some_and(|change| is_outcome(tree, change, seen))
        })
    }

    pub(super) fn explain(&self, seen: &Seen) -> String {
        let (found, durable) = (self.latest_like(seen), self.durable.load(Relaxed));
        format!("version {found:?} is seen, and {durable} was promised\nseen: {seen:?}\nlast: {:?}", self.now())
    }
}

/// Whether `seen` is what `change` makes of `tree`, or a stage on the way there.
fn is_outcome(tree: &Tree, change: &Change, seen: &Seen) -> bool {
    let fresh = seen.tree.0.keys().copied().find(|inode| !tree.0.contains_key(inode)).unwrap_or(Inode(0));
    let stages = tree.stages_of_copy(change).into_iter().flatten();
    stages.chain(tree.after(change, fresh)).any(|stage| seen.agrees_with(&stage))
}
