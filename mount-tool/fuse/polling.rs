//! Polling for the next request while one program makes them back to back.
//!
//! Such a program waits for each answer, and waking a sleeping thread takes longer than most requests do. So the thread
//! that has answered polls for a moment before it sleeps. The kernel would still wake any thread that sleeps on the
//! connection, so the others are parked meanwhile. They return as soon as there is other work, or none.

use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

use crate::core_sharing;

/// The longest poll. A request that comes later than this after an answer is late.
const POLL_TIME: Duration = Duration::from_micros(100);
/// Each request that comes in time earns one credit, and polling takes this many.
const LEAST_CREDIT: u32 = 32;
const MOST_CREDIT: u32 = 256;
/// So at worst, one poll in this many requests is in vain.
const LATE_COST: u32 = 16;
/// A caller counts as alone after this many requests in a row.
const LONE_REQUESTS: u64 = 8;
/// A caller that moves data in bulk needs its core for copying. It may share that again after this many other requests.
const SMALL_REQUESTS: u64 = 32;
/// Parked threads return if no request is taken for this long: the mount is idle, or a node holds the last thread.
const STALL_TIME: Duration = Duration::from_millis(4);

pub struct Poller {
    connection: OnceLock<OwnedFd>,
    state: Mutex<State>,
    unparked: Condvar,
}

struct State {
    /// Threads that are neither serving a request nor parked.
    listening: usize,
    /// Threads whose request may wait for a node.
    waiting: usize,
    parked: usize,
    /// How often the parked threads have been told to return.
    recalls: u64,
    requests: u64,
    /// Who made the last request, and the count of requests when they took over.
    caller: u32,
    caller_since: u64,
    /// The count of requests at the last one that moved much data.
    last_bulk: u64,
    credit: u32,
    answered: Instant,
}

/// A thread's work on one request. Dropping it returns when the thread should read the next.
pub struct Turn<'a> {
    poller: &'a Poller,
    may_wait: bool,
}

impl Poller {
    pub fn new(threads: usize) -> Self {
        let answered = Instant::now();
        let state = State {
            listening: threads,
            waiting: 0,
            parked: 0,
            recalls: 0,
            requests: 0,
            caller: 0,
            caller_since: 0,
            last_bulk: 0,
            credit: 0,
            answered,
        };
        Self { connection: OnceLock::new(), state: state.into(), unparked: Condvar::new() }
    }

    /// Nothing is polled until this is called, or with one core, which the caller needs for its next request.
    pub fn connect(&self, connection: OwnedFd) {
        if std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1) {
            self.connection.get_or_init(|| connection);
            core_sharing::start();
        }
    }

    /// `caller` is 0 for a request that the kernel makes by itself.
    pub fn begin(&self, caller: u32) -> Turn<'_> {
        let mut state = self.state.lock();
        state.listening -= 1;
        state.requests += 1;
        state.credit = if caller != 0 && std::mem::replace(&mut state.caller, caller) != caller {
            state.caller_since = state.requests;
            0
        } else if state.answered.elapsed() > POLL_TIME {
            state.credit.saturating_sub(LATE_COST)
        } else {
            MOST_CREDIT.min(state.credit + 1)
        };
        if state.credit == 0 {
            self.recall(&mut state);
        }
        Turn { poller: self, may_wait: false }
    }

    fn recall(&self, state: &mut State) {
        core_sharing::end();
        state.credit = 0;
        if state.parked > 0 {
            state.listening += std::mem::take(&mut state.parked);
            state.recalls += 1;
            self.unparked.notify_all();
        }
    }

    /// The first thread to be parked keeps watch for all.
    fn park(&self, mut state: MutexGuard<State>) {
        state.parked += 1;
        let (recalls, keeps_watch) = (state.recalls, state.parked == 1);
        while state.recalls == recalls {
            let requests = state.requests;
            if !keeps_watch {
                self.unparked.wait(&mut state);
            } else if self.unparked.wait_for(&mut state, STALL_TIME).timed_out() && state.requests == requests {
                self.recall(&mut state);
            }
        }
    }

    /// Also says so if the connection has ended.
    fn has_request(&self) -> bool {
        self.connection.get().is_none_or(|connection| {
            poll(&mut [PollFd::new(connection, PollFlags::IN)], Some(&Timespec::default())) != Ok(0)
        })
    }
}

