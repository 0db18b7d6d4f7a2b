//! Several mounts of one simulated pool: the real owner and clients, over a network that fails.

mod contents;
mod histories;
mod model;
mod network;
mod stories;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use mendfs_clients::protocol::{Change, Name};
use mendfs_clients::{Client, ClientError, FileLock, Keeper, LockKind, LockMode, Route};
use mendfs_fs::{FileKind, Inode};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::sleep;

use self::network::{Condition, Owners, Path};
use super::machine::{Fault, Machine};
use super::pools::Pool;

struct Mount {
    client: Arc<Client>,
    path: Arc<Path>,
    route: watch::Sender<Route>,
    keeper: JoinHandle<()>,
    is_on_the_owner: bool,
}

struct Mounts {
    machine: Machine,
    pool: Pool,
    volume: Mutex<Option<Volume>>,
    owners: Arc<Owners>,
    mounts: Vec<Mount>,
}

impl Mounts {
    async fn new(seed: u64, pool: Pool, clients: usize) -> Self {
        let machine = Machine::new(seed, pool.drives());
        Volume::init_in(&pool.file(), &pool.environment(&machine)).await.unwrap();
        let mut all = Self { machine, pool, volume: Mutex::default(), owners: Arc::default(), mounts: Vec::new() };
        all.open().await;
        for _ in 0..clients {
            all.join(false).await;
        }
        all
    }

    fn volume(&self) -> Volume {
        self.volume.lock().clone().expect("the pool is open")
    }

    fn route(&self, is_on_the_owner: bool) -> Route {
        if is_on_the_owner {
            Route::Here(self.volume().owner().unwrap().clone())
        } else {
            Route::At(self.owners.newest())
        }
    }

    /// Opens the pool, and tells no mount.
    async fn open_as(&self, pool: &Pool) {
        let volume = pool.open(&self.machine, with!(OpenOptions::default(), serves_clients: true)).await.unwrap();
        self.owners.add(&volume);
        *self.volume.lock() = Some(volume);
    }

    fn redirect(&self, mount: &Mount) {
        mount.route.send_replace(self.route(mount.is_on_the_owner));
    }

    async fn open(&self) {
        self.open_as(&self.pool).await;
        self.mounts.iter().for_each(|mount| self.redirect(mount));
    }

    async fn join(&mut self, is_on_the_owner: bool) {
        let (number, environment) = (self.mounts.len(), self.pool.environment(&self.machine));
        let client = Client::new_in(self.pool.file(), format!("m{number}"), &environment);
        let (path, route) = (Path::new(&self.machine, &self.owners), watch::Sender::new(self.route(is_on_the_owner)));
        let mut keeper = Keeper::new(&client, route.subscribe(), path.clone());
        keeper.join().await.unwrap();
        self.mounts.push(Mount { client, path, route, keeper: tokio::spawn(keeper.run()), is_on_the_owner });
    }

    fn client(&self, number: usize) -> &Arc<Client> {
        &self.mounts[number].client
    }

    fn set(&self, number: usize, condition: Condition) {
        self.mounts[number].path.set(condition);
    }

    /// Ends the owner with no warning.
    fn crash(&self, fault: Fault) {
        self.machine.lock().strike(fault);
        self.owners.end_all();
        self.volume.lock().take();
    }

    async fn hand_over(&self) {
        self.volume().close().await.unwrap();
        self.owners.end_all();
        sleep(Duration::from_millis(200)).await;
        self.open().await;
    }

    /// The chunks of data on all drives.
    fn chunks(&self) -> usize {
        let files = self.machine.lock().drives.iter().flat_map(|drive| drive.files()).collect::<Vec<_>>();
        files.iter().filter(|(path, _)| path.contains("/chunks-")).count()
    }
}

fn at(name: &str) -> Name {
    Name::new(Inode::ROOT, name.as_bytes())
}

/// The user tells one file from another.
async fn create(client: &Arc<Client>, at: Name, user: u32) -> Result<Inode, ClientError> {
    let (kind, target) = (FileKind::Regular, Bytes::new());
    let change = Change::Create { at, kind, mode: 0o644, umask: 0, owner: (user, 0), device: 0, target };
    Ok(client.clone().change(change).await?.file.unwrap().attributes.inode)
}

async fn find(client: &Arc<Client>, name: &str) -> Option<Inode> {
    client.lookup(Inode::ROOT, name.as_bytes()).await.unwrap().map(|known| known.attributes.inode)
}

async fn read(client: &Arc<Client>, inode: Inode) -> Result<Vec<u8>, ClientError> {
    Ok(client.clone().read(inode, 0, 1 << 20).await?.concat())
}

/// Writes from the start in pieces, and closes.
async fn write(client: &Arc<Client>, inode: Inode, data: &[u8]) -> Result<(), ClientError> {
    for (offset, piece) in (0..).step_by(5000).zip(data.chunks(5000)) {
        client.clone().write(inode, offset, piece).await?;
    }
    client.publish(inode).await
}

fn flock(mode: LockMode) -> FileLock {
    FileLock { mode, ..FileLock::release(LockKind::Flock, 1) }
}

async fn lock(client: &Arc<Client>, inode: Inode) -> Result<(), ClientError> {
    client.lock(inode, flock(LockMode::Exclusive), std::future::pending()).await
}
