//! The commit log, as its one writer knows it.
//!
//! It knows how much of each unsealed stripe a replay would have, by following the very frames that it appends. So no
//! piece is ever written that does not go on from there.

use std::collections::BTreeMap;

use mendfs_meta::{Frame, Journal, Refusals, Segment};
use mendfs_stripe::StripeId;

pub(super) struct Writer {
    journal: Journal,
    /// The bytes of each unsealed stripe that the last segment holds.
    held: BTreeMap<StripeId, usize>,
    /// Where the frames end that the last segment was begun with.
    opening_end: u64,
    /// The number of the newest cut that is durable.
    durable_cut: u64,
    /// Whether a copy has been found missing or damaged.
    has_lost_a_copy: bool,
    /// Whether the index has taken rows that this journal has not.
    lacks_rows: bool,
    is_to_move: bool,
}

/// What must be known of the log without waiting for a commit.
#[derive(Clone, Copy)]
pub(crate) struct LogSummary {
    pub last_segment: Segment,
    pub end: u64,
    /// What commits have added to the last segment.
    pub grown_bytes: u64,
    pub is_sound: bool,
}

impl Writer {
    /// A log that holds no unsealed data.
    pub(super) fn new(journal: Journal) -> Self {
        Self {
            opening_end: journal.segment().start,
            journal,
            held: BTreeMap::new(),
            durable_cut: 0,
            has_lost_a_copy: false,
            lacks_rows: false,
            is_to_move: false,
        }
    }

    pub(super) fn summary(&self) -> LogSummary {
        let (last_segment, end) = (self.journal.segment(), self.journal.end());
        LogSummary {
            last_segment,
            end,
            grown_bytes: end.saturating_sub(self.opening_end),
            is_sound: self.journal.is_sound(),
        }
    }

    /// Where the next piece of a stripe must start.
    pub(super) fn held(&self, stripe: StripeId) -> usize {
        self.held.get(&stripe).copied().unwrap_or(0)
    }

    pub(super) fn holds_cut(&self, number: u64) -> bool {
        self.durable_cut >= number
    }

    pub(super) fn has_lost_a_copy(&self) -> bool {
        self.has_lost_a_copy
    }

    pub(super) fn note_unlogged_rows(&mut self) {
        self.lacks_rows = true;
    }

    pub(super) fn lacks_rows(&self) -> bool {
        self.lacks_rows
    }

    pub(super) fn ask_to_move(&mut self) {
        self.is_to_move = true;
    }

    pub(super) fn is_to_move(&self) -> bool {
        self.is_to_move
    }

    /// Makes the next commit write a new journal.
    pub(super) fn distrust(&mut self, lost_a_copy: bool) {
        self.journal.distrust();
        self.has_lost_a_copy |= lost_a_copy;
    }

    /// Makes the next frame the first of a segment, which a replay can start at.
    pub(super) fn begin_segment(&mut self) {
        self.journal.begin_segment();
        self.held.clear();
    }

    /// Says that the segment so far is what it takes to begin one, and no growth.
    pub(super) fn end_opening(&mut self) {
        self.opening_end = self.journal.end();
    }

    /// Appends the frame of a cut; or with 0, rows that are durable already.
    pub(super) async fn append(&mut self, cut: u64, frame: Frame) -> Result<(), Refusals> {
        let follows = frame.pieces.iter().all(|piece| piece.offset as usize == self.held(piece.stripe));
        assert!(follows, "a piece goes on from what the log holds of its stripe");
        self.journal.append(frame.clone()).await.inspect_err(|_| self.has_lost_a_copy = true)?;
        self.held.extend(frame.pieces.iter().map(|piece| (piece.stripe, piece.offset as usize + piece.bytes.len())));
        self.held.retain(|&stripe, _| !frame.supersedes(stripe));
        self.durable_cut = self.durable_cut.max(cut);
        Ok(())
    }

    /// Takes the place of `earlier`. Until `is_published`, a mount may find either, so this one takes nothing more.
    pub(super) fn succeed(mut self, earlier: &mut Self, is_published: bool) {
        if !is_published {
            self.distrust(earlier.has_lost_a_copy);
            self.durable_cut = earlier.durable_cut;
        }
        *earlier = self;
    }

    /// Deletes a log that no view has named.
    pub(super) async fn discard(self) {
        self.journal.discard().await;
    }
}
