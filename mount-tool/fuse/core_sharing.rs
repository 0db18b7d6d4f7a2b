//! Serving a lone caller on that caller's own core.
//!
//! A caller sleeps until it is answered, and waking another core takes longer than most requests do. So the thread that
//! serves it moves to its core. Linux would then wake the caller on an idle core instead, unless that thread has the
//! policy `SCHED_IDLE`, which makes its core count as idle.
//!
//! Any other work can starve such a thread. So a supervisor makes every change, and undoes them once requests slow
//! down. It waits for nothing that the served thread can hold.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::thread::{self, Thread};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::process::{Pid, getpid, getppid, getpriority_process};
use rustix::thread::{CpuSet, gettid, sched_getaffinity, sched_setaffinity};
use thread_priority::{NormalThreadSchedulePolicy as Policy, ThreadId, ThreadPriority, ThreadSchedulePolicy};

/// How often the supervisor looks, and the requests that it must find served each time.
const PERIOD: Duration = Duration::from_millis(2);
const LEAST_REQUESTS: u64 = 32;
/// The pause after sharing doubles each time that it has not lasted for the shortest one.
const SHORTEST_PAUSE: Duration = Duration::from_millis(8);
const LONGEST_PAUSE: Duration = Duration::from_millis(512);
/// In `/proc/THREAD/stat`, counted from the field after the name.
const CORE_FIELD: usize = 36;

/// Unset where the policy cannot be undone, which takes `CAP_SYS_NICE`.
static SUPERVISOR: OnceLock<Thread> = OnceLock::new();
/// The supervisor keeps this locked while it uses the thread.
static SERVER: Mutex<Option<Server>> = Mutex::new(None);
/// 0 ends the sharing.
static CALLER: AtomicU32 = AtomicU32::new(0);
static REQUESTS: AtomicU64 = AtomicU64::new(0);
static TAKES_OFFERS: AtomicBool = AtomicBool::new(false);
static IS_SHARED: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
struct Server {
    id: Pid,
    handle: ThreadId,
}

/// A thread's handle is valid only until the thread has ended.
struct ExitGuard;

thread_local!(static EXIT_GUARD: ExitGuard = const { ExitGuard });

impl Drop for ExitGuard {
    fn drop(&mut self) {
        end();
        SERVER.lock().take();
    }
}

impl Server {
    fn this_thread() -> Self {
        Self { id: gettid(), handle: thread_priority::thread_native_id() }
    }

    /// Also sets the calling thread's nice value to 0.
    fn set_policy(self, policy: Policy) -> io::Result<()> {
        let (priority, policy) = (ThreadPriority::Os(Default::default()), ThreadSchedulePolicy::Normal(policy));
        thread_priority::set_thread_priority_and_policy(self.handle, priority, policy).map_err(io::Error::other)
    }

    /// Gives it the usual policy, and the cores of `model`.
    fn restore(self, model: Pid) -> io::Result<()> {
        let unpinned = sched_getaffinity(Some(model)).and_then(|cores| sched_setaffinity(Some(self.id), &cores));
        self.set_policy(Policy::Other).and(unpinned.map_err(Into::into))
    }
}

fn has_policy(policy: Policy) -> bool {
    thread_priority::thread_schedule_policy() == Ok(ThreadSchedulePolicy::Normal(policy))
}

/// Does nothing if the operator has given the daemon a priority of its own.
pub fn start() {
    if SUPERVISOR.get().is_some() || !has_policy(Policy::Other) || getpriority_process(None) != Ok(0) {
        return;
    }
    let try_out = || [Policy::Idle, Policy::Other].map(|policy| Server::this_thread().set_policy(policy).is_ok());
    let may_undo = thread::Builder::new().spawn(try_out).is_ok_and(|trial| trial.join().ok() == Some([true; 2]));
    if may_undo && let Ok(supervisor) = thread::Builder::new().name("core-sharing".into()).spawn(supervise) {
        SUPERVISOR.get_or_init(|| supervisor.thread().clone());
        mendfs_base::tasks::on_thread_start(restore_new_thread);
    }
}

/// A new thread inherits the policy and the core of the one that has started it.
pub fn restore_new_thread() {
    if SUPERVISOR.get().is_some() {
        report(Server::this_thread().restore(getpid()));
    }
}

/// So does a child process.
pub fn restore_new_process() {
    if has_policy(Policy::Idle)
        && let Some(daemon) = getppid()
    {
        // It fails if the operator has given the whole daemon that policy.
        Server::this_thread().restore(daemon).ok();
    }
}

/// Takes note that this thread alone serves `caller`, and has answered. Returns whether the two share a core.
pub fn offer(caller: u32) -> bool {
    REQUESTS.fetch_add(1, Relaxed);
    if TAKES_OFFERS.load(Relaxed)
        && let Some(supervisor) = SUPERVISOR.get()
        && let Some(mut server) = SERVER.try_lock()
    {
        EXIT_GUARD.with(|_| ());
        TAKES_OFFERS.store(false, SeqCst);
        CALLER.store(caller, SeqCst);
        *server = Some(Server::this_thread());
        drop(server);
        supervisor.unpark();
    }
    IS_SHARED.load(Relaxed)
}

