//! Short reads are made on the FUSE thread that took the request, which halves their latency.
//!
//! A node that hangs holds that thread. So a watcher takes over each request that is overdue, and serves it in the
//! usual way, which goes round the node.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, ThreadId};
use std::time::{Duration, Instant};

use fuser::ReplyData;
use mendfs_core::fs::{Filesystem, Inode};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::convert::Answer;
use crate::runtime::RUNTIME;

const LONGEST_BYTES: usize = 32 << 10;
const TIMEOUT: Duration = Duration::from_millis(250);

pub struct Read {
    pub file: Inode,
    pub offset: u64,
    pub len: usize,
    pub reply: ReplyData,
}

impl Read {
    pub fn is_short(&self) -> bool {
        self.len <= LONGEST_BYTES
    }

    async fn serve(self, fs: Filesystem) {
        self.reply.answer(fs.read(self.file, self.offset, self.len).await.map_err(Into::into));
    }
}

pub struct ShortReads {
    fs: Filesystem,
    /// Whoever takes a request out of here answers it.
    unanswered: Mutex<HashMap<ThreadId, (Instant, Read)>>,
    /// Threads inside a read, whether or not it has been answered for them.
    reading_threads: AtomicUsize,
    is_watched: AtomicBool,
    watcher_wanted: Notify,
}

impl ShortReads {
    pub fn start(fs: Filesystem) -> Arc<Self> {
        let reads = Arc::new(Self {
            fs,
            unanswered: Mutex::default(),
            reading_threads: 0.into(),
            is_watched: false.into(),
            watcher_wanted: Notify::new(),
        });
        RUNTIME.spawn(reads.clone().watch());
        reads
    }

    pub fn serve(&self, read: Read) {
        let (file, offset, len, thread) = (read.file, read.offset, read.len, thread::current().id());
        self.unanswered.lock().insert(thread, (Instant::now(), read));
        if !self.is_watched.swap(true, SeqCst) {
            self.watcher_wanted.notify_one();
        }
        self.reading_threads.fetch_add(1, SeqCst);
        let outcome = self.fs.read_blocking(file, offset, len);
        self.reading_threads.fetch_sub(1, SeqCst);
        let own = self.unanswered.lock().remove(&thread);
        if let Some((_, read)) = own {
            read.reply.answer(outcome.map_err(Into::into));
        }
    }

    pub fn holds_a_thread(&self) -> bool {
        self.reading_threads.load(SeqCst) > 0
    }

    /// Wakes once for all the reads of a period, and not at all while there are none.
    async fn watch(self: Arc<Self>) {
        loop {
            self.watcher_wanted.notified().await;
            while self.is_watched.load(SeqCst) {
                tokio::time::sleep(TIMEOUT).await;
                let mut unanswered = self.unanswered.lock();
                for (_, (_, read)) in unanswered.extract_if(|_, (began, _)| began.elapsed() >= TIMEOUT) {
                    RUNTIME.spawn(read.serve(self.fs.clone()));
                }
                self.is_watched.store(!unanswered.is_empty(), SeqCst);
            }
        }
    }
}
