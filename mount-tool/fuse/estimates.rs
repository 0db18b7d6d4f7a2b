//! For how long the kernel may believe an estimate of a file that is being written, under `writeback`.
//!
//! A write asks for attributes that have run out, and then for `security.capability` too. `stat` is exact only once
//! they have. So the longer a file has been in steady use, the longer its estimate lasts.

use std::time::{Duration, Instant};

/// The kernel rounds it up to a tick or two.
const SHORTEST: Duration = Duration::from_millis(1);
const LONGEST: Duration = Duration::from_millis(100);
/// An estimate lasts for one part in this many of the use so far.
const USE_DIVISOR: u32 = 4;
/// Use is steady if the next question comes this soon after an estimate has run out.
const GAP: Duration = Duration::from_millis(20);
/// A writer has paused if no question has come for this long after an estimate has run out.
const PAUSE: Duration = Duration::from_millis(100);
/// With this much written back, a stream may outgrow what an estimate adds.
const MOST_WRITTEN_BYTES: u64 = 4 << 20;

/// One stretch of steady use.
pub struct SteadyUse {
    began: Instant,
    estimated_until: Instant,
    /// Since the last estimate.
    written_bytes: u64,
}

impl SteadyUse {
    pub fn since(now: Instant) -> Self {
        Self { began: now, estimated_until: now, written_bytes: 0 }
    }

    /// How long an estimate that is given `now` lasts.
    pub fn estimate(&mut self, now: Instant) -> Duration {
        let began = if now > self.estimated_until + GAP { now } else { self.began };
        let lasts = (now.duration_since(began) / USE_DIVISOR).clamp(SHORTEST, LONGEST);
        *self = Self { began, estimated_until: now + lasts, written_bytes: 0 };
        lasts
    }

    pub fn has_paused(&self, now: Instant) -> bool {
        now > self.estimated_until + PAUSE
    }

    /// Returns whether the last estimate must be taken back.
    pub fn is_outgrown_by(&mut self, written_bytes: u64) -> bool {
        self.written_bytes += written_bytes;
        self.written_bytes >= MOST_WRITTEN_BYTES
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn estimates_lengthen_in_steady_use_and_start_over_after_a_pause() {
        let mut now = Instant::now();
        let (mut steady, mut lasted) = (SteadyUse::since(now), Vec::new());
        for _ in 0..30 {
            lasted.push(steady.estimate(now));
            now += lasted[lasted.len() - 1] + GAP / 4;
        }
        assert!(lasted.is_sorted() && (lasted[0], lasted[29]) == (SHORTEST, LONGEST), "{lasted:?}");
        assert_eq!(steady.estimate(now + GAP), SHORTEST);
    }

    #[test]
    fn only_what_is_written_under_one_estimate_outgrows_it() {
        let now = Instant::now();
        let mut steady = SteadyUse::since(now);
        assert!(!steady.is_outgrown_by(MOST_WRITTEN_BYTES - 1));
        steady.estimate(now);
        assert!(!steady.is_outgrown_by(MOST_WRITTEN_BYTES - 1) && steady.is_outgrown_by(1));
    }
}
