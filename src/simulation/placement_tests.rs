//! What joins and drains move, and what mounts and repairs look at.

use std::fmt::Write;
use std::path::Path;
use std::time::Duration;

use mendfs_core::ApplyOptions;
use mendfs_core::report::{Health, Rebalance};
use mendfs_error::Error;
use mendfs_fs::Inode;
use mendfs_planner::config::{Passphrase, PoolFile};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use rand::SeedableRng;
use tokio::time::{Instant, sleep};

use super::filled::create;
use super::machine::{Ailment, Fault, Machine};
use super::model::Data;
use super::pools::{FOUR_PLUS_TWO, Pool};
use super::{Random, workload};

const SPREAD: &str = "code = 'msr'\ntolerate = 2\nmax_width = 6";
const RACKED: &str = "code = 'msr'\ntolerate = 2\nmax_width = 6\ntolerate_racks = 1";
const STRIPE_BYTES: usize = 4 * 4096;

/// A pool file that changes.
#[derive(Clone)]
struct Site {
    drives: Vec<usize>,
    policy: &'static str,
    keys: fn(usize) -> String,
    is_served: bool,
    passphrase: Option<&'static str>,
}

impl Site {
    fn of(drives: usize, policy: &'static str) -> Self {
        let keys = |drive| format!("rack = 'r{}'", drive % 4);
        Self { drives: (0..drives).collect(), policy, keys, is_served: false, passphrase: None }
    }

    fn file(&self) -> PoolFile {
        let mut text = "secret_file = 'secret'\nrepair_after = '1h'\n".to_owned();
        for &drive in &self.drives {
            let place =
                if self.is_served { format!("url = 'mendfs://n{drive}:1'") } else { format!("path = 'n{drive}'") };
            writeln!(text, "[[node]]\nname = 'n{drive}'\n{place}\n{}", (self.keys)(drive)).unwrap();
        }
        let mut file =
            PoolFile::parse(&format!("{text}[policy.default]\n{}", self.policy), Path::new("/pool/pool.toml")).unwrap();
        file.passphrase = self.passphrase.and_then(|text| Passphrase::new(text.as_bytes()));
        file
    }
}

struct Placed {
    site: Site,
    machine: Machine,
    volume: Volume,
    file: Inode,
    data: Data,
}

async fn open(site: &Site, machine: &Machine, is_new: bool) -> Volume {
    let mut pool = Pool::new(FOUR_PLUS_TWO);
    pool.tuning.listed_chunks = 0;
    if is_new {
        Volume::init_in(&site.file(), &pool.environment(machine)).await.unwrap();
    }
    Volume::open_in(site.file(), with!(OpenOptions::default(), background: true), pool.environment(machine))
        .await
        .unwrap()
}

impl Placed {
    async fn new(site: Site, stripes: usize) -> Self {
        let machine = Machine::new(0, 24);
        let volume = open(&site, &machine, true).await;
        let (file, data) =
            (create(&volume, "file").await, workload::data(&mut Random::seed_from_u64(0), stripes * STRIPE_BYTES));
        for (number, piece) in data.0.chunks(STRIPE_BYTES).enumerate() {
            volume.fs().write(file, (number * STRIPE_BYTES) as u64, piece, true).await.unwrap();
        }
        volume.sync().await.unwrap();
        Self { site, machine, volume, file, data }
    }

    async fn remount(&mut self) {
        self.volume.close().await.unwrap();
        self.volume = open(&self.site, &self.machine, false).await;
    }

    async fn crash_and_mount(&mut self) {
        self.machine.lock().strike(Fault::PowerCut);
        self.volume = open(&self.site, &self.machine, false).await;
    }

    /// The names and lengths of a drive's chunks.
    fn chunks(&self, drive: usize) -> Vec<(String, f64)> {
        let files = self.machine.lock().drives[drive].files().into_iter().filter(|(path, _)| path.contains("/chunks-"));
        files.map(|(path, file)| (path, file.lock().bytes.len() as f64)).collect()
    }

