//! Giving orders to newcomers. Stripes that wait for the same newcomer go out together, as one order.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures::future::select_all;
use mendfs_net::MOST_HEAD_BYTES;
use mendfs_node::{Link, NodeId};
use parking_lot::Mutex;
use tokio::sync::{Semaphore, oneshot};
use tokio::time::Instant;

use super::Hop;
use super::orders::{Order, Rebuild, Rebuilt, Run};

/// Enough to keep a newcomer's link busy while it stores chunks, or while the last stripe of a run is awaited.
const ORDERS_A_NEWCOMER: usize = 4;
/// Finding out that one node cannot reach another takes seconds, which not every stripe should pay.
const AVOIDED_FOR: Duration = Duration::from_secs(30);

struct Waiting {
    rebuild: Rebuild,
    encoded_bytes: usize,
    /// Dropped unanswered if the run is abandoned.
    reply: oneshot::Sender<Option<Rebuilt>>,
}

struct Queue {
    waiting: Mutex<VecDeque<Waiting>>,
    orders: Semaphore,
}

#[derive(Default)]
pub struct Dispatcher {
    queues: Mutex<BTreeMap<NodeId, Arc<Queue>>>,
    /// When each was last found cut.
    cuts: Mutex<BTreeMap<Hop, Instant>>,
}

pub(super) fn takes_runs(link: &Link) -> bool {
    link.protocol_version() >= Some(3)
}

impl Dispatcher {
    pub(super) fn is_cut(&self, hop: Hop) -> bool {
        self.cuts.lock().get(&hop).is_some_and(|found| found.elapsed() < AVOIDED_FOR)
    }

    pub(super) fn note_cuts(&self, hops: &[Hop]) {
        self.cuts.lock().extend(hops.iter().map(|&hop| (hop, Instant::now())));
    }

    /// Has a newcomer carry out `rebuild`, which it abandons if the future is dropped. `None` if it gave no report.
    pub(super) async fn order(&self, newcomer: &Link, rebuild: Rebuild, encoded_bytes: usize) -> Option<Rebuilt> {
        if !takes_runs(newcomer) {
            return postcard::from_bytes(&newcomer.order(Order::Rebuild(rebuild).encode()).await.ok()?.head).ok();
        }
        let empty = || Arc::new(Queue { waiting: Mutex::default(), orders: Semaphore::new(ORDERS_A_NEWCOMER) });
        let queue = self.queues.lock().entry(newcomer.id()).or_insert_with(empty).clone();
        loop {
            let (reply, mut report) = oneshot::channel();
            queue.waiting.lock().push_back(Waiting { rebuild: rebuild.clone(), encoded_bytes, reply });
            let answer = loop {
                let _order = tokio::select! {
                    biased;
                    answer = &mut report => break answer,
                    order = queue.orders.acquire() => order,
                };
                if !queue.send_run(newcomer).await {
                    drop(_order);
                    break report.await;
                }
            };
            if let Ok(report) = answer {
                return report;
            }
        }
    }
}

impl Queue {
    /// Returns whether any stripe was waiting.
    async fn send_run(&self, newcomer: &Link) -> bool {
        let (mut run, mut replies, mut bytes) = (Run::default(), Vec::new(), 0);
        {
            let mut waiting = self.waiting.lock();
            waiting.retain(|waiting| !waiting.reply.is_closed());
            // The other orders that will soon be free get their share.
            let most = waiting.len().div_ceil(ORDERS_A_NEWCOMER / 2).min(Run::MOST_STRIPES);
            while replies.len() < most
                && bytes < MOST_HEAD_BYTES / 4
                && let Some(next) = waiting.pop_front()
            {
                bytes += next.encoded_bytes;
                run.push(next.rebuild);
                replies.push(next.reply);
            }
        }
        if replies.is_empty() {
            return false;
        }
        // A stripe is given up when one of its nodes goes away, and the others must not wait for that node too.
        let given_up = select_all(replies.iter_mut().map(|reply| Box::pin(reply.closed())).collect::<Vec<_>>());
        let report = tokio::select! {
            biased;
            report = newcomer.order(Order::Run(run).encode()) => report.ok(),
            _ = given_up => return true,
        };
        let reports: Option<Vec<Option<Rebuilt>>> = report.and_then(|report| postcard::from_bytes(&report.head).ok());
        let mut reports = reports.into_iter().flatten();
        replies.into_iter().for_each(|reply| _ = reply.send(reports.next().flatten()));
        true
    }
}
