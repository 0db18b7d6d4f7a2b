//! Reed-Solomon, and through it the choice of helpers by cost.

use super::stripe::{Stripe, helpers, seeded, set, shuffled};
use crate::{CodeSpec, Objective, Positions, Scheme};

pub(super) fn spec(data: u8, parity: u8) -> CodeSpec {
    CodeSpec::ReedSolomon { data, parity }
}

#[test]
fn any_data_chunks_decode_and_fewer_do_not() {
    for (data, parity) in [(1, 0), (3, 0), (1, 3), (2, 1), (4, 2), (2, 4)] {
        Stripe::new(&spec(data, parity)).check_every_subset();
    }
}

#[test]
fn one_data_chunk_means_copies() {
    let stripe = Stripe::new(&spec(1, 2));
    assert!(stripe.chunks.iter().all(|chunk| *chunk == stripe.chunks[0]));
}

#[test]
fn random_losses_are_rebuilt_at_every_width() {
    let mut random = seeded(1);
    for (data, parity) in [(1, 2), (4, 2), (6, 3), (10, 4), (3, 9), (33, 31), (63, 1), (2, 62)] {
        let mut stripe = Stripe::new(&spec(data, parity));
        let (width, parity) = (stripe.code.width(), usize::from(parity));
        stripe.repair(set(width - parity..width));
        for losses in [1, parity.div_ceil(2), parity] {
            let order = shuffled(&mut random, width);
            let (lost, absent) = (set(order[..losses].iter().copied()), set(order[losses..parity].iter().copied()));
            let repair = stripe.repair_without(lost, absent).unwrap();
            assert_eq!((repair.scheme, helpers(&repair).len()), (Scheme::WholeChunks, data.into()));
            assert!(stripe.repair_without(lost, absent | Positions::only(order[parity])).is_none());
        }
    }
}

#[test]
fn helpers_follow_the_plan_then_cost_and_load() {
    let mut stripe = Stripe::new(&spec(2, 3));
    stripe.egress = vec![1.0, 5.0, 3.0, 1.0, 2.0];
    stripe.load = vec![0.0, 0.0, 0.0, 9.0, 0.0];
    assert_eq!(helpers(&stripe.repair(set([0]))), set([3, 4]));
    stripe.objective = Objective::WorstCase;
    assert_eq!(helpers(&stripe.repair(set([0]))), set([2, 4]));
    stripe.planned = Some(set([1, 3]));
    assert_eq!(helpers(&stripe.repair(set([0]))), set([1, 3]));
    assert_eq!(helpers(&stripe.repair_without(set([0]), set([1])).unwrap()), set([2, 4]));
}

#[test]
fn a_degraded_read_reuses_the_homes_that_it_fetches_anyway() {
    let stripe = Stripe::new(&spec(3, 3));
    let reads = stripe.read(&[5, 4, 3, 2, 1], &[0, 1]).unwrap();
    assert_eq!(set(reads.iter().map(|read| read.position)), set([1, 4, 5]));
    assert_eq!(stripe.read(&[5, 5, 5, 4], &[0]), None);
    assert_eq!(stripe.read(&[2], &[2]).unwrap().len(), 1);
}
