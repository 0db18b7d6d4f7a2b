//! Appending to the log on its holders.
//!
//! A journal is one series of frames, cut into files. A new *segment* begins wherever a checkpoint is to end, so that
//! what lies before can be deleted while commits go on. After one failed append the copies may differ, so that
//! journal takes no more.

use std::sync::Arc;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_node::{Folder, Link, NodeError, NodeId, ObjectName};

use super::frame::{Frame, FramePosition, JournalId};

const PREFIX: &str = ObjectName::LOG_PREFIX;

/// The file that holds a journal's frames from one offset on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Segment {
    pub journal: JournalId,
    pub start: u64,
}

impl Segment {
    pub fn name(self) -> ObjectName {
        let start = if self.start == 0 { String::new() } else { format!("-{:x}", self.start) };
        ObjectName { folder: Folder::Meta, file: format!("{PREFIX}{:016x}{start}", self.journal.0) }
    }

    /// The segment with this file name, if it is one that mendfs would give.
    pub fn parse(file: &str) -> Option<Self> {
        let mut fields = file.strip_prefix(PREFIX)?.split('-').map(|field| u64::from_str_radix(field, 16).ok());
        let segment = Self { journal: JournalId(fields.next()??), start: fields.next().unwrap_or(Some(0))? };
        // No journal gets this long, and a length is added to it.
        (segment.start < 1 << 62 && segment.name().file == file).then_some(segment)
    }
}

/// The holders that did not take a frame.
pub type Refusals = Vec<(NodeId, Arc<NodeError>)>;

pub struct Journal {
    segment: Segment,
    end: u64,
    holders: Vec<Arc<Link>>,
    cipher: Encryption,
    /// Whether every holder is known to have every frame.
    is_sound: bool,
}

impl Journal {
    /// A journal whose last segment ends at `end` on every holder.
    pub fn new(segment: Segment, end: u64, holders: Vec<Arc<Link>>, cipher: Encryption) -> Self {
        Self { segment, end, holders, cipher, is_sound: true }
    }

    pub fn segment(&self) -> Segment {
        self.segment
    }

    pub fn end(&self) -> u64 {
        self.end
    }

    pub fn is_sound(&self) -> bool {
        self.is_sound
    }

    pub fn distrust(&mut self) {
        self.is_sound = false;
    }

    /// Makes the next frame the first of a new segment.
    pub fn begin_segment(&mut self) {
        self.segment.start = self.end;
    }

    /// Returns once the frame is durable on every holder.
    #[boxed]
    pub async fn append(&mut self, frame: Frame) -> Result<(), Refusals> {
        assert!(self.is_sound, "a journal takes nothing after a failure");
        self.is_sound = false;
        let position = FramePosition { journal: self.segment.journal, offset: self.end };
        let cipher = self.cipher.clone();
        let bytes = offload(frame.weight(), move || frame.encode(position, &cipher)).await;
        let appends = self.holders.iter().map(|link| async {
            let appended = link.append(self.segment.name(), self.end - self.segment.start, bytes.clone()).await;
            appended.err().map(|error| (link.id(), error))
        });
        let refusals: Refusals = join_all(appends).await.into_iter().flatten().collect();
        if !refusals.is_empty() {
            return Err(refusals);
        }
        self.end += bytes.len() as u64;
        self.is_sound = true;
        Ok(())
    }

    /// Deletes a journal of one segment that no view names. What stays is found at the node's next inventory.
    #[boxed]
    pub async fn discard(self) {
        join_all(self.holders.iter().map(|link| link.remove(vec![self.segment.name()]))).await;
    }
}
