//! One step of `scripts/measure-large`: the real metadata, placement and repair code, on the real clock, over nodes
//! that keep no data. Each step is a process of its own, so that its peak memory is its own. It prints its figures as
//! JSON.

mod filling;
mod nodes;

use std::fmt::Write;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use mendfs_core::report::Health;
use mendfs_node::CHUNK_FOLDERS;
use mendfs_node::environment::Environment;
use mendfs_planner::config::{NodeConfig, PoolFile};
use mendfs_store::OpenOptions;
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;
use tokio::runtime::Builder;

use crate::nodes::{Names, Node, Requests};

const DISK_THREADS: usize = 12;

struct Pool {
    folder: PathBuf,
    nodes: u64,
    /// The number of the first node. It is dead in the step `repair`, and the step `join` brings a new last one.
    first: u64,
    requests: Arc<Requests>,
}

type Figures = Vec<(&'static str, f64)>;

impl Pool {
    fn file(&self, numbers: impl Iterator<Item = u64>, place: impl Fn(u64) -> String) -> PoolFile {
        let mut text = "secret_file = 'secret'\nrepair_after = '1h'\n".to_owned();
        numbers.for_each(|number| writeln!(text, "[[node]]\nname = 'n{number}'\n{}", place(number)).unwrap());
        text += "[policy.default]\ncode = 'msr'\ntolerate = 2\nmax_width = 6\n";
        PoolFile::parse(&text, &self.folder.join("pool.toml")).unwrap()
    }

    fn served(&self, first: u64) -> PoolFile {
        self.file(first..first + self.nodes, |number| format!("url = 'mendfs://n{number}:1'"))
    }

    fn names(&self, node: &str) -> Names {
        Names(self.folder.join("names").join(node))
    }

    fn environment(&self, has_lost_one: bool) -> Environment {
        let (folder, first, requests) = (self.folder.clone(), self.first, self.requests.clone());
        let directory = |number: u64| {
            self.file([number, number + 1000, number + 2000].into_iter(), |number| format!("path = 'nodes/n{number}'"))
                .nodes
                .swap_remove(0)
        };
        let directories: Vec<NodeConfig> = (0..=self.first + self.nodes).map(directory).collect();
        let connect = move |node: &NodeConfig| {
            let number: u64 = node.name[1..].parse().unwrap();
            Ok(Arc::new(Node {
                number,
                address: format!("{}:1", node.name),
                is_dead: has_lost_one && number == first,
                directory: mendfs_node::connect(&directories[number as usize])?,
                names: Names(folder.join("names").join(&node.name)),
                requests: requests.clone(),
            }) as _)
        };
        Environment { connect: Arc::new(connect), ..Environment::default() }
    }

    async fn open(&self, has_lost_one: bool) -> Volume {
        Volume::open_in(self.served(self.first), OpenOptions::default(), self.environment(has_lost_one)).await.unwrap()
    }

    async fn fill(&self, what: &str, count: u64) -> Figures {
        Volume::init_in(&self.served(self.first), &self.environment(false)).await.unwrap();
        let mut options = OpenOptions::default();
        options.background = false;
        let volume = Volume::open_in(self.served(self.first), options, self.environment(false)).await.unwrap();
        let began = Instant::now();
        match what {
            "stripes" => filling::add_stripes(self, &volume, count).await,
            _ => filling::add_files(&volume, count).await,
        }
        // With no background jobs the merges have fallen behind, and the next step would be measured beside them.
        let checkpointer = &volume.components().checkpointer;
        checkpointer.commit_tidily(false).await.unwrap();
        while checkpointer.tend().await.unwrap() {}
        volume.close().await.unwrap();
        vec![("seconds", began.elapsed().as_secs_f64())]
    }

    /// Until the pool has checked its nodes and calls itself healthy.
    async fn mount(&self) -> Figures {
        let began = Instant::now();
        let volume = self.open(false).await;
        let status = volume.status().await.unwrap();
        let (seconds, sets) = (began.elapsed().as_secs_f64(), count_sets(&volume));
        assert_eq!(status.state, Health::Healthy, "{:?}", status.advice);
        // The background jobs get their first turns.
        tokio::time::sleep(Duration::from_secs(3)).await;
        let began = Instant::now();
        let files = volume.files_on(&format!("n{}", self.first)).await.unwrap().len();
        let files_seconds = began.elapsed().as_secs_f64();
        volume.close().await.unwrap();
        vec![
            ("seconds", seconds),
            ("sets", sets),
            ("stripes", status.stripes as f64),
            ("node_files", files as f64),
            ("node_files_seconds", files_seconds),
        ]
    }

    async fn repair(&self) -> Figures {
        let (volume, lost_chunks) = (self.open(true).await, self.chunks_on(self.first));
        let began = Instant::now();
        let mended = volume.repair().await.unwrap();
        let (seconds, sets) = (began.elapsed().as_secs_f64(), count_sets(&volume));
        assert_eq!(
            (mended.degraded_stripes, self.requests.ordered_chunks.load(Relaxed)),
            (0, lost_chunks),
            "{mended:?}"
        );
        volume.close().await.unwrap();
        let first_order = self.requests.first_order.get().map_or(0.0, |first| (*first - began).as_secs_f64());
        vec![("seconds", seconds), ("first_order_seconds", first_order), ("sets", sets)]
    }

    async fn join(&self) -> Figures {
        let volume = self.open(true).await;
        let began = Instant::now();
        volume.apply(self.served(self.first + 1), false).await.unwrap();
        let (seconds, sets) = (began.elapsed().as_secs_f64(), count_sets(&volume));
        let all_chunks: u64 = volume
            .components()
            .metadata
            .read()
            .stats()
            .chunks()
            .map(|(layout, stripes, _)| stripes * layout.nodes.len() as u64)
            .sum();
        volume.close().await.unwrap();
        vec![
            ("seconds", seconds),
            ("sets", sets),
            ("share", all_chunks as f64 / self.nodes as f64),
            ("joined_chunks", self.chunks_on(self.first + self.nodes) as f64),
        ]
    }

    fn chunks_on(&self, node: u64) -> u64 {
        (0..CHUNK_FOLDERS).map(|folder| self.names(&format!("n{node}")).list(folder).len() as u64).sum()
    }
}

fn count_sets(volume: &Volume) -> f64 {
    let seen = volume.components().metadata.read();
    seen.stats().layouts().map(|layout| &layout.nodes).collect::<std::collections::BTreeSet<_>>().len() as f64
}

fn peak_bytes() -> f64 {
    let status = std::fs::read_to_string("/proc/self/status").unwrap();
    let kib = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
    kib.unwrap().parse::<f64>().unwrap() * 1024.0
}

fn main() {
    // A real owner has no threads that wait for the disks of its served nodes.
    Builder::new_multi_thread().max_blocking_threads(DISK_THREADS).enable_all().build().unwrap().block_on(take_step());
}

async fn take_step() {
    let words: Vec<String> = std::env::args().skip(1).collect();
    let [folder, nodes, step, number] = &words[..] else { return eprintln!("scripts/measure-large runs this.") };
    tracing_subscriber::fmt().with_writer(std::io::stderr).with_ansi(false).init();
    // A step that fills gets a count, and any other the number of the first node.
    let number: u64 = number.parse().unwrap();
    let first = if ["stripes", "files"].contains(&&step[..]) { 0 } else { number };
    let pool = Pool { folder: folder.into(), nodes: nodes.parse().unwrap(), first, requests: Arc::default() };
    let mut figures = match &step[..] {
        "mount" => pool.mount().await,
        "repair" => pool.repair().await,
        "join" => pool.join().await,
        what => pool.fill(what, number).await,
    };
    let Requests { listed_chunks, orders, ordered_chunks, .. } = &*pool.requests;
    let counts = [("listed_chunks", listed_chunks), ("orders", orders), ("ordered_chunks", ordered_chunks)];
    figures.extend(counts.map(|(name, count)| (name, count.load(Relaxed) as f64)));
    figures.push(("peak_bytes", peak_bytes()));
    let fields: Vec<String> = figures.iter().map(|(name, value)| format!("{name:?}: {value}")).collect();
    println!("{{{}}}", fields.join(", "));
}
