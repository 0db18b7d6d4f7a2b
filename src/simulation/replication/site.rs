//! One of the two pools, all that it shows, and the transfer of a stream to the other.

use std::cell::Cell;
use std::collections::BTreeMap;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_core::replication::{ReceiveOptions, Received, SendOptions};
use mendfs_error::Error;
use mendfs_fs::{Attributes, FileKind, Filesystem, Inode, NewFile, Timestamp};
use mendfs_node::environment::Environment;
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;

use crate::client::Seen;
use crate::machine::Machine;
use crate::model::Tree;
use crate::pools::{Design, Pool};

pub const PLAIN: ReceiveOptions = ReceiveOptions { force: false, may_rename: false };
pub const FORCED: ReceiveOptions = ReceiveOptions { force: true, ..PLAIN };

thread_local! {
    pub static NANOSECONDS: Cell<i128> = const { Cell::new(1 << 60) };
}

/// It moves on with each look, so that a time which is not carried over shows.
fn clock() -> Timestamp {
    Timestamp(NANOSECONDS.replace(NANOSECONDS.get() + 1))
}

/// By path. It can be read between two steps of other work.
pub type Outline = BTreeMap<Vec<u8>, Attributes>;

pub fn outline(fs: &Filesystem, root: Inode) -> Outline {
    let (mut outline, mut found) = (Outline::new(), vec![(b".".to_vec(), fs.attributes(root).unwrap())]);
    while let Some((path, attributes)) = found.pop() {
        if attributes.kind == FileKind::Directory {
            let dir = if path == b"." { Vec::new() } else { [&path[..], b"/"].concat() };
            let entries = fs.list(attributes.inode, 0, u64::MAX, usize::MAX).unwrap();
            found.extend(entries.into_iter().map(|entry| ([&dir[..], &entry.name].concat(), entry.attributes)));
        }
        outline.insert(path, with!(attributes, inode: attributes.inode.plain(), revision: 0));
    }
    outline
}

/// All that the present tree shows.
#[derive(Clone, Debug, PartialEq)]
pub struct State {
    pub tree: Tree,
    pub outline: Outline,
}

pub struct Site {
    pub machine: Machine,
    pub pool: Pool,
    pub volume: Volume,
}

impl Site {
    pub async fn of(design: Design, seed: u64) -> Self {
        Self::new(Pool { has_background_work: false, ..Pool::new(design) }, seed).await
    }

    pub async fn new(pool: Pool, seed: u64) -> Self {
        let machine = Machine::new(seed, pool.drives());
        Volume::init_in(&pool.file(), &Environment { clock, ..pool.environment(&machine) }).await.unwrap();
        Self { volume: Self::open(&pool, &machine).await, machine, pool }
    }

    async fn open(pool: &Pool, machine: &Machine) -> Volume {
        let options = with!(OpenOptions::default(), background: pool.has_background_work);
        Volume::open_in(pool.file(), options, Environment { clock, ..pool.environment(machine) }).await.unwrap()
    }

    pub async fn mount(&mut self) {
        self.volume = Self::open(&self.pool, &self.machine).await;
    }

    pub fn fs(&self) -> &Filesystem {
        self.volume.fs()
    }

    pub async fn state(&self) -> State {
        let seen = Seen::of_present(self.fs()).await;
        assert!(seen.unreadable.is_empty(), "{:?} cannot be read", seen.unreadable);
        State { tree: seen.tree, outline: outline(self.fs(), Inode::ROOT) }
    }

    pub fn root_of(&self, snapshot: &str) -> Attributes {
        self.fs().lookup(Inode::SNAPSHOTS, snapshot.as_bytes()).unwrap()
    }

    pub async fn frozen(&self, snapshot: &str) -> Tree {
        Seen::under(self.fs(), self.root_of(snapshot)).await.tree
    }

    pub fn snapshots(&self) -> Vec<String> {
        self.volume.replication().site().unwrap().snapshots.into_iter().map(|snapshot| snapshot.name).collect()
    }

    pub fn live_bytes(&self) -> u64 {
        self.volume.components().metadata.read().live_bytes()
    }

    pub async fn make(&self, dir: Inode, name: &str, kind: FileKind, data: &[u8]) -> Inode {
        let new = NewFile { kind, mode: 0o700, uid: 7, gid: 8, device: 0, target: &[] };
        let inode = self.fs().create(dir, name.as_bytes(), new).await.unwrap().inode;
        if !data.is_empty() {
            self.fs().write(inode, 0, data, true).await.unwrap();
        }
        self.fs().forget(inode, 1);
        inode
    }

    pub async fn stream(&self, options: &SendOptions) -> Result<Bytes, Error> {
        Ok(self.volume.replication().send(options)?.try_concat().await?.concat().into())
    }

    /// Takes a snapshot, and returns its stream.
    pub async fn take(&self, name: &str, since: Option<&str>) -> Bytes {
        self.fs().take_snapshot(name).await.unwrap();
        self.stream(&SendOptions { name: name.into(), since: since.map(Into::into), resume: None }).await.unwrap()
    }

    pub async fn receive(&self, stream: Bytes, options: ReceiveOptions) -> Result<Received, Error> {
        // In parts that have nothing to do with its pieces.
        let parts = (0..stream.len()).step_by(7001).map(move |at| stream.slice(at..stream.len().min(at + 7001)));
        let replication = self.volume.replication();
        let received =
            replication.apply(replication.stage(stream::iter(parts).boxed(), options).await?, options).await?;
        replication.tidy(None).await.map(|()| received)
    }

    /// Nothing is left of a pool once its files and snapshots are deleted.
    pub async fn assert_empties(&self) {
        let fs = self.fs();
        self.volume.replication().abort().await.unwrap();
        for name in self.snapshots() {
            fs.delete_snapshot(&name).await.unwrap();
        }
        let all = outline(fs, Inode::ROOT);
        for file in all.values() {
            fs.set_flags(file.inode, Default::default()).await.unwrap();
        }
        for (path, file) in all.iter().rev().filter(|(path, _)| path[..] != *b".") {
            let cut = path.iter().rposition(|&byte| byte == b'/');
            let (dir, name) = cut.map_or((Inode::ROOT, &path[..]), |at| (all[&path[..at]].inode, &path[at + 1..]));
            if file.kind == FileKind::Directory { fs.remove_dir(dir, name).await } else { fs.unlink(dir, name).await }
                .unwrap();
        }
        fs.remembered().into_iter().for_each(|inode| fs.forget(inode, u64::MAX));
        self.volume.sync().await.unwrap();
        let left = (fs.file_count(), self.live_bytes(), self.volume.past_rows(), fs.preallocated_space(Inode::ROOT).1);
        assert_eq!((left, self.volume.summary().receiving_bytes), ((1, 0, 0, 0), None));
    }
}
