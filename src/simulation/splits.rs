//! Steps that try to give a pool two histories: a partition, and a second would-be owner.

use std::time::Duration;

use mendfs_fs::{FileFlags, Inode};
use mendfs_store::OpenOptions;
use mendfs_volume::simulated::Simulated;
use mendfs_volume::{Grip, Volume};
use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::time::{sleep, timeout};

use super::machine::{Ailment, Fault};
use super::model::Change;
use super::run::{Mount, RECOVERY, Run};
use super::workload::pick;
use super::{budget, client};

impl Run {
    /// One side of the pool goes on writing, and after a crash only the other side is there. Either may refuse, but
    /// whatever was acknowledged must be in any tree that is mounted for writing.
    pub(super) async fn partition(&mut self, mount: &mut Mount) {
        let mut drives: Vec<usize> = (0..self.pool.design.nodes.len()).collect();
        drives.shuffle(&mut self.random);
        let (far, near) = drives.split_at(self.pool.design.tolerate);
        tracing::info!("partition {near:?} from {far:?}");
        self.finish_calls(mount).await;
        if !self.unplug(far) {
            return;
        }
        // Sometimes long enough for the far side's views to be forgotten.
        for _ in 0..pick(&mut self.random, &[1, 1, 5]) {
            sleep(Duration::from_millis(pick(&mut self.random, &[0, 700]))).await;
            let mode = self.random.random_range(0..0o1000);
            self.make(mount, Change::SetMode { file: Inode::ROOT, mode }).await;
            let promise = self.history.promise();
            self.excuse(mount.volume.sync().await.map(|()| promise()));
        }
        if self.random.random() {
            self.machine.lock().cure_all();
            self.unplug(near);
            self.keeps_ailments = true;
            self.machine.lock().strike(budget::crash(&mut self.random));
        }
    }

    /// Returns whether the budget allowed it for all.
    fn unplug(&mut self, drives: &[usize]) -> bool {
        drives.iter().all(|&drive| {
            let fault = Fault::Ail(drive, Ailment::Unmounted);
            self.budget.admit(fault, true).then(|| self.machine.lock().strike(fault)).is_some()
        })
    }

    /// Another client of the share opens the pool. It must be refused, unless the owner is cut off; and then the
    /// owner must acknowledge nothing more, and learn why.
    pub(super) async fn rival(&mut self, mount: &mut Mount) {
        let Some(owner) = self.pool.client.filter(|_| self.budget.touched.is_empty()) else { return };
        self.finish_calls(mount).await;
        self.machine.lock().defuse();
        let mut rival = self.pool.clone();
        rival.client = Some(owner + 1);
        tracing::info!("a standby looks");
        let lookout = Volume::lookout_in(rival.file(), rival.environment(&self.machine));
        let (warmed, seen) = (lookout.warm_index().await, lookout.status().await);
        assert!(matches!((&warmed, &seen), (Ok(true), Ok(_))), "a standby is kept out: {warmed:?}, {seen:?}");
        assert_eq!(mount.volume.grip(), Grip::Firm, "a standby has got in the owner's way");
        if self.random.random() {
            tracing::info!("a rival knocks");
            let refusal = rival.open(&self.machine, OpenOptions::default()).await.err();
            return assert!(refusal.as_ref().is_some_and(|error| error.is_in_use()), "a rival is let in: {refusal:?}");
        }
        tracing::info!("a rival takes over");
        self.machine.lock().cut_off(Some(owner));
        self.pool = rival;
        // A server waits for a silent holder's connection to end.
        sleep(Duration::from_secs(if self.pool.first_served.is_some() { 12 } else { 0 })).await;
        let former = std::mem::replace(mount, self.mount().await).volume;
        self.machine.lock().cut_off(None);
        let flags = with!(FileFlags::default(), immutable: true, append_only: true, no_dump: true);
        for pause in [0, 3] {
            sleep(Duration::from_secs(pause)).await;
            let change = client::apply(former.fs(), &Change::SetFlags { file: Inode::ROOT, flags }).await;
            assert!(change.is_err() || former.fs().fsync().await.is_err(), "a former owner acknowledges a write");
        }
        let told = async {
            while former.grip() != Grip::Overtaken {
                sleep(Duration::from_secs(1)).await;
            }
        };
        timeout(RECOVERY, told).await.expect("a former owner never learns that it is one");
        drop(former.close().await);
    }
}
