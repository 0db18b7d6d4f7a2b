//! Short reads of a large file: the quick way to a sound chunk, and what the way round a lost one costs.

use futures::FutureExt;
use mendfs_node::in_place;

use super::filled::Filled;
use super::machine::{Ailment, Fault, Machine};
use super::pools::{FOUR_PLUS_TWO, Pool};

const BLOCK_BYTES: usize = 16 << 10;
const SHORT_BYTES: usize = 1000;

impl Filled {
    /// One full stripe and a part of another, whose symbols are a block each.
    async fn in_whole_blocks() -> Self {
        let mut pool = Pool { has_background_work: false, ..Pool::new(FOUR_PLUS_TWO) };
        pool.tuning.chunk_bytes = 8 * BLOCK_BYTES;
        let machine = Machine::new(0, pool.drives());
        let volume = pool.start(&machine).await;
        let mut filled = Self::around(machine, pool, volume).await;
        filled.data.0 = filled.data.0.repeat(2).into();
        filled.rewrite().await;
        filled
    }

    /// A place in each symbol of the first stripe.
    fn offsets(&self) -> impl Iterator<Item = usize> + use<> {
        (77..4 * self.pool.tuning.chunk_bytes).step_by(BLOCK_BYTES)
    }

    async fn read_short(&self, offset: usize) {
        let bytes = self.volume.fs().read(self.file, offset as u64, SHORT_BYTES).await.unwrap();
        assert!(bytes == self.data.within(offset, SHORT_BYTES));
    }

    /// The reads that take the shortcut. On the long way they would wait for a simulated disk.
    fn count_shortcuts(&self) -> usize {
        let takes_shortcut = |&offset: &usize| {
            let bytes = in_place(true, self.volume.fs().read(self.file, offset as u64, SHORT_BYTES))
                .now_or_never()
                .map(Result::unwrap);
            bytes.inspect(|bytes| assert!(bytes == self.data.within(offset, SHORT_BYTES), "at {offset}")).is_some()
        };
        self.offsets().filter(takes_shortcut).count()
    }
}

#[tokio::test(start_paused = true)]
async fn a_read_by_the_shortcut_is_counted_and_checked() {
    let filled = Filled::in_whole_blocks().await;
    assert_eq!(filled.count_shortcuts(), 0);
    for offset in filled.offsets() {
        filled.read_short(offset).await;
    }
    let before = filled.nodes_read_bytes().await;
    assert_eq!(filled.count_shortcuts(), 32);
    assert_eq!(filled.nodes_read_bytes().await - before, 32 * BLOCK_BYTES as u64);

    (0..40).for_each(|_| filled.strike(Fault::Rot(0, 9)));
    assert!(filled.count_shortcuts() < 32);
    filled.verify().await;
}

#[tokio::test(start_paused = true)]
async fn a_block_of_a_lost_node_takes_seven_blocks_at_most() {
    let mut filled = Filled::in_whole_blocks().await;
    filled.volume.close().await.unwrap();
    filled.ail([0], Ailment::Unmounted);
    filled.mount().await;
    // This takes the chunks' headers.
    for offset in filled.offsets() {
        filled.read_short(offset).await;
    }
    let mut most_bytes = 0;
    for offset in filled.offsets() {
        let before = filled.nodes_read_bytes().await;
        filled.read_short(offset).await;
        most_bytes = most_bytes.max(filled.nodes_read_bytes().await - before);
    }
    assert_eq!(most_bytes, 7 * BLOCK_BYTES as u64);
}
