//! One holder's copy of a journal, read through a window.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::format::FormatError;
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_node::{Link, NodeError, NodeId};

use super::frame::{FramePosition, HEADER_BYTES, MAGIC};
use super::{Frame, JournalId, Segment};

const WINDOW_BYTES: usize = 1 << 20;

pub struct Replica {
    link: Arc<Link>,
    journal: JournalId,
    cipher: Encryption,
    /// What each segment holds, in order.
    segments: Vec<Range<u64>>,
    window_start: u64,
    window: Bytes,
}

impl Replica {
    /// The copy from `first` on, among the objects that a node lists.
    pub fn among(link: Arc<Link>, first: Segment, objects: &[(String, u64)], cipher: Encryption) -> Self {
        let span = |(file, bytes): &(String, u64)| {
            let segment =
                Segment::parse(file).filter(|found| found.journal == first.journal && found.start >= first.start)?;
            Some(segment.start..segment.start + bytes.min(&(1 << 62)))
        };
        let mut segments: Vec<Range<u64>> = objects.iter().filter_map(span).filter(|span| !span.is_empty()).collect();
        segments.sort_by_key(|segment| segment.start);
        Self { link, journal: first.journal, cipher, segments, window_start: 0, window: Bytes::new() }
    }

    pub fn node(&self) -> NodeId {
        self.link.id()
    }

    /// Where its last segment starts and ends; `None` if it has none.
    pub fn last_segment(&self) -> Option<Range<u64>> {
        self.segments.last().cloned()
    }

    pub fn end(&self) -> u64 {
        self.last_segment().map_or(0, |last| last.end)
    }

    /// Whether the segments hold exactly `span`, with no gap.
    pub fn spans(&self, span: Range<u64>) -> bool {
        let follow = |end: u64, segment: &Range<u64>| (segment.start == end).then_some(segment.end);
        self.segments.iter().try_fold(span.start, follow) == Some(span.end)
    }

    /// Whether every frame of `span` is whole.
    #[boxed]
    pub async fn is_sound(&mut self, span: Range<u64>) -> bool {
        let mut offset = span.start;
        while offset < span.end
            && let Ok(Ok((_, len))) = self.frame_at(offset).await
        {
            offset += len;
        }
        offset == span.end
    }

    /// At least `len` bytes from `offset` on, unless their segment ends sooner.
    async fn bytes_at(&mut self, offset: u64, len: usize) -> Result<Bytes, Arc<NodeError>> {
        let Some(segment) = self.segments.iter().rfind(|segment| segment.contains(&offset)) else {
            return Ok(Bytes::new());
        };
        let window_end = self.window_start + self.window.len() as u64;
        if offset < self.window_start || segment.end.min(offset + len as u64) > window_end {
            let name = Segment { journal: self.journal, start: segment.start }.name();
            let end = segment.end.min(offset + len.max(WINDOW_BYTES) as u64);
            self.window = self.link.read_range(name, offset - segment.start..end - segment.start).await?;
            self.window_start = offset;
        }
        Ok(self.window.slice((offset - self.window_start) as usize..))
    }

    /// A frame with its length.
    pub(super) async fn frame_at(&mut self, offset: u64) -> Result<Result<(Frame, u64), FormatError>, Arc<NodeError>> {
        let position = FramePosition { journal: self.journal, offset };
        let len = match position.frame_bytes(&self.bytes_at(offset, HEADER_BYTES).await?) {
            Ok(len) => len,
            Err(error) => return Ok(Err(error)),
        };
        let (bytes, cipher) = (self.bytes_at(offset, len).await?, self.cipher.clone());
        Ok(offload(len, move || Frame::decode(position, &bytes, &cipher)).await.map(|frame| (frame, len as u64)))
    }

    /// Whether it holds more after `end` than a torn append can leave there, which is zeros.
    pub(super) async fn goes_on_past(&mut self, end: u64) -> bool {
        let is_blank = |bytes: Bytes| bytes.iter().take(HEADER_BYTES).all(|&byte| byte == 0) && !bytes.is_empty();
        self.end() > end && !self.bytes_at(end, HEADER_BYTES).await.is_ok_and(is_blank)
    }

    /// Whether a whole frame starts at `offset`.
    #[boxed]
    pub async fn has_frame_at(&mut self, offset: u64) -> bool {
        matches!(self.frame_at(offset).await, Ok(Ok(_)))
    }

    pub(super) async fn has_frame_after(&mut self, offset: u64) -> bool {
        let journal = self.journal;
        for segment in self.segments.clone() {
            let mut start = segment.start.max(offset + 1);
            while start < segment.end
                && let Ok(bytes) = self.bytes_at(start, WINDOW_BYTES).await
                && bytes.len() >= HEADER_BYTES
            {
                let mut headers =
                    (start..).zip(bytes.windows(HEADER_BYTES)).filter(|(_, header)| header.starts_with(MAGIC));
                if headers.any(|(offset, header)| FramePosition { journal, offset }.frame_bytes(header).is_ok()) {
                    return true;
                }
                start += (bytes.len() - HEADER_BYTES + 1) as u64;
            }
        }
        false
    }
}
