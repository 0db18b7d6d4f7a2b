//! A command's end: finds the daemon, or opens the pool itself when there is none.

use std::io::{self, BufRead, BufReader, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::report::Status;
use mendfs_core::{Error, Lookout, OpenOptions, Volume};
use mendfs_fuse::runtime::RUNTIME;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Frame;
use super::address::SocketPath;
use super::message::{Envelope, PROTOCOL_VERSION, Request};
use crate::cluster::Roles;
use crate::keys;
use crate::output::{ProgressLine, views};

/// Enough for the stripes of a file of some terabytes.
const LONGEST_FRAME_BYTES: u64 = 1 << 30;
/// A pool that is open and has no socket belongs to a daemon that is starting or ending, or to another command.
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
const GONE: &str = "the daemon ended before it answered; see daemon.log in the index folder";

/// A connection to a daemon, good for one request.
pub struct Connection(UnixStream);

pub enum Reached {
    Daemon(Connection),
    Opened(Volume),
}

impl Connection {
    /// `None` when no daemon listens in `index`.
    pub fn open(index: &Path) -> Result<Option<Self>> {
        use io::ErrorKind::{ConnectionRefused, NotADirectory, NotFound};

        match SocketPath::new(index).and_then(|socket| UnixStream::connect(socket.path())) {
            Ok(stream) => Ok(Some(Self(stream))),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | ConnectionRefused) => Ok(None),
            Err(error) => {
                Err(error).with_context(|| format!("only the pool's owner and root may use {}", index.display()))
            }
        }
    }

    /// The daemon's.
    pub fn user(&self) -> Result<u32> {
        Ok(rustix::net::sockopt::socket_peercred(&self.0)?.uid.as_raw())
    }

    pub fn ask<Value: DeserializeOwned>(mut self, request: &Request) -> Result<Value> {
        self.send(request)?;
        read_outcome(&mut self.0)
    }

    /// The root directory of the daemon's mount, opened with `O_PATH`.
    pub fn open_root(mut self) -> Result<OwnedFd> {
        self.send(&Request::OpenRoot)?;
        let (mut first, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = recvmsg(&self.0, &mut [IoSliceMut::new(&mut first)], &mut control, RecvFlags::CMSG_CLOEXEC);
        read_outcome::<()>(&mut first[..received.context(GONE)?.bytes].chain(&self.0))?;
        let root = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        root.context("the daemon's answer came with no descriptor")
    }

    fn send(&mut self, request: &Request) -> Result<()> {
        let mut line = serde_json::to_vec(&Envelope { version: PROTOCOL_VERSION, request })?;
        line.push(b'\n');
        match self.0.write_all(&line) {
            // A daemon that refuses hangs up without reading on, and its reason is waiting to be read.
            Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => Ok(()),
            sent => sent.context("cannot send the request to the daemon"),
        }
    }
}

fn read_outcome<Value: DeserializeOwned>(stream: &mut dyn Read) -> Result<Value> {
    let (mut frames, mut line, mut progress_line) = (BufReader::new(stream), Vec::new(), ProgressLine::default());
    loop {
        line.clear();
        if frames.by_ref().take(LONGEST_FRAME_BYTES).read_until(b'\n', &mut line).context(GONE)? == 0 {
            bail!(GONE);
        }
        match serde_json::from_slice(&line).context("cannot understand the daemon's answer")? {
            Frame::Progress(progress) => progress_line.follow(&progress),
            Frame::Done(value) => return Ok(value),
            Frame::Failed(message) => bail!(message),
        }
    }
}

/// For a pool that a command opens only to do its own work.
pub fn options_for_command(read_only: bool) -> OpenOptions {
    let mut options = OpenOptions::default();
    (options.read_only, options.background) = (read_only, false);
    options
}

/// The pool's daemon, or failing that the pool itself.
pub fn reach(pool: &PoolFile, options: &OpenOptions) -> Result<Reached> {
    let (deadline, mut pool) = (Instant::now() + TIMEOUT, pool.clone());
    loop {
        if let Some(connection) = Connection::open(&pool.index)? {
            return Ok(Reached::Daemon(connection));
        }
        match keys::unlocking(&mut pool, |pool| RUNTIME.block_on(Volume::open(pool.clone(), options.clone())))? {
            Err(error) if error.is_in_use() && Instant::now() < deadline => std::thread::sleep(RETRY_PAUSE),
            outcome => return Ok(Reached::Opened(outcome?)),
        }
    }
}

/// What etcd says of a pool that has a coordinator and no daemon here.
fn roles_elsewhere(pool: &PoolFile) -> Result<Option<Roles>> {
    if pool.coordinator.is_none() || Connection::open(&pool.index)?.is_some() {
        return Ok(None);
    }
    RUNTIME.block_on(Roles::ask(pool)).map(Some)
}

/// A pool's status, with who has it if it has a coordinator.
#[derive(Serialize)]
pub struct PoolStatus {
    #[serde(flatten)]
    pub status: Status,
    #[serde(flatten)]
    pub roles: Option<Roles>,
}

impl PoolStatus {
    pub fn view(&self, pool: &PoolFile) -> String {
        views::status(&self.status, self.roles.as_ref().map(Roles::view), pool)
    }
}

/// Works on any machine, and takes no node from one that is taking over.
pub fn ask_status(pool: &PoolFile) -> Result<PoolStatus> {
    let roles = roles_elsewhere(pool)?;
    if roles.as_ref().is_some_and(|roles| *roles != Roles::default()) {
        let look = |pool: &PoolFile| RUNTIME.block_on(Lookout::new(pool.clone()).status());
        return Ok(PoolStatus { status: keys::unlocking(&mut pool.clone(), look)??, roles });
    }
    let status = ask_here(pool, &Request::Status)?;
    let daemon = pool.coordinator.as_ref().map(|_| Connection::open(&pool.index)).transpose()?.flatten();
    Ok(PoolStatus { status, roles: daemon.map_or(Ok(roles), |daemon| daemon.ask(&Request::Roles))? })
}

pub fn check_not_owned_elsewhere(pool: &PoolFile) -> Result<()> {
    if let Some(owner) = roles_elsewhere(pool)?.and_then(|roles| roles.owner) {
        ensure!(Connection::open(&pool.index)?.is_some(), "machine {owner:?} has the pool; give this command there");
    }
    Ok(())
}

pub fn ask_pool<Value: DeserializeOwned>(pool: &PoolFile, request: &Request) -> Result<Value> {
    check_not_owned_elsewhere(pool)?;
    ask_here(pool, request)
}

fn ask_here<Value: DeserializeOwned>(pool: &PoolFile, request: &Request) -> Result<Value> {
    let mut options = options_for_command(request.is_read_only());
    let mut reached = reach(pool, &options);
    let is_beyond_tolerance = |error: &anyhow::Error| matches!(error.downcast_ref(), Some(Error::TooFew(_)));
    if *request == Request::Repair && reached.as_ref().is_err_and(is_beyond_tolerance) {
        // Nothing may be written, but the files that are lost can still be named.
        options.read_only = true;
        reached = reach(pool, &options).or(reached);
    }
    match reached? {
        Reached::Daemon(connection) => connection.ask(request),
        Reached::Opened(volume) => RUNTIME.block_on(async {
            let mut progress_line = ProgressLine::default();
            let outcome = request.run(&volume, |progress| progress_line.follow(&progress)).await;
            let closed = volume.close().await;
            let value = serde_json::from_value(serde_json::to_value(outcome?)?)?;
            closed?;
            Ok(value)
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn ask_a_daemon_that_left_after(said: &str) -> String {
        let (ours, mut daemons) = UnixStream::pair().unwrap();
        daemons.write_all(said.as_bytes()).unwrap();
        drop(daemons);
        Connection(ours).ask::<()>(&Request::Status).unwrap_err().to_string()
    }

    #[test]
    fn a_refusal_that_comes_before_the_request_is_heard() {
        assert_eq!(ask_a_daemon_that_left_after("{\"failed\":\"not for you\"}\n"), "not for you");
        assert!(ask_a_daemon_that_left_after("").contains("ended before it answered"));
    }
}
