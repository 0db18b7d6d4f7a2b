//! Disks that come, go, or are away for a while.
