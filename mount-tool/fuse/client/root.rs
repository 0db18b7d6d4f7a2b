//! `stat` and `statfs` of the mount point itself. `df` and `umount` make them, and must not hang while there is no
//! owner. So these two calls, and no others, then show what was last known.

use std::time::Duration;

use mendfs_core::clients::Known;
use mendfs_core::fs::{Inode, Usage};
use parking_lot::Mutex;
use tokio::time::sleep;

use super::Shared;
use crate::convert::Outcome;

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct LastOfRoot {
    attributes: Mutex<Option<Known>>,
    usage: Mutex<Option<Usage>>,
}

impl Shared {
    async fn or_last<T: Copy>(&self, last: &Mutex<Option<T>>, asking: impl Future<Output = Outcome<T>>) -> Outcome<T> {
        let stale = async {
            loop {
                sleep(PATIENCE).await;
                if let Some(last) = last.lock().filter(|_| !self.client.is_in_touch()) {
                    return last;
                }
            }
        };
        tokio::select! {
            biased;
            answer = asking => answer.inspect(|&value| *last.lock() = Some(value)),
            last = stale => Ok(last),
        }
    }

    pub async fn stat_root(&self) -> Outcome<Known> {
        self.or_last(&self.last_of_root.attributes, self.stat(Inode::ROOT)).await.map(|known| Known {
            valid_for: if self.client.has_lease() { known.valid_for } else { Duration::ZERO },
            ..known
        })
    }

    pub async fn usage(&self, inode: Inode) -> Outcome<Usage> {
        let asking = async { Ok(self.client.clone().usage(inode).await?) };
        if inode == Inode::ROOT { self.or_last(&self.last_of_root.usage, asking).await } else { asking.await }
    }

    /// So that there is something to show.
    pub async fn learn_root(&self) {
        drop((self.stat_root().await, self.usage(Inode::ROOT).await));
    }
}