    fn held(&self, drive: usize) -> f64 {
        self.chunks(drive).iter().map(|(_, bytes)| bytes).sum()
    }

    fn mean_held(&self) -> f64 {
        self.site.drives.iter().map(|&drive| self.held(drive)).sum::<f64>() / self.site.drives.len() as f64
    }

    /// The bytes of the chunks that `change` leaves on the drives and that were not there before.
    async fn written_by<T>(&self, change: impl Future<Output = Result<T, Error>>) -> f64 {
        let before: Vec<_> = (0..24).map(|drive| self.chunks(drive)).collect();
        change.await.unwrap();
        let new = |drive: usize| {
            self.chunks(drive).into_iter().filter(|chunk| !before[drive].contains(chunk)).collect::<Vec<_>>()
        };
        (0..24).flat_map(new).map(|(_, bytes)| bytes).sum()
    }

    async fn apply(&self, edit: impl FnOnce(&mut ApplyOptions)) -> Result<Rebalance, Error> {
        let mut options = ApplyOptions::default();
        edit(&mut options);
        self.volume.apply_with(self.site.file(), options).await
    }

    /// Returns what it writes, as a part of the least.
    async fn join(&mut self, drive: usize) -> f64 {
        self.site.drives.push(drive);
        self.written_by(self.apply(|_| ())).await / self.mean_held()
    }

    async fn drain(&mut self, drive: usize) -> f64 {
        let least = self.held(drive);
        let written = self.written_by(self.volume.drain_node(&format!("n{drive}"))).await;
        self.site.drives.retain(|&other| other != drive);
        (written + self.written_by(self.apply(|_| ())).await) / least
    }

    fn listed_chunks(&self) -> Vec<u64> {
        self.machine.lock().drives.iter_mut().map(|drive| std::mem::take(&mut drive.listed_chunks)).collect()
    }

    /// With no operator's help it becomes whole, and has exactly the chunks that its stripes name.
    async fn assert_whole(&self) {
        sleep(Duration::from_secs(40)).await;
        let status = self.volume.status().await.unwrap();
        assert_eq!((status.state, status.can_lose), (Health::Healthy, 2), "{status:#?}");
        assert!(self.volume.fs().read(self.file, 0, self.data.0.len()).await.unwrap() == self.data.0[..]);
        let metadata = &self.volume.components().metadata;
        let named: u64 =
            metadata.read().stats().chunks().map(|(layout, stripes, _)| stripes * layout.nodes.len() as u64).sum();
        assert_eq!((0..24).map(|drive| self.chunks(drive).len() as u64).sum::<u64>(), named, "chunks have leaked");
    }
}

#[tokio::test(start_paused = true)]
async fn a_join_and_a_drain_write_the_least_and_nothing_passes_through_the_mount() {
    for (policy, passphrase) in
        [(SPREAD, None), (RACKED, Some("open sesame")), ("code = 'rs'\ntolerate = 2\nmax_width = 6", None)]
    {
        let mut pool = Placed::new(Site { is_served: true, passphrase, ..Site::of(12, policy) }, 200).await;
        pool.volume.fs().take_snapshot("before").await.unwrap();
        let (joined, share) = (pool.join(12).await, pool.held(12) / pool.mean_held());
        let drained = pool.drain(3).await;
        assert!(joined <= 1.1 && share >= 0.85 && drained <= 1.1, "{policy}: {joined}, {share}, {drained}");
        let traffic = pool.volume.traffic(false).await.unwrap();
        let (schemes, total): (Vec<_>, _) = (traffic.moves.iter().map(|moved| &moved.scheme).collect(), &traffic.total);
        assert!(
            schemes == ["copy"] && total.moved_bytes > 0 && total.rebuilt_bytes + total.reencoded_bytes == 0,
            "{traffic:#?}"
        );
        pool.assert_whole().await;
        assert!(policy != RACKED || pool.volume.summary().can_lose_racks == 1);
    }
}

