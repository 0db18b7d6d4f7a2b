//! Quick and slow disks in one pool.

use crate::harness::*;

#[test]
fn large_files_move_to_the_slow_disks_and_the_journal_does_not() {
    let quick = "code = 'rs'\ntolerate = 1\nnodes = ['n4', 'n5']";
    let spec = Spec::new(5, &format!("{quick}\nmove_to = 'archive'\nmove_after = '1s'\nkeep_below = '1 MiB'"))
        .policy("archive", "code = 'msr'\ntolerate = 1\nnodes = ['n1', 'n2', 'n3']")
        .each("slow", [true; 3])
        .top("memory = '96 MiB'");
    let mut pool = Pool::mounted(&spec);
    pool.write("small", 1000);
    pool.write("large", 8 * MIB);
    pool.sync();
    wait_until("the large file has moved", || pool.chunk_bytes(1) > 4 * MIB as u64 && pool.chunk_bytes(4) < 10_000);
    assert!(pool.chunk_bytes(4) > 1000);
    let has_journal =
        |node| pool.metadata_files(node).iter().any(|(path, _)| path.to_string_lossy().contains("journal-"));
    assert_eq!([1, 2, 3, 4, 5].map(has_journal), [false, false, false, true, true]);
    pool.crash_and_mount(&[]);
    pool.assert_survives(&[1]);
}
