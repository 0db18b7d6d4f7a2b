//! SIGKILL at awkward moments: synced data is whole, the work resumes, and nothing leaks.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Stdio;
use std::sync::atomic::{AtomicUsize, Ordering};

use crate::harness::*;

/// Kills the daemon once `is_under_way` holds, while a command is still at work.
fn crash_during(pool: &mut Pool, arguments: &[&str], is_under_way: impl Fn(&Pool) -> bool) {
    let mut command = pool.command(arguments).stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    wait_until("the work is under way", || is_under_way(pool));
    pool.crash();
    assert_eq!(command.wait().unwrap().code(), Some(1), "the work was over before the crash");
}

fn version(number: usize) -> Vec<u8> {
    noise(number.to_string(), 700 * KIB)
}

/// Overwrites one file in place, and replaces another by renaming, each with an fsync.
fn write_version(root: &Path, number: usize) -> std::io::Result<()> {
    let in_place = File::options().write(true).create(true).truncate(false).open(root.join("in-place"))?;
    in_place.write_all_at(&version(number), 0)?;
    in_place.sync_all()?;
    fs::write(root.join("draft"), version(number))?;
    File::open(root.join("draft"))?.sync_all()?;
    fs::rename(root.join("draft"), root.join("renamed"))?;
    File::open(root)?.sync_all()
}

#[test]
fn what_was_fsynced_survives_crashes_amid_overwrites_and_renames() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    let (root, synced) = (pool.file(""), AtomicUsize::new(0));
    for round in 1..=4 {
        let first = synced.load(Ordering::SeqCst) + 1;
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (first..).try_for_each(|number| {
                    write_version(&root, number).map(|()| synced.store(number, Ordering::SeqCst))
                })
            });
            wait_until("some versions are synced", || synced.load(Ordering::SeqCst) >= first + 2 * round);
            pool.crash();
        });
        pool.mount();
        pool.verify();
        let [old, new] = [0, 1].map(|ahead| version(synced.load(Ordering::SeqCst) + ahead));
        let renamed = fs::read(root.join("renamed")).unwrap();
        assert!(renamed == old || renamed == new);
        let in_place = fs::read(root.join("in-place")).unwrap();
        let mut pages = in_place.chunks(4 * KIB).zip(old.chunks(4 * KIB).zip(new.chunks(4 * KIB)));
        assert!(in_place.len() == old.len() && pages.all(|(page, (old, new))| page == old || page == new));
    }

    let names: Vec<_> = files_under(&root).into_iter().map(|(path, _)| path).collect();
    names.iter().for_each(|path| fs::remove_file(path).unwrap());
    wait_until("no chunk is left", || {
        pool.sync();
        (1..=6).all(|node| pool.chunk_bytes(node) == 0)
    });
}

#[test]
fn fsynced_data_survives_a_crash_with_two_nodes_and_the_index() {
    for lost in [[1, 2], [3, 4], [5, 6]] {
        let mut pool = Pool::mounted(&Spec::usual());
        pool.write("large", 5 * MIB);
        pool.write("small", 100);
        pool.open("small").sync_all().unwrap();
        pool.crash();
        pool.delete_nodes(&lost);
        pool.delete_index();
        pool.mount();
        pool.verify();
    }
}

#[test]
fn unsynced_data_reaches_the_nodes_by_itself() {
    let mut pool = Pool::mounted(&Spec::usual());
    let before = pool.stored_bytes();
    pool.write("file", 100 * KIB);
    wait_until("it is on the nodes", || pool.stored_bytes() > before + 140 * KIB as u64);
    wait_until("the commit is over", || {
        let stored = pool.stored_bytes();
        std::thread::sleep(std::time::Duration::from_secs(1));
        pool.stored_bytes() == stored
    });
    pool.crash();
    pool.mount();
    pool.verify();
}

#[test]
fn a_repair_resumes_without_redoing_finished_stripes() {
    let mut pool = Pool::mounted(&Spec::usual().all("bandwidth", "2 MiB/s"));
    pool.write("file", 48 * MIB);
    pool.sync();
    let node_bytes = pool.chunk_bytes(1);
    pool.delete_nodes(&[1]);
    crash_during(&mut pool, &["repair", "pool.toml"], |pool| pool.chunk_bytes(1) > node_bytes / 2);

    pool.describe(&Spec::usual());
    pool.mount();
    pool.ok(&["repair", "pool.toml"]);
    assert_eq!(pool.chunk_bytes(1), node_bytes);
    assert!(number(&pool.status()["nodes"]["n1"]["written_bytes"]) < 0.75 * node_bytes as f64);
    pool.assert_survives(&[2, 3]);
}

#[test]
fn re_encoding_resumes_and_leaks_nothing() {
    let spec = Spec::usual().policy("safer", "code = 'rs'\ntolerate = 3");
    let mut pool = Pool::mounted(&spec.clone().all("bandwidth", "4 MiB/s"));
    pool.write("file", 36 * MIB);
    pool.sync();
    pool.remount();
    let before = pool.chunks(1);
    let has_new_chunks = |pool: &Pool| pool.chunks(1).iter().filter(|chunk| !before.contains(chunk)).count() > 1;
    crash_during(&mut pool, &["policy", "set", "mnt/file", "safer"], has_new_chunks);

    pool.describe(&spec);
    pool.mount();
    pool.verify();
    wait_until("all is re-encoded", || {
        let place = pool.json(&["where", "mnt/file"]);
        place["stripes"].as_array().unwrap().iter().all(|stripe| stripe["policy"] == "safer")
    });
    pool.sync();
    wait_until("the old stripes are gone", || pool.chunk_bytes(1) < 13 * MIB as u64);
    pool.assert_survives(&[1, 2, 3]);
}

#[test]
fn compaction_resumes_and_gives_the_space_back() {
    let mut pool = Pool::mounted(&Spec::usual().all("bandwidth", "1 MiB/s"));
    (0..160).for_each(|number| pool.write(format!("file-{number}"), 256 * KIB));
    pool.sync();
    pool.remount();
    let before = pool.chunks(1);
    (0..160).filter(|number| number % 4 != 0).for_each(|number| pool.remove(&format!("file-{number}")));
    File::open(pool.file("")).unwrap().sync_all().unwrap();
    wait_until("compaction begins", || pool.chunks(1) != before);
    pool.crash();

    pool.describe(&Spec::usual());
    pool.mount();
    wait_until("the space is back", || pool.chunk_bytes(1) < 4 * MIB as u64);
    pool.assert_survives(&[1, 2]);
}

#[test]
fn many_short_commits_outlive_a_crash() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("table", MIB);
    pool.sync();
    // Enough for the journal to have space allocated beyond its end.
    for block in 0..40 {
        pool.overwrite("table", block * 16_384, 16_000);
        pool.open("table").sync_data().unwrap();
    }
    assert_eq!(pool.json(&["scrub", "pool.toml"])["damage_found"], serde_json::json!({}));
    pool.crash_and_mount(&[]);
    pool.verify();
    pool.assert_state("healthy", 2);
}
