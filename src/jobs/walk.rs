//! Walks that read only a few rows at a time: over the stripes in the order of their records, and over their users.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_codes::Positions;
use mendfs_meta::{Extent, IndexError, StripeClass, UserWalk};
use mendfs_store::{Folders, MetadataStore};
use mendfs_stripe::{Layout, StripeId, StripeRecord};

const STRIPES_A_STEP: usize = 256;
const USERS_A_STEP: usize = 512;

/// The users of one stripe, a few at a time.
pub fn users_in_steps(
    metadata: &MetadataStore,
    mut walk: UserWalk,
) -> impl Iterator<Item = Result<Vec<Extent>, IndexError>> + use<'_> {
    std::iter::from_fn(move || walk.step(&metadata.read(), USERS_A_STEP).transpose())
}

/// Reads every record. A job that wants only some stripes uses a [`Selection`].
pub struct Walk {
    next: Option<StripeId>,
}

impl Walk {
    pub fn all() -> Self {
        Self::starting_at(StripeId(0))
    }

    pub fn starting_at(stripe: StripeId) -> Self {
        Self { next: Some(stripe) }
    }

    /// Whether a walk comes to `one` before `other`.
    pub fn is_before(one: StripeId, other: StripeId) -> bool {
        (one.folder(), one) < (other.folder(), other)
    }

    /// Those of the next few stripes that pass `test`; `None` at the end.
    pub fn step(
        &mut self,
        metadata: &MetadataStore,
        mut test: impl FnMut(StripeId, &StripeRecord, &Layout) -> bool,
    ) -> Result<Option<Vec<(StripeId, StripeRecord)>>, IndexError> {
        let Some(start) = self.next.take() else { return Ok(None) };
        let seen = metadata.read();
        let mut stripes: Vec<_> =
            seen.stripes().records_from(start).take(STRIPES_A_STEP + 1).collect::<Result<_, _>>()?;
        if stripes.len() > STRIPES_A_STEP {
            self.next = stripes.pop().map(|(id, _)| id);
        }
        stripes.retain(|(id, record)| test(*id, record, seen.stripes().layout_of(record)));
        Ok(Some(stripes))
    }
}

/// The stripes of some classes, folder by folder. It asks the placement index, and scans only while that has no answer.
pub struct Selection {
    metadata: Arc<MetadataStore>,
    classes: Arc<BTreeSet<StripeClass>>,
    folders: VecDeque<u8>,
    source: Source,
    /// Whether the totals say that there are such stripes, and the index has yet to give one.
    expects_some: bool,
    distrusts_index: bool,
}

enum Source {
    /// What is left of the index's answer for a folder.
    Index(VecDeque<StripeId>),
    /// A folder, and the stripe in it to go on from.
    Scan(u8, StripeId),
}

/// The layouts and bad chunks that some stripe has, and that pass `test`.
pub fn classes_of(metadata: &MetadataStore, test: impl Fn(&Layout, Positions) -> bool) -> BTreeSet<StripeClass> {
    let seen = metadata.read();
    let classes = seen.stats().classes().filter(|(layout, bad, _)| test(layout, *bad));
    classes.map(|(layout, bad, _)| (layout.id, bad)).collect()
}

impl Selection {
    /// Of the layouts and bad chunks that pass `test` now.
    pub fn of(metadata: &Arc<MetadataStore>, test: impl Fn(&Layout, Positions) -> bool) -> Self {
        Self::among(metadata, classes_of(metadata, test))
    }

    pub fn among(metadata: &Arc<MetadataStore>, classes: BTreeSet<StripeClass>) -> Self {
        let expects_some = !classes.is_empty();
        let folders = if expects_some { Folders::ALL.iter().collect() } else { VecDeque::new() };
        let source = Source::Index(VecDeque::new());
        Self {
            metadata: metadata.clone(),
            classes: classes.into(),
            folders,
            source,
            expects_some,
            distrusts_index: false,
        }
    }

    pub fn in_folder(mut self, folder: u8) -> Self {
        self.folders.retain(|&own| own == folder);
        Self { expects_some: false, ..self }
    }

    /// The next few, which may be none; `None` at the end.
    #[boxed]
    pub async fn step(&mut self) -> Result<Option<Vec<(StripeId, StripeRecord)>>, IndexError> {
        let (mut stripes, mut rows_left) = (Vec::new(), STRIPES_A_STEP);
        while rows_left > 0 {
            if matches!(&self.source, Source::Index(ids) if ids.is_empty()) && !self.open_next_folder().await? {
                return Ok(Some(stripes).filter(|stripes| !stripes.is_empty()));
            }
            let rows = self.read(rows_left)?;
            rows_left -= rows.len();
            stripes.extend(rows.into_iter().filter(|(_, record)| self.classes.contains(&(record.layout, record.bad))));
            self.expects_some &= stripes.is_empty();
            if !stripes.is_empty() && std::mem::take(&mut self.distrusts_index) {
                tracing::warn!("the placement index lacks stripes, and is built again");
                self.metadata.ask_placement(|placement, _| placement.discard()).await;
            }
        }
        tokio::task::coop::consume_budget().await;
        Ok(Some(stripes))
    }

    fn read(&mut self, limit: usize) -> Result<Vec<(StripeId, StripeRecord)>, IndexError> {
        let seen = self.metadata.read();
        match &mut self.source {
            Source::Index(ids) => {
                let record = |id| Some(seen.stripes().record(id).transpose()?.map(|record| (id, record)));
                ids.drain(..limit.min(ids.len())).filter_map(record).collect()
            }
            &mut Source::Scan(folder, start) => {
                let mut rows: Vec<_> =
                    seen.stripes().records_in(folder, start).take(limit + 1).collect::<Result<_, _>>()?;
                let next = if rows.len() > limit { rows.pop() } else { None };
                self.source = next.map_or(Source::Index(VecDeque::new()), |(id, _)| Source::Scan(folder, id));
                Ok(rows)
            }
        }
    }

    /// Returns whether there is one.
    async fn open_next_folder(&mut self) -> Result<bool, IndexError> {
        let last = self.metadata.read().stripes().last_id()?;
        // A young pool has not come to the later folders yet.
        self.folders.retain(|&folder| u64::from(folder) * StripeId::RUN <= last.0);
        if self.folders.is_empty() && std::mem::take(&mut self.expects_some) {
            let is_left = |(layout, bad, _): (&Arc<Layout>, Positions, _)| self.classes.contains(&(layout.id, bad));
            self.distrusts_index = self.metadata.read().stats().classes().any(is_left);
            self.folders.extend(Folders::ALL.iter().filter(|_| self.distrusts_index));
        }
        let Some(folder) = self.folders.pop_front() else { return Ok(false) };
        let classes = self.classes.clone();
        let answer = if self.distrusts_index {
            None
        } else {
            self.metadata.ask_placement(move |placement, catalog| placement.stripes(catalog, folder, &classes)).await
        };
        self.source = answer.map_or(Source::Scan(folder, StripeId(0)), |ids| Source::Index(ids.into_iter().collect()));
        Ok(true)
    }
}