pub fn end() {
    if CALLER.load(Relaxed) != 0 {
        CALLER.store(0, SeqCst);
        SUPERVISOR.get().inspect(|supervisor| supervisor.unpark());
    }
}

fn supervise() {
    let mut pause = SHORTEST_PAUSE;
    loop {
        TAKES_OFFERS.store(true, SeqCst);
        while TAKES_OFFERS.load(SeqCst) {
            thread::park();
        }
        let (began, mut offered) = (Instant::now(), SERVER.lock());
        if let Some(server) = offered.take() {
            // The caller may have ended, or be hidden in /proc.
            follow(CALLER.load(SeqCst), server).ok();
            IS_SHARED.store(false, SeqCst);
            report(server.restore(getpid()));
        }
        drop(offered);
        CALLER.store(0, SeqCst);
        pause = if began.elapsed() < SHORTEST_PAUSE { LONGEST_PAUSE.min(2 * pause) } else { SHORTEST_PAUSE };
        thread::sleep(pause);
    }
}

/// Returns when the sharing is to end.
fn follow(caller: u32, server: Server) -> io::Result<()> {
    let (stat, allowed) =
        (File::open(format!("/proc/{caller}/task/{caller}/stat"))?, sched_getaffinity(Some(getpid()))?);
    let (mut text, mut shared_core) = ([0; 1024], None);
    server.set_policy(Policy::Idle)?;
    loop {
        let len = stat.read_at(&mut text, 0)?;
        let Some(core) = core_in(&text[..len]).filter(|&core| allowed.is_set(core)) else { return Ok(()) };
        if shared_core.replace(core) != Some(core) {
            let mut only = CpuSet::new();
            only.set(core);
            sched_setaffinity(Some(server.id), &only)?;
            IS_SHARED.store(true, SeqCst);
        }
        let (requests, deadline) = (REQUESTS.load(Relaxed), Instant::now() + PERIOD);
        while CALLER.load(SeqCst) == caller && Instant::now() < deadline {
            thread::park_timeout(deadline.saturating_duration_since(Instant::now()));
        }
        if CALLER.load(SeqCst) != caller || REQUESTS.load(Relaxed) - requests < LEAST_REQUESTS {
            return Ok(());
        }
    }
}

/// The core that a thread last ran on. Its name may hold any bytes.
fn core_in(stat: &[u8]) -> Option<usize> {
    let fields = str::from_utf8(stat.rsplit(|&byte| byte == b')').next()?).ok()?;
    fields.split_ascii_whitespace().nth(CORE_FIELD)?.parse().ok().filter(|&core| core < CpuSet::MAX_CPU)
}

fn report(restored: io::Result<()>) {
    if let Err(error) = restored {
        tracing::warn!(%error, "cannot give a thread its usual priority and cores back");
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The calling thread's policy, and how many cores it may use.
    fn scheduling() -> (String, u32) {
        let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
        let policy = stat.rsplit(')').next().unwrap().split_whitespace().nth(CORE_FIELD + 2).unwrap();
        (policy.to_owned(), sched_getaffinity(None).unwrap().count())
    }

    #[test]
    fn sharing_ends_with_the_requests_and_no_new_thread_keeps_it() {
        let usual = scheduling();
        start();
        if SUPERVISOR.get().is_none() {
            // Without the right to undo the policy, trying that out must leave no trace.
            return assert_eq!((offer(gettid().as_raw_pid() as u32), scheduling()), (false, usual));
        }
        // Never the main thread, whose cores are the model.
        let serve = move || {
            let (server, shared) = (Server::this_thread(), (String::from("5"), 1));
            follow(server.id.as_raw_pid() as u32, server).unwrap();
            assert_eq!(scheduling(), shared);
            let new_thread = thread::spawn(|| {
                let inherited = scheduling();
                restore_new_thread();
                [inherited, scheduling()]
            });
            assert_eq!(new_thread.join().unwrap(), [shared, usual.clone()]);
            server.restore(getpid()).unwrap();
            assert_eq!(scheduling(), usual);
        };
        thread::spawn(serve).join().unwrap();
    }

    #[test]
    fn the_core_is_found_whatever_the_thread_is_called() {
        let find = || {
            let allowed = sched_getaffinity(None).unwrap();
            let (last, mut only) = ((0..CpuSet::MAX_CPU).rfind(|&core| allowed.is_set(core)).unwrap(), CpuSet::new());
            only.set(last);
            sched_setaffinity(None, &only).unwrap();
            assert_eq!(core_in(&std::fs::read("/proc/thread-self/stat").unwrap()), Some(last));
        };
        thread::Builder::new().name("a) 1 (b) 2".into()).spawn(find).unwrap().join().unwrap();
    }
}
