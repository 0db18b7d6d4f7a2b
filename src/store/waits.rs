//! How long short reads wait for each node, and so where repair is in their way.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use mendfs_node::NodeId;
use parking_lot::Mutex;
use tokio::time::Instant;

/// A read is delayed if it takes this many times the usual wait.
const DELAY_FACTOR: u32 = 2;
/// For each read that repair delays, this many are owed with no repair in their way.
const READS_A_DELAY: u64 = 200;
/// What is owed lapses after this long with no further delay.
const OWED_FOR: Duration = Duration::from_secs(1);
/// The usual wait moves by one part in this many towards each new one.
const SMOOTHING: u32 = 16;

#[derive(Clone, Default)]
pub struct Waits(Arc<Mutex<BTreeMap<NodeId, AtNode>>>);

#[derive(Default)]
struct AtNode {
    /// Of reads from one chunk, and of those that decode.
    usual: [Option<Duration>; 2],
    steps: usize,
    last_step_ended: Option<Instant>,
    /// With when a read was last delayed.
    owed_reads: Option<(u64, Instant)>,
}

/// A step of repair, for as long as it uses its nodes.
pub struct Step(Waits, Vec<NodeId>);

impl AtNode {
    fn owed_reads(&self) -> u64 {
        self.owed_reads.filter(|(_, delayed)| delayed.elapsed() < OWED_FOR).map_or(0, |(reads, _)| reads)
    }

    fn note_read(&mut self, began: Instant, has_decoded: bool) {
        let (wait, usual) = (began.elapsed(), self.usual[usize::from(has_decoded)]);
        if self.steps == 0 && self.last_step_ended.is_none_or(|ended| ended <= began) {
            self.usual[usize::from(has_decoded)] =
                Some(usual.map_or(wait, |usual| (usual * (SMOOTHING - 1) + wait) / SMOOTHING));
            self.owed_reads.iter_mut().for_each(|(reads, _)| *reads = reads.saturating_sub(1));
        } else if usual.is_none_or(|usual| wait > DELAY_FACTOR * usual) {
            self.owed_reads = Some((self.owed_reads() + READS_A_DELAY, Instant::now()));
        }
    }
}

impl Waits {
    /// Takes note of a read from these nodes that has just ended.
    pub(super) fn note_read(&self, began: Instant, nodes: &[NodeId]) {
        let mut by_node = self.0.lock();
        nodes.iter().for_each(|&node| by_node.entry(node).or_default().note_read(began, nodes.len() > 1));
    }

    pub fn step(&self, nodes: Vec<NodeId>) -> Step {
        let mut by_node = self.0.lock();
        nodes.iter().for_each(|&node| by_node.entry(node).or_default().steps += 1);
        Step(self.clone(), nodes)
    }

    /// Whether the readers of a node have yet to get their turn for the delays that they have had.
    pub fn are_owed_at(&self, node: NodeId) -> bool {
        self.0.lock().get(&node).is_some_and(|at_node| at_node.owed_reads() > 0)
    }

    /// How many steps are using a node.
    pub fn steps_at(&self, node: NodeId) -> usize {
        self.0.lock().get(&node).map_or(0, |at_node| at_node.steps)
    }
}

impl Drop for Step {
    fn drop(&mut self) {
        let mut by_node = self.0.0.lock();
        for node in &self.1 {
            let at_node = by_node.entry(*node).or_default();
            (at_node.steps, at_node.last_step_ended) = (at_node.steps - 1, Some(Instant::now()));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn readers_are_owed_a_turn_only_for_delays_that_a_step_on_their_node_may_have_caused() {
        let (waits, busy, other) = (Waits::default(), NodeId(1), NodeId(2));
        let read = async |millis, node| {
            let began = Instant::now();
            tokio::time::sleep(Duration::from_millis(millis)).await;
            waits.note_read(began, &[node]);
        };
        for (millis, node) in [(2, busy), (10, busy), (2, other)] {
            read(millis, node).await;
        }
        let step = waits.step(vec![busy]);
        read(3, busy).await;
        read(10, other).await;
        assert!(!waits.are_owed_at(busy) && !waits.are_owed_at(other));
        read(10, busy).await;
        drop(step);
        for _ in 0..READS_A_DELAY {
            assert!(waits.are_owed_at(busy) && !waits.are_owed_at(other));
            read(2, busy).await;
        }
        assert!(!waits.are_owed_at(busy));
    }
}
