//! Stories of two sites: what travels, what a break costs, and what meets a receive on its way.

use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use mendfs_core::replication::{Retention, SendOptions, TargetNews};
use mendfs_core::report::ChangeKind;
use mendfs_error::{Error, StreamError};
use mendfs_fs::{AttrChange, FileKind, Inode, Limits, POLICY_XATTR, RenameMode, XattrMode};
use mendfs_volume::simulated::Simulated;
use rand::SeedableRng;
use tokio::time::sleep;

use super::site::{FORCED, PLAIN, Site, outline};
use crate::machine::Fault;
use crate::pools::{FOUR_PLUS_TWO, Pool, THREE_PLUS_ONE, WITH_HOT_POLICY, WITH_SCRATCH};
use crate::{Random, workload};

const MIB: usize = 1 << 20;

fn noise(seed: u64, len: usize) -> Vec<u8> {
    workload::data(&mut Random::seed_from_u64(seed), len).0.to_vec()
}

async fn sites() -> (Site, Site) {
    (Site::of(FOUR_PLUS_TWO, 1).await, Site::of(THREE_PLUS_ONE, 2).await)
}

impl Site {
    async fn copy(&self, file: Inode, name: &str) -> Inode {
        let copy = self.make(Inode::ROOT, name, FileKind::Regular, &[]).await;
        self.fs().copy_range(file, 0, copy, 0, u64::MAX >> 1).await.unwrap();
        copy
    }

    async fn assert_like(&self, other: &Self) {
        assert_eq!(self.state().await, other.state().await);
    }
}

#[tokio::test(start_paused = true)]
async fn shared_data_travels_once_and_stays_shared() {
    let (source, target) = sites().await;
    let dir = source.make(Inode::ROOT, "dir", FileKind::Directory, &[]).await;
    let file = source.make(dir, "file", FileKind::Regular, &noise(1, 400_000)).await;
    source.copy(file, "first").await;
    let full = source.take("one", None).await;
    assert!(full.len() < 405_000, "{}", full.len());
    target.receive(full, PLAIN).await.unwrap();

    source.fs().rename(Inode::ROOT, b"dir", Inode::ROOT, b"moved", RenameMode::Replace).await.unwrap();
    let second = source.copy(file, "second").await;
    source.fs().write(second, 1000, &noise(2, 20_000), true).await.unwrap();
    source.copy(second, "third").await;
    source.fs().unlink(dir, b"file").await.unwrap();
    source.volume.set_policy(Inode::ROOT, "other").await.unwrap();
    let changes = source.take("two", Some("one")).await;
    assert!(changes.len() < 26_000, "{}", changes.len());
    target.receive(changes, PLAIN).await.unwrap();
    target.assert_like(&source).await;
    assert_eq!(target.live_bytes(), 420_000);
}

#[tokio::test(start_paused = true)]
async fn a_broken_receive_resumes_across_a_crash_and_moves_of_its_data() {
    let (source, mut target) = sites().await;
    source.make(Inode::ROOT, "file", FileKind::Regular, &noise(1, 4 * MIB)).await;
    let (whole, empty) = (source.take("one", None).await, target.state().await);
    let Err(Error::Stream(StreamError::Cut { token, .. })) = target.receive(whole.slice(..5 * MIB / 2), PLAIN).await
    else {
        panic!("it is not found cut")
    };
    target.machine.lock().strike(Fault::PowerCut);
    target.mount().await;
    assert_eq!(target.state().await, empty);
    // Neither a snapshot nor a restore has anything to do with what is staged.
    target.fs().take_snapshot("own").await.unwrap();
    target.fs().restore_snapshot("own").await.unwrap();
    target.volume.drain_node("n3").await.unwrap();
    source.volume.set_policy(Inode::ROOT, "other").await.unwrap();

    let rest = source.stream(&SendOptions { name: "one".into(), since: None, resume: token }).await.unwrap();
    assert!(rest.len() < 21 * MIB / 10, "{}", rest.len());
    let stranger = Site::of(THREE_PLUS_ONE, 3).await;
    assert!(matches!(stranger.receive(rest.clone(), PLAIN).await, Err(Error::Stream(StreamError::Gap))));
    target.receive(rest, PLAIN).await.unwrap();
    assert_eq!(target.frozen("one").await, source.frozen("one").await);
    assert_eq!(target.live_bytes(), 4 * MIB as u64);

    // The whole stream does as well as its rest.
    stranger.receive(whole.slice(..3 * MIB / 2), PLAIN).await.unwrap_err();
    let recut = source.stream(&SendOptions { name: "one".into(), ..Default::default() }).await.unwrap();
    stranger.receive(recut, PLAIN).await.unwrap();
    assert_eq!((stranger.frozen("one").await, stranger.live_bytes()), (source.frozen("one").await, 4 * MIB as u64));
}

