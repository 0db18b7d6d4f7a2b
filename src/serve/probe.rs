//! Measuring the links between a pool's nodes. It takes no lock and writes nothing, so the pool may be mounted.
//!
//! Between two served nodes, one pulls from the other. Any other repair passes through the mount, so for such a link
//! this machine fetches from the helper.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::{join_all, try_join_all};
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_node::{Backend, Folder, NodeError, ObjectName, Occupant, Worker};
use mendfs_planner::config::PoolFile;
use mendfs_stripe::orders::{Order, senseless};
use tokio::time::{Instant, timeout};

use crate::report::Probed;

/// Transfers over a link double in length from the first to the last, or until one takes long enough to judge by.
const FIRST_BYTES: u32 = 128 << 10;
const LAST_BYTES: u32 = 8 << 20;
const LONG_ENOUGH: Duration = Duration::from_millis(250);
/// Of a node that is not served, no more are read.
const MOST_CHUNKS: usize = 16;
const DEADLINE: Duration = Duration::from_secs(30);
/// In a larger pool each node sends and receives at the same time, or the probe would take too long.
const MOST_NODES_IN_TURN: usize = 8;
/// Rates this close to a higher one get its cost. Each distinct cost makes more kinds of stripe.
const ALIKE: f64 = 0.9;

static ZEROS: [u8; FIRST_BYTES as usize] = [0; _];

/// Measures every link between the nodes of `pool`, with at most 16 MiB over each.
pub fn probe(pool: &PoolFile) -> impl Future<Output = Result<Probed, Error>> + Send {
    async move {
        let connect = |config| {
            mendfs_node::connect(config)
                .map_err(|source| Error::Node { name: config.name.clone(), source: source.into() })
        };
        let nodes: Vec<Arc<dyn Backend>> = pool.nodes.iter().map(connect).collect::<Result<_, _>>()?;
        let (mut probed, mut to_here) = (Probed::default(), Vec::new());
        for (backend, config) in nodes.iter().zip(&pool.nodes) {
            let rate = in_time(rate_to_here(&**backend)).await;
            let problem = match &rate {
                Ok(None) => Some("it holds no chunks to read yet".to_owned()),
                rate => rate.as_ref().err().map(|error| chain(error)),
            };
            probed
                .problems
                .extend(problem.map(|why| format!("The links from {:?} are not measured: {why}.", config.name)));
            to_here.push(rate.ok().flatten());
        }
        let count = nodes.len();
        let links = (1..count).flat_map(|step| (0..count).map(move |from| (from, (from + step) % count)));
        let links: Vec<(usize, usize)> = links.collect();
        let measure = async |(from, to): (usize, usize)| match (nodes[from].worker(), nodes[to].worker()) {
            (Some(helper), Some(newcomer)) if to_here[from].and(to_here[to]).is_some() => {
                let report = in_time(newcomer.work(Order::Probe(helper.address().to_owned()).encode())).await?;
                postcard::from_bytes(&report.head).map(Some).map_err(|_| senseless())
            }
            (Some(_), Some(_)) => Ok(None),
            _ => Ok(to_here[from]),
        };
        for round in links.chunks(if count > MOST_NODES_IN_TURN { count } else { 1 }) {
            let measuring: Vec<_> = round.iter().map(|&link| measure(link).boxed()).collect();
            for (&(from, to), rate) in round.iter().zip(join_all(measuring).await) {
                let (cap, from, to) = (pool.nodes[from].bandwidth, &pool.nodes[from].name, &pool.nodes[to].name);
                match rate {
                    Ok(Some(rate)) => {
                        probed.rates.entry(from.clone()).or_default().insert(to.clone(), rate.min(cap.unwrap_or(rate)));
                    }
                    Ok(None) => {}
                    Err(error) => probed.problems.push(format!("{to:?} cannot pull from {from:?}: {}.", chain(&error))),
                }
            }
        }
        probed.link_cost = costs(&probed.rates);
        Ok(probed)
    }
    .boxed()
}

