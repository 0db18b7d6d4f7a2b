//! The stored pools on simulated disks: migrating them on full disks, and with a crash between any two system calls.

use std::io::Read;
use std::path::Path;

use mendfs_fs::Inode;
use mendfs_membership::Offer;
use mendfs_node::disk::Kind;
use mendfs_planner::config::{Passphrase, PoolFile};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;

use super::client::Seen;
use super::files::Entry;
use super::machine::{Ailment, Fault, Machine};
use super::model::Tree;
use super::pools::{FOUR_PLUS_TWO, Pool};
use super::runtime;

const STORED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../tests/stored_pool");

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

struct Stored {
    archive: Vec<u8>,
    config: PoolFile,
    /// With a small one the old log is made into parts as it is read, as that of a large pool is.
    checkpoint_bytes: u64,
}

impl Stored {
    fn load(name: &str, checkpoint_bytes: u64) -> Self {
        let archive = std::fs::read(Path::new(STORED).join(name)).unwrap();
        let (mut items, mut text) = (tar::Archive::new(&archive[..]), String::new());
        let mut items = items.entries().unwrap().map(Result::unwrap);
        items.find(|item| item.path().unwrap().ends_with("pool.toml")).unwrap().read_to_string(&mut text).unwrap();
        let mut config = PoolFile::parse(&text, Path::new("/pool/pool.toml")).unwrap();
        config.passphrase = config.key_file.take().and_then(|_| Passphrase::new(b"stored for good"));
        Self { archive, config, checkpoint_bytes }
    }

    async fn open(&self, machine: &Machine, read_only: bool) -> Volume {
        let mut environment = Pool::new(FOUR_PLUS_TWO).environment(machine);
        environment.tuning.checkpoint_bytes = self.checkpoint_bytes;
        let options = with!(OpenOptions::default(), read_only: read_only);
        Volume::open_in(self.config.clone(), options, environment).await.unwrap()
    }

    async fn tree(&self, machine: &Machine, read_only: bool) -> Tree {
        let volume = self.open(machine, read_only).await;
        assert_eq!(volume.is_read_only(), read_only);
        let seen = Seen::of(volume.fs()).await;
        assert!(seen.unreadable.is_empty(), "{:?}", seen.unreadable);
        volume.close().await.unwrap();
        seen.tree
    }

    /// Every point takes minutes in an unoptimised build, so only `scripts/simulate` has them all.
    fn loses_nothing_to_a_crash(&self, usual_stride: usize) {
        let machine = unpacked(&self.archive, 0);
        let stored = runtime().block_on(self.tree(&machine, true));
        assert_eq!(machine.lock().changes, 0, "a read-only mount migrates nothing");
        assert!(runtime().block_on(self.tree(&machine, false)) == stored && is_migrated(&machine));

        let (points, stride) =
            (machine.lock().changes, if std::env::var_os("MENDFS_EVERY_POINT").is_some() { 1 } else { usual_stride });
        for point in (0..points).step_by(stride) {
            let machine = unpacked(&self.archive, point);
            machine.lock().strike_after(point, if point % 3 == 0 { Fault::Kill } else { Fault::PowerCut });
            runtime().block_on(async {
                tokio::select! {
                    biased;
                    () = machine.until(|state| state.life > 0) => {}
                    _ = async { self.open(&machine, false).await.close().await } => {}
                }
            });
            machine.lock().defuse();
            assert!(runtime().block_on(self.tree(&machine, false)) == stored, "point {point} of {points}");
            assert!(is_migrated(&machine), "point {point} of {points}");
        }
    }
}

/// Whether all seven nodes have a view of the current format that lists parts.
fn is_migrated(machine: &Machine) -> bool {
    let files: Vec<_> = machine.lock().drives.iter().flat_map(|drive| drive.files()).collect();
    let views = files.iter().filter(|(path, _)| path.ends_with("/meta/view"));
    let views = views.map(|(_, file)| Offer::decode(&file.lock().bytes).unwrap().view);
    views.filter(|view| !view.is_legacy && !view.checkpoint.is_empty()).count() == 7
}

#[test]
fn a_crash_in_the_migration_of_a_short_log_loses_nothing() {
    Stored::load("format-1.tar", 1 << 20).loses_nothing_to_a_crash(37);
}

#[test]
fn a_crash_in_the_migration_of_a_long_log_loses_nothing() {
    Stored::load("format-1.tar", 4000).loses_nothing_to_a_crash(37);
}

#[test]
fn a_crash_in_the_migration_from_format_2_loses_nothing() {
    Stored::load("format-2.tar", 1 << 20).loses_nothing_to_a_crash(151);
}

#[test]
fn a_crash_in_the_migration_of_an_encrypted_pool_loses_nothing() {
    Stored::load("format-2-encrypted.tar", 1 << 20).loses_nothing_to_a_crash(151);
}

#[tokio::test(start_paused = true)]
async fn a_pool_of_format_2_migrates_on_full_disks_and_can_be_emptied() {
    for (name, file) in [("format-2.tar", "degraded-msr-1"), ("format-2-encrypted.tar", "copy")] {
        let stored = Stored::load(name, 1 << 20);
        let machine = unpacked(&stored.archive, 0);
        (1..=7).for_each(|drive| machine.lock().strike(Fault::Ail(drive, Ailment::Full(0))));
        let volume = stored.open(&machine, false).await;
        assert!(is_migrated(&machine), "{name}");
        for snapshot in volume.fs().snapshots().await.unwrap() {
            volume.fs().delete_snapshot(&snapshot.name).await.unwrap();
        }
        volume.fs().unlink(Inode::ROOT, file.as_bytes()).await.unwrap();
        volume.fs().fsync().await.unwrap();
        machine.lock().strike(Fault::PowerCut);
        assert!(stored.open(&machine, true).await.fs().lookup(Inode::ROOT, file.as_bytes()).is_err());
    }
}
