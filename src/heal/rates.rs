//! The rates that real repairs have seen on the links between served nodes, since the pool was opened.

use std::collections::BTreeMap;
use std::time::Duration;

use bytesize::ByteSize;
use mendfs_membership::Roster;
use mendfs_stripe::Hop;
use parking_lot::Mutex;

/// Less than this says more about delays than about the link.
const LEAST_BYTES: u64 = 4 << 20;
/// Beyond this, what was seen earlier counts half.
const REMEMBERED_BYTES: u64 = 256 << 20;
/// A link that has kept a repair waiting for less than this is not worth a word.
const LEAST_BUSY: Duration = Duration::from_secs(2);
/// By how much the times of two links may differ from what their costs say.
const DRIFT: f64 = 3.0;

#[derive(Default)]
pub struct Rates(Mutex<BTreeMap<Hop, (u64, Duration)>>);

impl Rates {
    pub fn note(&self, hop: Hop, more_bytes: u64, more_busy: Duration) {
        let mut seen = self.0.lock();
        let (bytes, busy) = seen.entry(hop).or_default();
        if *bytes > REMEMBERED_BYTES && *busy > 2 * LEAST_BUSY {
            (*bytes, *busy) = (*bytes / 2, *busy / 2);
        }
        (*bytes, *busy) = (*bytes + more_bytes, *busy + more_busy);
    }

    /// A sentence on the two links into one node that are furthest from their costs, if that is far.
    pub fn drift(&self, roster: &Roster) -> Option<String> {
        let seen = self.0.lock().clone();
        let links = seen.into_iter().filter(|(_, (bytes, _))| *bytes >= LEAST_BYTES);
        let links: Vec<(Hop, f64, Duration)> =
            links.map(|(hop, (bytes, busy))| (hop, bytes as f64 / busy.as_secs_f64().max(1e-6), busy)).collect();
        let worth = |((from, to), rate, _): (Hop, f64, Duration)| rate * roster.link_cost(from, to);
        let pairs = links.iter().flat_map(|&slow| links.iter().map(move |&quick| (slow, quick)));
        let pairs = pairs
            .filter(|((one, _, busy), (other, _, other_busy))| one.1 == other.1 && *busy.max(other_busy) >= LEAST_BUSY);
        let (drift, slow, quick) =
            pairs.map(|(slow, quick)| (worth(quick) / worth(slow), slow, quick)).max_by(|a, b| a.0.total_cmp(&b.0))?;
        let describe = |((from, to), rate, _): (Hop, f64, Duration)| {
            let (name, cost) = (&roster.member(from).name, roster.link_cost(from, to));
            format!("{}/s from {name:?} at a cost of {cost}", ByteSize(rate as u64))
        };
        (drift > DRIFT).then(|| {
            format!(
                "Repairs of {:?} got {}, and {}. If costs stand for time, `mendfs probe` gives new ones.",
                roster.member(slow.0.1).name,
                describe(slow),
                describe(quick)
            )
        })
    }
}