async fn in_time<T>(work: impl Future<Output = Result<T, NodeError>>) -> Result<T, NodeError> {
    timeout(DEADLINE, work).await.unwrap_or(Err(NodeError::TimedOut(DEADLINE)))
}

pub(super) fn filler(bytes: usize) -> Vec<Bytes> {
    (0..bytes).step_by(ZEROS.len()).map(|start| Bytes::from_static(&ZEROS[..ZEROS.len().min(bytes - start)])).collect()
}

fn rate(bytes: usize, took: Duration) -> u64 {
    ((bytes as f64 / took.as_secs_f64()) as u64).max(1)
}

/// The bytes a second that come from a served node. The earlier transfers open the window and use up any burst.
pub(super) async fn rate_from(helper: &dyn Worker) -> Result<u64, NodeError> {
    let mut bytes = FIRST_BYTES;
    loop {
        let began = Instant::now();
        let received_bytes = helper.work(Order::Fill(bytes).encode()).await?.body_bytes();
        if bytes >= LAST_BYTES || bytes > FIRST_BYTES && began.elapsed() >= LONG_ENOUGH {
            return Ok(rate(received_bytes, began.elapsed()));
        }
        bytes *= 2;
    }
}

/// `None` for a directory or a bucket that holds no chunks.
async fn rate_to_here(node: &dyn Backend) -> Result<Option<u64>, NodeError> {
    if let Some(worker) = node.worker() {
        return rate_from(worker).await.map(Some);
    }
    let Occupant::Marked(home) = node.survey().await?.occupant else { return Ok(None) };
    let (mut chunks, mut left_bytes) = (Vec::new(), u64::from(2 * LAST_BYTES));
    let mut folders = node.chunk_folders(home).await?;
    while let Some(folder) = folders.pop().filter(|_| chunks.is_empty()).map(Folder::Chunks) {
        for (file, len) in node.list(home, folder).await? {
            let len = len.min(left_bytes);
            chunks.extend((len > 0).then_some((ObjectName { folder, file }, 0..len)));
            left_bytes -= len;
        }
    }
    chunks.truncate(MOST_CHUNKS);
    let began = Instant::now();
    let read = try_join_all(
        chunks.iter().map(|(name, all)| node.read(home, name, std::slice::from_ref(all))).collect::<Vec<_>>(),
    )
    .await?;
    Ok((!read.is_empty()).then(|| rate(read.iter().flatten().map(Bytes::len).sum(), began.elapsed())))
}

/// The time that a byte takes over each link, in units of the quickest.
fn costs(rates: &BTreeMap<String, BTreeMap<String, u64>>) -> BTreeMap<String, BTreeMap<String, f64>> {
    let mut falling: Vec<f64> = rates.values().flat_map(BTreeMap::values).map(|&rate| rate as f64).collect();
    falling.sort_by(|left, right| right.total_cmp(left));
    // Each class by its lowest rate and its median.
    let (mut classes, mut rest) = (Vec::new(), &falling[..]);
    while let Some(&highest) = rest.first() {
        let (class, lower) = rest.split_at(rest.partition_point(|&rate| rate >= highest * ALIKE));
        classes.push((class[class.len() - 1], class[class.len() / 2]));
        rest = lower;
    }
    let cost = |rate: u64| {
        let (_, median) = classes[classes.partition_point(|&(lowest, _)| lowest > rate as f64)];
        (classes[0].1 / median * 100.0).round() / 100.0
    };
    let row = |row: &BTreeMap<String, u64>| row.iter().map(|(to, &rate)| (to.clone(), cost(rate))).collect();
    rates.iter().map(|(from, rates)| (from.clone(), row(rates))).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn links_of_nearly_one_rate_get_one_cost() {
        let row =
            [("a", 1010), ("b", 1000), ("c", 960), ("d", 400), ("e", 410)].map(|(to, rate)| (to.to_owned(), rate));
        let costs = costs(&[("from".to_owned(), row.into())].into());
        assert_eq!(costs["from"].values().copied().collect::<Vec<_>>(), [1.0, 1.0, 1.0, 2.5, 2.5]);
    }
}