#[tokio::test(start_paused = true)]
async fn ten_joins_and_drains_leave_every_node_near_its_share() {
    let mut pool = Placed::new(Site::of(12, SPREAD), 240).await;
    for round in 0..10 {
        let written = if round % 2 == 0 { pool.join(12 + round).await } else { pool.drain(round).await };
        let held: Vec<f64> = pool.site.drives.iter().map(|&drive| pool.held(drive) / pool.mean_held()).collect();
        assert!(
            written <= 1.1 && held.iter().all(|share| (0.9..1.1).contains(share)),
            "round {round}: {written}, {held:?}"
        );
    }
    pool.assert_whole().await;
}

#[tokio::test(start_paused = true)]
async fn a_change_of_capacity_and_the_return_of_a_node_move_single_chunks() {
    let mut pool = Placed::new(Site { keys: |_| "capacity = '64 MiB'".into(), ..Site::of(12, SPREAD) }, 200).await;
    pool.site.keys = |drive| format!("capacity = '{} MiB'", if drive == 0 { 32 } else { 64 });
    let before = pool.held(0);
    let written = pool.written_by(pool.apply(|_| ())).await;
    assert!(written <= 1.1 * (before - pool.held(0)) && pool.held(0) < 0.6 * pool.held(1), "{written} of {before}");

    pool.machine.lock().strike(Fault::Ail(5, Ailment::Unmounted));
    pool.volume.repair().await.unwrap();
    pool.machine.lock().cure_all();
    sleep(Duration::from_secs(90)).await;
    pool.assert_whole().await;
    assert!(pool.held(5) > 0.85 * pool.held(6));
    assert_eq!(pool.volume.traffic(false).await.unwrap().total.reencoded_bytes, 0);
}

#[tokio::test(start_paused = true)]
async fn a_node_of_another_family_hands_its_own_chunks_to_its_successor() {
    let group = |last| {
        format!(
            "code = 'lrc'\ndata = 3\ngroups = [{{ nodes = ['n0', 'n1'], locality = 1 }}, {{ nodes = [{last}], locality = 3 }}]"
        )
    };
    let [before, after] = ["'n2', 'n3', 'n4', 'n5'", "'n3', 'n4', 'n5', 'n6'"].map(|last| &*group(last).leak());
    let mut pool = Placed::new(Site { keys: |_| String::new(), ..Site::of(7, before) }, 20).await;
    let held = pool.held(2);
    pool.site.policy = after;
    assert_eq!((pool.written_by(pool.apply(|_| ())).await, pool.held(2), pool.held(6)), (held, 0.0, held));
    pool.assert_whole().await;
}

#[tokio::test(start_paused = true)]
async fn a_shape_can_be_kept_or_left_alone_and_that_lasts_until_the_next_apply() {
    let mut pool = Placed::new(Site::of(6, "code = 'msr'\ntolerate = 2"), 70).await;
    pool.site.drives.push(6);
    let both = pool.apply(|options| options.dry_run = true).await.unwrap();
    let kept = both.keep_shape.clone().unwrap();
    assert!(both.reencode_bytes == pool.data.0.len() as u64 && 3 * kept.move_bytes < both.move_bytes, "{both:#?}");
    assert!((both.cost_after - 1.4).abs() < 0.01 && (kept.cost_after - 1.5).abs() < 0.01, "{both:#?}");

    assert_eq!(pool.written_by(pool.apply(|options| options.no_move = true)).await, 0.0);
    pool.remount().await;
    pool.assert_whole().await;
    assert_eq!(pool.held(6), 0.0);

    let (began, rate) = (Instant::now(), 10_000);
    let written = pool.written_by(pool.apply(|options| (options.keep_shape, options.rate) = (true, Some(rate)))).await;
    assert!(written == pool.held(6) && (written / kept.move_bytes as f64 - 1.0).abs() < 0.05, "{written}, {kept:?}");
    assert!(began.elapsed().as_secs_f64() >= 0.95 * written / rate as f64);

    pool.machine.lock().strike(Fault::Ail(0, Ailment::Unmounted));
    pool.volume.repair().await.unwrap();
    pool.machine.lock().cure_all();
    sleep(Duration::from_secs(90)).await;
    assert_eq!(pool.volume.traffic(false).await.unwrap().total.reencoded_bytes, 0);
    assert_eq!(pool.apply(|_| ()).await.unwrap().reencode_bytes, both.reencode_bytes);
    assert_eq!(pool.apply(|_| ()).await.unwrap().move_bytes, 0);
    pool.assert_whole().await;
}

