//! Seeded runs in which three mounts use the same names and files while owners, networks and nodes fail.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use futures::future::{join, join_all};
use mendfs_clients::protocol::Change;
use mendfs_clients::{Client, ClientError, LockMode};
use mendfs_fs::{Inode, RenameMode};
use parking_lot::Mutex;
use rand::{RngExt, SeedableRng};
use tokio::time::{Instant, sleep, timeout};

use super::model::{Call, Outcome, PLACES, Record};
use super::network::Condition;
use super::{Mounts, at, create, flock, lock, read, write};
use crate::Random;
use crate::machine::{Ailment, Fault};
use crate::pools::{DESIGNS, Pool};
use crate::seeds::check_seeds;

const MOUNTS: usize = 3;
const DURATION: Duration = Duration::from_secs(90);
/// Short enough to be one write, and long enough for a few leased stripes.
const SMALL_BYTES: usize = 200;
const LARGE_BYTES: usize = 40_000;
const RECORD_BYTES: usize = 12;

fn filled(value: u32, len: usize) -> Vec<u8> {
    value.to_le_bytes().repeat(len / 4)
}

fn value_of(data: &[u8]) -> Option<u32> {
    data.first_chunk().copied().map(u32::from_le_bytes)
}

fn outcome(result: Result<Outcome, ClientError>) -> Outcome {
    use rustix::io::Errno;

    match result {
        Err(ClientError::Refused(errno)) if [Errno::EXIST, Errno::NOENT].contains(&Errno::from_raw_os_error(errno)) => {
            Outcome::Refused
        }
        Err(ClientError::Expired | ClientError::LockLost | ClientError::ChangesLost) => Outcome::Unknown,
        outcome => outcome.unwrap(),
    }
}

struct Run {
    mounts: Mounts,
    /// One is replaced by short writes, one by long ones under a lock, and one is appended to.
    files: [Inode; 3],
    names: Record,
    small: Record,
    large: Record,
    /// Whether each append returned success.
    appends: Mutex<BTreeMap<u32, bool>>,
    /// The values that were seen at the start of a file with other data after them, and those whose writers failed.
    torn: Mutex<[BTreeSet<u32>; 2]>,
}

impl Run {
    async fn use_name(&self, client: &Arc<Client>, call: Call) -> Result<Outcome, ClientError> {
        let name = |place: usize| at(&place.to_string());
        let change = match call {
            Call::Look(place) if place == 0 => {
                let entries = client.clone().list(Inode::ROOT, 0, 100).await?.entries;
                let found = entries.iter().find(|(_, own, _)| *own == name(place).name);
                return Ok(Outcome::Saw(found.map(|(.., known)| known.attributes.uid)));
            }
            Call::Look(place) => {
                let found = client.lookup(Inode::ROOT, &name(place).name).await?;
                return Ok(Outcome::Saw(found.map(|known| known.attributes.uid)));
            }
            Call::Create(place, value) => return create(client, name(place), value).await.map(|_| Outcome::Done),
            Call::Rename(from, to) => {
                Change::Rename { from: name(from), to: name(to), mode: RenameMode::Replace, whiteout: None }
            }
            Call::Remove(place) | Call::Set(place, _) | Call::Swap(place, _) => Change::Unlink(name(place)),
        };
        client.clone().change(change).await.map(|_| Outcome::Done)
    }

    async fn swap(&self, client: &Arc<Client>, value: u32) -> Result<Outcome, ClientError> {
        let file = self.files[1];
        let _open = client.open(file).await?;
        let work = async {
            lock(client, file).await?;
            let before = read(client, file).await?;
            self.torn.lock()[0].extend(value_of(&before).filter(|&value| before != filled(value, LARGE_BYTES)));
            write(client, file, &filled(value, LARGE_BYTES)).await.map(|()| Outcome::Saw(value_of(&before)))
        };
        let (swapped, unlocked) = (work.await, client.lock(file, flock(LockMode::Unlocked), async {}).await);
        let swapped = swapped.and_then(|outcome| unlocked.map(|()| outcome));
        self.torn.lock()[1].extend(swapped.is_err().then_some(value));
        swapped
    }

    async fn work(&self, mount: usize, mut random: Random, deadline: Instant) {
        let (client, [small, _, log]) = (self.mounts.client(mount), self.files);
        for value in (mount as u32 + 1..).step_by(MOUNTS).take_while(|_| Instant::now() < deadline) {
            let [place, other] = [0; 2].map(|_| random.random_range(0..PLACES));
            let of_name =
                |call| self.names.note(mount, call, async move { outcome(self.use_name(client, call).await) });
            let reading = async { outcome(read(client, small).await.map(|data| Outcome::Saw(value_of(&data)))) };
            let writing = async {
                let _open = client.open(small).await.unwrap();
                outcome(write(client, small, &filled(value, SMALL_BYTES)).await.map(|()| Outcome::Done))
            };
            match random.random_range(0..20) {
                0..6 => drop(of_name(Call::Look(place)).await),
                6..8 => drop(of_name(Call::Create(place, value)).await),
                8 => drop(of_name(Call::Remove(place)).await),
                9 => drop(of_name(Call::Rename(place, other)).await),
                10..15 => drop(self.small.note(mount, Call::Look(0), reading).await),
                15..17 => drop(self.small.note(mount, Call::Set(0, value), writing).await),
                17 => drop(
                    self.large
                        .note(mount, Call::Swap(0, value), async { outcome(self.swap(client, value).await) })
                        .await,
                ),
                _ => {
                    let appended = client.clone().append(log, &filled(value, RECORD_BYTES)).await;
                    self.appends.lock().insert(value, outcome(appended.map(|()| Outcome::Done)) == Outcome::Done);
                }
            }
            sleep(Duration::from_millis(random.random_range(0..30u64).pow(2))).await;
        }
    }

