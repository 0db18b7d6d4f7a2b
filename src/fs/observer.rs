//! Making changes for a mount on another machine, which must be fenced and whose calls must take effect once.

use std::sync::Arc;

use mendfs_meta::Transaction;

use super::{Filesystem, FsError, Timestamp};

/// Takes part in each transaction of a change. What it writes is committed with that, or not at all.
#[doc(hidden)]
pub trait Observer: Send + Sync {
    /// May refuse the change. Returns the time to stamp it with.
    fn before(&self, txn: &mut Transaction, now: Timestamp) -> Result<Timestamp, FsError>;

    /// The change has been made. It may yet be undone for want of room, and made again.
    fn after(&self, txn: &mut Transaction) -> Result<(), FsError>;
}

pub(super) fn around<T>(
    observer: &dyn Observer,
    txn: &mut Transaction,
    now: Timestamp,
    make: impl FnOnce(&mut Transaction, Timestamp) -> Result<T, FsError>,
) -> Result<T, FsError> {
    let now = observer.before(txn, now)?;
    let made = make(txn, now)?;
    observer.after(txn).map(|()| made)
}

impl Filesystem {
    /// The same files, for the changes of one call.
    #[doc(hidden)]
    pub fn observed_by(&self, observer: Arc<dyn Observer>) -> Self {
        Self { inner: self.inner.clone(), observer: Some(observer) }
    }
}