#[tokio::test(start_paused = true)]
async fn killing_the_owner_the_source_or_the_target_in_mid_move_loses_and_leaks_nothing() {
    let faults = [
        Fault::PowerCut,
        Fault::Kill,
        Fault::Restart(2),
        Fault::Restart(8),
        Fault::Ail(2, Ailment::Deaf),
        Fault::Ail(8, Ailment::Mute),
    ];
    for (number, fault) in faults.into_iter().cycle().take(12).enumerate() {
        let mut pool = Placed::new(Site { is_served: true, ..Site::of(8, SPREAD) }, 150).await;
        pool.site.drives.push(8);
        pool.apply(|options| options.no_move = true).await.unwrap();
        pool.remount().await;
        pool.volume.status().await.unwrap();
        let (volume, file, life) = (pool.volume.clone(), pool.site.file(), pool.machine.lock().life);
        let moving = tokio::spawn(async move {
            if number < 6 { volume.apply(file, false).await.map(drop) } else { volume.drain_node("n2").await }
        });
        while pool.chunks(8).len() < 20 {
            assert!(!moving.is_finished(), "{fault:?}: nothing is moving");
            sleep(Duration::from_millis(1)).await;
        }
        pool.machine.lock().strike(fault);
        if pool.machine.lock().life != life {
            moving.abort();
            pool.volume = open(&pool.site, &pool.machine, false).await;
        }
        sleep(Duration::from_secs(30)).await;
        pool.machine.lock().cure_all();
        if number >= 6 {
            // What a node keeps once it has left is nobody's.
            sleep(Duration::from_secs(30)).await;
            assert_eq!(pool.volume.summary().nodes["n2"].state, mendfs_core::report::NodeState::Retired, "{fault:?}");
            pool.machine.lock().strike(Fault::Wipe(2));
        }
        pool.assert_whole().await;
        assert!(number >= 6 || pool.held(8) > 0.85 * pool.held(0), "{fault:?}: the move has not gone on");
    }
}

