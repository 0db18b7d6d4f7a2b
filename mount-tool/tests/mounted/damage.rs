//! Rot in chunks, journals and the index: right bytes or `EIO`, never wrong bytes.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::fs::{Advice, fadvise};
use rustix::io::Errno;

use crate::harness::*;

fn largest(files: Vec<(std::path::PathBuf, u64)>) -> std::path::PathBuf {
    files.into_iter().max_by_key(|(_, len)| *len).unwrap().0
}

#[test]
fn damage_to_any_nodes_chunk_is_read_round_named_and_mended() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 3 * MIB);
    pool.sync();
    for node in 1..=6 {
        pool.unmount();
        let chunk = largest(pool.chunks(node));
        let sound = fs::read(&chunk).unwrap();
        match node % 3 {
            0 => File::options().write(true).open(&chunk).unwrap().set_len(5000).unwrap(),
            _ => flip_bytes(&chunk),
        }
        pool.mount();
        pool.verify();
        pool.ok(&["scrub", "pool.toml"]);
        assert!(number(&pool.status()["nodes"][format!("n{node}")]["damage_found"]) > 0.0, "node {node}");
        assert_eq!(pool.chunk_bytes(node), sound.len() as u64);
        assert!(pool.json(&["scrub", "pool.toml"])["damage_found"].as_object().unwrap().is_empty());
    }
    pool.assert_survives(&[1, 2]);
}

#[test]
fn short_reads_go_round_damage_to_a_chunk_that_is_open_for_them() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 8 * MIB);
    pool.sync();
    let (file, expected) = (File::open(pool.file("file")).unwrap(), noise("file", 8 * MIB));
    let read_here_and_there = || {
        fadvise(&file, 0, None, Advice::DontNeed).unwrap();
        fadvise(&file, 0, None, Advice::Random).unwrap();
        for offset in (0..8 * MIB).step_by(100 * KIB) {
            let mut page = [0; 4 * KIB];
            file.read_exact_at(&mut page, offset as u64).unwrap();
            assert!(page == expected[offset..][..4 * KIB], "at {offset}");
        }
    };
    read_here_and_there();
    for (chunk, len) in pool.chunks(2) {
        let zeros = vec![0; len as usize - 4 * KIB];
        File::options().write(true).open(chunk).unwrap().write_all_at(&zeros, 4 * KIB as u64).unwrap();
    }
    read_here_and_there();
    assert!(number(&pool.status()["nodes"]["n2"]["damage_found"]) > 0.0);
}

#[test]
fn a_damaged_journal_is_read_from_its_other_copies() {
    let mut pool = Pool::mounted(&Spec::usual());
    for number in 0..20 {
        pool.write(format!("file-{number}"), 3000);
        pool.open(&format!("file-{number}")).sync_all().unwrap();
    }
    pool.crash();
    pool.delete_index();
    // The first three nodes hold the journal.
    (1..=2).for_each(|holder| flip_bytes(&largest(pool.metadata_files(holder))));
    pool.mount();
    pool.verify();
    let damage = |pool: &Pool| ["n1", "n2", "n3"].map(|name| number(&pool.status()["nodes"][name]["damage_found"]));
    assert_eq!(damage(&pool), [1.0, 1.0, 0.0]);

    flip_bytes(&largest(pool.metadata_files(3)));
    pool.ok(&["scrub", "pool.toml"]);
    assert_eq!(damage(&pool), [1.0; 3]);
    pool.assert_survives(&[1, 2]);
}

#[test]
fn repair_never_copies_damage() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    for (chunk, len) in pool.chunks(2) {
        let mut bytes = fs::read(&chunk).unwrap();
        (len as usize / 8..bytes.len()).step_by(4 * KIB).for_each(|at| bytes[at] ^= 1);
        fs::write(chunk, bytes).unwrap();
    }
    pool.lose_and_repair(&[1]);
    pool.ok(&["scrub", "pool.toml"]);
    pool.assert_survives(&[3, 4]);
}

#[test]
fn one_file_damaged_past_the_code_gives_eio_and_is_the_only_one_named() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("dir/lost", 2 * MIB);
    pool.sync();
    let lost: Vec<_> = (1..=2).flat_map(|node| pool.chunks(node)).collect();
    (0..1000).for_each(|number| pool.write(format!("fine/{number}"), 100));
    pool.sync();
    pool.unmount();
    lost.iter().for_each(|(chunk, len)| fs::write(chunk, noise("rot", *len as usize)).unwrap());
    pool.delete_nodes(&[3]);

    pool.mount();
    let outcome = pool.run(&["repair", "pool.toml"]);
    assert!(
        outcome.code == 1 && outcome.stdout.contains("dir/lost") && !outcome.stdout.contains("fine"),
        "{outcome:?}"
    );
    assert_eq!(errno(fs::read(pool.file("dir/lost"))), Errno::IO);
    assert_eq!(pool.status()["state"], "data-loss");

    pool.remove("dir/lost");
    pool.verify();
    pool.sync();
    pool.wait_until_healthy();
}

#[test]
fn a_damaged_or_stale_index_is_rebuilt() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.unmount();
    run(std::process::Command::new("cp").arg("-a").arg(pool.path("pool.index")).arg(pool.path("stale"))).succeeds();
    let garble = |path: &Path, len: u64| fs::write(path, noise("garbage", len as usize)).unwrap();
    let halve = |path: &Path, len: u64| File::options().write(true).open(path).unwrap().set_len(len / 2).unwrap();
    for (round, damage) in [garble, halve].into_iter().enumerate() {
        files_under(&pool.path("pool.index/db")).iter().for_each(|(path, len)| damage(path, *len));
        pool.mount();
        pool.verify();
        pool.write(format!("round-{round}"), 1000);
        pool.unmount();
    }
    pool.delete_index();
    fs::rename(pool.path("stale"), pool.path("pool.index")).unwrap();
    pool.mount();
    pool.verify();
}

#[test]
fn an_index_that_is_damaged_under_a_mount_costs_nothing() {
    Pool::mounted(&Spec::usual()).assert_survives_damage_to_its_index();
}

#[test]
fn a_full_index_disk_gives_an_error_and_loses_nothing() {
    needs_root();
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.unmount();
    let disk = Disk::mount(pool.path("pool.index"), 4 * KIB);
    fs::write(pool.path("pool.index/filler"), [0; 4 * KIB]).unwrap();
    pool.run(&["mount", "pool.toml", "mnt"]).fails_with(&["index"]);
    drop(disk);
    pool.mount();
    pool.verify();
}
