//! How the stripes of a layout are cut into frames, and the room that their tables take.

use mendfs_cipher::{Salt, TAG_BYTES};
use mendfs_planner::config::Compression;
use serde::{Deserialize, Serialize};

/// What is only encrypted has frames as long as the blocks that a read must fetch anyway.
const SHORT_FRAME_BYTES: usize = 16 << 10;
const LONG_FRAME_BYTES: usize = 32 << 10;
pub(super) const LENGTH_BYTES: usize = 2;
/// A lane of this many frames can spare a whole one for its table, and so keeps later data in line with the frames.
const ROOMY_FRAMES: usize = 32;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Packing {
    pub compression: Compression,
    pub is_encrypted: bool,
}

/// What the record of a stripe that is cut into frames says of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Framing {
    /// Zeros unless they are encrypted.
    pub salt: Salt,
    /// Whether their lengths and the padding after them are encrypted too, which format 2 did not do.
    #[serde(deserialize_with = "mendfs_base::format::unless_ended")]
    pub hides_lengths: bool,
}

impl Packing {
    pub fn is_plain(&self) -> bool {
        *self == Self::default()
    }

    pub(super) fn frame_bytes(self) -> usize {
        if self.compression == Compression::None { SHORT_FRAME_BYTES } else { LONG_FRAME_BYTES }
    }

    pub(super) fn entry_bytes(self) -> usize {
        LENGTH_BYTES + if self.is_encrypted { TAG_BYTES } else { 0 }
    }

    pub(super) fn table_bytes(self, lane_bytes: usize) -> usize {
        lane_bytes.div_ceil(self.frame_bytes()) * self.entry_bytes()
    }

    /// The data that leaves room for its table in a lane of this length.
    pub(super) fn capacity(self, stored_bytes: usize) -> usize {
        let grain = if stored_bytes >= ROOMY_FRAMES * self.frame_bytes() { self.frame_bytes() } else { 1 };
        (stored_bytes - self.table_bytes(stored_bytes)) / grain * grain
    }
}
