//! What room is wanted for, which decides how far into a node's reserve it may go.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Purpose {
    /// New data, which is taken even if some of its chunks must wait for their nodes.
    Write,
    /// Stored data, which moves only into whole stripes, and leaves alone the room that healing needs.
    Move,
    /// New rows, so that a pool which is full of data still takes some names.
    Rows,
    /// As `Write`, for data whose room was preallocated, or that has been accepted already.
    Promised,
    /// As `Move`, for data that is known to fit once it has all moved.
    Rebalance,
    /// Stored data, in order to free space or to heal.
    Reclaim,
    /// A chunk that its node lacks.
    Repair,
    /// Parts of the checkpoint, without which nothing can be deleted.
    Metadata,
}

impl Purpose {
    pub(super) fn is_new_data(self) -> bool {
        matches!(self, Self::Write | Self::Promised)
    }

    /// How much of a node's reserve stays free.
    pub(super) fn spared_bytes(self, reserve_bytes: u64) -> u64 {
        let sixteenths = match self {
            Self::Write | Self::Move => 16,
            Self::Rows => 12,
            Self::Promised | Self::Rebalance | Self::Reclaim => 8,
            Self::Repair => 4,
            Self::Metadata => 1,
        };
        reserve_bytes * sixteenths / 16
    }
}
