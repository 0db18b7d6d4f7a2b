//! The search for a good profile when the ideal one needs too many sub-chunks.
//!
//! It forms the sections that save the most for the sub-chunks that they take, then moves positions about while that
//! helps. The result is not proved best; the plan shows how far it is from the bound.

use super::{Ideal, Profile, Seated, sub_chunks};
use crate::plan::design::ROUNDING;
use mendfs_codes::{MAX_SUB_CHUNKS, Objective, Positions};

/// The sum of the terms to this power stands in for the largest term, and unlike it rewards every improvement.
const WORST_CASE_POWER: i32 = 8;

const MOST_PASSES: usize = 4;

pub(super) struct Fitter<'a> {
    ideal: &'a Ideal,
    /// As `sent[lost][helper]`, over all profiles as they stand.
    sent: Vec<Vec<f64>>,
}

impl<'a> Fitter<'a> {
    pub fn new(ideal: &'a Ideal, profiles: &[Profile]) -> Self {
        let width = ideal.layers.len();
        let mut fitter = Self { ideal, sent: vec![vec![0.0; width]; width] };
        profiles.iter().for_each(|profile| fitter.count(profile, profile.share));
        fitter
    }

    /// Replaces `profile` by one that fits, and that suits what all the others send.
    pub fn refit(&mut self, profile: &mut Profile) {
        self.count(profile, -profile.share);
        let prices = self.prices(profile.share);
        if !profile.fits() {
            profile.sections = prices.first_sections();
        }
        for _ in 0..MOST_PASSES {
            if !prices.improve(&mut profile.sections) {
                break;
            }
        }
        for &section in &profile.sections {
            for lost in section.members.iter() {
                profile.helpers[lost] = prices.helpers(lost, section).map(|(helper, _)| helper).collect();
            }
        }
        self.count(profile, profile.share);
    }

    fn count(&mut self, profile: &Profile, share: f64) {
        for (total, added) in self.sent.iter_mut().flatten().zip(profile.sent(self.ideal.data).concat()) {
            *total += share * added;
        }
    }

    fn prices(&self, share: f64) -> Prices {
        let Ideal { data, parity, objective, link_cost, .. } = self.ideal;
        let power = if *objective == Objective::WorstCase { WORST_CASE_POWER } else { 1 };
        let dearest = link_cost.iter().flatten().copied().fold(0.0, f64::max);
        let rank = |lost: usize, parts: usize| {
            let price = |helper: usize| {
                let term = |sent: f64| (link_cost[lost][helper] / dearest * sent).powi(power);
                let before = self.sent[lost][helper].max(0.0);
                (helper, term(before + share / (parts * data) as f64) - term(before))
            };
            let mut ranked: Vec<_> = (0..link_cost.len()).filter(|&helper| helper != lost).map(price).collect();
            ranked.sort_by(|(a, _), (b, _)| link_cost[lost][*a].total_cmp(&link_cost[lost][*b]));
            ranked
        };
        let ranked = (0..link_cost.len()).map(|lost| (1..=*parity).map(|parts| rank(lost, parts)).collect()).collect();
        Prices { data: *data, most_seats: *parity, ranked }
    }
}

struct Prices {
    data: usize,
    most_seats: usize,
    /// As `ranked[lost][seats - 1]`: each helper and what its help adds to the objective, cheapest link first.
    ranked: Vec<Vec<Vec<(usize, f64)>>>,
}

impl Prices {
    /// The rest of the section, and the cheapest others.
    fn helpers(&self, lost: usize, section: Seated) -> impl Iterator<Item = (usize, f64)> {
        let mut others = self.data + section.seats - section.members.len();
        self.ranked[lost][section.seats - 1].iter().copied().filter(move |&(helper, _)| {
            let is_other = !section.members.contains(helper) && others > 0;
            others -= usize::from(is_other);
            is_other || section.members.contains(helper)
        })
    }

