//! Running work beside the reactor threads, and waiting for tasks.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::{LazyLock, OnceLock};
use std::task::{Context, Waker};

use tokio::runtime::{Builder, Handle, Runtime, RuntimeFlavor};

/// Below this, handing work to another thread costs more than doing it.
const SMALL_WORK_BYTES: usize = 128 << 10;
const MOST_COMPUTING_THREADS: usize = 8;

/// Coding and hashing keep to a few threads. Among the hundreds that wait for disks, each would keep scratch space and
/// a part of the heap for itself.
static COMPUTING: LazyLock<Runtime> = LazyLock::new(|| {
    let threads = std::thread::available_parallelism().map_or(1, usize::from).min(MOST_COMPUTING_THREADS) + 1;
    let mut builder = Builder::new_current_thread();
    builder.max_blocking_threads(threads).thread_name("mendfs-coder").on_thread_start(thread_started);
    builder.build().expect("it starts nothing yet")
});
static THREAD_START: OnceLock<fn()> = OnceLock::new();

/// Has each thread that the library starts call `hook` first, for a program whose own threads are scheduled specially.
pub fn on_thread_start(hook: fn()) {
    // A thread that is pinned would count one core.
    LazyLock::force(&COMPUTING);
    THREAD_START.get_or_init(|| hook);
}

pub fn thread_started() {
    THREAD_START.get().inspect(|hook| hook());
}

/// Runs work that touches `bytes` bytes off the reactor threads. `usize::MAX` stands for work of any length, which
/// gets a thread of its own.
///
/// On a single-threaded runtime it runs in place, which keeps a simulation deterministic.
pub async fn offload<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if bytes < SMALL_WORK_BYTES || Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        return work();
    }
    joined(if bytes == usize::MAX { tokio::task::spawn_blocking(work) } else { COMPUTING.spawn_blocking(work) }).await
}

/// Spawns `work`, but takes it as far as its first wait on this thread, which is sooner than another can wake.
pub fn start(runtime: &Handle, work: impl Future<Output = ()> + Send + 'static) {
    let (_context, mut work) = (runtime.enter(), Box::pin(work));
    if work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
        runtime.spawn(work);
    }
}

/// Does `work` in the caller's task until `answer` is ready. What is left of it then, or when the caller gives up,
/// goes on in a task of its own.
pub async fn until<T>(
    runtime: &Handle,
    work: impl Future<Output = ()> + Send + 'static,
    answer: impl Future<Output = T>,
) -> T {
    struct Rest<'a>(&'a Handle, Option<Pin<Box<dyn Future<Output = ()> + Send>>>);

    impl Drop for Rest<'_> {
        fn drop(&mut self) {
            self.1.take().map(|work| self.0.spawn(work));
        }
    }

    let (mut rest, mut answer) = (Rest(runtime, Some(Box::pin(work))), pin!(answer));
    poll_fn(|context| {
        rest.1 = rest.1.take().and_then(|mut work| work.as_mut().poll(context).is_pending().then_some(work));
        answer.as_mut().poll(context)
    })
    .await
}

pub async fn joined<T>(task: tokio::task::JoinHandle<T>) -> T {
    outcome(task.await).await
}

/// A task's result. Its panic is passed on; it is cancelled only when the whole runtime is ending.
pub async fn outcome<T>(ended: Result<T, tokio::task::JoinError>) -> T {
    match ended {
        Ok(value) => value,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        Err(_) => std::future::pending().await,
    }
}
