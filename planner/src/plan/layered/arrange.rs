//! Seating the positions of one profile cheaply, within a limit on sub-chunks.
//!
//! Each choice of digits is filled greedily. The best few are then improved by moving and exchanging positions.

use crate::plan::design::ROUNDING;
use crate::plan::seating::Seating;
use mendfs_codes::{Digit, Positions};

/// The price of what must not be done. It is finite, so that less of that is still better than more.
pub(super) const FORBIDDEN: f64 = 1e9;

const MOST_DISTINCT_BASES: usize = 3;
const SEATINGS_IMPROVED: usize = 3;
const MOST_PASSES: usize = 4;

/// The repair of one position, at a digit of one base.
pub(super) struct Offer {
    /// The helpers that it would choose, cheapest first.
    chosen: Vec<usize>,
    price: f64,
    /// By position, what having that twin adds.
    surcharges: Vec<f64>,
    /// The most that it may cost.
    allowance: f64,
}

impl Offer {
    /// From each other position's price for its part, and for its whole chunk.
    pub fn new(mut parts: Vec<(usize, f64)>, whole: &[(usize, f64)], helpers: usize, allowance: f64) -> Self {
        parts.sort_by(|a, b| a.1.total_cmp(&b.1));
        let mut surcharges = vec![0.0; parts.len() + 1];
        whole.iter().for_each(|&(twin, price)| surcharges[twin] = price);
        // A twin that would not have helped takes the place of the dearest helper.
        parts.iter().for_each(|&(twin, price)| surcharges[twin] -= price.min(parts[helpers - 1].1));
        let (chosen, prices): (Vec<usize>, Vec<f64>) = parts[..helpers].iter().copied().unzip();
        Self { chosen, price: prices.iter().sum(), surcharges, allowance }
    }

    fn price_with(&self, twins: Positions) -> f64 {
        let price = self.price + twins.iter().map(|twin| self.surcharges[twin]).sum::<f64>();
        if price > self.allowance || twins.len() > self.chosen.len() { price + FORBIDDEN } else { price }
    }
}

pub(super) struct Prices {
    pub parity: usize,
    /// As `[position][base - 1]`.
    pub offers: Vec<Vec<Offer>>,
}

/// A seating in the making. Its first seat stands for all who are at no digit, and are rebuilt from whole chunks.
struct Table<'a> {
    prices: &'a Prices,
    seats: Vec<Seat>,
    /// For each digit, how many more it takes.
    room: Vec<usize>,
}

#[derive(Clone, Copy)]
struct Seat {
    digit: usize,
    base: usize,
    members: Positions,
}

impl Prices {
    pub fn cheapest_seating(&self, present: &Seating, most_sub_chunks: usize) -> Seating {
        let (width, most_seats) = (self.offers.len(), self.offers[0].len());
        // Those who gain the most from a seat choose first. Of equals the dearer senders do, to be nobody's twin.
        let gain = |at: usize| {
            self.offers[at][0].price - self.offers[at].iter().map(|offer| offer.price).fold(f64::MAX, f64::min)
        };
        let mut order: Vec<usize> = (0..width).rev().collect();
        order.sort_by(|&a, &b| gain(b).total_cmp(&gain(a)));
        let filled = |bases: Vec<usize>| {
            let mut table = Table::new(self, &bases.iter().map(|&base| vec![Positions::NONE; base]).collect());
            for &position in &order {
                table.reseat(position);
            }
            (table.price(), table)
        };
        let mut tables: Vec<(f64, Table)> =
            choices_of_bases(most_seats, most_sub_chunks, width).into_iter().map(filled).collect();
        tables.sort_by(|a, b| a.0.total_cmp(&b.0));
        let present = present.iter().all(|digit| digit.len() <= most_seats).then(|| Table::new(self, present));
        let best = present.into_iter().chain(tables.into_iter().take(SEATINGS_IMPROVED).map(|(_, table)| table));
        let best = best.map(Table::improved).min_by(|a, b| a.price().total_cmp(&b.price()));
        best.expect("there is a choice of bases, if only the empty one").into_seating()
    }

    /// For each position, its twins and the cheapest others.
    pub fn helpers(&self, seating: &Seating) -> Vec<Positions> {
        let mut helpers = vec![Positions::NONE; self.offers.len()];
        for (base, &seat) in seating.iter().flat_map(|digit| digit.iter().map(|seat| (digit.len(), seat))) {
            for lost in seat.iter() {
                let (twins, chosen) = (seat - Positions::only(lost), &self.offers[lost][base - 1].chosen);
                let others = chosen.iter().copied().filter(|&other| !twins.contains(other));
                helpers[lost] = twins.iter().chain(others).take(chosen.len()).collect();
            }
        }
        helpers
    }
}

