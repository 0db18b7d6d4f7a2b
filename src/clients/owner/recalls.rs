//! Which client caches which file, and taking that back when the file changes.
//!
//! A client is entered here before a file is read for it, and recalls are queued in the same step that publishes a
//! change. So whatever it caches is either current or has a recall on its way.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use mendfs_base::file::Inode;
use mendfs_meta::Touched;
use mendfs_store::TreeWatcher;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::protocol::{ClientId, MOST_ITEMS, Name, Recall, Tick};

/// One client's hold on a file, which keeps the file when it loses its last name.
#[derive(Default)]
struct Hold {
    /// Whether the client may have something cached that has not been recalled.
    is_cached: bool,
    shown: Tick,
    recalled: Tick,
}

#[derive(Default)]
struct Queue {
    tick: Tick,
    acknowledged: Tick,
    recalls: VecDeque<(Tick, Recall)>,
    /// The last recall that was of more than one file.
    broad: Tick,
    /// A client that is making changes is told which names they are, so that it keeps the rest of each directory.
    changes_under_way: usize,
    /// Ends its poll.
    is_wanted: Arc<Notify>,
}

impl Queue {
    fn push(&mut self, recall: Recall) -> Tick {
        self.tick += 1;
        let is_full = self.recalls.len() >= 4 * MOST_ITEMS;
        if is_full || matches!(recall, Recall::Snapshots | Recall::Everything) {
            self.broad = self.tick;
        }
        if is_full {
            self.recalls = [(self.tick, Recall::Everything)].into();
            self.tick += 1;
        }
        self.recalls.push_back((self.tick, recall));
        self.tick
    }
}

#[derive(Default)]
struct State {
    holds: BTreeMap<(Inode, ClientId), Hold>,
    queues: BTreeMap<ClientId, Queue>,
}

#[derive(Default)]
pub(super) struct Recalls {
    state: Mutex<State>,
    /// Some client has acknowledged, or has gone.
    progress: Notify,
}

fn holders_of(inode: Inode) -> std::ops::RangeInclusive<(Inode, ClientId)> {
    (inode, ClientId(0))..=(inode, ClientId(u64::MAX))
}

impl TreeWatcher for Recalls {
    fn publishing(&self, touched: &Touched, publish: &mut dyn FnMut()) {
        let State { holds, queues } = &mut *self.state.lock();
        publish();
        let names = touched.names.iter().map(|(dir, name)| (*dir, Some(name)));
        for (inode, name) in names.chain(touched.files.iter().map(|&inode| (inode, None))) {
            for ((_, client), hold) in holds.range_mut(holders_of(inode)).filter(|(_, hold)| hold.is_cached) {
                let queue = queues.get_mut(client).expect("holds go with their client");
                hold.is_cached = queue.changes_under_way > 0;
                hold.recalled = queue.push(match name {
                    _ if !hold.is_cached => Recall::File(inode),
                    Some(name) => Recall::Name(Name::new(inode, name)),
                    None => Recall::Contents(inode),
                });
            }
        }
        for queue in queues.values_mut().filter(|_| touched.whole_tree || touched.snapshots) {
            queue.push(if touched.whole_tree { Recall::Everything } else { Recall::Snapshots });
            queue.is_wanted.notify_one();
        }
    }
}

impl Recalls {
    pub fn add_client(&self, client: ClientId) -> Arc<Notify> {
        self.state.lock().queues.entry(client).or_default().is_wanted.clone()
    }

    /// Returns the files that it held.
    pub fn remove_client(&self, client: ClientId) -> Vec<Inode> {
        let mut state = self.state.lock();
        state.queues.remove(&client);
        self.progress.notify_waiters();
        state.holds.extract_if(.., |(_, holder), _| *holder == client).map(|((inode, _), _)| inode).collect()
    }

    /// To be called before anything is read for an answer.
    pub fn next_tick(&self, client: ClientId) -> Tick {
        self.state.lock().queues.get_mut(&client).map_or(0, |queue| {
            queue.tick += 1;
            queue.tick
        })
    }

    /// Returns `false`, and does nothing, unless the client holds the file.
    pub fn show_again(&self, client: ClientId, inode: Inode, tick: Tick) -> bool {
        let mut state = self.state.lock();
        let hold = state.holds.get_mut(&(inode, client));
        hold.map(|hold| (hold.is_cached, hold.shown) = (true, hold.shown.max(tick))).is_some()
    }

