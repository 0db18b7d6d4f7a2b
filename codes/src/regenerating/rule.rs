//! The three repair rules behind one interface: what is stored, and what is sent in a repair that goes by the rule.

use crate::error::{require, valid_width, within};
use crate::gf;
use crate::{CodeError, Positions, RepairRule, Scheme};

/// A validated rule. Amounts are whole symbols as the specification counts them, never halves.
pub(super) struct Rule {
    pub(super) scheme: Scheme,
    pub(super) stored: Vec<usize>,
    /// Newcomers in a full round.
    pub(super) batch: usize,
    /// Sets of positions that the rule cannot tell apart.
    pub(super) classes: Vec<Positions>,
    /// For each newcomer, whom it hears.
    intakes: Vec<Vec<Intake>>,
}

/// Any `helpers` of the `candidates` send `sent` symbols each.
struct Intake {
    candidates: Positions,
    helpers: usize,
    sent: usize,
}

impl Rule {
    pub(super) fn new(rule: &RepairRule) -> Result<Self, CodeError> {
        let rule = match rule {
            &RepairRule::Broadcast { width, helpers, batch, stored, sent } => {
                let width = valid_width(width.into())?;
                let batch = within("the batch", batch, 1..=width - 1)?;
                let helpers = within("the number of helpers", helpers, 1..=width - batch)?;
                let all = Positions::all(width);
                let intake = |newcomer| vec![Intake::new(all - Positions::only(newcomer), helpers, sent, stored)];
                let (stored, intakes) = (vec![stored.into(); width], (0..width).map(intake).collect());
                Self { scheme: Scheme::Broadcast, stored, batch, classes: vec![all], intakes }
            }
            RepairRule::Cluster { racks, cross_helpers, stored, sent_inside, sent_across } => {
                Self::cluster(racks, (*cross_helpers).into(), *stored, *sent_inside, *sent_across)?
            }
            RepairRule::Table { stored, sent } => Self::table(stored, sent)?,
        };
        require(!rule.stored.contains(&0), "every position must store at least one symbol")?;
        match rule.stored.iter().sum() {
            found if found > gf::ORDER => Err(CodeError::TooManySymbols { found, most: gf::ORDER }),
            _ => Ok(rule),
        }
    }

    fn cluster(
        racks: &[Option<u8>],
        cross_helpers: usize,
        stored: u16,
        sent_inside: u16,
        sent_across: u16,
    ) -> Result<Self, CodeError> {
        let width = valid_width(racks.len())?;
        let alike = |position: usize| (0..width).filter(|&other| racks[other] == racks[position]).collect();
        let rack_of = |position: usize| racks[position].map_or(Positions::only(position), |_| alike(position));
        let largest_rack = (0..width).map(|position| rack_of(position).len()).max().unwrap_or(1);
        within("the number of cross-rack helpers", cross_helpers, 0..=width - largest_rack)?;
        let intake = |newcomer: usize| {
            let mates = rack_of(newcomer) - Positions::only(newcomer);
            // A separate node has as many helpers in all as a member of the largest rack.
            let helpers = cross_helpers + if racks[newcomer].is_some() { 0 } else { largest_rack - 1 };
            vec![
                Intake::new(mates, mates.len(), sent_inside, stored),
                Intake::new(Positions::all(width) - rack_of(newcomer), helpers, sent_across, stored),
            ]
        };
        let mut classes: Vec<Positions> = (0..width).map(alike).collect();
        classes.sort_unstable();
        classes.dedup();
        let intakes = (0..width).map(intake).collect();
        Ok(Self { scheme: Scheme::Cluster, stored: vec![stored.into(); width], batch: 1, classes, intakes })
    }

    fn table(stored: &[u16], sent: &[Vec<u16>]) -> Result<Self, CodeError> {
        let width = valid_width(stored.len())?;
        let is_square = sent.len() == width && sent.iter().all(|row| row.len() == width);
        require(is_square, "the table of traffic must have a row and a column for each position")?;
        require((0..width).all(|lost| sent[lost][lost] == 0), "a lost position cannot help itself")?;
        let intake = |row: &Vec<u16>| {
            let helpers = (0..width).filter(|&helper| row[helper] > 0);
            helpers.map(|helper| Intake::new(Positions::only(helper), 1, row[helper], stored[helper])).collect()
        };
        // Two positions are alike if exchanging them leaves the table as it is.
        let alike = |first: usize, second: usize| {
            let swap = |at| {
                if at == first {
                    second
                } else if at == second {
                    first
                } else {
                    at
                }
            };
            let keeps = |lost: usize| (0..width).all(|helper| sent[lost][helper] == sent[swap(lost)][swap(helper)]);
            stored[first] == stored[second] && (0..width).all(keeps)
        };
        let mut classes = Vec::new();
        let mut rest = Positions::all(width);
        while let Some(first) = rest.iter().next() {
            let class = rest.iter().filter(|&other| alike(first, other)).collect();
            classes.push(class);
            rest = rest - class;
        }
        let stored = stored.iter().map(|&symbols| symbols.into()).collect();
        Ok(Self { scheme: Scheme::TwoValued, stored, batch: 1, classes, intakes: sent.iter().map(intake).collect() })
    }

    pub(super) fn width(&self) -> usize {
        self.stored.len()
    }

    /// The least that `newcomer` hears from outside `insiders`, whichever helpers it has.
    pub(super) fn heard_from_outside(&self, newcomer: usize, insiders: Positions) -> usize {
        let heard = |intake: &Intake| intake.helpers.saturating_sub((intake.candidates & insiders).len()) * intake.sent;
        self.intakes[newcomer].iter().map(heard).sum()
    }

    /// What each position sends by the rule, taking helpers from the front of `ranked`.
    /// `None` unless the losses are one full round and enough of the right helpers are there.
    pub(super) fn amounts(&self, lost: Positions, ranked: &[usize]) -> Option<Vec<usize>> {
        let newcomer = lost.iter().next().filter(|_| lost.len() == self.batch)?;
        let mut amounts = vec![0; self.width()];
        for intake in self.intakes[newcomer].iter().filter(|intake| intake.sent > 0) {
            let mut helpers = ranked.iter().filter(|&&helper| intake.candidates.contains(helper));
            for _ in 0..intake.helpers {
                amounts[*helpers.next()?] = intake.sent;
            }
        }
        Some(amounts)
    }
}

impl Intake {
    /// A helper has nothing to add beyond the `stored` symbols that it holds.
    fn new(candidates: Positions, helpers: usize, sent: u16, stored: u16) -> Self {
        Self { candidates, helpers, sent: sent.min(stored).into() }
    }
}
