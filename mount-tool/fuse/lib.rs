//! The FUSE adapter: translates the kernel's requests into calls on the library's filesystem.
//!
//! It is a crate of its own so that it is optimised, and the commands need not be. It also has what both need of the
//! system: the table of mounts, the runtime and this process's ids.
//!
//! This adapter assumes that every change to the tree comes through its one mount, so the kernel may cache names,
//! attributes and pages for as long as it likes. It passes each write on at once, and keeps to itself for a
//! while only what is stored through a mapping, unless the mount has `writeback`. `client` has the adapter for a pool
//! with several mounts.

mod attach;
mod attributes;
mod barrier;
mod block_device;
mod call;
mod caller;
mod client;
mod connection;
mod convert;
mod core_sharing;
mod data;
mod durability;
pub mod errors;
mod estimates;
mod flags;
mod helper;
mod helper_main;
mod holes;
mod kernel_cache;
mod linux;
mod listing;
pub mod mounts;
mod open_files;
mod opening;
mod operations;
mod options;
pub mod owner;
mod polling;
pub mod process;
mod refused_pages;
mod restoring;
mod revalidation;
mod rewriting;
pub mod runtime;
mod sentinel;
mod session;
mod short_reads;
mod xattrs;

use std::io;
use std::ops::RangeInclusive;
use std::sync::Arc;
use std::task::{Context, Waker};

use fuser::{InitFlags, KernelConfig, Request};
use mendfs_base::budget::Budget;
use mendfs_core::Volume;
use mendfs_core::fs::Filesystem;
use mendfs_core::report::Health;
use tokio::sync::{Semaphore, watch};

pub use self::attach::{check_device, check_mounting};

use self::call::Call;
pub use self::client::ClientSession;
use self::convert::{Answer, Outcome};
pub use self::durability::Durability;
pub use self::helper::{HelperProcess, Task, mount_points};
pub use self::helper_main::run_as_daemon_helper;
pub use self::options::{MountFlag, Options};
pub use self::restoring::CachedTree;
pub use self::sentinel::run_sentinel;
pub use self::session::Session;
pub use self::xattrs::CONTROL_XATTR;
use crate::runtime::RUNTIME;

/// Far more than there may be cores, since a short read holds one while its node works.
const THREADS: usize = 16;
/// Read-ahead and write-back requests in flight. Each may hold its data in the daemon's memory.
const BACKGROUND_REQUESTS: u16 = 32;
const REQUEST_BYTES: RangeInclusive<usize> = 64 << 10..=1 << 20;

/// What the work on a request needs, on whichever thread it goes on.
struct Shared {
    fs: Filesystem,
    health: watch::Receiver<Health>,
    files: open_files::OpenFiles,
    kernel: kernel_cache::KernelCache,
    barrier: Arc<barrier::Barrier>,
    durability: Arc<Durability>,
    waiting_calls: caller::WaitingCalls,
    poller: polling::Poller,
    /// Whether only the daemon keeps other users out, since the kernel knows no `allow_root`.
    guards_entry: bool,
    /// Whether the kernel accepts writes by itself, and keeps the size and times of regular files.
    has_writeback: bool,
}

struct Adapter {
    shared: Arc<Shared>,
    /// The value of [`CONTROL_XATTR`].
    control_address: Vec<u8>,
    listings: listing::Listings,
    short_reads: Arc<short_reads::ShortReads>,
    /// Threads that may wait inside a write, a short read or a commit. One is always left over for `df` and the like.
    waiting_threads: Semaphore,
    request_bytes: u32,
}

impl Adapter {
    fn new(volume: &Volume, options: &Options, memory_bytes: u64, control_address: Vec<u8>) -> Self {
        let fs = volume.fs();
        let shared = Shared {
            fs: fs.clone(),
            health: volume.health(),
            files: open_files::OpenFiles::new(options.has_writeback),
            barrier: Arc::default(),
            kernel: Default::default(),
            durability: Arc::new(Durability::new(fs.clone(), options)),
            waiting_calls: Default::default(),
            poller: polling::Poller::new(THREADS),
            guards_entry: options.admits_only_root(),
            has_writeback: options.has_writeback,
        };
        Self {
            shared: Arc::new(shared),
            control_address,
            listings: listing::Listings::default(),
            short_reads: short_reads::ShortReads::start(fs.clone()),
            waiting_threads: Semaphore::new(THREADS - 1),
            request_bytes: request_bytes(memory_bytes),
        }
    }

    fn call(&self, request: &Request) -> Call {
        Call::new(self.shared.clone(), request)
    }

    /// To be held until the request has been answered or handed on. A thread has only one at a time.
    fn turn(&self, request: &Request) -> polling::Turn<'_> {
        self.shared.poller.begin(request.pid())
    }

    /// Takes a turn to [`Self::start`] the work.
    fn serve<Value, Work>(&self, request: &Request, reply: impl Answer<Value>, work: impl FnOnce(Call) -> Work)
    where
        Work: Future<Output = Outcome<Value>> + Send + 'static,
    {
        let _turn = self.turn(request);
        self.start(request, reply, work);
    }

    /// Does the work on this thread if it has nothing to wait for, and hands it to the runtime otherwise, so that
    /// a slow node never holds the FUSE threads.
    fn start<Value, Work>(&self, request: &Request, reply: impl Answer<Value>, work: impl FnOnce(Call) -> Work)
    where
        Work: Future<Output = Outcome<Value>> + Send + 'static,
    {
        let (_context, work) = (RUNTIME.enter(), work(self.call(request)));
        let mut work = Box::pin(async move { reply.answer(work.await) });
        if work.as_mut().poll(&mut Context::from_waker(Waker::noop())).is_pending() {
            RUNTIME.spawn(work);
        }
    }
}

fn request_bytes(memory_bytes: u64) -> u32 {
    let share = Budget::new(memory_bytes, *REQUEST_BYTES.end()).request_bytes() / usize::from(BACKGROUND_REQUESTS);
    share.clamp(*REQUEST_BYTES.start(), *REQUEST_BYTES.end()).next_power_of_two() as u32
}

/// Asks for what both adapters need, and for `also`.
fn negotiate(kernel: &mut KernelConfig, request_bytes: u32, also: InitFlags) -> io::Result<()> {
    let needed = also
        | InitFlags::FUSE_DO_READDIRPLUS
        | InitFlags::FUSE_POSIX_ACL
        | InitFlags::FUSE_DONT_MASK
        | InitFlags::FUSE_EXPORT_SUPPORT;
    let mut welcome = InitFlags::FUSE_PARALLEL_DIROPS
        | InitFlags::FUSE_CACHE_SYMLINKS
        | InitFlags::FUSE_HANDLE_KILLPRIV_V2
        | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
    welcome.set(InitFlags::FUSE_ASYNC_DIO, linux::allows_asynchronous_writes());
    kernel
        .add_capabilities(needed | (welcome & kernel.capabilities()))
        .map_err(|missing| io::Error::other(format!("this kernel's FUSE lacks {missing:?}")))?;
    kernel.set_max_write(request_bytes).expect("1 MiB is within fuser's range");
    kernel.set_max_background(BACKGROUND_REQUESTS).expect("it is not zero");
    kernel.set_congestion_threshold(BACKGROUND_REQUESTS).expect("it is not zero");
    Ok(())
}
