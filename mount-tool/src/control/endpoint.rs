//! One end of a replication: a pool that stays in reach for several requests and their streams.
//!
//! A target is always reached through another process, a *peer*, so it has its own user and memory. The peer speaks the
//! control protocol on its standard input and output, which is all that ssh needs to carry.

use std::fs::File;
use std::io::{self, BufRead, BufReader, IsTerminal, Read, Seek, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use anyhow::{Context, Result, anyhow, bail};
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_core::replication::{ReceiveOptions, SendOptions, SnapshotId};
use mendfs_fuse::owner;
use mendfs_fuse::runtime::RUNTIME;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::client::{GONE, read_outcome, send};
use super::message::{LONGEST_REQUEST_BYTES, parse};
use super::streams::{Bytewise, Chunks, Duplex, widen, write_chunks};
use super::{Answer, Connection, Frame, Reached, ReplicationRequest, Request, find_daemon, options_for_command, reach};
use crate::commands::load;
use crate::output::one_line;

const PEER_GONE: &str = "the connection broke";
const MOST_COMPLAINT_BYTES: u64 = 64 << 10;

/// A pool that this process reaches by itself.
pub enum Endpoint {
    Daemon(Box<PoolFile>),
    Opened(Volume),
}

impl Endpoint {
    /// Runs `work`, and closes the pool if it had to be opened.
    pub fn with<T>(pool: &PoolFile, read_only: bool, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        match reach(pool, &options_for_command(read_only))? {
            Reached::Daemon(_) => work(&Self::Daemon(pool.clone().into())),
            Reached::Opened(volume) => {
                let outcome = work(&Self::Opened(volume.clone()));
                let closed = RUNTIME.block_on(volume.close());
                outcome.and_then(|done| Ok(closed.map(|()| done)?))
            }
        }
    }

    fn connect(pool: &PoolFile) -> Result<Connection> {
        find_daemon(pool)?.context("the pool was unmounted")
    }

    pub fn ask<Reply: DeserializeOwned>(&self, request: ReplicationRequest) -> Result<Reply> {
        let request = Request::Replication(request);
        match self {
            Self::Daemon(pool) => Self::connect(pool)?.ask(&request),
            Self::Opened(volume) => {
                Ok(serde_json::from_value(serde_json::to_value(RUNTIME.block_on(request.run(volume, drop))?)?)?)
            }
        }
    }

    fn open_stream(&self, request: ReplicationRequest) -> Result<Duplex> {
        let (request, volume) = match self {
            Self::Daemon(pool) => return Self::connect(pool)?.open_stream(&Request::Replication(request)),
            Self::Opened(volume) => (Request::Replication(request), volume),
        };
        let Answer::Stream(streaming) = RUNTIME.block_on(request.run(volume, drop))? else { bail!("it has no stream") };
        let ((mut ours, theirs), _context) = (UnixStream::pair()?, RUNTIME.enter());
        [&ours, &theirs].into_iter().for_each(widen);
        theirs.set_nonblocking(true)?;
        let mut theirs = tokio::net::UnixStream::from_std(theirs)?;
        RUNTIME.spawn(async move { streaming.serve(&mut theirs).await });
        read_outcome::<()>(&mut Bytewise(&mut ours), GONE)?;
        Ok(Duplex::Socket(ours))
    }

    /// Writes a snapshot's stream, and tells `count` of each part.
    pub fn send_to(&self, options: SendOptions, output: &mut File, count: impl Fn(u64)) -> Result<()> {
        let mut pipe = self.open_stream(ReplicationRequest::Send(options))?;
        widen(&*output);
        match pipe.copy_chunks(output, count) {
            Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => bail!(GONE),
            copied => copied.context("cannot write the stream")?,
        }
        read_outcome(&mut pipe, GONE)
    }

    /// Lends a snapshot's stream to `take`. If the pool could not send all of it, that is the error.
    pub fn send<T>(&self, options: SendOptions, take: impl FnOnce(&mut dyn Read) -> Result<T>) -> Result<T> {
        let mut pipe = self.open_stream(ReplicationRequest::Send(options))?;
        let mut chunks = Chunks::new(&mut pipe);
        let taken = take(&mut chunks);
        match chunks.read(&mut [0]) {
            Ok(0) => read_outcome::<()>(&mut pipe, GONE).and(taken),
            Ok(_) => taken,
            Err(error) => Err(error).context(GONE),
        }
    }

    /// Returns the id to apply the stream by.
    pub fn stage(&self, options: ReceiveOptions, input: &mut dyn Read) -> Result<SnapshotId> {
        let mut pipe = self.open_stream(ReplicationRequest::Stage(options))?;
        let read = write_chunks(input, &mut pipe);
        let staged = read_outcome(&mut pipe, GONE);
        read.context("cannot read the stream").and(staged)
    }
}

/// A process that stands for a target.
pub struct Peer {
    process: Child,
    requests: Option<ChildStdin>,
    answers: Bytewise<BufReader<ChildStdout>>,
    /// What it has printed on standard error, unless that goes to a terminal.
    complaints: Option<File>,
}

impl Peer {
    pub fn start(mut command: Command) -> Result<Self> {
        // On a terminal it may have to ask for a password or a passphrase.
        let complaints = (!io::stderr().is_terminal()).then(|| owner::as_invoker(tempfile::tempfile).ok()).flatten();
        let stderr = complaints.as_ref().map_or(Ok(Stdio::inherit()), |file| file.try_clone().map(Stdio::from))?;
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(stderr);
        let started = owner::as_invoker(|| command.spawn());
        let mut process = started.with_context(|| format!("cannot start {}", command.get_program().display()))?;
        process.stdin.iter().for_each(widen);
        let answers = Bytewise(BufReader::new(process.stdout.take().expect("it is piped")));
        Ok(Self { requests: process.stdin.take(), answers, process, complaints })
    }

    fn outcome<Reply: DeserializeOwned>(&mut self) -> Result<Reply> {
        if self.answers.0.fill_buf().is_ok_and(|answer| !answer.is_empty()) {
            return read_outcome(&mut self.answers, PEER_GONE);
        }
        self.requests = None;
        let ending = self.process.wait()?;
        let mut said = Vec::new();
        if let Some(file) = &mut self.complaints {
            file.rewind().and_then(|()| file.take(MOST_COMPLAINT_BYTES).read_to_end(&mut said)).ok();
        }
        let said = String::from_utf8_lossy(&said);
        let cause = said.lines().map(str::trim).filter(|line| !line.is_empty()).collect::<Vec<_>>().join(" ");
        Err(if cause.is_empty() { anyhow!("{PEER_GONE} ({ending})") } else { anyhow!("{PEER_GONE}: {cause}") })
    }

    pub fn ask<Reply: DeserializeOwned>(&mut self, request: ReplicationRequest) -> Result<Reply> {
        send(self.requests.as_mut().context(PEER_GONE)?, &Request::Replication(request))?;
        self.outcome()
    }

    /// Returns the id to apply the stream by.
    pub fn stage(&mut self, options: ReceiveOptions, input: &mut dyn Read) -> Result<SnapshotId> {
        self.ask::<()>(ReplicationRequest::Stage(options))?;
        let read = write_chunks(input, self.requests.as_mut().context(PEER_GONE)?);
        let staged = self.outcome();
        read.context("cannot read the stream").and(staged)
    }
}

impl Drop for Peer {
    /// It ends with its input, and has let go of the target's nodes by then.
    fn drop(&mut self) {
        self.requests = None;
        io::copy(&mut self.answers.0, &mut io::sink()).ok();
        self.process.wait().ok();
    }
}

/// The peer's own part. It ends with its input, or after the first request that fails.
pub fn serve_peer(pool_file: &Path) -> Result<()> {
    let mut input = BufReader::new(File::from(io::stdin().as_fd().try_clone_to_owned()?));
    let served =
        load(pool_file).and_then(|pool| Endpoint::with(&pool, false, |target| serve_requests(target, &mut input)));
    served.or_else(|error| reply(&Frame::Failed(one_line(&error))))
}

fn serve_requests(target: &Endpoint, input: &mut BufReader<File>) -> Result<()> {
    use ReplicationRequest::{Apply, Site, Stage, Tidy};

    loop {
        let mut line = Vec::new();
        if input.take(LONGEST_REQUEST_BYTES).read_until(b'\n', &mut line)? == 0 {
            return Ok(());
        }
        let answer = match parse(&line)? {
            Request::Replication(Stage(options)) => {
                reply(&Frame::Done(Value::Null))?;
                serde_json::to_value(target.stage(options, &mut Chunks::new(&mut *input))?)?
            }
            Request::Replication(request @ (Site | Apply { .. } | Tidy { .. })) => target.ask(request)?,
            _ => bail!("a target takes only the requests of `replicate`"),
        };
        reply(&Frame::Done(answer))?;
    }
}

fn reply(frame: &Frame<Value>) -> Result<()> {
    let mut output = io::stdout().lock();
    serde_json::to_writer(&mut output, frame)?;
    Ok(writeln!(output).and_then(|()| output.flush())?)
}
