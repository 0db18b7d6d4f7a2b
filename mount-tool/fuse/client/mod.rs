//! The adapter for a pool with several mounts: translates the kernel's requests into calls on a client.
//!
//! The kernel caches no names, since taking one back would wait for locks that requests hold. The client answers
//! lookups from its own cache instead. [`kernel`] says when the kernel may keep attributes and pages.

mod files;
mod handles;
mod kernel;
mod locks;
mod operations;
mod root;
mod tree;

use std::io;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use anyhow::Result;
use fuser::{Errno, Request};
use mendfs_core::clients::{Client, with_inline_call};
use mendfs_core::config::PoolFile;
use rustix::mount::MountFlags;
use tokio::sync::Semaphore;

use self::handles::Handles;
use self::kernel::Kernel;
use crate::caller::{Caller, WaitingCalls};
use crate::connection::Connection;
use crate::convert::{Answer, Outcome};
use crate::mounts::Mounted;
use crate::polling::Poller;
use crate::runtime::RUNTIME;
use crate::{Options, THREADS};

/// The client reads ahead only across small files, and this keeps a stripe or two of every node on its way.
const READ_AHEAD_KIB: u32 = 8192;

/// What the work on a request needs, on whichever thread it goes on.
struct Shared {
    client: Arc<Client>,
    kernel: Arc<Kernel>,
    handles: Handles,
    waiting_calls: WaitingCalls,
    last_of_root: root::LastOfRoot,
    poller: Poller,
    is_sync: AtomicBool,
    is_dirsync: bool,
}

struct Adapter {
    shared: Arc<Shared>,
    control_address: Vec<u8>,
    /// Threads that may wait inside a write. Some are always left for other requests.
    waiting_threads: Semaphore,
    request_bytes: u32,
}

/// Answers with the outcome of `work`, as `finish` makes it, or with `EINTR` once the caller gives up. The work goes on
/// even so, since a change must be noted once it is made. Then its outcome is returned.
async fn answer<T, Value>(
    reply: impl Answer<Value>,
    work: impl Future<Output = Outcome<T>>,
    gives_up: impl Future<Output = ()>,
    finish: impl FnOnce(T) -> Value,
) -> Option<Outcome<T>> {
    let mut work = pin!(work);
    tokio::select! {
        biased;
        outcome = &mut work => {
            reply.answer(outcome.map(finish));
            return None;
        }
        () = gives_up => reply.answer(Err(Errno::EINTR.into())),
    }
    Some(work.await)
}

/// Takes `work` as far as it gets on this FUSE thread, a short call to the owner included. The runtime does the rest.
fn start(work: impl Future<Output = ()> + Send + 'static) {
    with_inline_call(|| mendfs_base::tasks::start(RUNTIME.handle(), work));
}

impl Shared {
    async fn interrupted(&self, caller: Caller) {
        let began = Instant::now();
        caller.signalled(&self.waiting_calls).await;
        caller.gives_up(began, || !self.client.is_in_touch()).await;
    }
}

impl Adapter {
    /// `finish` runs only if the kernel gets the value, so it may count what the kernel is told.
    fn serve_then<T: Send, Value: Send, Work: Future<Output = Outcome<T>> + Send + 'static>(
        &self,
        request: &Request,
        reply: impl Answer<Value>,
        work: impl FnOnce(Arc<Shared>) -> Work,
        finish: impl FnOnce(&Shared, T) -> Value + Send + 'static,
    ) {
        let _turn = self.shared.poller.begin(request.pid());
        let (shared, caller, work) = (self.shared.clone(), Caller::of(request), work(self.shared.clone()));
        start(async move {
            let mut made = None;
            let finish = |value| {
                made = Some(Instant::now());
                finish(&shared, value)
            };
            answer(reply, work, shared.interrupted(caller), finish).await;
            made.inspect(|&made| shared.kernel.note_replied(made));
        });
    }

    fn serve<Value: Send, Work: Future<Output = Outcome<Value>> + Send + 'static>(
        &self,
        request: &Request,
        reply: impl Answer<Value>,
        work: impl FnOnce(Arc<Shared>) -> Work,
    ) {
        self.serve_then(request, reply, work, |_, value| value);
    }
}

/// One of a pool's several mounts.
pub struct ClientSession {
    shared: Arc<Shared>,
    connection: Connection,
}

impl ClientSession {
    /// Mounts at `point` and serves requests. Must be called on the main thread.
    pub fn start(
        client: &Arc<Client>,
        pool: &PoolFile,
        point: &Path,
        options: &Options,
        control_address: Vec<u8>,
    ) -> Result<Self> {
        let shared = Arc::new(Shared {
            client: client.clone(),
            kernel: Arc::default(),
            handles: Handles::default(),
            waiting_calls: WaitingCalls::default(),
            poller: Poller::new(THREADS),
            last_of_root: Default::default(),
            is_sync: options.flags.contains(MountFlags::SYNCHRONOUS).into(),
            is_dirsync: options.flags.contains(MountFlags::DIRSYNC),
        });
        let (waiting_threads, request_bytes) = (Semaphore::new(THREADS / 2), crate::request_bytes(pool.memory));
        let adapter = Adapter { shared: shared.clone(), control_address, waiting_threads, request_bytes };
        let connection = Connection::start(adapter, (&pool.path, point), options, READ_AHEAD_KIB, |new, notifier| {
            shared.kernel.connect(notifier);
            client.set_watcher(shared.kernel.clone());
            new.device.try_clone().map(|device| shared.poller.connect(device))
        })?;
        let learner = shared.clone();
        RUNTIME.spawn(async move { learner.learn_root().await });
        Ok(Self { shared, connection })
    }

    pub fn mounted(&self) -> &Mounted {
        &self.connection.mounted
    }

    /// Follows `mount -o remount`.
    pub fn sync_switch(&self) -> impl Fn(bool) + Send + Sync + use<> {
        let shared = self.shared.clone();
        move |is_sync| shared.is_sync.store(is_sync, SeqCst)
    }

    /// Resolves when the mount is gone, even if writes still wait for an owner.
    pub async fn ended(&mut self) -> io::Result<()> {
        self.connection.ended(|| !self.shared.client.is_in_touch() && self.shared.handles.are_all_closed()).await
    }
}