/// The lists of bases, up to `largest`, that leave no room for one more digit that could be of use.
fn choices_of_bases(largest: usize, most_sub_chunks: usize, width: usize) -> Vec<Vec<usize>> {
    let mut choices = vec![(Vec::new(), most_sub_chunks, 0)];
    for base in (2..=largest).rev() {
        let extended = |(bases, room, distinct): (Vec<usize>, usize, usize)| {
            let fitting =
                (room.ilog(base) as usize).min(if distinct < MOST_DISTINCT_BASES { width.div_ceil(base) } else { 0 });
            // The smallest base takes whatever is left.
            (if base == 2 { fitting } else { 0 }..=fitting).map(move |digits| {
                let bases = [bases.clone(), vec![base; digits]].concat();
                (bases, room / base.pow(digits as u32), distinct + usize::from(digits > 0))
            })
        };
        choices = choices.into_iter().flat_map(extended).collect();
    }
    choices.into_iter().map(|(bases, ..)| bases).collect()
}

impl<'a> Table<'a> {
    fn new(prices: &'a Prices, seating: &Seating) -> Self {
        let standing = Seat { digit: 0, base: 1, members: Positions::all(prices.offers.len()) };
        let mut table = Self { prices, seats: vec![standing], room: vec![usize::MAX / 2] };
        for seats in seating.iter().filter(|seats| seats.len() > 1) {
            let (digit, base) = (table.room.len(), seats.len());
            table
                .room
                .push(Digit::most_members(base, prices.parity) - seats.iter().map(|seat| seat.len()).sum::<usize>());
            table.seats.extend(seats.iter().map(|&members| Seat { digit, base, members }));
            table.seats[0].members = seats.iter().fold(table.seats[0].members, |rest, &seat| rest - seat);
        }
        table
    }

    fn price(&self) -> f64 {
        self.seats.iter().map(|seat| self.price_at(seat.base, seat.members)).sum()
    }

    fn price_at(&self, base: usize, members: Positions) -> f64 {
        let twins = |at| if base == 1 { Positions::NONE } else { members - Positions::only(at) };
        members.iter().map(|at| self.prices.offers[at][base - 1].price_with(twins(at))).sum()
    }

    /// What it adds if `position` is in this seat, and `absent` is not.
    fn added(&self, seat: usize, position: usize, absent: usize) -> f64 {
        let Seat { base, members, .. } = self.seats[seat];
        let others = if base == 1 { Positions::NONE } else { members - Positions::only(absent) };
        self.price_at(base, others | Positions::only(position)) - self.price_at(base, others)
    }

    fn seat_of(&self, position: usize) -> usize {
        self.seats.iter().position(|seat| seat.members.contains(position)).expect("all have a seat")
    }

    fn shift(&mut self, position: usize, from: usize, to: usize) {
        self.seats[from].members = self.seats[from].members - Positions::only(position);
        self.seats[to].members.insert(position);
    }

    /// Moves `position` to its cheapest seat, and says whether that is another.
    fn reseat(&mut self, position: usize) -> bool {
        let home = self.seat_of(position);
        let mut best = (self.added(home, position, position) * (1.0 - ROUNDING), home);
        for (number, seat) in self.seats.iter().enumerate() {
            if number != home && (self.room[seat.digit] > 0 || seat.digit == self.seats[home].digit) {
                let price = self.added(number, position, position);
                if price < best.0 {
                    best = (price * (1.0 - ROUNDING), number);
                }
            }
        }
        self.shift(position, home, best.1);
        self.room[self.seats[home].digit] += 1;
        self.room[self.seats[best.1].digit] -= 1;
        best.1 != home
    }

    /// Exchanges two positions if that is cheaper.
    fn exchange(&mut self, first: usize, second: usize) -> bool {
        let (one, other) = (self.seat_of(first), self.seat_of(second));
        let is_alone = |seat: usize| self.seats[seat].members.len() == 1;
        if one == other || (self.seats[one].base == self.seats[other].base && is_alone(one) && is_alone(other)) {
            return false;
        }
        let before = self.added(one, first, first) + self.added(other, second, second);
        let pays = self.added(one, second, first) + self.added(other, first, second) < before * (1.0 - ROUNDING);
        if pays {
            self.shift(first, one, other);
            self.shift(second, other, one);
        }
        pays
    }

    fn improved(mut self) -> Self {
        for _ in 0..MOST_PASSES {
            let mut has_changed = false;
            for position in 0..self.prices.offers.len() {
                has_changed |= self.reseat(position);
                (0..position).for_each(|other| has_changed |= self.exchange(position, other));
            }
            if !has_changed {
                break;
            }
        }
        self
    }

    fn into_seating(self) -> Seating {
        let digits = self.seats[1..].chunk_by(|a, b| a.digit == b.digit);
        let used = digits.filter(|seats| seats.iter().any(|seat| !seat.members.is_empty()));
        let standing = self.seats[0].members.iter().map(|position| vec![Positions::only(position)]);
        used.map(|seats| seats.iter().map(|seat| seat.members).collect()).chain(standing).collect()
    }
}
