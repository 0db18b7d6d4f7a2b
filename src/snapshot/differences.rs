//! A walk over the files that differ between two states of the tree. It holds no lock between its steps.

use std::collections::VecDeque;
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::file::{FileKind, Inode, Timestamp};
use mendfs_error::Error;
use mendfs_meta::comparison::{ChangedEntry, ChangedRange, Comparison, Step, Tree, Versions};
use mendfs_meta::edits::FileState;
use mendfs_meta::{Extent, IndexError, InodeRecord, Transaction};
use mendfs_store::MetadataStore;

/// How far a tree has moved from a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Drift {
    /// At most in where its data is stored.
    None,
    /// In nothing that anybody would miss, such as the times of a directory that had a file for a moment.
    Trivial,
    Work,
}

pub struct Differences {
    metadata: Arc<MetadataStore>,
    old: Tree,
    new: Tree,
    waiting: VecDeque<Versions>,
    next: Option<Inode>,
}

impl Differences {
    pub fn new(metadata: &Arc<MetadataStore>, old: Tree, new: Tree) -> Self {
        Self::starting_at(metadata, old, new, Inode::ROOT)
    }

    pub fn starting_at(metadata: &Arc<MetadataStore>, old: Tree, new: Tree, start: Inode) -> Self {
        Self { metadata: metadata.clone(), old, new, waiting: VecDeque::new(), next: Some(start) }
    }

    /// One step of reading. A deleted snapshot would read as an empty tree, so each step looks for that.
    pub fn look<T>(&self, read: impl FnOnce(&Transaction, Comparison) -> Result<T, IndexError>) -> Result<T, Error> {
        let seen = self.metadata.read();
        Ok(read(&seen, seen.compare(self.old, self.new)?.ok_or(Error::SnapshotGone)?)?)
    }

    /// The next file that may differ, by its number.
    #[boxed]
    pub async fn next_file(&mut self) -> Result<Option<Versions>, Error> {
        while self.waiting.is_empty()
            && let Some(start) = self.next
        {
            (self.waiting, self.next) = self.look(|_, both| {
                let Step { found, next } = both.touched(start)?;
                Ok((found.into_iter().map(|inode| both.versions(inode)).collect::<Result<_, _>>()?, next))
            })?;
            self.waiting.retain(|file| file.old.is_some() || file.new.is_some());
            tokio::task::yield_now().await;
        }
        Ok(self.waiting.pop_front())
    }

    /// Shows `visit` each name that differs, if the file is a directory.
    pub(crate) async fn entries(
        &self,
        dir: &Versions,
        visit: &mut (dyn FnMut(ChangedEntry) + Send),
    ) -> Result<(), Error> {
        let mut next = dir.has_directory().then(Vec::new);
        while let Some(start) = next {
            let step = self.look(|_, both| both.entries(dir, &start))?;
            step.found.into_iter().for_each(&mut *visit);
            next = step.next;
            tokio::task::coop::consume_budget().await;
        }
        Ok(())
    }

    /// Whether a file that both states have differs in more than its names, its entries and its policy.
    pub(crate) async fn is_modified(
        &self,
        file: &Versions,
        old: &InodeRecord,
        new: &InodeRecord,
    ) -> Result<bool, Error> {
        let has_other_limits = |both: Comparison| {
            let quotas = new.own_quota.map(|quota| both.quota(quota)).transpose()?.unwrap_or_default();
            Ok::<_, IndexError>(quotas[0].map(|quota| quota.limits) != quotas[1].map(|quota| quota.limits))
        };
        if as_set(old) != as_set(new)
            || self.look(|_, both| Ok(has_other_limits(both)? || !both.xattrs(file)?.is_empty()))?
        {
            return Ok(true);
        }
        let mut next = (new.kind == FileKind::Regular).then_some(0);
        while let Some(start) = next {
            let (differs, later) = self.look(|seen, both| {
                let Step { found, next } = both.content(file, start)?;
                for changed in found {
                    if old.changed != new.changed || !has_only_moved(seen, changed)? {
                        return Ok((true, None));
                    }
                }
                Ok((false, next))
            })?;
            if differs {
                return Ok(true);
            }
            next = later;
            tokio::task::coop::consume_budget().await;
        }
        Ok(false)
    }

    /// From [`Tree::Nothing`], a bare root is trivial.
    #[boxed]
    pub async fn drift(mut self) -> Result<Drift, Error> {
        let mut drift = Drift::None;
        while let Some(file) = self.next_file().await? {
            let Some((old, new)) = file.of_one_file() else {
                if file.inode != Inode::ROOT {
                    return Ok(Drift::Work);
                }
                drift = Drift::Trivial;
                continue;
            };
            let mut has_other_names = false;
            self.entries(&file, &mut |_| has_other_names = true).await?;
            if has_other_names || self.is_modified(&file, old, new).await? {
                return Ok(Drift::Work);
            }
            let [old, new] = [old, new].map(|record| FileState { policy: None, ..FileState::of(record) });
            drift = if old == new { drift } else { Drift::Trivial };
        }
        Ok(drift)
    }
}

/// What of a record somebody has set on purpose.
fn as_set(record: &InodeRecord) -> (FileState, u64) {
    let (state, unset) = (FileState::of(record), Timestamp::default());
    let modified = if state.kind == FileKind::Directory { unset } else { state.modified };
    let state = FileState { modified, accessed: unset, changed: unset, born: None, policy: None, quota: None, ..state };
    (state, record.preallocated_bytes)
}

/// Data that goes to a weaker policy is copied, and its snapshots keep the old stripes.
fn has_only_moved(seen: &Transaction, changed: ChangedRange) -> Result<bool, IndexError> {
    let policy = |part: Option<Extent>| {
        let record = part.map(|part| seen.stripes().record(part.stripe)).transpose()?.flatten();
        Ok::<_, IndexError>(record.map(|record| seen.stripes().layout_of(&record).policy.clone()))
    };
    Ok(policy(changed.old)?.zip(policy(changed.new)?).is_some_and(|(old, new)| old != new))
}
