//! Which nodes hold data: Theorem 1 of Li, Mow, Han and Wu, in exact arithmetic.
//!
//! A stripe on some nodes costs the sum of their storage costs over its number of data chunks. Taking nodes cheapest
//! first, one more lowers that cost exactly if it is cheaper than the cost so far. One that ties is *moderate*.

use std::cmp::Ordering;

use num_rational::BigRational;
use num_traits::Zero;

use super::brief::Member;
use crate::config::Policy;

/// What a stripe must respect.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Limits {
    pub parity: usize,
    /// The most chunks in one rack.
    pub per_rack: usize,
    pub width: usize,
}

impl Limits {
    /// The ways to meet a policy, least parity first. Where `tolerate_racks` does not divide `tolerate`, more parity
    /// than asked for allows another chunk in each rack, which can be the cheaper way.
    pub fn choices(policy: &Policy) -> Vec<Self> {
        let (tolerate, racks, width) = (policy.tolerate, policy.tolerate_racks(), policy.max_width);
        if racks == 0 {
            return vec![Self { parity: tolerate, per_rack: width, width }];
        }
        let mut choices: Vec<Self> = [tolerate / racks, tolerate.div_ceil(racks)]
            .map(|per_rack| per_rack.max(1))
            .map(|per_rack| Self { parity: tolerate.max(per_rack * racks), per_rack, width })
            .into();
        choices.dedup();
        choices
    }
}

pub(super) struct Cheapest<'a> {
    /// The nodes of a cheapest stripe, cheapest first, then the moderate ones that it may add at no cost.
    pub ranked: Vec<Member<'a>>,
    /// How many of them are not moderate.
    pub needed: usize,
    /// The storage cost of one byte of user data.
    pub cost: BigRational,
}

/// `None` if the members cannot hold a stripe.
pub(super) fn cheapest<'a>(members: &[Member<'a>], limits: Limits) -> Option<Cheapest<'a>> {
    let mut ranked = rank(members, limits);
    let mut needed = limits.parity + 1;
    let mut sum = ranked.get(..needed)?.iter().fold(BigRational::zero(), |sum, member| sum + member.cost().value());
    let cost = |sum: &BigRational, width: usize| sum / BigRational::from_integer((width - limits.parity).into());
    let mut end = needed;
    while let Some(next) = ranked.get(end).map(|member| member.cost().value()) {
        match next.cmp(&cost(&sum, needed)) {
            Ordering::Less => (sum, needed) = (sum + next, needed + 1),
            Ordering::Equal => {}
            Ordering::Greater => break,
        }
        end += 1;
    }
    ranked.truncate(end);
    Some(Cheapest { ranked, needed, cost: cost(&sum, needed) })
}

/// The widest stripe that the limits allow, cheapest node first. Among equals, the cheaper sender leads.
pub(super) fn rank<'a>(members: &[Member<'a>], limits: Limits) -> Vec<Member<'a>> {
    let mut sorted = members.to_vec();
    sorted.sort_by(|a, b| a.cost().order(b.cost()).then_with(|| a.config.egress_cost.order(&b.config.egress_cost)));
    let mut ranked: Vec<Member> = Vec::new();
    for member in sorted {
        let rack_mates = ranked.iter().filter(|other| other.config.rack_id == member.config.rack_id).count();
        if rack_mates < limits.per_rack && ranked.len() < limits.width {
            ranked.push(member);
        }
    }
    ranked
}
