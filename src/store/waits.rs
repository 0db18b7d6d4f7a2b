//! How long short reads wait for the nodes, and so whether repair is in their way.

use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// A read is delayed if it takes this many times the usual wait.
const DELAY_FACTOR: u32 = 2;
/// For each read that repair delays, this many are to pass before it goes on. That keeps the 99th percentile.
const READS_A_DELAY: u64 = 200;
/// The usual wait moves by one part in this many towards each new one.
const SMOOTHING: u32 = 16;

#[derive(Default)]
pub struct Waits(Mutex<State>);

#[derive(Default)]
struct State {
    /// Of reads from one chunk, and of those that decode.
    usual: [Option<Duration>; 2],
    steps: usize,
    last_step_ended: Option<Instant>,
    owed_reads: u64,
}

/// A step of repair, for as long as it uses the nodes.
pub struct Step<'a>(&'a Waits);

impl Waits {
    /// Takes note of a read that has just ended.
    pub(super) fn note_read(&self, began: Instant, has_decoded: bool) {
        let (wait, state) = (began.elapsed(), &mut *self.0.lock());
        let usual = &mut state.usual[usize::from(has_decoded)];
        if state.steps > 0 || state.last_step_ended.is_some_and(|ended| ended > began) {
            let is_delayed = usual.is_none_or(|usual| wait > DELAY_FACTOR * usual);
            state.owed_reads += if is_delayed { READS_A_DELAY } else { 0 };
        } else {
            *usual = Some(usual.map_or(wait, |usual| (usual * (SMOOTHING - 1) + wait) / SMOOTHING));
            state.owed_reads = state.owed_reads.saturating_sub(1);
        }
    }

    pub fn step(&self) -> Step<'_> {
        self.0.lock().steps += 1;
        Step(self)
    }

    /// Whether readers have yet to get their turn for the delays that they have had.
    pub fn are_owed(&self) -> bool {
        self.0.lock().owed_reads > 0
    }

    pub fn write_off(&self) {
        self.0.lock().owed_reads = 0;
    }
}

impl Drop for Step<'_> {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        (state.steps, state.last_step_ended) = (state.steps - 1, Some(Instant::now()));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn readers_are_owed_a_turn_only_for_delays_that_a_step_may_have_caused() {
        let waits = Waits::default();
        let read = async |millis| {
            let began = Instant::now();
            tokio::time::sleep(Duration::from_millis(millis)).await;
            waits.note_read(began, false);
        };
        read(10).await;
        read(50).await;
        let step = waits.step();
        read(15).await;
        assert!(!waits.are_owed());
        read(50).await;
        drop(step);
        for _ in 0..READS_A_DELAY {
            assert!(waits.are_owed());
            read(10).await;
        }
        assert!(!waits.are_owed());
    }
}
