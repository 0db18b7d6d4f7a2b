//! Stories of mounts that die, are cut off or are lied to, and of owners that come and go.

use std::time::Duration;

use bytes::Bytes;
use mendfs_base::format;
use mendfs_clients::protocol::{Action, Answer, Call, Change, ClientId, Figures, Piece, Query, Reply, Request};
use mendfs_clients::{ClientError, LEASE, LockMode};
use mendfs_fs::{Inode, Limits};
use mendfs_net::{Caller, Message};
use mendfs_store::OpenOptions;
use mendfs_volume::simulated::Simulated;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep, timeout};

use super::network::Condition;
use super::{Mounts, at, create, find, flock, lock, read, write};
use crate::Random;
use crate::machine::{Ailment, Fault};
use crate::pools::{FOUR_PLUS_TWO, Pool};

const SECOND: Duration = Duration::from_secs(1);

fn served() -> Pool {
    Pool { first_served: Some(0), ..Pool::new(FOUR_PLUS_TWO) }
}

/// Three mounts, and a file that holds `old` and that each has cached.
async fn around_a_file(pool: Pool) -> (Mounts, Inode) {
    let mounts = Mounts::new(1, pool, 3).await;
    let file = create(mounts.client(0), at("file"), 0).await.unwrap();
    write(mounts.client(0), file, b"old").await.unwrap();
    mounts.volume().sync().await.unwrap();
    for mount in 0..3 {
        assert_eq!(find(mounts.client(mount), "file").await, Some(file));
        assert_eq!(read(mounts.client(mount), file).await.unwrap(), b"old");
    }
    (mounts, file)
}

#[tokio::test(start_paused = true)]
async fn what_is_cached_costs_the_owner_nothing_until_it_is_recalled() {
    let (mounts, file) = around_a_file(served()).await;
    let (reader, calls) = (mounts.client(1), || *mounts.mounts[1].path.calls.lock());
    reader.clone().list(Inode::ROOT, 0, 10).await.unwrap();
    let before = calls();
    sleep(3 * LEASE).await;
    assert_eq!((find(reader, "file").await, find(reader, "absent").await), (Some(file), None));
    assert_eq!((read(reader, file).await.unwrap(), calls()), (b"old".into(), before));
    write(mounts.client(0), file, b"new").await.unwrap();
    assert_eq!(read(reader, file).await.unwrap(), b"new");
    let made = create(mounts.client(2), at("absent"), 0).await.unwrap();
    assert_eq!(find(reader, "absent").await, Some(made));
}

#[tokio::test(start_paused = true)]
async fn small_files_that_a_mount_reads_in_order_are_fetched_together_and_never_stale() {
    let mut pool = served();
    pool.tuning.chunk_bytes = 128 << 10;
    let (mounts, mut files) = (Mounts::new(1, pool, 2).await, Vec::new());
    let (writer, reader, data) =
        (mounts.client(0), mounts.client(1), |number: u8| vec![number; 1000 + usize::from(number)]);
    for number in 0..200 {
        files.push(create(writer, at(&number.to_string()), 0).await.unwrap());
        write(writer, files[usize::from(number)], &data(number)).await.unwrap();
    }
    mounts.volume().sync().await.unwrap();
    for (number, &file) in (0..).zip(&files) {
        // By now its old bytes have been fetched.
        let is_changed = number == 100;
        if is_changed {
            write(writer, file, &data(255)).await.unwrap();
        }
        assert!(read(reader, file).await.unwrap() == data(if is_changed { 255 } else { number }), "{number}");
    }
    let calls = *mounts.mounts[1].path.calls_to_nodes.lock();
    assert!((1..40).contains(&calls), "{calls}");
}

