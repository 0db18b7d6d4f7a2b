//! Where data goes, how much space it takes, and what happens when there is none.

use std::io::Write;

use rustix::io::Errno;

use crate::harness::*;

fn free_bytes(pool: &Pool) -> f64 {
    let usage = rustix::fs::statvfs(pool.file("")).unwrap();
    (usage.f_bavail * usage.f_frsize) as f64
}

/// Appends until the pool is full. Returns how much was accepted, all of which is then expected to be there.
fn fill_up(pool: &mut Pool, name: &str) -> usize {
    let (mut file, mut accepted) = (pool.open(name), Vec::new());
    loop {
        let piece = noise(format!("{name} {}", accepted.len()), 2 * MIB);
        let outcome = file.write_all(&piece).and_then(|()| file.sync_all());
        if outcome.is_err() {
            assert_eq!(errno(outcome), Errno::NOSPC);
            file.set_len(accepted.len() as u64).unwrap();
            let len = accepted.len();
            pool.expected.insert(name.into(), accepted);
            return len;
        }
        accepted.extend(piece);
    }
}

/// Returns how much the pool took the first time.
fn fill_empty_and_fill_again(pool: &mut Pool) -> usize {
    let promised = free_bytes(pool);
    let first = fill_up(pool, "first");
    assert_near("what df promised", promised, first as f64, 0.1);
    pool.remount();
    pool.verify();
    pool.remove("first");
    wait_until("the space is back", || free_bytes(pool) > 0.95 * promised);
    assert_near("what df promised again", promised, fill_up(pool, "second") as f64, 0.1);
    pool.remount();
    pool.verify();
    first
}

#[test]
fn a_dear_node_holds_next_to_nothing() {
    let mut pool = Pool::mounted(&Spec::usual().each("storage_cost", [9, 2, 2, 2, 1, 1]));
    pool.write("file", 24 * MIB);
    pool.sync();
    let share =
        |node| files_under(&pool.node(node)).iter().map(|(_, len)| *len as f64).sum::<f64>() / (24 * MIB) as f64;
    assert!(share(1) < 0.01);
    (2..=6).for_each(|node| assert_near("a node's share", share(node), 1.0 / 3.0, 0.05));
    pool.assert_survives(&[5, 6]);
}

#[test]
fn small_files_are_packed() {
    let mut pool = Pool::mounted(&Spec::usual());
    (0..1000).for_each(|number| pool.write(format!("file-{number}"), 4 * KIB));
    pool.sync();
    pool.remount();
    assert!(pool.chunks(1).len() < 10);
    assert!(pool.stored_bytes() <= 2 * 1000 * 4 * KIB as u64, "{} bytes are stored", pool.stored_bytes());
}

#[test]
fn metadata_grows_in_step_with_data_under_periodic_fsync() {
    let mut pool = Pool::mounted(&Spec::usual());
    let mut stored = Vec::new();
    for (name, pieces) in [("short", 8), ("long", 24)] {
        let mut file = pool.open(name);
        (0..pieces).try_for_each(|_| file.write_all(&noise(name, MIB)).and_then(|()| file.sync_all())).unwrap();
        drop(file);
        pool.sync();
        pool.remount();
        stored.push(pool.stored_bytes() as f64);
    }
    assert_near("space for four times the data", stored[1], 4.0 * stored[0], 0.05);
    assert!(stored[1] < 1.55 * (32 * MIB) as f64, "{stored:?}");
}

#[test]
fn a_pool_at_its_capacity_says_enospc_and_recovers() {
    let mut pool = Pool::mounted(&Spec::usual().all("capacity", "48 MiB"));
    fill_empty_and_fill_again(&mut pool);
    (2..=6).for_each(|node| assert!(pool.chunk_bytes(node) <= 48 * MIB as u64));
}

#[test]
fn full_disks_say_enospc_and_recover() {
    needs_root();
    let pool = Pool::described(&Spec::usual());
    let _disks: Vec<Disk> = (1..=6).map(|node| pool.attach_disk(node, 48 * MIB)).collect();
    let mut pool = pool.started();
    assert!(fill_empty_and_fill_again(&mut pool) >= 75 * MIB);
    pool.unmount();
}

#[test]
fn a_disk_that_something_else_fills_never_gives_eio() {
    needs_root();
    let pool = Pool::described(&Spec::new(3, "code = 'rs'\ntolerate = 2"));
    let _disk = Disk::mount(pool.path("shared"), 64 * MIB);
    let text = std::fs::read_to_string(pool.path("pool.toml")).unwrap().replace("nodes/n3", "shared/n3");
    std::fs::write(pool.path("pool.toml"), text).unwrap();
    let mut pool = pool.started();
    pool.write("before", 8 * MIB);
    // Once the mount has seen the disk full, it refuses a new name too.
    pool.write("squeezed", 0);
    pool.sync();
    assert_eq!(errno(std::fs::write(pool.path("shared/filler"), vec![0; 64 * MIB])), Errno::NOSPC);

    fill_up(&mut pool, "squeezed");
    pool.remove("before");
    std::fs::remove_file(pool.path("shared/filler")).unwrap();
    pool.ok(&["repair", "pool.toml"]);
    wait_until("the space is back", || free_bytes(&pool) > (16 * MIB) as f64);
    pool.write("after", 8 * MIB);
    pool.remount();
    pool.verify();
}

#[test]
fn unequal_capacities_are_filled_past_the_smallest_and_df_predicts_it() {
    let capacities = ["25 MiB", "50 MiB", "75 MiB", "100 MiB", "100 MiB"];
    let mut pool = Pool::mounted(&Spec::new(5, "code = 'rs'\ntolerate = 1").each("capacity", capacities));
    let promised = free_bytes(&pool);
    let taken = fill_up(&mut pool, "file");
    // The limit is the sum less the largest. The reserve weighs more here than in a pool of real size.
    assert!(taken >= 250 * MIB * 3 / 4, "{taken} bytes were taken");
    assert_near("what df promised", promised, taken as f64, 0.1);
    pool.assert_survives(&[5]);
}
