//! Stories of snapshots and of shared data: what they take on the nodes, and what a crash leaves of them.

use std::time::Duration;

use mendfs_error::Error;
use mendfs_fs::{AttrChange, FileFlags, FsError, Inode, Limits, RenameMode, Seek, XattrMode};
use mendfs_planner::config::PoolFile;
use mendfs_store::OpenOptions;
use mendfs_volume::simulated::Simulated;
use rand::{RngExt, SeedableRng};

use super::Random;
use super::client::Seen;
use super::filled::{FILE_BYTES, Filled, create};
use super::machine::{Ailment, Fault};
use super::pools::{FOUR_PLUS_TWO, Pool, WITH_SCRATCH};

impl Filled {
    async fn quiet() -> Self {
        Self::of(Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) }).await
    }

    /// Returns between two steps, where only tasks that are ready get a turn.
    async fn first_step_of_a_move(&self) {
        for turn in 0..1_000_000 {
            if self.volume.progress().is_some() && self.volume.summary().stripes >= 2 {
                return;
            } else if turn % 20 == 0 {
                tokio::time::sleep(Duration::from_millis(1)).await;
            } else {
                tokio::task::yield_now().await;
            }
        }
        panic!("nothing moves");
    }

    /// In lengths of the file.
    fn live(&self) -> f64 {
        self.volume.summary().data_bytes as f64 / FILE_BYTES as f64
    }

    fn frozen(&self, snapshot: &str, name: &str) -> Inode {
        let fs = self.volume.fs();
        let snapshots_dir = fs.lookup(Inode::ROOT, b".snapshots").unwrap().inode;
        fs.lookup(fs.lookup(snapshots_dir, snapshot.as_bytes()).unwrap().inode, name.as_bytes()).unwrap().inode
    }

    async fn copy_to(&self, name: &str) -> Inode {
        let copy = create(&self.volume, name).await;
        assert_eq!(self.volume.fs().copy_range(self.file, 0, copy, 0, u64::MAX >> 1).await.unwrap(), FILE_BYTES as u64);
        copy
    }

    async fn assert_whole(&self, file: Inode) {
        assert!(self.volume.fs().read(file, 0, FILE_BYTES).await.unwrap() == self.data.0[..]);
    }

    async fn policy_at(&self, file: Inode) -> String {
        self.volume.locate(file).await.unwrap().stripes.remove(0).policy
    }

    /// With `other` changed to these keys.
    async fn redefine_other(&self, keys: &str) {
        let text =
            format!("{}[policy.default]\ncode = 'msr'\ntolerate = 2\n[policy.other]\n{keys}", self.pool.nodes_text());
        self.volume.apply(PoolFile::parse(&text, "/pool/pool.toml".as_ref()).unwrap(), false).await.unwrap();
    }

    /// What a change of policy and then a drain write to the nodes, headers and metadata included.
    async fn cost_of_two_moves(&self) -> u64 {
        let written_bytes = || self.volume.summary().nodes.values().map(|node| node.written_bytes).sum::<u64>();
        self.volume.sync().await.unwrap();
        let before = written_bytes();
        self.volume.set_policy(Inode::ROOT, "other").await.unwrap();
        self.volume.drain_node("n5").await.unwrap();
        self.volume.sync().await.unwrap();
        written_bytes() - before
    }
}

#[tokio::test(start_paused = true)]
async fn shared_data_moves_once_and_stays_shared() {
    let filled = Filled::quiet().await;
    let copies = [filled.copy_to("one").await, filled.copy_to("two").await];
    filled.volume.fs().take_snapshot("kept").await.unwrap();
    filled.volume.fs().punch_hole(copies[1], 0, 100_000).await.unwrap();
    let (shared, alone) = (filled.cost_of_two_moves().await, Filled::quiet().await.cost_of_two_moves().await);
    assert_eq!(filled.live(), 1.0);
    // To move the data once more would write one and a half lengths, and its headers.
    assert!(shared < alone + FILE_BYTES as u64 * 3 / 2, "{shared} against {alone}");
    for file in [filled.file, copies[0], filled.frozen("kept", "two")] {
        filled.assert_whole(file).await;
        assert_eq!(filled.policy_at(file).await, "other");
    }
}

#[tokio::test(start_paused = true)]
async fn a_weaker_policy_takes_neither_a_snapshot_nor_a_copy_along() {
    let filled = Filled::quiet().await;
    filled.redefine_other("code = 'rs'\ntolerate = 1").await;
    let copy = filled.copy_to("copy").await;
    filled.volume.fs().take_snapshot("kept").await.unwrap();
    filled.volume.set_policy(filled.file, "other").await.unwrap();
    assert_eq!((filled.policy_at(filled.file).await, filled.live()), ("other".into(), 2.0));
    filled.verify().await;
    filled.ail([0, 1], Ailment::Unmounted);
    filled.assert_whole(copy).await;
    filled.assert_whole(filled.frozen("kept", "file")).await;
}