    /// Returns whether the hold is new, and so takes over the caller's reference to the file.
    pub fn show(&self, client: ClientId, inode: Inode, tick: Tick) -> bool {
        let mut state = self.state.lock();
        if !state.queues.contains_key(&client) {
            return false;
        }
        let is_new = !state.holds.contains_key(&(inode, client));
        let hold = state.holds.entry((inode, client)).or_default();
        (hold.is_cached, hold.shown) = (true, hold.shown.max(tick));
        is_new
    }

    /// Takes what a request says. Returns the files whose holds have ended.
    pub fn hear(&self, client: ClientId, acknowledged: Tick, released: &[(Inode, Tick)]) -> Vec<Inode> {
        let State { holds, queues } = &mut *self.state.lock();
        let Some(queue) = queues.get_mut(&client) else { return Vec::new() };
        if (queue.acknowledged + 1..=queue.tick).contains(&acknowledged) {
            queue.acknowledged = acknowledged;
            queue.recalls.retain(|(tick, _)| *tick > acknowledged);
            self.progress.notify_waiters();
        }
        let mut ends = |&(inode, tick): &(Inode, Tick)| match holds.get(&(inode, client)) {
            Some(hold) if hold.shown > tick => {
                // The answer that showed it again may have been lost, and then nothing else would end the hold.
                queue.push(Recall::File(inode));
                false
            }
            _ => holds.remove(&(inode, client)).is_some(),
        };
        released.iter().filter(|release| ends(release)).map(|(inode, _)| *inode).collect()
    }

    pub fn unacknowledged(&self, client: ClientId) -> Vec<(Tick, Recall)> {
        self.state.lock().queues.get(&client).map_or_else(Vec::new, |queue| queue.recalls.iter().cloned().collect())
    }

    pub fn oldest_unacknowledged(&self, client: ClientId) -> Option<Tick> {
        Some(self.state.lock().queues.get(&client)?.recalls.front()?.0)
    }

    pub fn count_change(&self, client: ClientId, more: isize) {
        if let Some(queue) = self.state.lock().queues.get_mut(&client) {
            queue.changes_under_way = queue.changes_under_way.saturating_add_signed(more);
        }
    }

    /// Sends a recall that no change has caused. Returns what to [wait for](Self::acknowledged).
    pub fn tell(&self, client: ClientId, recall: Recall) -> Option<(ClientId, Tick)> {
        let mut state = self.state.lock();
        let queue = state.queues.get_mut(&client)?;
        queue.is_wanted.notify_one();
        Some((client, queue.push(recall)))
    }

    /// Returns when no client but `asker` can use an earlier state of these files. A change waits for that, and so does
    /// a read, or one machine could show the old state after another has shown the new.
    pub async fn settle(&self, asker: ClientId, files: impl Iterator<Item = Inode>) {
        let mut awaited = BTreeMap::<ClientId, Tick>::new();
        {
            let State { holds, queues } = &*self.state.lock();
            let of_files = files.flat_map(|inode| holds.range(holders_of(inode)));
            for (&(_, client), hold) in of_files.filter(|((_, client), _)| *client != asker) {
                let (queue, last) = (&queues[&client], awaited.entry(client).or_default());
                *last = hold.recalled.max(queue.broad).max(*last);
            }
        }
        self.acknowledged(awaited.into_iter().collect()).await;
    }

    /// The same for every file and every client.
    pub async fn settle_all(&self) {
        let last = |(&client, queue): (&ClientId, &Queue)| Some((client, queue.recalls.back()?.0));
        let awaited = self.state.lock().queues.iter().filter_map(last).collect();
        self.acknowledged(awaited).await;
    }

    /// Returns when each of these clients has carried out that recall, or has lost its lease.
    pub async fn acknowledged(&self, mut awaited: Vec<(ClientId, Tick)>) {
        while !awaited.is_empty() {
            let progress = self.progress.notified();
            {
                let queues = &self.state.lock().queues;
                awaited.retain(|(client, tick)| queues.get(client).is_some_and(|queue| queue.acknowledged < *tick));
                awaited.iter().for_each(|(client, _)| queues[client].is_wanted.notify_one());
            }
            if !awaited.is_empty() {
                progress.await;
            }
        }
    }
}
