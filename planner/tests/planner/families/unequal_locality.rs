//! `lrc` with groups of any size, against the bounds of Kim and Lee.

use mendfs_codes::{Code, CodeSpec, Objective, Positions, RepairRequest, Scheme};
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::{Plan, Seat, Shape, place};
use proptest::prelude::*;

use crate::{example, parse, plain, pool_text, seeded};

/// The size, the locality and the tolerance of a group.
type Class = (usize, usize, usize);

fn text(data: usize, classes: &[Class], global: usize) -> String {
    let mut numbers = 1..;
    let mut names = |count| numbers.by_ref().take(count).map(|at| format!("n{at}")).collect::<Vec<_>>();
    let group = |&(size, locality, tolerate): &Class| {
        format!("{{ nodes = {:?}, locality = {locality}, tolerate = {tolerate} }}", names(size))
    };
    let groups = classes.iter().map(group).collect::<Vec<_>>().join(", ");
    let alone = if global > 0 { format!("global = {:?}", names(global)) } else { String::new() };
    let width = classes.iter().map(|class| class.0).sum::<usize>() + global;
    pool_text(plain(width), &format!("code = 'lrc'; data = {data}; groups = [{groups}]; {alone}"))
}

fn plan(data: usize, classes: &[Class]) -> Plan {
    Plan::new(&parse(&text(data, classes, 0)), "default").unwrap()
}

fn distances(plan: &Plan) -> (usize, usize) {
    (plan.distance.unwrap(), plan.distance_bound.unwrap())
}

fn shape(pool: &PoolFile) -> Shape {
    place(pool, &pool.policies["default"], &Seat::all_but_spares(pool)).unwrap().shapes.remove(0)
}

fn sizes_and_localities(pool: &PoolFile) -> Vec<(u8, u8)> {
    let CodeSpec::LocalGroups { groups, .. } = shape(pool).code else { panic!("not an lrc code") };
    groups.iter().map(|group| (group.size, group.locality)).collect()
}

#[test]
fn example_6_meets_proposition_4() {
    let pool = example("lrc-uneven");
    let plan = Plan::new(&pool, "default").unwrap();
    assert_eq!(distances(&plan), (9, 9));
    assert_eq!(sizes_and_localities(&pool), [(2, 1), (3, 2), (3, 2), (3, 2), (4, 3)]);
    assert_eq!(
        plan.notes[0],
        r#"A group is cut into 2: "n1", "n2", "n3" with locality 2; "n4", "n5" with locality 1."#
    );
    assert!(plan.notes[2].contains("Proposition 4"), "{:?}", plan.notes);
}

#[test]
fn too_few_nodes_left_over_for_proposition_4_leave_theorem_2() {
    let plan = plan(5, &[(5, 2, 2), (8, 3, 1)]);
    assert_eq!(distances(&plan), (6, 7));
    assert!(plan.notes.last().unwrap().contains("Theorem 2"), "{:?}", plan.notes);
}

#[test]
fn examples_4_and_5_meet_theorem_2() {
    assert_eq!(distances(&plan(13, &[(6, 3, 3), (24, 5, 1)])), (14, 14));
    assert_eq!(distances(&plan(19, &[(6, 2, 1), (24, 5, 1)])), (8, 8));
}

#[test]
fn nodes_left_over_go_where_they_add_the_most_distance() {
    let cut = |data| sizes_and_localities(&parse(&text(data, &[(9, 3, 1)], 0)));
    assert_eq!(cut(3), [(5, 3), (4, 3)]);
    assert_eq!(cut(4), [(3, 2); 3]);
}

#[test]
fn a_group_that_names_no_tolerance_stays_whole() {
    let pool = parse(&text(3, &[(5, 2, 1), (10, 3, 1)], 0).replace(", tolerate = 1", ""));
    assert_eq!(sizes_and_localities(&pool), [(5, 2), (10, 3)]);
}

#[test]
fn a_group_cannot_tolerate_nothing_or_the_loss_of_all_its_nodes() {
    for tolerate in [0, 5] {
        let refusal = PoolFile::parse(&text(1, &[(5, 2, tolerate)], 0), "/pool.toml".as_ref()).unwrap_err().to_string();
        assert!(refusal.contains("tolerate") && refusal.contains("1 to 4"), "{refusal}");
    }
}

/// The k_j of Definition 2.
fn most_data(&(size, locality, tolerate): &Class) -> usize {
    let whole = locality + tolerate;
    if size % whole < tolerate { size / whole * locality } else { size - size.div_ceil(whole) * tolerate }
}

fn classes(is_whole: bool) -> impl Strategy<Value = Vec<Class>> {
    let class = (1..5usize, 1..4usize, 1..10usize).prop_map(move |(locality, tolerate, more)| {
        let size = if is_whole { (locality + tolerate) * (1 + more % 2) } else { tolerate + more };
        (size, locality.min(size - 1), tolerate)
    });
    prop::collection::vec(class, 1..4)
}

proptest! {
    #![proptest_config(seeded(150))]

    #[test]
    fn whole_ordered_groups_meet_theorems_1_and_2(classes in classes(true), data in 0..99usize, global in 0..3usize) {
        let most: usize = classes.iter().map(|&(size, locality, tolerate)| size / (locality + tolerate) * locality).sum();
        prop_assert!(plan(most, &classes).storable);
        let plan = Plan::new(&parse(&text(1 + data % most, &classes, global)), "default").unwrap();
        let is_ordered = classes.iter().all(|one| classes.iter().all(|other| one.1 >= other.1 || one.2 >= other.2));
        prop_assert_eq!(plan.notes.concat().contains("equal groups"), !is_ordered);
        prop_assert!(plan.distance == plan.distance_bound || (!is_ordered && plan.distance < plan.distance_bound));
    }

    #[test]
    fn any_groups_keep_their_locality_within_the_bounds(classes in classes(false), data in 0..99usize, global in 0..2usize) {
        // Proposition 1 is reached, and no more is accepted.
        let most: usize = classes.iter().map(most_data).sum();
        prop_assert!(plan(most, &classes).storable);
        let refusal = Plan::new(&parse(&text(most + 1, &classes, 0)), "default").unwrap_err().to_string();
        prop_assert!(refusal.contains(&format!("use data = {most},")), "{}", refusal);

        let pool = parse(&text(1 + data % most, &classes, global));
        let (distance, bound) = distances(&Plan::new(&pool, "default").unwrap());
        prop_assert!(distance <= bound);
        let shape = shape(&pool);
        let (code, width) = (Code::new(&shape.code).unwrap(), shape.nodes.len());
        let (link_cost, objective) = (&vec![vec![1.0; width]; width], Objective::Average);
        let mut first = 0;
        for &(size, locality, tolerate) in &classes {
            // Neighbours in the list share a part, so losing them together is the hardest case.
            for node in first..first + size {
                let away = (0..tolerate).map(|next| first + (node - first + next) % size);
                let away: Vec<usize> = away.map(|node| shape.nodes.iter().position(|&at| at == node).unwrap()).collect();
                let (lost, available) = (Positions::only(away[0]), Positions::all(width) - away.into_iter().collect());
                let request = RepairRequest { lost, available, link_cost, objective, planned: None, load: &[], seed: 0 };
                let repair = code.repair(&request).unwrap();
                prop_assert!(repair.scheme == Scheme::LocalGroup && repair.transmissions.len() <= locality);
                prop_assert!(repair.transmissions.iter().all(|from| (first..first + size).contains(&shape.nodes[from.helper])));
            }
            first += size;
        }
    }
}
