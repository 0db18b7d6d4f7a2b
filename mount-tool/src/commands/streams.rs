//! `send` and `receive`.

use std::fs::File;
use std::io::{self, BufReader, IsTerminal, Read};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::replication::{ReceiveOptions, Received, SendOptions};
use nix::fcntl::{FcntlArg, fcntl};

use super::{load, replicate};
use crate::cli::ReplicationCommand;
use crate::control::{Endpoint, ReplicationRequest, serve_peer};
use crate::output::{self, ByteCounter, text};

const BUFFER_BYTES: usize = 256 << 10;
const PIPE_BYTES: i32 = 1 << 20;
/// Under a rate, this many reads make a second's worth.
const READS_A_SECOND: u64 = 20;
/// A stream that has waited makes up for at most this much of the time.
const MOST_BURST: Duration = Duration::from_millis(100);

pub fn run(command: ReplicationCommand) -> Result<()> {
    match command {
        ReplicationCommand::Replicate(arguments) => replicate::run(&arguments),
        ReplicationCommand::Send { pool, name, since, resume } => {
            send(&load(&pool.file)?, SendOptions { name, since, resume })
        }
        ReplicationCommand::Receive { pool, serve: true, .. } => serve_peer(&pool.file),
        ReplicationCommand::Receive { pool, abort: true, .. } => abort(&load(&pool.file)?),
        ReplicationCommand::Receive { pool, force, .. } => receive(&load(&pool.file)?, force),
    }
}

/// Counts the bytes that are read through it, shows them on a terminal, and keeps them to a rate.
pub struct Meter<'a> {
    input: &'a mut dyn Read,
    counter: ByteCounter,
    rate: Option<u64>,
    /// When the bytes so far are paid for.
    due: Instant,
    pub bytes: u64,
}

impl<'a> Meter<'a> {
    pub fn new(input: &'a mut dyn Read, verb: &'static str, rate: Option<u64>) -> Self {
        Self { input, counter: ByteCounter::new(verb), rate, due: Instant::now(), bytes: 0 }
    }
}

impl Read for Meter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = self.rate.map_or(buffer.len(), |rate| buffer.len().min((rate / READS_A_SECOND).max(1) as usize));
        let len = self.input.read(&mut buffer[..most])?;
        if let Some(rate) = self.rate {
            let now = Instant::now();
            self.due = self.due.max(now.checked_sub(MOST_BURST).unwrap_or(now));
            self.due += Duration::from_secs_f64(len as f64 / rate as f64);
            std::thread::sleep(self.due.saturating_duration_since(now));
        }
        self.bytes += len as u64;
        self.counter.add(len as u64);
        Ok(len)
    }
}

fn send(pool: &PoolFile, options: SendOptions) -> Result<()> {
    ensure!(
        !io::stdout().is_terminal(),
        "a stream is not text; pipe it into `mendfs receive`, or redirect it to a file"
    );
    // The standard handle would search every byte for the end of a line.
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    // It fails for anything but a pipe.
    fcntl(&output, FcntlArg::F_SETPIPE_SZ(PIPE_BYTES)).ok();
    Endpoint::with(pool, true, |source| {
        source.send(options, |stream| {
            let mut stream = BufReader::with_capacity(BUFFER_BYTES, Meter::new(stream, "Sent", None));
            io::copy(&mut stream, &mut output).map(drop).context("cannot write the stream")
        })
    })
}

fn receive(pool: &PoolFile, force: bool) -> Result<()> {
    ensure!(!io::stdin().is_terminal(), "`receive` reads a stream from standard input; pipe `mendfs send` into it");
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let options = ReceiveOptions { force, may_rename: false };
    Endpoint::with(pool, false, |target| {
        let id = target.stage(options, &mut input)?;
        let received: Received = target.ask(ReplicationRequest::Apply { id, options })?;
        tell_of(&received);
        output::say(&format!("Received snapshot {}, which is now the tree.", text(&received.snapshot)))?;
        target.ask(ReplicationRequest::Tidy { rule: None })
    })
}

/// What a person must know of a receive, beyond that it was done.
pub fn tell_of(Received { overwritten, missing_policies, .. }: &Received) {
    for policy in missing_policies {
        output::complain("warning", &format!("the target has no policy {policy:?}, so those files have its default"));
    }
    if let Some(kept) = overwritten {
        output::complain(
            "note",
            &format!("the target's own changes were overwritten, and are kept there as snapshot {kept}"),
        );
    }
}

fn abort(pool: &PoolFile) -> Result<()> {
    let dropped: Option<String> = Endpoint::with(pool, false, |target| target.ask(ReplicationRequest::Abort))?;
    output::say(&dropped.map_or("No stream was waiting to be resumed.".into(), |name| {
        format!("Dropped what had arrived of snapshot {}.", text(name))
    }))
}
