//! A wire whose caller can drive the connection on its own thread.
//!
//! A short call spends most of its time waking threads: one to send it, and one to take the answer. So these wires'
//! connections live on a runtime of their own, which runs on whichever thread is waiting for a call. A spare thread runs
//! it for callers that must not block, for calls that take long, and now and then to answer pings.

use std::cell::Cell;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, LazyLock};
use std::thread::{self, Thread};
use std::time::Duration;

use async_trait::async_trait;
use mendfs_base::tasks::{outcome, thread_started};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

use super::wire::{Message, NetError, Wire};

const LONGEST_BLOCK: Duration = Duration::from_millis(1);
/// Far less than the silence after which a server hangs up.
const IDLE_PERIOD: Duration = Duration::from_secs(1);

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    Builder::new_current_thread().enable_io().enable_time().build().expect("a few descriptors can be opened")
});
static SPARE_THREAD: LazyLock<Thread> = LazyLock::new(|| {
    let started = thread::Builder::new().name("mendfs-calls".into()).spawn(drive_awaited_calls);
    started.expect("threads can be started").thread().clone()
});
/// The calls that the spare thread has to drive.
static AWAITED_CALLS: AtomicUsize = AtomicUsize::new(0);
static CALL_ENDED: Notify = Notify::const_new();

thread_local!(static MAY_BLOCK: Cell<bool> = const { Cell::new(false) });

/// Lets the first call that `poll` starts on an [`InlineWire`] block this thread for a millisecond or two. Later ones may
/// be meant to run side by side. The thread must not be running a runtime, as it does within a task or `block_on`.
pub fn with_inline_call<T>(poll: impl FnOnce() -> T) -> T {
    MAY_BLOCK.set(true);
    let polled = poll();
    MAY_BLOCK.set(false);
    polled
}

fn drive_awaited_calls() {
    thread_started();
    loop {
        thread::park_timeout(IDLE_PERIOD);
        RUNTIME.block_on(async {
            if AWAITED_CALLS.load(SeqCst) == 0 {
                sleep(LONGEST_BLOCK).await;
            }
            while AWAITED_CALLS.load(SeqCst) > 0 {
                CALL_ENDED.notified().await;
            }
        });
    }
}

struct AwaitedCall;

impl AwaitedCall {
    fn new() -> Self {
        AWAITED_CALLS.fetch_add(1, SeqCst);
        SPARE_THREAD.unpark();
        Self
    }
}

impl Drop for AwaitedCall {
    fn drop(&mut self) {
        if AWAITED_CALLS.fetch_sub(1, SeqCst) == 1 {
            CALL_ENDED.notify_one();
        }
    }
}

pub struct InlineWire(Arc<dyn Wire>);

impl InlineWire {
    /// `wire` must not have connected yet.
    pub fn new(wire: Arc<dyn Wire>) -> Arc<Self> {
        LazyLock::force(&SPARE_THREAD);
        Arc::new(Self(wire))
    }
}

#[async_trait]
impl Wire for InlineWire {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        // Dropping the set gives the call up.
        let (wire, mut call) = (self.0.clone(), JoinSet::new());
        let work = async move { wire.call(request).await };
        let mut ended = None;
        if MAY_BLOCK.take() {
            ended = RUNTIME.block_on(async {
                call.spawn(work);
                timeout(LONGEST_BLOCK, call.join_next()).await.ok().flatten()
            });
        } else {
            call.spawn_on(work, RUNTIME.handle());
        }
        if ended.is_none() {
            let _driven = AwaitedCall::new();
            ended = call.join_next().await;
        }
        outcome(ended.expect("the set has the call")).await
    }

    fn progress(&self) -> Option<Instant> {
        self.0.progress()
    }

    fn version(&self) -> u32 {
        self.0.version()
    }
}