#[tokio::test(start_paused = true)]
async fn a_mount_that_hears_nothing_holds_others_up_for_its_lease_and_then_shows_nothing_old() {
    for condition in [Condition::Cut, Condition::Mute] {
        let (mounts, file) = around_a_file(served()).await;
        mounts.set(1, condition);
        let began = Instant::now();
        write(mounts.client(0), file, b"new").await.unwrap();
        assert!((LEASE - 3 * SECOND..LEASE + 5 * SECOND).contains(&began.elapsed()), "{:?}", began.elapsed());
        assert!(timeout(SECOND, mounts.client(1).attributes(file)).await.is_err());
        assert!(timeout(LEASE, read(mounts.client(1), file)).await.is_err());
        mounts.set(1, Condition::Sound);
        assert_eq!(read(mounts.client(1), file).await.unwrap(), b"new");
    }
}

#[tokio::test(start_paused = true)]
async fn a_mount_that_polls_and_ignores_a_recall_loses_its_lease() {
    let (mounts, file) = around_a_file(served()).await;
    let responder = mounts.volume().owner().unwrap().responder();
    let send = async |term, call| {
        let head = format::encode(&Request { client: ClientId(5), term, acknowledged: 0, released: Vec::new(), call });
        let answer = responder.answer(Caller(0), Message::new(head, Vec::new())).await;
        postcard::from_bytes::<Answer>(&answer.head).unwrap().reply
    };
    let Ok(Reply::Joined { term, .. }) = send(0, Call::Join { machine: "x".into(), resumes: false }).await else {
        panic!("it is not let in");
    };
    send(term, Call::Ask(Query::File(file))).await.unwrap();
    let polling = async {
        while send(term, Call::Poll(Figures::default())).await.is_ok() {
            sleep(SECOND / 10).await;
        }
    };
    let both = futures::future::join(polling, write(mounts.client(0), file, b"new"));
    timeout(LEASE + 5 * SECOND, both).await.unwrap().1.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_dead_mount_leaves_no_lock_no_file_and_no_chunk() {
    let (mounts, file) = around_a_file(served()).await;
    let (dead, other) = (mounts.client(1), mounts.client(0));
    let (_open, chunks) = (dead.open(file).await.unwrap(), mounts.chunks());
    lock(dead, file).await.unwrap();
    dead.clone().write(file, 0, &[7; 17_000]).await.unwrap();
    while mounts.chunks() == chunks {
        sleep(Duration::from_millis(1)).await;
    }
    mounts.set(1, Condition::Cut);
    timeout(LEASE + SECOND, lock(other, file)).await.unwrap().unwrap();
    other.clone().change(Change::Unlink(at("file"))).await.unwrap();
    other.forget(file);
    sleep(5 * SECOND).await;
    mounts.volume().sync().await.unwrap();
    assert_eq!((mounts.volume().fs().file_count(), mounts.chunks()), (1, 0));
    mounts.set(1, Condition::Sound);
    assert_eq!(dead.clone().sync(Some(file)).await, Err(ClientError::ChangesLost));
    assert_eq!(dead.clone().write(file, 0, b"late").await, Err(ClientError::LockLost));
}

#[tokio::test(start_paused = true)]
async fn a_change_that_was_waiting_is_fenced_with_its_mount() {
    let (mounts, file) = around_a_file(served()).await;
    // The append waits for this mount's lease of a stripe.
    mounts.client(1).clone().write(file, 3, &[7; 1000]).await.unwrap();
    mounts.set(1, Condition::Cut);
    let appender = mounts.client(2).clone();
    let append = tokio::spawn(async move { appender.append(file, b"late").await });
    sleep(SECOND).await;
    assert_eq!(mounts.volume().owner().unwrap().evict("m2"), 1);
    assert_eq!(append.await.unwrap(), Err(ClientError::Ended));
    sleep(2 * LEASE).await;
    assert_eq!(read(mounts.client(0), file).await.unwrap(), b"old");
}

#[tokio::test(start_paused = true)]
async fn a_takeover_keeps_changes_numbers_open_files_and_locks() {
    let (mounts, nameless) = around_a_file(served()).await;
    let (writer, holder) = (mounts.client(0), mounts.client(1));
    let _open = holder.open(nameless).await.unwrap();
    lock(holder, nameless).await.unwrap();
    holder.clone().change(Change::Unlink(at("file"))).await.unwrap();
    holder.clone().sync(None).await.unwrap();
    let made = create(writer, at("made"), 0).await.unwrap();
    writer.clone().append(made, b"once").await.unwrap();
    writer.clone().write(made, 4, &[7; 3000]).await.unwrap();
    mounts.crash(Fault::PowerCut);
    // The one that has nothing to replay must not get in first.
    mounts.set(0, Condition::Cut);
    mounts.set(1, Condition::Cut);
    mounts.open().await;
    let healing = async {
        sleep(5 * SECOND).await;
        (0..2).for_each(|mount| mounts.set(mount, Condition::Sound));
    };
    let (other, ()) = tokio::join!(create(mounts.client(2), at("other"), 0), healing);
    assert!(other.unwrap() > made && find(mounts.client(2), "made").await == Some(made));
    writer.clone().sync(Some(made)).await.unwrap();
    assert_eq!(read(mounts.client(2), made).await.unwrap(), [&b"once"[..], &[7; 3000]].concat());
    assert_eq!(read(holder, nameless).await.unwrap(), b"old");
    assert!(mounts.client(2).test_lock(nameless, flock(LockMode::Shared)).await.unwrap().is_some());
}

#[tokio::test(start_paused = true)]
async fn a_change_whose_answer_is_lost_in_a_takeover_is_made_once() {
    let (mounts, file) = around_a_file(served()).await;
    mounts.set(0, Condition::Mute);
    let appender = mounts.client(0).clone();
    let append = tokio::spawn(async move { appender.append(file, b"+").await });
    sleep(SECOND).await;
    mounts.volume().fs().fsync().await.unwrap();
    mounts.crash(Fault::Kill);
    mounts.set(0, Condition::Sound);
    mounts.open().await;
    append.await.unwrap().unwrap();
    assert_eq!(read(mounts.client(1), file).await.unwrap(), b"old+");
}

#[tokio::test(start_paused = true)]
async fn a_file_that_is_made_and_removed_in_a_takeover_is_shown_to_its_author() {
    let (mounts, _) = around_a_file(served()).await;
    mounts.set(0, Condition::Mute);
    let author = mounts.client(0).clone();
    let making = tokio::spawn(async move { create(&author, at("made"), 0).await });
    sleep(SECOND).await;
    mounts.volume().fs().unlink(Inode::ROOT, b"made").await.unwrap();
    mounts.volume().fs().fsync().await.unwrap();
    mounts.crash(Fault::Kill);
    mounts.set(0, Condition::Sound);
    mounts.open().await;
    making.await.unwrap().unwrap();
    sleep(5 * SECOND).await;
    assert_eq!(mounts.volume().fs().file_count(), 2);
}

#[tokio::test(start_paused = true)]
async fn a_deleted_file_goes_when_it_is_closed_after_a_handover() {
    let (mounts, file) = around_a_file(served()).await;
    let open = mounts.client(0).open(file).await.unwrap();
    mounts.client(1).clone().change(Change::Unlink(at("file"))).await.unwrap();
    mounts.hand_over().await;
    sleep(5 * SECOND).await;
    assert_eq!(mounts.volume().fs().file_count(), 2);
    drop(open);
    sleep(5 * SECOND).await;
    assert_eq!(mounts.volume().fs().file_count(), 1);
}

#[tokio::test(start_paused = true)]
async fn a_mount_that_misses_a_takeover_is_told_of_its_loss_and_nobody_else_has_seen_it() {
    let (mounts, file) = around_a_file(served()).await;
    write(mounts.client(0), file, b"new").await.unwrap();
    assert_eq!(read(mounts.client(1), file).await.unwrap(), b"new");
    let unseen = create(mounts.client(0), at("unseen"), 0).await.unwrap();
    mounts.crash(Fault::PowerCut);
    mounts.set(0, Condition::Cut);
    mounts.open().await;
    sleep(2 * LEASE).await;
    assert_eq!(
        (read(mounts.client(1), file).await.unwrap(), find(mounts.client(1), "unseen").await),
        (b"new".into(), None)
    );
    assert!(create(mounts.client(1), at("later"), 0).await.unwrap() > unseen);
    mounts.set(0, Condition::Sound);
    assert_eq!(mounts.client(0).clone().sync(Some(unseen)).await, Err(ClientError::ChangesLost));
}

#[tokio::test(start_paused = true)]
async fn a_former_owner_that_has_lost_the_nodes_renews_no_lease() {
    let (mounts, file) = around_a_file(Pool { client: Some(1), ..served() }).await;
    let _former = mounts.volume();
    mounts.machine.lock().cut_off(Some(1));
    sleep(LEASE + SECOND).await;
    mounts.open_as(&served()).await;
    mounts.redirect(&mounts.mounts[0]);
    sleep(SECOND).await;
    write(mounts.client(0), file, b"new").await.unwrap();
    assert!(timeout(LEASE, mounts.client(1).attributes(file)).await.is_err());
}

/// The fourth mount is the owner's own.
async fn with_the_owners_mount(pool: Pool) -> (Mounts, Inode) {
    let (mut mounts, file) = around_a_file(pool).await;
    mounts.join(true).await;
    assert_eq!(find(mounts.client(3), "file").await, Some(file));
    (mounts, file)
}

#[tokio::test(start_paused = true)]
async fn a_former_owner_shows_nothing_on_its_own_mount_once_the_nodes_may_let_another_in() {
    let (mounts, file) = with_the_owners_mount(Pool { client: Some(1), ..served() }).await;
    mounts.machine.lock().cut_off(Some(1));
    sleep(9 * SECOND).await;
    assert!(timeout(3 * LEASE, mounts.client(3).attributes(file)).await.is_err());
    mounts.machine.lock().cut_off(None);
    assert_eq!(timeout(3 * LEASE, read(mounts.client(3), file)).await.unwrap().unwrap(), b"old");
}

#[tokio::test(start_paused = true)]
async fn a_former_owner_that_wakes_from_a_pause_shows_nothing_until_the_nodes_answer() {
    let (mounts, file) = with_the_owners_mount(Pool { client: Some(1), ..served() }).await;
    // A survey that was under way would time out at once, and so give the pause away.
    mounts.volume().components().members.check_nodes(SECOND, true).await;
    mounts.machine.lock().cut_off(Some(1));
    tokio::time::advance(2 * LEASE).await;
    let shown = [1, 3].map(|mount| timeout(LEASE, mounts.client(mount).attributes(file)));
    assert!(futures::future::join_all(shown).await.iter().all(Result::is_err));
    mounts.machine.lock().cut_off(None);
    assert_eq!(timeout(3 * LEASE, read(mounts.client(3), file)).await.unwrap().unwrap(), b"old");
}

#[tokio::test(start_paused = true)]
async fn an_owner_with_too_few_nodes_for_anybody_goes_on_showing_names_on_its_own_mount() {
    for (fault, lost) in [(Fault::Wipe as fn(_) -> _, 5), (|drive| Fault::Ail(drive, Ailment::Deaf), 3)] {
        let (mounts, file) = with_the_owners_mount(served()).await;
        (0..lost).for_each(|drive| mounts.machine.lock().strike(fault(drive)));
        sleep(2 * LEASE).await;
        assert!(!mounts.volume().components().members.can_write());
        assert_eq!(timeout(SECOND, find(mounts.client(3), "file")).await, Ok(Some(file)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_process_that_takes_no_clients_waits_for_their_leases() {
    let (mounts, _) = around_a_file(served()).await;
    mounts.crash(Fault::Kill);
    for waits in [true, false] {
        let began = Instant::now();
        let volume = mounts.pool.open(&mounts.machine, OpenOptions::default()).await.unwrap();
        assert!((began.elapsed() >= LEASE) == waits && !mounts.client(0).has_lease());
        volume.close().await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn leases_never_let_writers_pass_a_quota_or_stop_short_of_it() {
    const PIECE_BYTES: usize = 2000;
    let mounts = Mounts::new(1, served(), 3).await;
    let fs = mounts.volume().fs().clone();
    fs.set_quota(Inode::ROOT, with!(Limits::default(), bytes: Some(100_000))).await.unwrap();
    let fill = async |mount: usize| {
        let (client, mut bytes) = (mounts.client(mount), 0);
        let file = create(client, at(&mount.to_string()), 0).await.unwrap();
        while client.clone().write(file, bytes, &[1; PIECE_BYTES]).await.is_ok() {
            bytes += PIECE_BYTES as u64;
        }
        client.clone().sync(Some(file)).await.map(|()| bytes).unwrap()
    };
    let accepted: u64 = futures::future::join_all((0..3).map(fill)).await.iter().sum();
    assert_eq!((accepted, fs.quotas().await.unwrap()[0].used_bytes), (100_000, 100_000));
    assert!(mounts.volume().owner().unwrap().clients().iter().any(|client| client.through_owner_bytes < 20_000));
}

#[tokio::test(start_paused = true)]
async fn mangled_calls_never_bring_the_owner_down_or_its_metadata_into_disorder() {
    let (mounts, file) = around_a_file(served()).await;
    let (responder, mut random) = (mounts.volume().owner().unwrap().responder(), Random::seed_from_u64(1));
    let encode = |term, call| {
        format::encode(&Request { client: ClientId(5), term, acknowledged: 0, released: Vec::new(), call })
    };
    let send = async |head: Vec<u8>| {
        crate::parsers::client_call(&head);
        let answer =
            timeout(3 * LEASE, responder.answer(Caller(0), Message::new(head, vec![Bytes::from_static(b"data")])))
                .await;
        postcard::from_bytes::<Answer>(&answer.ok()?.head).unwrap().reply.ok()
    };
    let Some(Reply::Joined { term, .. }) = send(encode(0, Call::Join { machine: "x".into(), resumes: false })).await
    else {
        panic!("it is not let in");
    };
    let mut accepted = 0;
    for number in 1..300 {
        let act = |number, action| Call::Do { slot: (number % 24) as u16, number, action };
        let mut calls = vec![
            Call::Poll(Figures::default()),
            Call::Ask(Query::Map { inode: file, offset: 0 }),
            Call::Ask(Query::Read { inode: file, offset: 0, len: 9 }),
            Call::Ask(Query::List { dir: Inode::ROOT, after: 0 }),
            act(2 * number + 1, Action::Change(Change::Write(file, 5), None)),
            act(2 * number + 1, Action::Change(Change::Copy { from: (file, 0), to: (file, 100), len: 3 }, None)),
            act(2 * number + 1, Action::Lock(file, flock(LockMode::Shared))),
        ];
        if let Some(Reply::Leased(Some(placed))) = send(encode(term, act(2 * number, Action::Lease(file, 0)))).await {
            let pieces = vec![Piece { start: 9, len: 5, offset: 0 }, Piece { start: 1, len: 5, offset: 5 }];
            calls.extend(vec![
                act(
                    2 * number + 1,
                    Action::Change(Change::Record(file, placed.id, placed.record, pieces), None)
                );
                7
            ]);
        }
        let mut head = encode(term, calls.swap_remove(random.random_range(0..calls.len())));
        let from = encode(term, Call::Leave).len();
        for _ in 0..random.random_range(0..3) {
            let at = random.random_range(from..head.len());
            head[at] = if random.random() { random.random() } else { random.random_range(0..4) };
        }
        accepted += usize::from(send(head).await.is_some());
    }
    assert!(accepted > 30, "{accepted}");
    mounts.volume().fs().fsync().await.unwrap();
}