/// Enough files that the edits take several commits.
async fn many_files(source: &Site) {
    for dir in 0..3 {
        let dir = source.make(Inode::ROOT, &format!("dir-{dir}"), FileKind::Directory, &[]).await;
        for file in 0..if dir.0 < 10 { 700 } else { 20 } {
            source.make(dir, &format!("file-{file}"), FileKind::Regular, &noise(file, 10)).await;
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_among_the_edits_undoes_them_and_nothing_is_sent_again() {
    let (source, mut target) = sites().await;
    source.make(Inode::ROOT, "kept", FileKind::Regular, b"kept").await;
    target.receive(source.take("one", None).await, PLAIN).await.unwrap();
    many_files(&source).await;
    source.fs().unlink(Inode::ROOT, b"kept").await.unwrap();
    let (stream, before) = (source.take("two", Some("one")).await, target.state().await);
    let id = target.volume.replication().stage(stream::iter([stream]).boxed(), PLAIN).await.unwrap();
    target.fs().fsync().await.unwrap();
    let is_midway = async {
        // Only a writer sees the files that have been made so far.
        for turn in
            (0..1_000_000).take_while(|_| target.volume.components().metadata.begin().files().count().unwrap() < 400)
        {
            assert_eq!(outline(target.fs(), Inode::ROOT), before.outline);
            if turn % 8 == 7 { sleep(Duration::from_millis(1)).await } else { tokio::task::yield_now().await }
        }
    };
    tokio::select! {
        biased;
        () = is_midway => {}
        _ = target.volume.replication().apply(id, PLAIN) => panic!("it has ended too soon"),
    }
    target.fs().fsync().await.unwrap();
    target.machine.lock().strike(Fault::PowerCut);
    target.mount().await;
    assert_eq!((target.state().await, target.fs().file_count()), (before, 2));
    // The first change finishes the undoing.
    target.fs().set_attributes(Inode::ROOT, AttrChange::default()).await.unwrap();
    assert_eq!(target.fs().file_count(), 2);
    target.volume.replication().apply(id, PLAIN).await.unwrap();
    target.machine.lock().strike(Fault::PowerCut);
    target.mount().await;
    target.assert_like(&source).await;
    target.assert_empties().await;
}

#[tokio::test(start_paused = true)]
async fn a_forced_receive_is_undone_wherever_it_stops() {
    for since in [Some("one"), None] {
        let (source, mut target) = (Site::of(FOUR_PLUS_TWO, 1).await, Pool::new(THREE_PLUS_ONE));
        // So short a log makes each step a transaction of its own.
        target.tuning.checkpoint_bytes = 2000;
        let target = Site::new(target, 2).await;
        let file = source.make(Inode::ROOT, "file", FileKind::Regular, &noise(1, 9000)).await;
        target.receive(source.take("one", None).await, PLAIN).await.unwrap();
        source.copy(file, "copy").await;
        source.fs().unlink(Inode::ROOT, b"file").await.unwrap();
        target.fs().write(file, 100, b"work", true).await.unwrap();
        target.make(Inode::ROOT, "own", FileKind::Regular, &noise(2, 9000)).await;
        let (stream, before) = (source.take("two", since).await, target.state().await);
        let id = target.volume.replication().stage(stream::iter([stream]).boxed(), FORCED).await.unwrap();
        let mut stops = 0;
        while !target.snapshots().contains(&"two".into()) {
            target.volume.components().tree.finish_restoring().await.unwrap();
            assert_eq!(target.state().await, before, "after {stops} turns");
            stops += 1;
            let (mut applying, mut turns) = (target.volume.replication().apply(id, FORCED), 0..stops);
            let turn = |context: &mut Context| {
                turns.next().map_or(Poll::Ready(()), |_| applying.poll_unpin(context).map(drop))
            };
            std::future::poll_fn(turn).await;
        }
        assert!(stops > 10, "it took only {stops} turns");
        target.assert_like(&source).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_stream_that_does_not_fit_is_refused_and_gives_its_room_back() {
    for cause in ["data", "names", "preallocated space"] {
        let (source, mut target) = (Site::of(FOUR_PLUS_TWO, 1).await, Pool::new(THREE_PLUS_ONE));
        target.tuning.checkpoint_bytes = 8000;
        let target = Site::new(target, 2).await;
        target
            .machine
            .lock()
            .drives
            .iter_mut()
            .for_each(|drive| drive.size_bytes = Some(drive.root.used_bytes() + 200_000));
        // For data, the target learns of its small disks only as they refuse it.
        if cause != "data" {
            target.volume.status().await.unwrap();
        }
        let file = source.make(Inode::ROOT, "file", FileKind::Regular, b"small").await;
        target.receive(source.take("one", None).await, PLAIN).await.unwrap();
        let before = target.state().await;
        match cause {
            "data" => source.fs().write(file, 0, &noise(1, MIB), true).await.unwrap(),
            "names" => crate::filling::add_files(source.fs(), 0..600, &[]).await,
            _ => source.fs().allocate(file, 0, MIB as u64, false).await.unwrap(),
        }
        let refusal = target.receive(source.take("two", Some("one")).await, PLAIN).await;
        assert!(matches!(refusal, Err(Error::Stream(StreamError::TooLarge))), "{cause}: {refusal:?}");
        assert_eq!((target.state().await, target.live_bytes()), (before, 5), "{cause}");

        source.fs().restore_snapshot("one").await.unwrap();
        source.fs().write(file, 0, &noise(2, 100_000), true).await.unwrap();
        target.receive(source.take("three", Some("one")).await, PLAIN).await.unwrap();
        target.assert_like(&source).await;
    }
}

#[tokio::test(start_paused = true)]
async fn work_at_the_target_is_kept_and_can_be_sent_back() {
    let (home, far) = sites().await;
    let file = home.make(Inode::ROOT, "file", FileKind::Regular, &noise(1, 100_000)).await;
    far.receive(home.take("one", None).await, PLAIN).await.unwrap();
    // Both go on, and give the same numbers to different files.
    let dir = home.make(Inode::ROOT, "unsent", FileKind::Directory, &[]).await;
    let stream = home.take("two", Some("one")).await;
    let id = far.volume.replication().stage(stream::iter([stream]).boxed(), PLAIN).await.unwrap();
    far.fs().write(file, 0, b"work", true).await.unwrap();
    let refusal = far.volume.replication().apply(id, PLAIN).await;
    assert!(matches!(refusal, Err(Error::Stream(StreamError::Diverged(_)))), "{refusal:?}");
    for name in ["a", "b", "c"] {
        home.make(dir, name, FileKind::Directory, &[]).await;
        far.make(Inode::ROOT, name, FileKind::Regular, b"more").await;
    }

    let (back, unsent) = (far.take("three", Some("one")).await, home.state().await);
    assert!(back.len() < 1000, "{}", back.len());
    home.receive(back.clone(), PLAIN).await.unwrap_err();
    let kept = home.receive(back, FORCED).await.unwrap().overwritten.unwrap();
    home.assert_like(&far).await;
    assert_eq!(home.frozen(&kept).await, unsent.tree.frozen());
    let changes = home.volume.diff(&kept, None).await.unwrap();
    assert!(changes.iter().all(|change| change.change != ChangeKind::Renamed), "{changes:?}");
    // A third pool follows the same numbers from one file to another.
    let third = Site::of(THREE_PLUS_ONE, 3).await;
    for (name, since) in [(&kept[..], None), ("three", Some(kept.clone()))] {
        third
            .receive(home.stream(&SendOptions { name: name.into(), since, resume: None }).await.unwrap(), PLAIN)
            .await
            .unwrap();
    }
    third.assert_like(&far).await;
}

#[tokio::test(start_paused = true)]
async fn data_that_has_only_moved_at_the_target_is_not_work() {
    let (source, target) = (Site::of(FOUR_PLUS_TWO, 1).await, Site::of(WITH_SCRATCH, 2).await);
    let file = source.make(Inode::ROOT, "file", FileKind::Regular, &noise(1, 50_000)).await;
    target.receive(source.take("one", None).await, PLAIN).await.unwrap();
    target.volume.sync().await.unwrap();
    target.volume.set_policy(Inode::ROOT, "other").await.unwrap();
    target.make(Inode::ROOT, "probe", FileKind::Regular, b"gone again").await;
    target.fs().unlink(Inode::ROOT, b"probe").await.unwrap();
    assert_eq!(target.volume.diff("one", None).await.unwrap(), []);
    source.fs().write(file, 10, b"new", true).await.unwrap();
    assert_eq!(target.receive(source.take("two", Some("one")).await, PLAIN).await.unwrap().overwritten, None);
    target.assert_like(&source).await;
}

#[tokio::test(start_paused = true)]
async fn policies_and_unfinished_work_travel() {
    let (source, target) = (Site::of(WITH_HOT_POLICY, 1).await, Site::new(Pool::new(THREE_PLUS_ONE), 2).await);
    let dir = source.make(Inode::ROOT, "dir", FileKind::Directory, &[]).await;
    let mut files = Vec::new();
    for name in ["a", "b", "c"] {
        files.push(
            source.make(if name == "c" { dir } else { Inode::ROOT }, name, FileKind::Regular, &noise(1, 9000)).await,
        );
    }
    source.volume.hot("hot", &files[..2]).await.unwrap();
    // Neither has reached the file when the snapshot is taken.
    source.fs().set_xattr(dir, POLICY_XATTR.as_bytes(), b"other", XattrMode::Either).await.unwrap();
    source.volume.components().metadata.edit(|change| {
        let mut record = change.files().known(dir).unwrap();
        change.quotas_mut().limit(dir, &mut record, Limits::default()).unwrap();
        change.files_mut().put(dir, &record);
    });
    target.receive(source.take("one", None).await, PLAIN).await.unwrap();
    sleep(Duration::from_secs(5)).await;
    for (file, policy) in [(files[0], "default"), (files[2], "other")] {
        assert_eq!(target.volume.locate(file).await.unwrap().stripes[0].policy, policy);
    }
    assert_eq!(target.fs().quotas().await.unwrap()[0].used_bytes, 9000);
    target.assert_like(&source).await;
    target.receive(source.take("two", Some("one")).await, PLAIN).await.unwrap();
    target.assert_like(&source).await;
}

#[tokio::test(start_paused = true)]
async fn retention_spares_what_replication_needs() {
    let (source, target) = sites().await;
    let (here, there) = (source.volume.replication(), target.volume.replication());
    let pool = there.site().unwrap().pool;
    let mut common = None;
    for _ in 0..4 {
        let needed = here.site().unwrap().needed_by(&there.site().unwrap());
        let goal = here.take_for("far", pool, &needed).await.unwrap();
        // An attempt that fails leaves its snapshot to the next.
        let goal = here.take_for("far", pool, &needed).await.unwrap_or(goal);
        let transfer = here.site().unwrap().next_transfer(&there.site().unwrap(), goal, false).unwrap();
        assert_eq!((transfer.id, transfer.base), (goal, common.replace(goal)));
        let options = with!(PLAIN, may_rename: true);
        target.receive(source.stream(&transfer.options).await.unwrap(), options).await.unwrap();
        here.note("far", &TargetNews::Needs(vec![goal])).await.unwrap();
        there.tidy(Some(Retention::latest(2))).await.unwrap();
    }
    assert_eq!((source.snapshots().len(), target.snapshots().len()), (1, 2));
    there.tidy(Some(Retention::default())).await.unwrap();
    assert_eq!(there.site().unwrap().snapshots.iter().map(|snapshot| Some(snapshot.id)).collect::<Vec<_>>(), [common]);
    here.note("far", &TargetNews::Forgotten).await.unwrap();
    assert_eq!((source.snapshots().len(), source.volume.summary().replication.len()), (0, 0));
}

#[tokio::test(start_paused = true)]
async fn a_send_fails_if_its_snapshot_goes_and_a_stalled_receive_gives_way() {
    let (source, target) = sites().await;
    source.make(Inode::ROOT, "file", FileKind::Regular, &noise(1, 1000)).await;
    let whole = source.take("one", None).await;
    let pieces = source.volume.replication().send(&SendOptions { name: "one".into(), ..Default::default() }).unwrap();
    let other: Bytes = source.take("two", None).await;
    source.fs().delete_snapshot("one").await.unwrap();
    assert!(matches!(pieces.try_concat().await, Err(Error::SnapshotGone)));

    let stalled = stream::iter([whole.slice(..whole.len() - 1)]).chain(stream::pending()).boxed();
    let (first, ()) = tokio::join!(target.volume.replication().stage(stalled, PLAIN), async {
        sleep(Duration::from_secs(1)).await;
        assert!(matches!(target.receive(other, PLAIN).await, Err(Error::Stream(StreamError::Busy))));
        target.receive(whole.clone(), PLAIN).await.unwrap();
    });
    assert!(matches!(first, Err(Error::Stream(StreamError::Superseded))));
    target.assert_like(&source).await;
}

#[tokio::test(start_paused = true)]
async fn changes_beyond_one_step_and_over_many_eras_are_all_found() {
    let (source, target) = sites().await;
    many_files(&source).await;
    let pitted = source.make(Inode::ROOT, "pitted", FileKind::Regular, &noise(1, 12_000)).await;
    target.receive(source.take("one", None).await, PLAIN).await.unwrap();
    let (before, dir) = (source.state().await, source.fs().lookup(Inode::ROOT, b"dir-0").unwrap().inode);
    for file in 0..700u64 {
        let name = format!("file-{}", file * 3 % 700);
        source.fs().rename(dir, name.as_bytes(), dir, format!("{file}").as_bytes(), RenameMode::Replace).await.unwrap();
        source.fs().write(pitted, file * 16, b"x", true).await.unwrap();
        if file % 100 == 0 {
            source.fs().take_snapshot(&format!("between-{file}")).await.unwrap();
        }
    }
    source.fs().delete_snapshot("between-300").await.unwrap();
    target.receive(source.take("two", Some("one")).await, PLAIN).await.unwrap();
    target.assert_like(&source).await;
    let changes = source.volume.diff("one", Some("two")).await.unwrap();
    assert_eq!(changes.len(), 701);
    super::paths::check_diff(&before, &source.state().await, &changes);
}

#[tokio::test(start_paused = true)]
async fn what_was_staged_of_many_small_files_is_freed_in_bounded_steps() {
    let (source, mut target) = (Site::of(FOUR_PLUS_TWO, 1).await, Pool::new(THREE_PLUS_ONE));
    (target.tuning.chunk_bytes, target.has_background_work) = (32_768, false);
    let target = Site::new(target, 2).await;
    many_files(&source).await;
    let replication = target.volume.replication();
    let id = replication.stage(stream::iter([source.take("one", None).await]).boxed(), PLAIN).await.unwrap();
    replication.apply(id, PLAIN).await.unwrap();
    let (mut cursor, mut is_gone) = (Default::default(), false);
    while !is_gone {
        target.volume.components().metadata.edit(|change| {
            is_gone = change.staging_mut().discard_some(&mut cursor).unwrap();
            assert!(change.changed_rows() < 300, "one step changes {} rows", change.changed_rows());
        });
    }
    assert_eq!(target.live_bytes(), source.live_bytes());
    target.assert_like(&source).await;
}