#[tokio::test(start_paused = true)]
async fn a_chunk_that_its_target_refuses_stays_where_it_was() {
    for is_served in [true, false] {
        let mut pool = Placed::new(Site { is_served, ..Site::of(8, SPREAD) }, 150).await;
        pool.site.drives.push(8);
        pool.apply(|options| options.no_move = true).await.unwrap();
        pool.remount().await;
        pool.volume.status().await.unwrap();
        let (volume, file) = (pool.volume.clone(), pool.site.file());
        let moving = tokio::spawn(async move { volume.apply(file, false).await });
        while pool.chunks(8).is_empty() {
            assert!(!moving.is_finished(), "nothing is moving");
            sleep(Duration::from_millis(1)).await;
        }
        // Unlike a node that fails, a full one stays in service.
        pool.machine.lock().strike(Fault::Ail(8, Ailment::Full(0)));
        let _may_find_no_room = moving.await.unwrap();
        assert!(pool.machine.lock().drives[8].refusals > 0, "served: {is_served}");
        pool.machine.lock().cure_all();
        pool.assert_whole().await;
        assert_eq!(pool.volume.traffic(false).await.unwrap().total.rebuilt_bytes, 0, "served: {is_served}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_node_that_returns_from_before_a_change_is_listed() {
    let mut pool = Placed::new(Site::of(6, SPREAD), 200).await;
    pool.remount().await;
    pool.assert_whole().await;
    pool.machine.lock().drives[5].set_copy_aside();
    pool.volume.fs().write(pool.file, 0, &pool.data.0[..3 * STRIPE_BYTES], true).await.unwrap();
    sleep(Duration::from_secs(1)).await;
    pool.volume.fs().fsync().await.unwrap();
    sleep(Duration::from_secs(1)).await;
    let current = pool.chunks(5);

    // Its metadata is whole and no read meets a gap, so nothing but its return calls for a listing.
    pool.machine.lock().strike(Fault::Ail(5, Ailment::Unmounted));
    sleep(Duration::from_secs(2)).await;
    pool.machine.lock().strike(Fault::Restore(5));
    assert_eq!(pool.chunks(5).iter().filter(|chunk| !current.contains(chunk)).count(), 3);
    pool.machine.lock().cure_all();
    sleep(Duration::from_secs(40)).await;
    assert_eq!(pool.volume.traffic(false).await.unwrap().total.rebuilt_bytes, 3 * STRIPE_BYTES as u64 / 4);
    pool.assert_whole().await;
}

#[tokio::test(start_paused = true)]
async fn only_what_may_have_changed_is_listed() {
    let mut pool = Placed::new(Site::of(8, SPREAD), 640).await;
    let all = pool.chunks(0).len() as u64;
    for _ in 0..2 {
        pool.remount().await;
        pool.listed_chunks();
        pool.assert_whole().await;
    }
    assert_eq!(pool.listed_chunks(), [0; 24], "after a clean mount");

    pool.volume.fs().write(pool.file, 0, &pool.data.0[..3 * STRIPE_BYTES], true).await.unwrap();
    sleep(Duration::from_millis(200)).await;
    pool.crash_and_mount().await;
    pool.assert_whole().await;
    let listed = pool.listed_chunks();
    assert!(listed[0] > 0 && listed[0] < all / 2, "after a crash: {listed:?} of {all}");

    pool.machine.lock().strike(Fault::Ail(1, Ailment::Unmounted));
    pool.volume.fs().write(pool.file, 0, &pool.data.0[..3 * STRIPE_BYTES], true).await.unwrap();
    pool.volume.sync().await.unwrap();
    pool.machine.lock().cure_all();
    pool.assert_whole().await;
    let listed = pool.listed_chunks();
    assert!(listed[0] == 0 && listed[1] < all / 2, "after an absence: {listed:?} of {all}");

    pool.machine.lock().strike(Fault::Wipe(2));
    assert_eq!(pool.volume.repair().await.unwrap().degraded_stripes, 0);
    assert_eq!(pool.listed_chunks().into_iter().sum::<u64>(), 0, "in a repair");
    pool.assert_whole().await;
}

#[tokio::test(start_paused = true)]
async fn chunks_that_are_deleted_behind_the_pools_back_are_found_by_a_read_or_a_scrub() {
    for by_reading in [true, false] {
        let mut pool = Placed::new(Site::of(6, SPREAD), 200).await;
        pool.remount().await;
        pool.volume.status().await.unwrap();
        for (path, _) in pool.chunks(0).into_iter().step_by(7) {
            let (folders, name) = path.rsplit_once('/').unwrap();
            let node = pool.machine.lock().drives[0].root.child("node").unwrap();
            folders.split('/').fold(node, |folder, name| folder.child(name).unwrap()).lock().bind(name.as_ref(), None);
        }
        if by_reading {
            // One stripe is enough: its node is then listed.
            pool.volume.fs().read(pool.file, 0, 8 * STRIPE_BYTES).await.unwrap();
            sleep(Duration::from_secs(10)).await;
        } else {
            pool.volume.scrub().await.unwrap();
        }
        assert_eq!(pool.chunks(0).len(), pool.chunks(1).len());
        pool.assert_whole().await;
    }
}
