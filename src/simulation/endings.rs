//! The two ways in which a run ends.

use std::time::Duration;

use mendfs_core::report::{Health, NodeState};
use mendfs_fs::{FileFlags, Inode};
use mendfs_store::OpenOptions;
use rand::RngExt;
use tokio::time::sleep;

use super::client::{self, Seen};
use super::model::Change;
use super::run::{Mount, Run};
use super::{budget, workload};

impl Run {
    /// Deletes every file. The nodes must then hold no chunk, and one journal at most.
    pub(super) async fn end_empty(&mut self, mut mount: Mount) {
        // This lets go of the files that were kept open.
        self.remount(&mut mount).await;
        tracing::info!("delete everything");
        let mut tree = self.history.now().clone();
        for _ in self.history.now().snapshots() {
            client::apply(mount.volume.fs(), &Change::DeleteSnapshot(0)).await.unwrap();
        }
        for (&file, _) in self.history.now().0.iter().filter(|(_, file)| file.flags != FileFlags::default()) {
            let change = Change::SetFlags { file, flags: FileFlags::default() };
            client::apply(mount.volume.fs(), &change).await.unwrap();
            tree = tree.after(&change, Inode(0)).unwrap();
        }
        while let Some(slot) = tree.slots().into_iter().find(|slot| tree.0[&tree.at(slot).unwrap()].entries.is_empty())
        {
            let change =
                if tree.is_dir(tree.at(&slot).unwrap()) { Change::RemoveDir(slot) } else { Change::Unlink(slot) };
            client::apply(mount.volume.fs(), &change).await.unwrap();
            tree = tree.after(&change, Inode(0)).unwrap();
        }
        mount.volume.sync().await.unwrap();
        sleep(Duration::from_secs(7)).await;
        let status = mount.volume.status().await.unwrap();
        assert_eq!((status.state, status.stripes, status.data_bytes), (Health::Healthy, 0, 0), "{status:#?}");
        mount.volume.close().await.unwrap();
        // A node that was given up while it was away is never written to again.
        let has_left =
            |drive| status.nodes.get(&format!("n{drive}")).is_some_and(|node| node.state == NodeState::Retired);
        for (drive, contents) in self.machine.lock().drives.iter().enumerate().filter(|(drive, _)| !has_left(*drive)) {
            let paths: Vec<String> = contents.files().into_iter().map(|(path, _)| path).collect();
            let count = |part| paths.iter().filter(|path| path.contains(part)).count();
            assert!(count("/chunks-") == 0 && count("/journal-") <= 1, "drive {drive} leaks: {paths:#?}");
        }
    }

    /// Destroys far more than the pool tolerates. Anything may then fail, but nothing may be wrong.
    pub(super) async fn end_in_ruin(&mut self, mount: Mount) {
        mount.volume.sync().await.unwrap();
        for _ in 0..self.random.random_range(1..3 * self.pool.drives()) {
            let drive = self.random.random_range(0..self.pool.drives());
            self.machine.lock().strike(budget::destruction(&mut self.random, drive));
        }
        for is_scrubbed in [false, true] {
            if is_scrubbed {
                let outcomes = (mount.volume.repair().await, mount.volume.scrub().await);
                tracing::info!("repair and scrub: {outcomes:?}");
            }
            let seen = Seen::of(mount.volume.fs()).await;
            assert!(seen.agrees_with(self.history.now()), "{}", self.history.explain(&seen));
        }
        drop(mount.volume.close().await);
        let accept_loss = workload::pick(&mut self.random, &[false, true]);
        if let Ok(volume) = self.pool.open(&self.machine, with!(OpenOptions::default(), accept_loss: accept_loss)).await
        {
            let seen = Seen::of(volume.fs()).await;
            assert!(self.history.latest_like(&seen).is_some(), "{}", self.history.explain(&seen));
            drop(volume.close().await);
        }
    }
}
