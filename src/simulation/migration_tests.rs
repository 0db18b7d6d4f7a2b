//! The stored pool of format 1 on simulated disks, with a crash between any two system calls of its migration.

use std::io::Read;
use std::path::Path;

use super::client::Seen;
use super::files::Entry;
use super::machine::{Fault, Machine};
use super::pools::{FOUR_PLUS_TWO, Pool};
use super::{model::Tree, runtime};
use crate::config::PoolFile;
use crate::node::disk::Kind;
use crate::{OpenOptions, Volume};

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/stored_pool");

fn unpacked(archive: &[u8], seed: u64) -> Machine {
    let machine = Machine::new(seed, 8);
    for mut item in tar::Archive::new(archive).entries().unwrap().map(Result::unwrap) {
        let path = item.path().unwrap().into_owned();
        let Some(rest) = path.to_str().unwrap().strip_prefix("nodes/n") else { continue };
        let path = format!("node{}", rest[1..].trim_end_matches('/'));
        let mut names: Vec<&str> = path.split('/').collect();
        let (name, root) =
            (names.pop().unwrap(), machine.lock().drives[rest[..1].parse::<usize>().unwrap()].root.clone());
        let folder = names.iter().fold(root, |folder, name| folder.child(name).unwrap());
        let (entry, mut bytes) =
            (Entry::new(if item.header().entry_type().is_dir() { Kind::Folder } else { Kind::File }), vec![]);
        item.read_to_end(&mut bytes).unwrap();
        entry.lock().write(0, &bytes);
        folder.lock().bind(name.as_ref(), Some(entry.clone()));
        [entry, folder].iter().for_each(|entry| entry.lock().sync());
    }
    machine
}

async fn open(machine: &Machine, checkpoint_bytes: u64, read_only: bool) -> Volume {
    let mut environment = Pool::new(FOUR_PLUS_TWO).environment(machine);
    environment.tuning.checkpoint_bytes = checkpoint_bytes;
    let config = PoolFile::load(&Path::new(STORED).join("pool.toml")).unwrap();
    Volume::open_in(config, OpenOptions { read_only, ..OpenOptions::default() }, environment).await.unwrap()
}

async fn tree(machine: &Machine, checkpoint_bytes: u64, read_only: bool) -> Tree {
    let volume = open(machine, checkpoint_bytes, read_only).await;
    assert_eq!(volume.is_read_only(), read_only);
    let seen = Seen::of(volume.fs()).await;
    assert!(seen.unreadable.is_empty(), "{:?}", seen.unreadable);
    volume.close().await.unwrap();
    seen.tree
}

fn has_parts(machine: &Machine) -> bool {
    machine.lock().drives.iter().flat_map(|drive| drive.files()).any(|(path, _)| path.contains("/meta/part-"))
}

/// With a small `checkpoint_bytes` the old log is made into parts as it is read, as that of a large pool is.
fn loses_nothing_to_a_crash(checkpoint_bytes: u64) {
    let archive = std::fs::read(Path::new(STORED).join("format-1.tar")).unwrap();
    let machine = unpacked(&archive, 0);
    let stored = runtime().block_on(tree(&machine, checkpoint_bytes, true));
    assert_eq!(machine.lock().changes, 0, "a read-only mount migrates nothing");
    assert!(runtime().block_on(tree(&machine, checkpoint_bytes, false)) == stored && has_parts(&machine));

    // Every point takes minutes in an unoptimised build, so only `scripts/simulate` has them all.
    let (points, stride) =
        (machine.lock().changes, if std::env::var_os("MENDFS_EVERY_POINT").is_some() { 1 } else { 37 });
    for point in (0..points).step_by(stride) {
        let machine = unpacked(&archive, point);
        machine.lock().strike_after(point, if point % 3 == 0 { Fault::Kill } else { Fault::PowerCut });
        runtime().block_on(async {
            tokio::select! {
                biased;
                () = machine.until(|state| state.life > 0) => {}
                _ = async { open(&machine, checkpoint_bytes, false).await.close().await } => {}
            }
        });
        machine.lock().defuse();
        assert!(runtime().block_on(tree(&machine, checkpoint_bytes, false)) == stored, "point {point} of {points}");
    }
}

#[test]
fn a_crash_in_the_migration_of_a_short_log_loses_nothing() {
    loses_nothing_to_a_crash(1 << 20);
}

#[test]
fn a_crash_in_the_migration_of_a_long_log_loses_nothing() {
    loses_nothing_to_a_crash(4000);
}
