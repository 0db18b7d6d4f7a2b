//! Endings that each hold a whole pool to one promise which goes beyond its tolerance.

use std::path::Path;
use std::time::Duration;

use mendfs_core::report::{NodeState, SchemeTraffic};
use mendfs_fs::{FileFlags, FileKind, Inode, NewFile};
use mendfs_planner::config::PoolFile;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use rand::RngExt;
use rand::seq::SliceRandom;
use tokio::time::sleep;

use super::client::Seen;
use super::machine::{Ailment, Fault};
use super::run::{Mount, Run};

/// By then a mount has seen what became of its nodes.
const NOTICE: Duration = Duration::from_secs(2);

impl Run {
    pub(super) async fn end_in_trial(&mut self, mut mount: Mount) {
        // Each trial says where its data is to lie.
        self.pool.ageing = "";
        self.remount(&mut mount).await;
        let (volume, design) = (mount.volume, self.pool.design);
        volume.sync().await.unwrap();
        let nodes = volume.summary().nodes;
        let has_state = |state| -> Vec<usize> {
            (0..self.pool.drives()).filter(|drive| nodes[&format!("n{drive}")].state == state).collect()
        };
        let (mut members, spares) = (has_state(NodeState::Online), has_state(NodeState::Spare));
        members.shuffle(&mut self.random);
        let has_one_to_spare = design.is_elastic && members.len() > design.tolerate + 2;
        let has_outsiders = design.max_width().is_some_and(|width| members.len() > width) && !self.pool.has_spare;
        match self.random.random_range(0..6) {
            1 | 3 | 5 if has_outsiders => self.do_without_a_node(&volume, &members).await,
            0 | 1 if has_one_to_spare && design.tolerate > 1 => self.rename_a_policy(&volume).await,
            2 | 3 if has_one_to_spare => self.run_out_of_inodes(&volume, members[0]).await,
            0..4 if !spares.is_empty() && design.repairs_exactly() && members.len() > 2 * design.tolerate => {
                self.replace_a_node(&volume, &members, spares[0]).await
            }
            1 | 3 if !design.repairs_exactly() && !self.pool.has_spare => self.mix_and_apply(&volume, members[0]).await,
            0 | 2 | 4 => self.turn_read_only(&volume, &members).await,
            _ => self.keep_a_third(&volume, &members).await,
        }
    }

    fn ail(&self, drives: &[usize], ailment: Ailment) {
        drives.iter().for_each(|&drive| self.machine.lock().strike(Fault::Ail(drive, ailment)));
    }

    async fn assert_all_is_read(&self, volume: &Volume) {
        let seen = Seen::of(volume.fs()).await;
        assert!(seen.unreadable.is_empty(), "{:?} could be read, and is not", seen.unreadable);
        assert!(seen.agrees_with(self.history.now()), "{}", self.history.explain(&seen));
    }

    async fn open_read_only(&self) -> Volume {
        self.pool.open(&self.machine, OpenOptions::for_reading()).await.unwrap()
    }

    /// Disks that refuse a write are still read, beside as many losses as the pool tolerates.
    async fn turn_read_only(&self, volume: &Volume, members: &[usize]) {
        let (lost, rest) = members.split_at(self.pool.design.tolerate);
        self.ail(rest, Ailment::ReadOnly);
        volume.fs().set_flags(Inode::ROOT, self.history.now().0[&Inode::ROOT].flags).await.unwrap();
        let _refused_by_some = volume.sync().await;
        self.ail(lost, Ailment::Unmounted);
        sleep(NOTICE).await;
        self.assert_all_is_read(volume).await;
    }

    /// A node that a spare has replaced comes back, and is read in place of that spare.
    async fn replace_a_node(&mut self, volume: &Volume, members: &[usize], spare: usize) {
        volume.close().await.unwrap();
        self.pool.has_background_work = false;
        self.ail(&members[..1], Ailment::Unmounted);
        let volume = self.pool.open(&self.machine, OpenOptions::default()).await.unwrap();
        volume.repair().await.unwrap();
        volume.close().await.unwrap();
        self.machine.lock().cure_all();
        self.ail(&[&members[1..self.pool.design.tolerate + 1], &[spare]].concat(), Ailment::Unmounted);
        self.assert_all_is_read(&self.open_read_only().await).await;
    }

