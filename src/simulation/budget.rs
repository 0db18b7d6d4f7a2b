//! Drawing faults, and keeping count of what the pool still owes after them.

use std::collections::BTreeSet;
use std::time::Duration;

use rand::RngExt;

use super::Random;
use super::machine::{Ailment, Fault};
use super::workload::pick;

/// The faults since the pool was last shown to be whole.
///
/// Any number of disks may ail, since ailments destroy nothing. Once something is destroyed, no
/// more disks may be involved than the pool tolerates.
#[derive(Default)]
pub(super) struct Budget {
    tolerate: usize,
    pub touched: BTreeSet<usize>,
    pub some_destroyed: bool,
    pub some_full: bool,
    /// Whether an operator may have given up a majority, which could then be mounted with a history of its own.
    pub some_given_up: bool,
}

impl Budget {
    pub(super) fn new(tolerate: usize) -> Self {
        Self { tolerate, ..Self::default() }
    }

    /// Whether every operation must still succeed, space allowing.
    pub(super) fn is_within_tolerance(&self) -> bool {
        self.touched.len() <= self.tolerate
    }

    /// Counts a fault, unless that would excuse a loss, or go beyond tolerance unasked.
    pub(super) fn admit(&mut self, fault: Fault, beyond_tolerance: bool) -> bool {
        let (drive, destroys) = match fault {
            Fault::PowerCut | Fault::Kill => return true,
            Fault::Ail(drive, _) | Fault::Restart(drive) => (drive, false),
            Fault::Wipe(drive) | Fault::LoseFile(drive) | Fault::Rot(drive, _) | Fault::Restore(drive) => (drive, true),
        };
        let touched = self.touched.len() + usize::from(!self.touched.contains(&drive));
        if touched > self.tolerate && (destroys || self.some_destroyed || self.some_given_up || !beyond_tolerance) {
            return false;
        }
        self.touched.insert(drive);
        self.some_destroyed |= destroys;
        self.some_full |= matches!(fault, Fault::Ail(_, Ailment::Full(_) | Ailment::FewInodes(_)));
        true
    }
}

pub(super) fn crash(random: &mut Random) -> Fault {
    pick(random, &[Fault::PowerCut, Fault::PowerCut, Fault::Kill])
}

pub(super) fn ailment(random: &mut Random, drive: usize) -> Fault {
    let ailment = match random.random_range(0..15) {
        0..4 => Ailment::Unmounted,
        4..6 => Ailment::Errors(pick(random, &[0.01, 0.1, 1.0])),
        6..8 => Ailment::FailedSyncs,
        8..10 => Ailment::Full(pick(random, &[0, 1000, 20_000])),
        10 => Ailment::Hung,
        11 => Ailment::FewInodes(pick(random, &[0, 3])),
        12..14 => Ailment::ReadOnly,
        _ => Ailment::Slow(Duration::from_millis(pick(random, &[200, 2000]))),
    };
    Fault::Ail(drive, ailment)
}

pub(super) fn outage(random: &mut Random, drive: usize) -> Fault {
    let lagging = Ailment::Lagging(Duration::from_millis(pick(random, &[100, 1500])));
    let ailments = [Ailment::Dropping, Ailment::Dropping, Ailment::Deaf, Ailment::Mute, Ailment::Firewalled, lagging];
    if random.random_ratio(1, 4) { Fault::Restart(drive) } else { Fault::Ail(drive, pick(random, &ailments)) }
}

pub(super) fn destruction(random: &mut Random, drive: usize) -> Fault {
    let files = pick(random, &[1, 3, 100]);
    pick(random, &[Fault::Wipe(drive), Fault::LoseFile(drive), Fault::Rot(drive, files), Fault::Restore(drive)])
}
