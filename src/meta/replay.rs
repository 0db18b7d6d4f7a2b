//! Replaying the log, taking each frame from whichever copy has it whole.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::format::FormatError;
use mendfs_node::{NodeError, NodeId};
use mendfs_stripe::StripeId;

use super::{Frame, IndexError, Piece, Replica};

/// No stripe that is filled in memory is longer.
const MOST_UNSEALED_BYTES: usize = 256 << 20;

/// Why the journal cannot be replayed to its end.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ReplayError {
    /// No copy could be read.
    #[error("cannot read the journal")]
    Unreadable(#[source] Arc<NodeError>),
    /// A frame is whole and cannot be used.
    #[error("cannot use the journal")]
    Format(#[source] FormatError),
    /// The index did not take the frames.
    #[error(transparent)]
    Index(#[from] IndexError),
}

/// What the log holds of a stripe that is not on its nodes.
#[derive(Debug, Default)]
pub struct LoggedStripe {
    pub policy: String,
    pub data: Vec<u8>,
    /// The ranges of `data` that no piece gave.
    pub gaps: Vec<Range<usize>>,
}

impl LoggedStripe {
    fn take(&mut self, piece: &Piece) {
        let span = piece.offset as usize..piece.offset as usize + piece.bytes.len();
        if span.end > MOST_UNSEALED_BYTES {
            return;
        }
        self.policy.clone_from(&piece.policy);
        self.gaps.extend((span.start > self.data.len()).then_some(self.data.len()..span.start));
        self.gaps.retain(|gap| gap.start < span.start || gap.end > span.end);
        self.data.extend_from_slice(&vec![0; span.end.saturating_sub(self.data.len())]);
        self.data[span].copy_from_slice(&piece.bytes);
    }
}

#[derive(Default)]
pub struct Replayed {
    /// Where the last frame that was read ends.
    pub end: u64,
    /// Where each copy ends, with a torn frame if it has one.
    pub copy_ends: BTreeMap<NodeId, u64>,
    pub unsealed: BTreeMap<StripeId, LoggedStripe>,
    /// Whether committed frames lie beyond `end`.
    pub cut_short: bool,
    /// The holders whose copy lacked a frame that was not its last, which no crash explains.
    pub damaged: BTreeSet<NodeId>,
}

pub struct Replay {
    replicas: Vec<Replica>,
    so_far: Replayed,
}

impl Replay {
    pub fn new(replicas: Vec<Replica>, start: u64) -> Self {
        Self { replicas, so_far: Replayed { end: start, ..Replayed::default() } }
    }

    /// The next frame, whose rows the caller is to apply.
    #[boxed]
    pub async fn next(&mut self) -> Result<Option<Frame>, ReplayError> {
        let (offset, mut errors, mut spoilt) = (self.so_far.end, Vec::new(), Vec::<usize>::new());
        for turn in 0..self.replicas.len() {
            let replica = &mut self.replicas[turn];
            match replica.frame_at(offset).await {
                Ok(Ok((frame, len))) => {
                    for turn in spoilt {
                        if self.replicas[turn].goes_on_past(offset + len).await {
                            self.so_far.damaged.insert(self.replicas[turn].node());
                        }
                    }
                    self.replicas.swap(0, turn);
                    self.so_far.end += len;
                    self.so_far.note_unsealed(&frame);
                    return Ok(Some(frame));
                }
                Ok(Err(FormatError::Damaged)) => spoilt.push(turn),
                Ok(Err(FormatError::Malformed(_))) => self.so_far.cut_short = true,
                Ok(Err(error)) => return Err(ReplayError::Format(error)),
                Err(error) => errors.push(error),
            }
        }
        match errors.pop() {
            Some(error) if errors.len() + 1 == self.replicas.len() => Err(ReplayError::Unreadable(error)),
            _ => Ok(None),
        }
    }

    /// Ends the replay of a journal that is known to reach `least_end`.
    #[boxed]
    pub async fn finish(mut self, least_end: u64) -> Replayed {
        // A crash can tear only the last frame, so a sound header further on means damage.
        self.so_far.cut_short |= self.so_far.end < least_end;
        for replica in &mut self.replicas {
            self.so_far.copy_ends.insert(replica.node(), replica.end());
            self.so_far.cut_short |= replica.has_frame_after(self.so_far.end).await;
        }
        self.so_far
    }
}

impl Replayed {
    fn note_unsealed(&mut self, frame: &Frame) {
        frame.pieces.iter().for_each(|piece| self.unsealed.entry(piece.stripe).or_default().take(piece));
        self.unsealed.retain(|&stripe, _| !frame.supersedes(stripe));
    }
}
