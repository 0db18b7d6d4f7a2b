//! The process's one tokio runtime, started when first needed and never shut down, so that a node that hangs
//! cannot keep the process from exiting.

use std::future::poll_fn;
use std::io;
use std::os::fd::RawFd;
use std::sync::LazyLock;
use std::task::Poll;

use rustix::io::fcntl_dupfd_cloexec;
use rustix::process::{Resource, Rlimit, Signal, getrlimit, setrlimit};
use tokio::runtime::{Builder, Runtime};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::process::Status;

const RARER_ENDINGS: [Signal; 7] =
    [Signal::HUP, Signal::QUIT, Signal::USR1, Signal::USR2, Signal::ALARM, Signal::XCPU, Signal::POWER];

/// About as many as the library keeps open at most.
const EXPECTED_FILES: u64 = 16 << 10;

pub static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| {
    if let Err(error) = raise_file_limit() {
        tracing::debug!(%error, "cannot raise the limit on open files");
    }
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_name("mendfs-worker").on_thread_start(crate::core_sharing::restore_new_thread);
    builder.build().expect("threads can be started")
});

/// A wide pool holds more chunk files open than the usual soft limit of 1,024 allows.
fn raise_file_limit() -> io::Result<()> {
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;
    // Once there are threads, each doubling of the kernel's table holds up every `open` for some milliseconds.
    let last = limit.maximum.unwrap_or(u64::MAX).min(EXPECTED_FILES) - 1;
    Ok(fcntl_dupfd_cloexec(io::stderr(), last as RawFd).map(drop)?)
}

/// Takes over at once the signals that are sent to end a process, and resolves when one arrives.
pub fn interruption() -> io::Result<impl Future<Output = ()> + Send> {
    let (_context, own) = (RUNTIME.enter(), Status::of("self"));
    // What the program was started to ignore, as by `nohup`, stays ignored.
    let rarer = RARER_ENDINGS.into_iter().filter(|&rare| !own.as_ref().is_some_and(|own| own.ignores(rare)));
    let endings = [Signal::INT, Signal::TERM].into_iter().chain(rarer);
    let mut streams =
        endings.map(|ending| signal(SignalKind::from_raw(ending.as_raw()))).collect::<io::Result<Vec<_>>>()?;
    Ok(poll_fn(move |context| {
        if streams.iter_mut().any(|stream| stream.poll_recv(context).is_ready()) {
            Poll::Ready(())
        } else {
            Poll::Pending
        }
    }))
}

/// An [`interruption`] that is remembered, for a process that goes through several waits.
#[derive(Clone)]
pub struct Interrupt(watch::Receiver<bool>);

impl Interrupt {
    pub fn listen() -> io::Result<Self> {
        let (interrupted, (tell, heard)) = (interruption()?, watch::channel(false));
        RUNTIME.spawn(async move {
            interrupted.await;
            tell.send_replace(true);
        });
        Ok(Self(heard))
    }

    pub fn has_come(&self) -> bool {
        *self.0.borrow()
    }

    pub async fn comes(mut self) {
        self.0.wait_for(|&has_come| has_come).await.ok();
    }
}