    /// One at a time. A mount that is cut off during a takeover may lose changes, which a story shows.
    async fn inflict_faults(&self, mut random: Random, deadline: Instant) {
        let (mounts, pool) = (&self.mounts, &self.mounts.pool);
        let remote = mounts.mounts.iter().filter(|mount| !mount.is_on_the_owner).count();
        while Instant::now() < deadline {
            sleep(Duration::from_millis(random.random_range(0..4000))).await;
            let (mount, drive) = (random.random_range(0..remote), random.random_range(0..pool.design.nodes.len()));
            let pause = sleep(Duration::from_millis(random.random_range(0..16_000)));
            match random.random_range(0..10) {
                0..5 => {
                    use Condition::*;
                    mounts.set(mount, [Dropping, Dropping, Cut, Mute, Firewalled][random.random_range(0..5)]);
                    pause.await;
                    mounts.set(mount, Sound);
                }
                5..8 if remote == MOUNTS => {
                    mounts.set(mount, Condition::Dropping);
                    sleep(Duration::from_millis(random.random_range(0..3000))).await;
                    mounts.crash(if random.random() { Fault::PowerCut } else { Fault::Kill });
                    mounts.open().await;
                    mounts.set(mount, Condition::Sound);
                }
                5..8 => mounts.hand_over().await,
                8 if pool.design.tolerate > 1 => {
                    mounts.machine.lock().strike(Fault::Ail(drive, Ailment::Unmounted));
                    pause.await;
                    mounts.machine.lock().cure_all();
                    sleep(Duration::from_secs(3)).await;
                }
                _ => drop(mounts.volume().sync().await),
            }
        }
    }

    async fn check(&self) {
        for (record, what) in [(&self.names, "names"), (&self.small, "small file"), (&self.large, "large file")] {
            record.contradiction().inspect(|calls| panic!("no order of the calls explains the {what}:{calls}"));
        }
        assert!(self.names.answered() + self.small.answered() > 10, "hardly any call was answered");
        let [torn, failed] = self.torn.lock().clone();
        assert!(torn.is_subset(&failed), "{torn:?} are torn, and only {failed:?} were cut short");
        let log = read(self.mounts.client(0), self.files[2]).await.unwrap();
        let mut appends = self.appends.lock();
        for record in log.chunks(RECORD_BYTES) {
            let value = value_of(record).unwrap();
            assert!(
                record == filled(value, RECORD_BYTES) && appends.remove(&value).is_some(),
                "{value} is torn or twice there"
            );
        }
        assert!(appends.values().all(|is_acknowledged| !is_acknowledged), "appends are lost: {appends:?}");
    }

    /// Whatever sessions have left behind is collected.
    async fn empty(&self) {
        let (volume, client) = (self.mounts.volume(), self.mounts.client(0));
        for (_, name, _) in client.clone().list(Inode::ROOT, 0, 100).await.unwrap().entries {
            client.clone().change(Change::Unlink(at(str::from_utf8(&name).unwrap()))).await.unwrap();
        }
        client.clone().leave().await.ok();
        sleep(Duration::from_secs(30)).await;
        volume.repair().await.unwrap();
        volume.sync().await.unwrap();
        assert_eq!((volume.fs().file_count(), self.mounts.chunks()), (1, 0));
    }
}

async fn run(seed: u64) {
    let mut random = Random::seed_from_u64(seed);
    let drawn = Pool::draw(DESIGNS[seed as usize % 6], &mut random);
    let first_served = [Some(0), Some(0), Some(2), None][random.random_range(0..4)];
    let pool = Pool { client: None, first_served, repair_after: "1h", slow_drives: 0, ..drawn };
    let mut mounts = Mounts::new(seed, pool, MOUNTS - 1).await;
    mounts.join(random.random_ratio(1, 3)).await;
    let mut files = [Inode::ROOT; 3];
    for (file, name) in files.iter_mut().zip(["small", "large", "log"]) {
        *file = create(mounts.client(0), at(name), 0).await.unwrap();
    }
    let (names, small, large, appends, torn) = Default::default();
    let (run, deadline) = (Run { mounts, files, names, small, large, appends, torn }, Instant::now() + DURATION);
    let mut fork = || Random::seed_from_u64(random.random());
    let workers: Vec<_> = (0..MOUNTS).map(|mount| run.work(mount, fork(), deadline)).collect();
    join(join_all(workers), run.inflict_faults(fork(), deadline)).await;
    run.check().await;
    run.empty().await;
    assert!(run.mounts.mounts[1..].iter().all(|mount| !mount.keeper.is_finished()));
}

#[test]
fn every_seed_has_an_order_of_its_calls() {
    check_seeds(0..24, "--clients", |seed| {
        crate::runtime().block_on(async { timeout(10 * DURATION, run(seed)).await.expect("it never ends") });
    });
}
