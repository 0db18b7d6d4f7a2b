//! Whether the metadata may grow.
//!
//! Rows that would not fit must never be accepted: the log would fill the disks, and then not even a deletion could be
//! committed. So changes stop in stages, which all leave the checkpointer the room that it works in.

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum RowRoom {
    #[default]
    Plenty,
    /// Nothing new is taken: no names, data, attributes or snapshots. What is there can be changed and deleted.
    Low,
    /// What is left has been preallocated. Any other change that would lengthen the metadata at all is undone.
    Promised,
    /// Not even a write into preallocated room is taken.
    Exhausted,
}