    fn of(&self, section: Seated) -> f64 {
        section.members.iter().map(|lost| self.helpers(lost, section).map(|(_, price)| price).sum::<f64>()).sum()
    }

    fn first_sections(&self) -> Vec<Seated> {
        let alone: Vec<f64> = (0..self.ranked.len()).map(|position| self.of(Seated::alone(position, 1))).collect();
        let saving =
            |section: Seated| section.members.iter().map(|member| alone[member]).sum::<f64>() - self.of(section);
        let mut waiting = Positions::all(alone.len());
        let mut sections = Vec::new();
        loop {
            let grow = |seats: usize| {
                let mut best = (0.0, Seated { seats, members: Positions::NONE });
                while best.1.members.len() < seats {
                    let larger = (waiting - best.1.members).iter().map(|position| best.1.with(position));
                    let Some(next) = first_largest(larger.map(|section| (saving(section), section)), best.0) else {
                        break;
                    };
                    best = next;
                }
                (best.0 / (seats as f64).ln(), best.1)
            };
            let most_seats = self.most_seats.min(MAX_SUB_CHUNKS / sub_chunks(&sections));
            let Some((_, section)) = first_largest((2..=most_seats).map(grow), 0.0) else { break };
            waiting = waiting - section.members;
            sections.push(section);
        }
        sections.extend(waiting.iter().map(|position| Seated::alone(position, 1)));
        sections
    }

    /// Tries each position in a section of its own, in every empty seat, and in exchange for every other.
    fn improve(&self, sections: &mut Vec<Seated>) -> bool {
        let mut improved = false;
        for position in 0..self.ranked.len() {
            let home = sections.iter().position(|section| section.members.contains(position)).expect("all are seated");
            let (old, all_sub_chunks) = (sections[home], sub_chunks(sections));
            let (left, old_price) = (old.without(position), self.of(old));
            let nobody = Seated { seats: 1, members: Positions::NONE };
            let budget = MAX_SUB_CHUNKS / (all_sub_chunks / if left.members.is_empty() { old.seats } else { 1 });
            let own = (1..=self.most_seats.min(budget)).map(|seats| (nobody, left, Seated::alone(position, seats)));
            let mut moves: Vec<_> = own.collect();
            let resized = (old.members.len()..=self.most_seats.min(MAX_SUB_CHUNKS / (all_sub_chunks / old.seats)))
                .map(|seats| Seated { seats, ..old });
            moves.extend(resized.map(|section| (nobody, section, nobody)));
            for &other in sections.iter().filter(|&&other| other != old && other.seats > 1) {
                moves.extend((other.members.len() < other.seats).then(|| (other, left, other.with(position))));
                moves
                    .extend(other.members.iter().map(|out| (other, left.with(out), other.without(out).with(position))));
            }
            let saving = |(other, first, second): (Seated, Seated, Seated)| {
                let before = (old_price + self.of(other)) * (1.0 - ROUNDING);
                (before - self.of(first) - self.of(second), (other, first, second))
            };
            if let Some((_, (other, first, second))) = first_largest(moves.into_iter().map(saving), 0.0) {
                sections[home] = first;
                sections.retain(|&section| section != other);
                sections.push(second);
                sections.retain(|section| !section.members.is_empty());
                improved = true;
            }
        }
        improved
    }
}

/// The first of the choices with the largest value, if that is above `floor`.
fn first_largest<T>(choices: impl Iterator<Item = (f64, T)>, floor: f64) -> Option<(f64, T)> {
    choices.filter(|(value, _)| *value > floor).min_by(|(a, _), (b, _)| b.total_cmp(a))
}

impl Seated {
    fn alone(position: usize, seats: usize) -> Self {
        Self { seats, members: Positions::only(position) }
    }

    fn with(self, position: usize) -> Self {
        Self { members: self.members | Positions::only(position), ..self }
    }

    fn without(self, position: usize) -> Self {
        Self { members: self.members - Positions::only(position), ..self }
    }
}