impl Turn<'_> {
    /// Whether one thread has made all requests of late.
    pub fn has_lone_caller(&self) -> bool {
        let state = self.poller.state.lock();
        state.requests - state.caller_since >= LONE_REQUESTS
    }

    /// To be called for a request that reads or writes, with the length of the longest that the kernel may send.
    pub fn note_transfer(&self, bytes: usize, most_bytes: u32) {
        if bytes >= most_bytes as usize / 2 {
            let mut state = self.poller.state.lock();
            state.last_bulk = state.requests;
            core_sharing::end();
        }
    }

    /// To be called before the thread may wait for a node. One program can have many such requests under way, by
    /// asynchronous I/O, and they must not queue for one thread.
    pub fn before_waiting(&mut self) {
        let mut state = self.poller.state.lock();
        if state.waiting > 0 || (state.listening == 0 && self.poller.has_request()) {
            self.poller.recall(&mut state);
        }
        state.waiting += usize::from(!std::mem::replace(&mut self.may_wait, true));
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let (mut state, answered) = (self.poller.state.lock(), Instant::now());
        state.answered = answered;
        state.waiting -= usize::from(self.may_wait);
        let polls = state.credit >= LEAST_CREDIT && self.poller.connection.get().is_some();
        if polls && state.listening > 0 {
            return self.poller.park(state);
        }
        state.listening += 1;
        let (caller, has_small_requests) = (state.caller, state.requests - state.last_bulk >= SMALL_REQUESTS);
        drop(state);
        if polls && !(has_small_requests && core_sharing::offer(caller)) {
            while !self.poller.has_request() && answered.elapsed() < POLL_TIME {}
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::{PipeWriter, Write};

    use super::*;

    const CALLER: u32 = 7;

    /// Two threads, of which one counts as parked, in a stream of requests. A byte in the pipe stands for a request.
    fn streaming() -> (Poller, PipeWriter) {
        let (poller, (connection, kernel)) = (Poller::new(1), std::io::pipe().unwrap());
        poller.connection.set(connection.into()).unwrap();
        let mut state = poller.state.lock();
        (state.parked, state.caller, state.credit) = (1, CALLER, MOST_CREDIT);
        drop(state);
        (poller, kernel)
    }

    #[test]
    fn another_caller_recalls_the_parked_threads_and_the_kernel_does_not() {
        for (caller, parked) in [(CALLER, 1), (0, 1), (CALLER + 1, 0)] {
            let (poller, _kernel) = streaming();
            let _turn = poller.begin(caller);
            assert_eq!(poller.state.lock().parked, parked, "{caller}");
        }
    }

    #[test]
    fn no_request_that_has_come_queues_behind_a_wait_for_a_node() {
        for (requests, parked) in [(0, 1), (1, 0)] {
            let (poller, mut kernel) = streaming();
            kernel.write_all(&vec![0; requests]).unwrap();
            let mut turn = poller.begin(CALLER);
            turn.before_waiting();
            assert_eq!(poller.state.lock().parked, parked);
        }
    }

    #[test]
    fn a_parked_thread_returns_by_itself_when_no_request_is_taken() {
        let (poller, _kernel) = streaming();
        let mut state = poller.state.lock();
        (state.parked, state.listening) = (0, 2);
        drop(state);
        drop(poller.begin(CALLER));
        let state = poller.state.lock();
        assert_eq!((state.recalls, state.parked, state.listening, state.credit), (1, 0, 2, 0));
    }
}
