//! `fallocate`: the space is there for the first write, whoever else has filled the pool meanwhile.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::Errno;

use crate::harness::*;

fn small_pool() -> Pool {
    Pool::mounted(&Spec::usual().all("capacity", "32MiB").policy("mirrored", "code = 'rs'\ntolerate = 4"))
}

fn free_bytes(pool: &Pool) -> u64 {
    rustix::fs::statvfs(pool.file("")).map(|usage| usage.f_bavail * usage.f_frsize).unwrap()
}

/// Writes without ever syncing, so the refusal has to come from a write.
fn fill(pool: &Pool, name: &str) {
    let (mut filler, data) = (File::create(pool.file(name)).unwrap(), noise(name, MIB));
    assert_eq!(errno((0..8000).try_for_each(|_| filler.write_all(&data))), Errno::NOSPC);
}

#[test]
fn preallocated_space_outlasts_a_crash_and_writers_of_any_policy() {
    let mut pool = small_pool();
    let (before, kept) = (free_bytes(&pool), 40 * MIB as u64);
    fallocate(pool.open("kept"), FallocateFlags::empty(), 0, kept).unwrap();
    assert_near("the free space", free_bytes(&pool) as f64, (before - kept) as f64, 0.02);
    assert_eq!(fallocate(pool.open("greedy"), FallocateFlags::empty(), 0, before - kept / 2), Err(Errno::NOSPC));
    pool.directory_under("mirrored");
    pool.sync();
    pool.crash_and_mount(&[]);
    fill(&pool, "mirrored/filler");
    fill(&pool, "filler");

    let (file, data) = (pool.open("kept"), noise("kept", kept as usize));
    for (number, piece) in data.chunks(100_000).enumerate().rev() {
        file.write_all_at(piece, number as u64 * 100_000).unwrap();
    }
    file.sync_all().unwrap();
    drop(file);
    pool.remount();
    assert!(fs::read(pool.file("kept")).unwrap() == data);
}

#[test]
fn a_write_inside_preallocated_space_takes_no_more_although_the_kernel_writes_whole_pages() {
    let pool = small_pool();
    let blocks_after = |script: &str| pool.shell(&format!("{script}; stat -c %b mnt/file")).succeeds();
    let kept = blocks_after(": > mnt/file; fallocate --offset 4095 -l 2 mnt/file");
    assert_eq!(blocks_after("printf ab | dd of=mnt/file bs=1 seek=4095 conv=notrunc"), kept);
}

#[test]
fn preallocated_space_counts_as_blocks_and_comes_back() {
    let pool = small_pool();
    let (before, mib) = (free_bytes(&pool), MIB as u64);
    let taken_after = |script: &str| {
        pool.shell(script).succeeds();
        fs::metadata(pool.file("file")).unwrap().blocks() * 512 / mib
    };
    assert_eq!(taken_after(": > mnt/file; fallocate --keep-size -l 30MiB mnt/file"), 30);
    assert_eq!(taken_after("fallocate -l 20MiB mnt/file"), 30);
    assert_eq!(taken_after("dd if=/dev/zero of=mnt/file bs=1M count=1 conv=notrunc"), 30);
    assert_eq!(taken_after("fallocate --punch-hole -l 5MiB mnt/file"), 25);
    assert_eq!(taken_after("truncate -s 15MiB mnt/file"), 10);
    fs::remove_file(pool.file("file")).unwrap();
    wait_until("the space is back", || {
        pool.sync();
        free_bytes(&pool) > before - 2 * mib
    });
}
