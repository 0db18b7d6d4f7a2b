//! What a pool tells its operator: warnings that stay, events, and the pool file that its nodes hold.

use std::cell::Cell;
use std::path::Path;
use std::time::Duration;

use mendfs_core::report::{Health, NodeState, Status};
use mendfs_fs::{Inode, Timestamp};
use mendfs_planner::config::{Passphrase, PoolFile};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use tokio::time::sleep;

use super::filled::{FILE_BYTES, Filled};
use super::machine::{Ailment, Fault, Machine};
use super::pools::{DESIGNS, FOUR_PLUS_TWO, MIRROR, Pool, THREE_PLUS_ONE};

const KEYS: [Option<&str>; 2] = [None, Some("open sesame")];

fn seconds(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

/// Each as `kind` or `kind node`.
fn warnings(status: &Status) -> Vec<String> {
    let each = status.warnings.iter();
    each.map(|warning| {
        [Some(warning.kind.clone()), warning.node.clone()].into_iter().flatten().collect::<Vec<_>>().join(" ")
    })
    .collect()
}

impl Filled {
    async fn warnings(&self) -> Vec<String> {
        warnings(&self.volume.status().await.unwrap())
    }

    async fn remount(&mut self) {
        self.volume.close().await.unwrap();
        self.mount().await;
    }

    fn event_kinds(&self) -> Vec<String> {
        self.volume.events().into_iter().map(|event| event.kind).collect()
    }

    /// The pool file, with another default policy.
    fn file_with(&self, policy: &str) -> PoolFile {
        let text = format!("{}[policy.default]\n{policy}", self.pool.nodes_text());
        let file = PoolFile::parse(&text, Path::new("/pool/pool.toml")).unwrap();
        with!(file, passphrase: self.pool.file().passphrase)
    }

    async fn mount_with(&mut self, file: PoolFile) {
        let options = with!(OpenOptions::default(), background: true);
        self.volume = Volume::open_in(file, options, self.pool.environment(&self.machine)).await.unwrap();
    }

    async fn on_disks_of(pool: Pool, disk_bytes: u64) -> Self {
        let machine = Machine::new(0, pool.drives());
        machine.lock().drives.iter_mut().for_each(|drive| drive.size_bytes = Some(disk_bytes));
        let volume = pool.start(&machine).await;
        Self::around(machine, pool, volume).await
    }

    async fn fill_up(&self) {
        for number in 0..200 {
            if self.put(&format!("filler-{number}"), 20_000).await.is_err() {
                return;
            }
        }
        panic!("the pool does not fill");
    }
}

#[tokio::test(start_paused = true)]
async fn a_sound_pool_of_any_design_has_no_warnings_or_events_and_writes_nothing() {
    for design in DESIGNS {
        let (pool, machine) = (Pool::new(design), Machine::new(0, design.nodes.len()));
        let volume = pool.start(&machine).await;
        let file = super::filled::create(&volume, "file").await;
        volume.fs().write(file, 0, &[7; 60_000], true).await.unwrap();
        volume.sync().await.unwrap();
        sleep(seconds(10)).await;
        let changes = machine.lock().changes;
        let status = volume.status().await.unwrap();
        assert!(status.warnings.is_empty() && status.lacking_bytes == 0, "{design:?}: {status:#?}");
        sleep(seconds(if design.nodes.len() == 2 { 200 } else { 2 })).await;
        assert_eq!((volume.events(), machine.lock().changes), (Vec::new(), changes), "{design:?}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_dead_disk_is_told_of_once_and_stays_on_show_until_it_is_acknowledged() {
    for passphrase in KEYS {
        let mut filled = Filled::of(Pool { passphrase, ..Pool::new(THREE_PLUS_ONE) }).await;
        filled.volume.fs().take_snapshot("kept").await.unwrap();
        filled.ail([3], Ailment::Unmounted);
        let mended = filled.volume.repair().await.unwrap();
        assert_eq!(mended.given_up, [("n3".to_owned(), None)].into());
        assert_eq!(mended.reencoded_bytes, [("rs 2+1".to_owned(), FILE_BYTES as u64)].into());
        assert!(!mended.advice.concat().contains("mendfs repair"), "{mended:#?}");

        filled.remount().await;
        let status = filled.volume.status().await.unwrap();
        assert_eq!((status.state, warnings(&status)), (Health::Healthy, vec!["dead-node n3".to_owned()]));
        assert!(
            status.nodes["n3"].is_given_up && status.warnings[0].command == "mendfs node replace /pool/pool.toml n3"
        );
        let [untold] = &filled.volume.untold_warnings()[..] else { panic!("not one warning to tell of") };
        filled.volume.note_told(untold);
        filled.remount().await;
        assert_eq!((filled.warnings().await.len(), filled.volume.untold_warnings()), (1, Vec::new()));

        assert_eq!(filled.volume.acknowledge(Some("dead-node"), Some("n2")).await.unwrap(), []);
        assert_eq!(filled.volume.acknowledge(Some("dead-node"), None).await.unwrap().len(), 1);
        filled.crash_and_mount().await;
        let status = filled.volume.status().await.unwrap();
        assert_eq!((warnings(&status), status.acknowledged.len()), (vec!["owner-died".to_owned()], 1));

        // It is a new warning if the node dies again.
        filled.cure();
        filled.until("it is back", |status| status.nodes["n3"].state == NodeState::Online).await;
        filled.ail([3], Ailment::Unmounted);
        filled.volume.repair().await.unwrap();
        assert_eq!(filled.warnings().await, ["dead-node n3", "owner-died"]);
    }
}

#[tokio::test(start_paused = true)]
async fn a_drained_node_is_no_warning_and_a_dead_spare_or_a_replaced_node_is() {
    let filled = Filled::of(Pool { has_spare: true, ..Pool::new(FOUR_PLUS_TWO) }).await;
    filled.volume.drain_node("n5").await.unwrap();
    filled.ail([5], Ailment::Unmounted);
    assert_eq!(filled.warnings().await, [""; 0]);
    filled.ail([6], Ailment::Unmounted);
    assert_eq!(filled.warnings().await, ["spare-away n6"]);
    filled.machine.lock().cure(6);
    filled.ail([0], Ailment::Unmounted);
    assert_eq!(filled.volume.repair().await.unwrap().given_up, [("n0".to_owned(), Some("n6".to_owned()))].into());
    assert_eq!(filled.warnings().await, ["dead-node n0"]);
}

#[tokio::test(start_paused = true)]
async fn damage_stays_on_show_when_it_is_mended_and_the_ledger_is_reset() {
    let mut filled = Filled::new().await;
    for _ in 0..2 {
        let files = filled.machine.lock().drives[2].files();
        let (_, chunk) = files.iter().find(|(path, _)| path.contains("/chunks-")).unwrap();
        chunk.lock().rot(&mut filled.machine.lock().random);
        filled.volume.scrub().await.unwrap();
        filled.volume.traffic(true).await.unwrap();
        filled.remount().await;
        assert_eq!(filled.warnings().await, ["damage n2"]);
        filled.volume.acknowledge(None, Some("n2")).await.unwrap();
        filled.remount().await;
        assert_eq!(filled.warnings().await, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn one_outage_is_no_warning_and_a_node_that_keeps_failing_or_stalling_is() {
    let mut filled = Filled::new().await;
    for outage in 0..3 {
        assert_eq!(filled.warnings().await, [""; 0], "after {outage} outages");
        filled.ail([1], Ailment::Errors(1.0));
        sleep(seconds(25)).await;
        filled.cure();
        sleep(seconds(5)).await;
    }
    assert_eq!(filled.warnings().await, ["failing-node n1"]);
    filled.ail([2], Ailment::Slow(Duration::from_millis(700)));
    for _ in 0..8 {
        filled.verify().await;
        sleep(seconds(12)).await;
    }
    filled.cure();
    filled.remount().await;
    assert_eq!(filled.warnings().await, ["failing-node n1", "slow-node n2"]);
}

#[tokio::test(start_paused = true)]
async fn a_full_pool_says_so_and_how_much_room_healing_lacks() {
    let mut filled = Filled::on_disks_of(Pool::new(THREE_PLUS_ONE), 700_000).await;
    let status = filled.volume.status().await.unwrap();
    let space = status.space.as_ref().unwrap();
    let parts = [
        space.used_bytes,
        space.other_bytes,
        space.data_bytes,
        space.redundancy_bytes,
        space.reserved_bytes,
        space.unusable_bytes,
    ];
    assert_eq!((space.total_bytes, parts.iter().sum(), space.data_bytes), (2_800_000, 2_800_000, status.free_bytes));
    assert!(space.redundancy_bytes.abs_diff(space.data_bytes / 3) < 1000 && status.warnings.is_empty(), "{status:#?}");

    filled.fill_up().await;
    filled.remount().await;
    // The last stripes may have gone to the nodes that hold no journal.
    filled.volume.acknowledge(Some("narrow-data"), None).await.unwrap();
    assert_eq!(filled.warnings().await, ["nearly-full"]);
    let held_bytes = filled.volume.summary().nodes["n3"].used_bytes;
    filled.ail([3], Ailment::Unmounted);
    let advice = filled.volume.repair().await.unwrap().advice.concat();
    assert!(advice.contains("healing lacks") && !advice.contains("mendfs repair"), "{advice}");
    let status = filled.volume.status().await.unwrap();
    assert!((held_bytes / 2..=held_bytes).contains(&status.lacking_bytes), "{held_bytes}: {status:#?}");
    assert_eq!(warnings(&status), ["no-room-to-heal", "nearly-full"]);
    assert_eq!(filled.volume.acknowledge(None, None).await.unwrap().len(), 2);
    filled.cure();
    filled.until("nothing lacks", |status| status.state == Health::Healthy && status.lacking_bytes == 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_mirror_that_lacks_a_node_says_so_but_sends_no_alert_for_a_reboot() {
    let filled = Filled::of(Pool::new(MIRROR)).await;
    filled.ail([1], Ailment::Unmounted);
    sleep(seconds(90)).await;
    let status = filled.volume.status().await.unwrap();
    assert!(status.lacking_bytes >= FILE_BYTES as u64 && status.warnings[0].message.contains("too few"), "{status:#?}");
    assert_eq!(filled.volume.untold_warnings(), []);
}

#[tokio::test(start_paused = true)]
async fn a_lower_tolerance_waits_for_apply_and_a_higher_one_shows_what_is_narrow() {
    for passphrase in KEYS {
        let (pool, machine) = (Pool { passphrase, ..Pool::new(FOUR_PLUS_TWO) }, Machine::new(0, 6));
        let volume = pool.start(&machine).await;
        let mut filled = Filled::around(machine, pool, volume).await;
        let [weak, strong] = [0, 3].map(|losses| filled.file_with(&format!("code = 'rs'\ntolerate = {losses}")));
        filled.volume.close().await.unwrap();
        filled.mount_with(weak.clone()).await;
        filled.rewrite().await;
        let status = filled.volume.status().await.unwrap();
        assert_eq!((status.can_lose, warnings(&status)), (2, vec!["unapplied-edits".to_owned()]));

        filled.volume.apply(weak.clone(), false).await.unwrap();
        filled.volume.store_records().await.unwrap();
        filled.strike(Fault::PowerCut);
        filled.mount_with(weak).await;
        filled.rewrite().await;
        let status = filled.volume.status().await.unwrap();
        assert_eq!((status.can_lose, warnings(&status)), (0, vec!["owner-died".to_owned()]));

        filled.volume.acknowledge(None, None).await.unwrap();
        filled.volume.close().await.unwrap();
        filled.mount_with(strong.clone()).await;
        assert_eq!(filled.warnings().await, ["narrow-data", "unapplied-edits"]);
        filled.volume.apply(strong, false).await.unwrap();
        assert_eq!(filled.warnings().await, [""; 0]);
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_synced_in_an_empty_pool_is_as_safe_as_the_applied_pool_file_says() {
    let mut filled = Filled::new().await;
    filled.volume.fs().unlink(Inode::ROOT, b"file").await.unwrap();
    filled.remount().await;
    filled.volume.close().await.unwrap();
    filled.mount_with(filled.file_with("code = 'rs'\ntolerate = 0")).await;
    filled.put("synced", 1000).await.unwrap();
    assert_eq!(filled.volume.status().await.unwrap().can_lose, 2);
}

#[tokio::test(start_paused = true)]
async fn any_third_of_the_nodes_gives_the_pool_file_which_a_key_hides() {
    for passphrase in KEYS {
        let filled = Filled::of(Pool { passphrase, ..Pool::new(FOUR_PLUS_TWO) }).await;
        let applied = filled.file_with("code = 'rs'\ntolerate = 2\nmax_width = 5");
        filled.volume.apply(applied.clone(), false).await.unwrap();
        filled.volume.close().await.unwrap();
        let files = filled.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect::<Vec<_>>();
        let is_in_clear = files.iter().any(|(_, file)| file.lock().bytes.windows(9).any(|bytes| bytes == b"max_width"));
        assert!(!is_in_clear || passphrase.is_none());

        let changes = filled.machine.lock().changes;
        for drives in [[5, 0], [3, 4], [2, 1]] {
            // The simulation takes a node's drive from its name.
            let nodes = drives.map(|drive| format!("[[node]]\nname = 'x{drive}'\npath = 'n{drive}'\n")).concat();
            let given =
                PoolFile::parse(&format!("{nodes}[policy.default]\ncode = 'rs'\ntolerate = 0"), &applied.path).unwrap();
            let given = with!(given, passphrase: passphrase.and_then(|text| Passphrase::new(text.as_bytes())));
            let recovered = Volume::recover_in(given, filled.pool.environment(&filled.machine)).await.unwrap();
            assert_eq!((recovered.text, recovered.missing.len()), (applied.description().to_string(), 4));
        }
        assert_eq!(filled.machine.lock().changes, changes);
    }
}

#[tokio::test(start_paused = true)]
async fn each_death_of_an_owner_is_a_warning_and_a_live_owner_is_none() {
    let mut filled = Filled::new().await;
    let lookout = Volume::lookout_in(filled.pool.file(), filled.pool.environment(&filled.machine));
    assert_eq!(warnings(&lookout.status().await.unwrap()), [""; 0]);
    for _ in 0..2 {
        filled.crash_and_mount().await;
        sleep(seconds(6)).await;
        let [untold] = &filled.volume.untold_warnings()[..] else { panic!("not one warning to tell of") };
        filled.volume.note_told(untold);
        let lookout = Volume::lookout_in(filled.pool.file(), filled.pool.environment(&filled.machine));
        assert_eq!(warnings(&lookout.status().await.unwrap()), ["owner-died"]);
        filled.remount().await;
        assert_eq!((filled.warnings().await.len(), filled.volume.untold_warnings()), (1, Vec::new()));
    }
}

#[tokio::test(start_paused = true)]
async fn events_outlast_a_crash_are_not_repeated_by_a_restart_and_are_bounded() {
    let mut filled = Filled::new().await;
    filled.ail([5], Ailment::Unmounted);
    filled.until("it is away", |status| status.state == Health::Degraded).await;
    filled.remount().await;
    filled.cure();
    filled.until("it is back", |status| status.state == Health::Healthy).await;
    sleep(seconds(6)).await;
    filled.crash_and_mount().await;
    sleep(seconds(2)).await;
    assert_eq!(filled.event_kinds(), ["node-away", "degraded", "node-back", "healthy", "owner-died"]);

    for number in 0..600 {
        filled.volume.note_event("test", number.to_string());
        if number % 150 == 0 {
            sleep(seconds(2)).await;
        }
    }
    filled.remount().await;
    let messages: Vec<String> = filled.volume.events().into_iter().map(|event| event.message).collect();
    assert_eq!(messages, (100..600).map(|number| number.to_string()).collect::<Vec<_>>());
}

#[tokio::test(start_paused = true)]
async fn a_new_pool_is_scrubbed_monthly_and_says_when_that_is_long_overdue() {
    thread_local!(static DAYS: Cell<i128> = const { Cell::new(0) });
    let filled = Filled::new().await;
    filled.volume.close().await.unwrap();
    let open = async |days, background| {
        DAYS.set(days);
        let clock = || Timestamp((1 << 60) + DAYS.get() * 86_400 * 1_000_000_000);
        let environment = with!(filled.pool.environment(&filled.machine), clock: clock);
        let options = with!(OpenOptions::default(), background: background);
        let volume = Volume::open_in(filled.pool.file(), options, environment).await.unwrap();
        sleep(seconds(5)).await;
        let status = volume.status().await.unwrap();
        volume.close().await.unwrap();
        (status.last_scrub.is_some(), warnings(&status))
    };
    assert_eq!(open(29, true).await, (false, vec![]));
    assert_eq!(open(61, false).await, (false, vec!["scrub-overdue".to_owned()]));
    assert_eq!(open(61, true).await, (true, vec![]));
}

#[tokio::test(start_paused = true)]
async fn what_snapshots_hold_in_all_counts_what_they_share_once() {
    let filled = Filled::new().await;
    let held = async || filled.volume.status().await.unwrap().snapshot_bytes;
    for name in ["one", "two"] {
        filled.volume.fs().take_snapshot(name).await.unwrap();
    }
    assert_eq!(held().await, Some(0));
    filled.volume.fs().write(filled.file, 1000, &[1; 30_000], true).await.unwrap();
    assert_eq!(held().await, Some(30_000));
    filled.volume.fs().delete_snapshot("one").await.unwrap();
    assert_eq!(held().await, Some(30_000));
    filled.volume.fs().delete_snapshot("two").await.unwrap();
    assert_eq!(held().await, Some(0));
}