#[tokio::test(start_paused = true)]
async fn a_copy_into_another_policy_is_a_real_one() {
    let filled = Filled::quiet().await;
    filled.volume.set_policy(Inode::ROOT, "other").await.unwrap();
    filled.volume.set_policy(filled.file, "default").await.unwrap();
    let copy = filled.copy_to("copy").await;
    filled.volume.sync().await.unwrap();
    assert_eq!((filled.policy_at(copy).await, filled.live()), ("other".into(), 2.0));
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_owns_what_nothing_else_has_and_deleting_it_frees_that() {
    let filled = Filled::quiet().await;
    let fs = filled.volume.fs();
    for (name, lost_bytes) in [("first", 1000), ("second", 0), ("third", 5000)] {
        fs.take_snapshot(name).await.unwrap();
        fs.punch_hole(filled.file, 0, lost_bytes).await.unwrap();
    }
    let own = async || fs.snapshots().await.unwrap().iter().map(|snapshot| snapshot.own_bytes).collect::<Vec<_>>();
    assert_eq!(own().await, [1000, 0, 0]);
    for (name, left, freed_bytes) in [("third", &[1000, 0][..], 0), ("first", &[4000], 1000), ("second", &[], 5000)] {
        fs.delete_snapshot(name).await.unwrap();
        assert_eq!((own().await, filled.volume.summary().data_bytes), (left.to_vec(), FILE_BYTES as u64 - freed_bytes));
    }
    assert_eq!(filled.volume.past_rows(), 0);
}

#[tokio::test(start_paused = true)]
async fn nothing_in_a_snapshot_can_change() {
    let filled = Filled::quiet().await;
    let fs = filled.volume.fs();
    fs.take_snapshot("kept").await.unwrap();
    let (file, root) = (filled.frozen("kept", "file"), fs.lookup(Inode::SNAPSHOTS, b"kept").unwrap().inode);
    let attempts = [
        fs.write(file, 0, b"x", true).await,
        fs.set_attributes(file, AttrChange::default()).await.map(drop),
        fs.set_flags(file, FileFlags::default()).await,
        fs.set_xattr(file, b"user.a", b"", XattrMode::Either).await,
        fs.remove_xattr(file, b"user.a").await,
        fs.punch_hole(file, 0, 1).await,
        fs.allocate(file, 0, 1, false).await,
        fs.copy_range(filled.file, 0, file, 0, 1).await.map(drop),
        fs.link(file, Inode::ROOT, b"out").await.map(drop),
        fs.link(filled.file, root, b"in").await.map(drop),
        fs.rename(root, b"file", Inode::ROOT, b"out", RenameMode::Replace).await,
        fs.rename(Inode::ROOT, b"file", Inode::SNAPSHOTS, b"in", RenameMode::Replace).await,
        fs.unlink(root, b"file").await,
        fs.remove_dir(Inode::SNAPSHOTS, b"kept").await,
        fs.set_quota(root, Limits::default()).await,
        filled.volume.set_policy(file, "other").await.map_err(FsError::from),
    ];
    assert!(attempts.iter().all(|outcome| matches!(outcome, Err(FsError::Volume(Error::Frozen)))), "{attempts:#?}");
    filled.put("later", 10).await.unwrap();
}

/// Enough rows for a restoring to take many steps, with commits between them.
async fn changed_since_a_snapshot() -> (Filled, Seen) {
    let filled = Filled::quiet().await;
    let fs = filled.volume.fs();
    for number in 0..200 {
        fs.forget(create(&filled.volume, &format!("old-{number}")).await, 1);
    }
    for offset in (0..60_000).step_by(100) {
        fs.write(filled.file, offset, b"old", true).await.unwrap();
    }
    let before = Seen::of(fs).await;
    fs.take_snapshot("kept").await.unwrap();
    for number in 0..200 {
        fs.unlink(Inode::ROOT, format!("old-{number}").as_bytes()).await.unwrap();
        let file = create(&filled.volume, &format!("new-{number}")).await;
        fs.copy_range(filled.file, 0, file, 0, 150).await.unwrap();
    }
    for offset in (0..60_000).step_by(70) {
        fs.write(filled.file, offset, b"new", true).await.unwrap();
    }
    fs.fsync().await.unwrap();
    (filled, before)
}

#[tokio::test(start_paused = true)]
async fn a_crash_at_any_step_of_restoring_leaves_the_old_tree_whole() {
    for steps in [0, 4, 10] {
        let (mut filled, before) = changed_since_a_snapshot().await;
        let later = Seen::of(filled.volume.fs()).await.tree;
        filled.volume.restore_in_part("kept", steps);
        filled.volume.fs().fsync().await.unwrap();
        filled.strike(Fault::PowerCut);
        let as_it_was = async |filled: &Filled| {
            let seen = Seen::of(filled.volume.fs()).await.tree;
            assert!(seen == later.restored(&before.tree), "after {steps} steps");
        };
        let read_only = OpenOptions::for_reading();
        filled.volume = filled.pool.open(&filled.machine, read_only).await.unwrap();
        as_it_was(&filled).await;
        filled.volume.close().await.unwrap();
        filled.mount().await;
        filled.volume.fs().set_flags(Inode::ROOT, FileFlags::default()).await.unwrap();
        as_it_was(&filled).await;
        for snapshot in filled.volume.fs().snapshots().await.unwrap() {
            filled.volume.fs().delete_snapshot(&snapshot.name).await.unwrap();
        }
        assert_eq!((filled.live(), filled.volume.past_rows()), (1.0, 0));
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_waits_for_a_restoring_and_lands_in_the_restored_tree() {
    let (filled, _) = changed_since_a_snapshot().await;
    filled.volume.restore_in_part("kept", 1);
    filled.volume.fs().write(filled.file, 0, b"after", true).await.unwrap();
    assert!(filled.volume.fs().lookup(Inode::ROOT, b"new-7").is_err());
    assert_eq!(
        filled.volume.fs().read(filled.file, 0, 103).await.unwrap()[..],
        [b"after", &filled.data.0[5..100], b"old"].concat()
    );
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_takes_a_snapshot_and_is_emptied_by_deleting_it() {
    let filled = Filled::new().await;
    for drive in &mut filled.machine.lock().drives {
        drive.size_bytes = Some(drive.root.used_bytes() + filled.pool.reserve().0 + 100_000);
    }
    tokio::time::sleep(Duration::from_secs(2)).await;
    let mut count = 0;
    while filled.put(&count.to_string(), 30_000).await.is_ok() {
        count += 1;
    }
    let fs = filled.volume.fs();
    fs.take_snapshot("full").await.unwrap();
    fs.punch_hole(filled.file, 0, FILE_BYTES as u64).await.unwrap();
    assert!(filled.put("too much", 200_000).await.is_err());
    fs.delete_snapshot("full").await.unwrap();
    filled.put("fits", 200_000).await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn what_is_lost_is_named_in_each_snapshot_that_has_it() {
    let filled = Filled::quiet().await;
    let fs = filled.volume.fs();
    fs.take_snapshot("first").await.unwrap();
    fs.rename(Inode::ROOT, b"file", Inode::ROOT, b"renamed", RenameMode::Replace).await.unwrap();
    fs.take_snapshot("second").await.unwrap();
    fs.unlink(Inode::ROOT, b"renamed").await.unwrap();
    for drive in &filled.machine.lock().drives[..3] {
        drive
            .files()
            .iter()
            .filter(|(path, _)| path.contains("/chunks-"))
            .for_each(|(_, file)| file.lock().bytes.clear());
    }
    let lost = filled.volume.scrub().await.unwrap().lost_paths;
    assert_eq!(lost, [&b".snapshots/first/file"[..], b".snapshots/second/renamed"]);
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_owns_data_that_only_its_own_copies_share() {
    let filled = Filled::quiet().await;
    let (fs, copies) = (filled.volume.fs(), [filled.copy_to("one").await, filled.copy_to("two").await]);
    fs.take_snapshot("kept").await.unwrap();
    // What the last copy still has is not the snapshot's own.
    for (file, lost_bytes) in [(filled.file, FILE_BYTES as u64), (copies[0], 200_000), (copies[1], 150_000)] {
        fs.punch_hole(file, 0, lost_bytes).await.unwrap();
    }
    assert_eq!(fs.snapshots().await.unwrap()[0].own_bytes, 150_000);
    fs.delete_snapshot("kept").await.unwrap();
    assert_eq!(filled.volume.summary().data_bytes, FILE_BYTES as u64 - 150_000);
}

#[tokio::test(start_paused = true)]
async fn a_restored_file_gets_its_data_back_under_its_own_policy_before_the_other_is_weakened() {
    let mut filled = Filled::quiet().await;
    filled.volume.fs().take_snapshot("kept").await.unwrap();
    filled.volume.set_policy(filled.file, "other").await.unwrap();
    filled.volume.fs().restore_snapshot("kept").await.unwrap();
    for snapshot in filled.volume.fs().snapshots().await.unwrap() {
        filled.volume.fs().delete_snapshot(&snapshot.name).await.unwrap();
    }
    filled.crash_and_mount().await;
    filled.redefine_other("code = 'rs'\ntolerate = 1").await;
    assert_eq!((filled.policy_at(filled.file).await, filled.volume.summary().can_lose), ("default".into(), 2));
}

#[tokio::test(start_paused = true)]
async fn data_with_very_many_copies_moves_in_steps_while_they_change() {
    const LEN: u64 = 3000;
    let filled = Filled::quiet().await;
    let (fs, copies) = (filled.volume.fs(), create(&filled.volume, "copies").await);
    for number in 0..300 {
        fs.copy_range(filled.file, number % 7 * 500, copies, number * LEN, LEN).await.unwrap();
    }
    fs.punch_hole(filled.file, 0, FILE_BYTES as u64).await.unwrap();
    // From the front, which is where the move begins.
    let punching = async {
        filled.first_step_of_a_move().await;

        // Bytes that have turned lose their users, and get new ones in a later step.
        for number in 0..100 {
            fs.punch_hole(copies, number * LEN, 700).await.unwrap();
        }
    };
    tokio::join!(filled.volume.set_policy(copies, "other"), punching).0.unwrap();
    for number in 100..300 {
        let expected = filled.data.within(number as usize % 7 * 500, LEN as usize);
        assert!(fs.read(copies, number * LEN, LEN as usize).await.unwrap() == expected);
    }
    assert_eq!((filled.policy_at(copies).await, filled.volume.summary().data_bytes), ("other".into(), 6 * 500 + LEN));
    fs.punch_hole(copies, 0, 300 * LEN).await.unwrap();
    assert_eq!((filled.volume.summary().stripes, filled.volume.summary().data_bytes), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_snapshot_between_two_steps_of_a_move_does_not_follow_to_a_weaker_policy() {
    const LEN: u64 = 3000;
    let filled = Filled::of(Pool { has_background_work: false, ..Pool::new(WITH_SCRATCH) }).await;
    let (fs, copies) = (filled.volume.fs(), create(&filled.volume, "copies").await);
    for number in 0..300 {
        fs.copy_range(filled.file, 0, copies, number * LEN, LEN).await.unwrap();
    }
    fs.punch_hole(filled.file, 0, FILE_BYTES as u64).await.unwrap();
    let taking = async {
        filled.first_step_of_a_move().await;
        fs.take_snapshot("midway").await.unwrap();
    };
    tokio::join!(filled.volume.set_policy(copies, "other"), taking).0.unwrap();
    assert_eq!((filled.policy_at(copies).await, filled.volume.summary().data_bytes), ("other".into(), 2 * LEN));
}

#[tokio::test(start_paused = true)]
async fn every_one_of_many_snapshots_reads_right_across_a_sparse_file() {
    const PLACES: [u64; 4] = [0, (64 << 20) - 1500, 130 << 20, 1 << 50];
    const LEN: usize = 3000;
    let (filled, mut random) = (Filled::quiet().await, Random::seed_from_u64(1));
    let (fs, file) = (filled.volume.fs(), create(&filled.volume, "sparse").await);
    fs.set_attributes(file, with!(AttrChange::default(), size: Some(1 << 51))).await.unwrap();
    let (mut now, mut kept) = ([[0; LEN]; 4], Vec::<(String, _)>::new());
    for turn in 0..30 {
        for _ in 0..3 {
            let (place, start) = (random.random_range(0..4), random.random_range(0..LEN - 1));
            let (len, byte) = (random.random_range(1..LEN - start), random.random_range(0..4));
            let offset = PLACES[place] + start as u64;
            now[place][start..][..len].fill(byte);
            match byte {
                0 => fs.punch_hole(file, offset, len as u64).await.unwrap(),
                _ => fs.write(file, offset, &vec![byte; len], true).await.unwrap(),
            }
        }
        match random.random_range(0..8) {
            0 if turn > 8 => fs.delete_snapshot(&kept.pop().map(|(name, _)| name).unwrap()).await.unwrap(),
            1 => filled.volume.set_policy(file, ["default", "other"][turn % 2]).await.unwrap(),
            _ => {
                kept.push((turn.to_string(), now));
                fs.take_snapshot(&turn.to_string()).await.unwrap();
            }
        }
        for (name, places) in &kept {
            let frozen = filled.frozen(name, "sparse");
            for (offset, expected) in PLACES.into_iter().zip(places) {
                assert!(fs.read(frozen, offset, LEN).await.unwrap() == expected[..], "{name} at {offset}");
                let data = PLACES.into_iter().zip(places);
                let mut starts =
                    data.filter_map(|(at, bytes)| Some(at + bytes.iter().position(|&byte| byte > 0)? as u64));
                assert_eq!(fs.seek(frozen, offset, Seek::Data).ok(), starts.find(|&start| start >= offset));
            }
        }
    }
}
