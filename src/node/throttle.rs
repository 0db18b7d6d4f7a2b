//! A cap on bytes a second, first come first served.

use std::time::Duration;

use mendfs_base::boxed;
use parking_lot::Mutex;
use tokio::time::Instant;

/// Idle time that a sender may make up for, so that timer lateness does not lower the rate.
const CREDIT: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Throttle(Mutex<Option<Limit>>);

struct Limit {
    bytes_a_second: u64,
    busy_until: Instant,
}

impl Throttle {
    pub fn set_rate(&self, bytes_a_second: Option<u64>) {
        if self.rate() != bytes_a_second {
            *self.0.lock() = bytes_a_second.map(|bytes_a_second| Limit { bytes_a_second, busy_until: Instant::now() });
        }
    }

    pub fn rate(&self) -> Option<u64> {
        self.0.lock().as_ref().map(|limit| limit.bytes_a_second)
    }

    /// Returns when `bytes`, and all bytes before them, have had time to pass.
    #[boxed]
    pub async fn pass(&self, bytes: u64) {
        let done = self.0.lock().as_mut().map(|limit| {
            let now = Instant::now();
            let start = limit.busy_until.max(now.checked_sub(CREDIT).unwrap_or(now));
            limit.busy_until = start + Duration::from_secs_f64(bytes as f64 / limit.bytes_a_second.max(1) as f64);
            limit.busy_until
        });
        if let Some(done) = done {
            tokio::time::sleep_until(done).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn concurrent_senders_share_the_rate() {
        let throttle = Throttle::default();
        throttle.set_rate(Some(1000));
        let start = Instant::now();
        tokio::join!(throttle.pass(1000), throttle.pass(2000), throttle.pass(1000));
        assert_eq!(start.elapsed().as_secs_f64().round(), 4.0);
    }
}