    /// The chunks of a node that stays away are rebuilt on others, with no stripe re-encoded and no tolerance lost.
    async fn do_without_a_node(&self, volume: &Volume, members: &[usize]) {
        let file = add_file(volume, 60 * self.pool.tuning.chunk_bytes).await;
        volume.set_policy(file, "default").await.unwrap();
        volume.traffic(true).await.unwrap();
        self.ail(&members[..1], Ailment::Unmounted);
        assert_eq!(volume.repair().await.unwrap().degraded_stripes, 0);
        let mut schemes = volume.traffic(false).await.unwrap().schemes;
        schemes.retain(|scheme| scheme.policy == "default");
        let is_rebuilt = |scheme: &SchemeTraffic| scheme.scheme != "re-encode";
        assert!(!schemes.is_empty() && schemes.iter().all(is_rebuilt), "{schemes:?}");
        self.ail(&members[1..=self.pool.design.tolerate], Ailment::Unmounted);
        let seen = Seen::of(volume.fs()).await;
        assert!(seen.unreadable.is_empty(), "{:?} has lost tolerance", seen.unreadable);
    }

    /// What a functional repair has mixed, `apply` makes plain.
    async fn mix_and_apply(&self, volume: &Volume, drive: usize) {
        self.machine.lock().strike(Fault::Wipe(drive));
        volume.repair().await.unwrap();
        let mixed_bytes = volume.apply(self.pool.file(), true).await.unwrap().mixed_bytes;
        assert!(mixed_bytes >= volume.summary().mixed_bytes);
        volume.apply(self.pool.file(), false).await.unwrap();
        assert_eq!(volume.summary().mixed_bytes, 0);
        self.assert_all_is_read(volume).await;
    }

    async fn keep_a_third(&self, volume: &Volume, members: &[usize]) {
        volume.close().await.unwrap();
        self.ail(&members[members.len().div_ceil(3)..], Ailment::Unmounted);
        let seen = Seen::of(self.open_read_only().await.fs()).await;
        assert!(seen.agrees_with(self.history.now()), "{}", self.history.explain(&seen));
    }

    async fn run_out_of_inodes(&self, volume: &Volume, drive: usize) {
        self.ail(&[drive], Ailment::FewInodes(0));
        add_file(volume, 20 * self.pool.tuning.chunk_bytes).await;
    }

    /// The policy `other` leaves the pool file, and the default becomes weaker than it was.
    async fn rename_a_policy(&self, volume: &Volume) {
        add_file(volume, 3000).await;
        volume.set_policy(Inode::ROOT, "other").await.unwrap();
        let text = self.pool.nodes_text() + "[policy.default]\ncode = 'rs'\ntolerate = 1";
        let applied = volume.apply(PoolFile::parse(&text, Path::new("/pool/pool.toml")).unwrap(), false).await.unwrap();
        // What only snapshots hold stayed under the default. It may become weaker with it, but only if that is said.
        if applied.weakened_in_snapshots == ["default"] {
            for snapshot in volume.fs().snapshots().await.unwrap() {
                volume.fs().delete_snapshot(&snapshot.name).await.unwrap();
            }
            volume.sync().await.unwrap();
        }
        let status = volume.status().await.unwrap();
        assert!(status.can_lose >= self.pool.design.tolerate, "{status:#?}");
    }
}

async fn add_file(volume: &Volume, len: usize) -> Inode {
    let (fs, new) = (volume.fs(), NewFile { kind: FileKind::Regular, mode: 0, uid: 0, gid: 0, device: 0, target: &[] });
    fs.set_flags(Inode::ROOT, FileFlags::default()).await.unwrap();
    fs.remove_quota(Inode::ROOT).await.unwrap();
    let file = fs.create(Inode::ROOT, b"on trial", new).await.unwrap().inode;
    fs.write(file, 0, &vec![1; len], true).await.unwrap();
    volume.sync().await.unwrap();
    file
}
