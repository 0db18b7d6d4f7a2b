use mendfs_error::Error;
use mendfs_node::NodeBytes;
use mendfs_store::{Purpose, StripeReservation};
use rand::RngExt;

use crate::bench::Bench;

#[tokio::test(start_paused = true)]
async fn reservations_take_exactly_their_room_and_never_more_than_there_is() {
    let mut bench = Bench::new(1, Some(500_000)).await;
    let (space, roster) = (bench.store.space.clone(), bench.store.members.roster());
    let (mut held, mut refusals, at_first) = (Vec::<StripeReservation>::new(), 0, space.rooms_now(Purpose::Write));
    let sum = |held: &[StripeReservation]| -> NodeBytes {
        let each: Vec<NodeBytes> = held.iter().map(|one| one.on_nodes()).collect();
        each.iter().flat_map(NodeBytes::iter).collect()
    };
    for step in 0..400 {
        if bench.random.random_ratio(if step % 200 < 120 { 4 } else { 1 }, 5) {
            match space.reserve_stripe("default", Purpose::Write).await {
                Ok(reservation) => held.push(reservation),
                Err(Error::NoSpace) => refusals += 1,
                Err(error) => panic!("{error}"),
            }
        } else if !held.is_empty() {
            held.swap_remove(bench.random.random_range(0..held.len()));
        }
        let (model, rooms) = (sum(&held), space.rooms_now(Purpose::Write));
        assert!(at_first.fit(&model));
        for node in roster.view.members.iter().map(|member| member.id) {
            assert_eq!(space.reserved(&roster).on(node), model.on(node));
            assert_eq!(rooms.of(node).unwrap() + model.on(node), at_first.of(node).unwrap());
        }
    }
    assert!(refusals > 0);
    while let Ok(reservation) = space.reserve_stripe("default", Purpose::Write).await {
        held.push(reservation);
    }
    assert!(space.reserve_stripe("default", Purpose::Reclaim).await.is_ok(), "compaction has room in a full pool");
}
