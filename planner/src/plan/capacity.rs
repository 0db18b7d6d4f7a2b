//! The most that nodes of unequal room can hold.
//!
//! Pile all stripes up, and call the sum of their chunk sizes the *height*. A node holds at most the height, a rack at
//! most its limit times that, and parity takes up the height once for each parity chunk. What is left is data. It is
//! concave in the height, so a binary search finds its top.

use super::allocation::Limits;
use super::brief::Member;
use super::spread::{Share, by_rack};

/// Shares are rounded up to this many steps, so that a small change in room leaves them as they are.
const SHARE_STEPS: f64 = 64.0;

pub(super) struct Fullest<'a> {
    pub limits: Limits,
    pub data_bytes: u64,
    height_bytes: u64,
    racks: Vec<Vec<Member<'a>>>,
}

impl<'a> Fullest<'a> {
    pub fn new(members: &[Member<'a>], limits: Limits) -> Self {
        let racks = by_rack(members.iter().copied(), |member| member);
        let data_at = |height: u64| {
            let times = |count: usize| count as i128 * i128::from(height);
            let in_rack = |rack: &Vec<Member>| {
                let held: i128 = rack.iter().map(|member| i128::from(member.room_bytes.min(height))).sum();
                held.min(times(limits.per_rack))
            };
            racks.iter().map(in_rack).sum::<i128>().min(times(limits.width)) - times(limits.parity)
        };
        let (mut low, mut high) = (0, u64::MAX);
        while low < high {
            let middle = u64::midpoint(low, high);
            if data_at(middle + 1) > data_at(middle) { low = middle + 1 } else { high = middle }
        }
        Self { limits, data_bytes: data_at(low).try_into().unwrap_or(u64::MAX), height_bytes: low, racks }
    }

    /// The share of stripes that each node must be in for all of that data to fit. Some data must fit.
    pub fn shares(&self) -> Vec<Share<'a>> {
        let limit = |shares: &mut [Share], most: usize| {
            let excess = (shares.iter().map(|(_, share)| share).sum::<f64>() / most as f64).max(1.0);
            shares.iter_mut().for_each(|(_, share)| *share /= excess);
        };
        let share = |member: &Member<'a>| {
            let exact = (member.room_bytes as f64 / self.height_bytes as f64).min(1.0);
            (*member, (exact * SHARE_STEPS).ceil() / SHARE_STEPS)
        };
        let mut shares = Vec::new();
        for rack in &self.racks {
            let start = shares.len();
            shares.extend(rack.iter().map(share));
            limit(&mut shares[start..], self.limits.per_rack);
        }
        limit(&mut shares, self.limits.width);
        shares
    }
}
