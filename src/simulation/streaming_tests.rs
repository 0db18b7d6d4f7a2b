//! What a sequential reader costs the nodes. The kernel's threads keep neither writes nor reads quite in order.

use std::ops::Range;
use std::time::Duration;

use futures::future::{join_all, try_join_all};
use mendfs_fs::Inode;
use rand::SeedableRng;
use tokio::time::{Instant, sleep};

use super::filled::{Filled, create};
use super::machine::{Ailment, Machine};
use super::pools::{FOUR_PLUS_TWO, Pool};
use super::{Random, workload};

const PIECE_BYTES: usize = 64 << 10;
const PIECES: usize = 192;
const SMALL_FILES: usize = 500;

/// Every piece once, but each `period`th comes `delay` turns late.
fn with_stragglers(period: usize, delay: usize) -> Vec<usize> {
    let mut pieces: Vec<usize> = (0..PIECES).collect();
    pieces.sort_by_key(|piece| piece + if piece % period == period - 1 { delay } else { 0 });
    pieces
}

fn in_order() -> Vec<usize> {
    (0..PIECES).collect()
}

impl Filled {
    async fn written_in(order: &[usize]) -> Self {
        let mut pool = Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) };
        pool.tuning.chunk_bytes = 2 * PIECE_BYTES;
        let machine = Machine::new(0, pool.drives());
        let volume = pool.start(&machine).await;
        let file = create(&volume, "file").await;
        let data = workload::data(&mut Random::seed_from_u64(0), PIECES * PIECE_BYTES);
        for offset in order.iter().map(|piece| piece * PIECE_BYTES) {
            volume.fs().write(file, offset as u64, data.within(offset, PIECE_BYTES), true).await.unwrap();
        }
        volume.close().await.unwrap();
        Self { machine, pool, volume, file, data }
    }

    /// Cuts the data into small files, of lengths that fit no block.
    async fn add_small_files(&mut self) -> Vec<(Inode, Range<usize>)> {
        self.mount().await;
        let (mut files, mut start) = (Vec::new(), 0);
        for number in 0..SMALL_FILES {
            let (file, len) = (create(&self.volume, &format!("{number}")).await, 1 + number * 7919 % 9000);
            self.volume.fs().write(file, 0, self.data.within(start, len), true).await.unwrap();
            files.push((file, start..start + len));
            start += len;
        }
        self.volume.close().await.unwrap();
        files
    }

    /// Bytes read from the nodes for each byte of these files, on a new mount.
    async fn cost_of_reading(&mut self, files: impl Iterator<Item = &(Inode, Range<usize>)>) -> f64 {
        self.mount().await;
        let (before, mut file_bytes) = (self.nodes_read_bytes().await, 0);
        for (file, range) in files {
            assert!(self.volume.fs().read(*file, 0, PIECE_BYTES).await.unwrap() == self.data.0[range.clone()]);
            file_bytes += range.len();
        }
        let cost = (self.nodes_read_bytes().await - before) as f64 / file_bytes as f64;
        self.volume.close().await.unwrap();
        cost
    }

    /// Bytes read from the nodes for each byte of the file, on a new mount.
    async fn cost_of_reading_in(&mut self, order: &[usize]) -> f64 {
        self.mount().await;
        let before = self.nodes_read_bytes().await;
        for offset in order.iter().map(|piece| piece * PIECE_BYTES) {
            let bytes = self.volume.fs().read(self.file, offset as u64, PIECE_BYTES).await.unwrap();
            assert!(bytes == self.data.within(offset, PIECE_BYTES));
        }
        (self.nodes_read_bytes().await - before) as f64 / self.data.0.len() as f64
    }
}

#[tokio::test(start_paused = true)]
async fn a_degraded_stripe_is_decoded_once_however_it_was_filled() {
    let mut filled = Filled::written_in(&with_stragglers(3, 10)).await;
    filled.ail([0, 1], Ailment::Unmounted);
    let cost = filled.cost_of_reading_in(&in_order()).await;
    // Chunk headers take 3%, and the first two reads come before the stream is known.
    assert!(cost < 1.15, "{cost}");
}

#[tokio::test(start_paused = true)]
async fn reads_that_come_late_fetch_nothing_twice() {
    let cost = Filled::written_in(&in_order()).await.cost_of_reading_in(&with_stragglers(8, 10)).await;
    assert!(cost < 1.06, "{cost}");
}

#[tokio::test(start_paused = true)]
async fn small_files_that_are_read_in_order_are_fetched_together_and_others_are_not() {
    let mut filled = Filled::written_in(&[]).await;
    let files = filled.add_small_files().await;
    let (in_order, far_apart) =
        (filled.cost_of_reading(files.iter()).await, filled.cost_of_reading(files.iter().step_by(40)).await);
    // A file by itself takes a block or two, and its chunk's header.
    assert!(in_order < 1.2 && far_apart < 8.0, "{in_order}, {far_apart}");
    filled.cost_of_reading(files.iter().rev().chain(files.iter().step_by(3))).await;
    filled.ail([0, 1], Ailment::Unmounted);
    let degraded = filled.cost_of_reading(files.iter()).await;
    assert!(degraded < 1.3, "{degraded}");
}

#[tokio::test(start_paused = true)]
async fn writes_that_wait_for_the_nodes_reach_their_stripes_in_order() {
    let mut filled = Filled::written_in(&[]).await;
    filled.mount().await;
    filled.ail([0], Ailment::Slow(Duration::from_millis(20)));
    // They keep coming, so that a late one finds room while earlier ones still wait.
    let write = async |piece: usize| {
        sleep(Duration::from_millis(piece as u64 / 2)).await;
        let offset = piece * PIECE_BYTES;
        filled.volume.fs().write(filled.file, offset as u64, filled.data.within(offset, PIECE_BYTES), true).await
    };
    try_join_all((0..PIECES).map(write)).await.unwrap();
    filled.volume.sync().await.unwrap();
    let stripes = filled.volume.locate(filled.file).await.unwrap().stripes;
    assert!(stripes.is_sorted_by_key(|stripe| stripe.id));
    filled.volume.close().await.unwrap();
    filled.ail([0, 1], Ailment::Unmounted);
    let cost = filled.cost_of_reading_in(&in_order()).await;
    assert!(cost < 1.1, "{cost}");
}

#[tokio::test(start_paused = true)]
async fn long_reads_that_decode_take_turns_at_their_memory() {
    let mut filled = Filled::written_in(&in_order()).await;
    filled.pool.memory = "96 MiB";
    filled.ail([0, 1], Ailment::Unmounted);
    filled.mount().await;
    filled.ail(2..6, Ailment::Slow(Duration::from_millis(10)));
    let stripe_bytes = 8 * PIECE_BYTES;
    let read = async |stripe: usize| {
        let (began, offset) = (Instant::now(), stripe * stripe_bytes);
        let bytes = filled.volume.fs().read(filled.file, offset as u64, stripe_bytes).await.unwrap();
        assert!(bytes == filled.data.within(offset, stripe_bytes));
        began.elapsed()
    };
    let alone = read(0).await;
    // Four of these fit at once.
    let slowest = join_all((8..24).rev().map(read)).await.into_iter().max().unwrap();
    assert!(slowest > 3 * alone, "{slowest:?} beside {alone:?}");
}
