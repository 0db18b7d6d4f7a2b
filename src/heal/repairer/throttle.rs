//! The repair throttle. Beside files in use, it lets more and more stripes be repaired at once, until a read is
//! delayed.

use std::time::Duration;

use mendfs_jobs::scheduler::Scheduler;
use mendfs_store::Waits;
use tokio::time::{Instant, sleep};

const LONGEST_PAUSE: Duration = Duration::from_millis(250);
/// The longest before a stripe that would not survive another loss.
const SHORT_PAUSE: Duration = Duration::from_millis(10);

pub(super) struct RepairThrottle<'a> {
    scheduler: &'a Scheduler,
    waits: &'a Waits,
    width: usize,
}

impl<'a> RepairThrottle<'a> {
    pub(super) fn new(scheduler: &'a Scheduler, waits: &'a Waits) -> Self {
        Self { scheduler, waits, width: 1 }
    }

    fn are_readers_owed(&self) -> bool {
        self.scheduler.is_busy() && self.waits.are_owed()
    }

    /// Whether one of the stripes under way must end before another begins.
    pub(super) fn holds_back(&self, under_way: usize) -> bool {
        self.are_readers_owed() || self.scheduler.is_busy() && under_way >= self.width
    }

    pub(super) fn note_repaired(&mut self) {
        self.width = if self.scheduler.is_busy() { self.width + 1 } else { 1 };
    }

    /// Returns when readers have had their turn for the delays that repair has caused them, or have left.
    pub(super) async fn give_way(&mut self, is_in_danger: bool) {
        let until = Instant::now() + if is_in_danger { SHORT_PAUSE } else { LONGEST_PAUSE };
        while self.are_readers_owed() && Instant::now() < until {
            self.width = 1;
            sleep(SHORT_PAUSE).await;
        }
        self.waits.write_off();
    }
}
