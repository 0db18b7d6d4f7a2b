//! Deleting what only deleted snapshots had, in bounded steps. A sweep that is cut short starts again.

use bytes::Bytes;

use super::Extent;
use super::past::{PastRow, serial_of};
use super::subjects::{Snapshots, SnapshotsMut};
use crate::error::IndexError;
use crate::records::{Counter, Era};

const ROWS_A_STEP: usize = 512;

/// How far a sweep is.
#[derive(Default)]
pub struct Sweep {
    /// The count of deletions that it began under.
    round: u64,
    stage: Stage,
}

/// Extents come first, since they free the most.
enum Stage {
    Extents(Option<Extent>),
    Rows(Bytes),
}

impl Default for Stage {
    fn default() -> Self {
        Self::Extents(None)
    }
}

impl Snapshots<'_> {
    pub fn is_sweeping(self) -> bool {
        self.txn.eras.is_sweeping
    }

    #[cfg(feature = "test-support")]
    pub fn count_past(self) -> usize {
        let listed = self.txn.all::<crate::records::ChangedKey>(None).count();
        self.txn.all_past(&[], &[]).count() + self.txn.extents().past(None).count() + listed
    }
}

impl SnapshotsMut<'_, '_> {
    pub fn sweep_some(&mut self, sweep: &mut Sweep, most_bytes: usize) -> Result<(), IndexError> {
        let eras = self.txn.snapshots().kept_eras().to_vec();
        if let Stage::Extents(None) = sweep.stage {
            sweep.round = self.txn.counter(Counter::Sweeps)?;
        }
        sweep.stage = match &sweep.stage {
            &Stage::Extents(after) => {
                self.sweep_extents(after, &eras)?.map_or(Stage::Rows(Bytes::new()), |last| Stage::Extents(Some(last)))
            }
            Stage::Rows(start) => self.sweep_rows(start, &eras, most_bytes)?.map_or_else(Stage::default, Stage::Rows),
        };
        // What a later deletion has freed may lie behind.
        if matches!(sweep.stage, Stage::Extents(None)) && sweep.round == self.txn.counter(Counter::Sweeps)? {
            self.txn.set_counter(Counter::Sweeps, 0);
            self.txn.eras.is_sweeping = false;
        }
        Ok(())
    }

    /// Returns the last that it looked at.
    fn sweep_extents(&mut self, after: Option<Extent>, eras: &[Era]) -> Result<Option<Extent>, IndexError> {
        let extents = self.txn.extents().past(after).take(ROWS_A_STEP).collect::<Result<Vec<_>, _>>()?;
        for &extent in extents.iter().filter(|extent| extent.holders(eras, |&era| era).is_empty()) {
            self.txn.extents_mut().delete_rows(extent);
            self.txn.extents_mut().release(extent)?;
        }
        Ok(extents.last().copied())
    }

    /// Returns the key to go on from. A past row serves the snapshots since the past row before it.
    fn sweep_rows(&mut self, start: &Bytes, eras: &[Era], most_bytes: usize) -> Result<Option<Bytes>, IndexError> {
        let (mut before, mut unneeded, mut next): (Option<PastRow>, _, _) = (None, Vec::new(), None);
        let mut bytes = 0;
        for (count, row) in self.txn.all_past(&[], start).enumerate() {
            let row = row?;
            let earlier = before.filter(|before| before.key == row.key).map(|before| before.era);
            if earlier.is_none() && (count >= ROWS_A_STEP || bytes >= most_bytes) {
                next = Some(row.key);
                break;
            }
            let first =
                eras.partition_point(|&era| earlier.map_or(era < serial_of(&row.key), |earlier| era <= earlier));
            if eras.get(first).is_none_or(|&era| era > row.era) {
                bytes += row.key.len();
                unneeded.push((row.key.clone(), row.era));
            }
            before = Some(row);
        }
        unneeded.into_iter().for_each(|(key, era)| self.txn.drop_past(&key, era));
        Ok(next)
    }
}
