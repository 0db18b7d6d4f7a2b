//! A command's end: finds the daemon, or opens the pool itself when there is none.

use std::io::{self, BufRead, BufReader, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use mendfs_core::clients::ClientStatus;
use mendfs_core::config::PoolFile;
use mendfs_core::report::remote::Holding;
use mendfs_core::report::{Activity, Status, Version};
use mendfs_core::{Error, Lookout, OpenOptions, Volume};
use mendfs_fuse::runtime::RUNTIME;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::Frame;
use super::address::SocketPath;
use super::machines::{self, Machine, Owner};
use super::message::{Envelope, MachineRequest, PROTOCOL_VERSION, Request};
use super::relayed::{self, Tunnel};
use super::streams::{Bytewise, Duplex, widen};
use crate::cluster::Roles;
use crate::keys;
use crate::output::{self, ProgressLine, views};

/// Enough for the stripes of a file of some terabytes.
const LONGEST_FRAME_BYTES: u64 = 1 << 30;
/// A pool that is open and has no socket belongs to a daemon that is starting or ending, or to another command.
const TIMEOUT: Duration = Duration::from_secs(5);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
pub(super) const GONE: &str = "the daemon ended before it answered; see daemon.log in the index folder";
const BROKEN: &str = "the connection to the machine that has the pool broke; try again";
const BROKEN_IN_DOUBT: &str = "the connection to the machine that has the pool broke. The command may have taken \
                               effect, or may still be at work, and was not repeated; see `mendfs status`";
const WHO_RELAYS: &str = "commands reach an owner only through a served node, and only if both speak protocol 3";

/// A connection to a daemon, good for one request.
pub enum Connection {
    Socket(UnixStream),
    /// To a daemon on another machine.
    Tunnel(Tunnel),
}

pub enum Reached {
    Daemon(Connection),
    Opened(Volume),
}

impl Connection {
    /// `None` when no daemon listens in `index`.
    pub fn open(index: &Path) -> Result<Option<Self>> {
        use io::ErrorKind::{ConnectionRefused, NotADirectory, NotFound};

        match SocketPath::new(index).and_then(|socket| UnixStream::connect(socket.path())) {
            Ok(stream) => Ok(Some(Self::Socket(stream))),
            Err(error) if matches!(error.kind(), NotFound | NotADirectory | ConnectionRefused) => Ok(None),
            Err(error) => {
                Err(error).with_context(|| format!("only the pool's owner and root may use {}", index.display()))
            }
        }
    }

    pub fn ask<Value: DeserializeOwned>(self, request: &Request) -> Result<Value> {
        match self {
            Self::Socket(mut socket) => {
                send(&mut socket, request)?;
                read_outcome(&mut socket, GONE)
            }
            Self::Tunnel(mut tunnel) => ask_through(&mut tunnel, request),
        }
    }

    /// Makes a request whose stream follows on the same connection.
    pub(super) fn open_stream(self, request: &Request) -> Result<Duplex> {
        let mut pipe = match self {
            Self::Socket(socket) => {
                widen(&socket);
                Duplex::Socket(socket)
            }
            Self::Tunnel(mut tunnel) => tunnel.introduce(request).map(|()| Duplex::Tunnel(tunnel))?,
        };
        send(&mut pipe, request)?;
        read_outcome::<()>(&mut Bytewise(&mut pipe), GONE).map(|()| pipe)
    }

    /// The files of the daemon's mount.
    pub fn open_root(self) -> Result<MountRoot> {
        let mut socket = match self {
            Self::Socket(socket) => socket,
            Self::Tunnel(mut tunnel) => {
                return ask_through(&mut tunnel, &Request::OpenRoot).map(|()| MountRoot::Elsewhere(tunnel));
            }
        };
        let daemons_user = rustix::net::sockopt::socket_peercred(&socket)?.uid.as_raw();
        send(&mut socket, &Request::OpenRoot)?;
        let (mut first, mut space) = ([0], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = RecvAncillaryBuffer::new(&mut space);
        let received = recvmsg(&socket, &mut [IoSliceMut::new(&mut first)], &mut control, RecvFlags::CMSG_CLOEXEC);
        read_outcome::<()>(&mut first[..received.context(GONE)?.bytes].chain(&socket), GONE)?;
        let root = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
            _ => None,
        });
        Ok(MountRoot::Here { root: root.context("the daemon's answer came with no descriptor")?, daemons_user })
    }
}

pub enum MountRoot {
    /// The root directory, opened with `O_PATH`.
    Here { root: OwnedFd, daemons_user: u32 },
    /// A tunnel that takes calls on files from now on.
    Elsewhere(Tunnel),
}

fn ask_through<Value: DeserializeOwned>(tunnel: &mut Tunnel, request: &Request) -> Result<Value> {
    tunnel.introduce(request)?;
    send(tunnel, request)?;
    read_outcome(tunnel, if request.is_read_only() { BROKEN } else { BROKEN_IN_DOUBT })
}

pub(super) fn send(stream: &mut dyn Write, request: &Request) -> Result<()> {
    let mut line = serde_json::to_vec(&Envelope { version: PROTOCOL_VERSION, request })?;
    line.push(b'\n');
    match stream.write_all(&line).and_then(|()| stream.flush()) {
        // A daemon that refuses hangs up without reading on, and its reason is waiting to be read.
        Err(error) if matches!(error.kind(), io::ErrorKind::BrokenPipe | io::ErrorKind::ConnectionReset) => Ok(()),
        sent => sent.context("cannot send the request to the daemon"),
    }
}

/// Fails with the words `if_cut` when the stream ends too soon.
pub(super) fn read_outcome<Value: DeserializeOwned>(stream: &mut dyn Read, if_cut: &'static str) -> Result<Value> {
    let (mut frames, mut line, mut progress_line) = (BufReader::new(stream), Vec::new(), ProgressLine::default());
    loop {
        line.clear();
        match frames.by_ref().take(LONGEST_FRAME_BYTES).read_until(b'\n', &mut line) {
            Err(error) if error.kind() != io::ErrorKind::UnexpectedEof => return Err(error).context(if_cut),
            _ => ensure!(line.ends_with(b"\n"), if_cut),
        }
        match serde_json::from_slice(&line).context("cannot understand the daemon's answer")? {
            Frame::Progress(progress) => progress_line.follow(&progress),
            Frame::Note(note) => {
                progress_line = ProgressLine::default();
                output::complain("note", &note);
            }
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

/// The pool's daemon, on whichever machine. `None` if there is none, or none that takes commands from here.
pub fn find_daemon(pool: &PoolFile) -> Result<Option<Connection>> {
    match Connection::open(&pool.index)? {
        None if relayed::holding(pool) == Holding::Mount => Ok(relayed::connect(pool)?.map(Connection::Tunnel)),
        None => Ok(super::forwarded::find_client(&pool.index)),
        here => Ok(here),
    }
}

/// The pool's daemon on whichever machine, or failing that the pool itself.
pub fn reach(pool: &PoolFile, options: &OpenOptions) -> Result<Reached> {
    let find = || match find_daemon(pool)? {
        None => check_not_owned_elsewhere(pool).map(|()| None),
        found => Ok(found),
    };
    reach_by(pool, options, &find).map_err(|error| match error.downcast_ref() {
        Some(Error::InUse { name }) if pool.node(name).is_some_and(|node| pool.nodes[node].server.is_some()) => {
            anyhow!("{error}; if that is a mount on another machine, give this command there, since {WHO_RELAYS}")
        }
        _ => error,
    })
}

/// The pool's daemon on this machine, or failing that the pool itself.
pub fn reach_here(pool: &PoolFile, options: &OpenOptions) -> Result<Reached> {
    reach_by(pool, options, &|| Connection::open(&pool.index))
}

fn reach_by(pool: &PoolFile, options: &OpenOptions, find: &dyn Fn() -> Result<Option<Connection>>) -> Result<Reached> {
    let (deadline, mut pool) = (Instant::now() + TIMEOUT, pool.clone());
    loop {
        if let Some(connection) = find()? {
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

/// A pool's status, with its machines.
#[derive(Serialize)]
pub struct PoolStatus {
    #[serde(flatten)]
    pub status: Status,
    #[serde(flatten)]
    pub roles: Option<Roles>,
    /// Empty for a pool that has neither servers nor a coordinator.
    machines: Vec<Machine>,
    /// The mounts that have joined the owner.
    clients: Vec<ClientStatus>,
    /// Whether another process may have the pool and could not be asked.
    is_from_last_commit: bool,
}

impl PoolStatus {
    pub fn view(&self, pool: &PoolFile) -> String {
        let mut view = views::status(&self.status, self.roles.as_ref().map(Roles::view), pool);
        if !self.machines.is_empty() {
            view += &format!("\n\n{}", machines::table(&self.machines));
        }
        if !self.clients.is_empty() {
            view += &format!("\n\n{}", machines::client_table(&self.clients));
        }
        if self.is_from_last_commit {
            view += "\n\nNo owner could be asked, so this is the pool as of its last commit, and its nodes as seen from here.";
        }
        view
    }
}

/// Works on any machine, and takes no node from one that is taking over.
pub fn ask_status(pool: &PoolFile) -> Result<PoolStatus> {
    let mut roles = roles_elsewhere(pool)?;
    let is_here = Connection::open(&pool.index)?.is_some();
    let holding = if is_here { Holding::Nobody } else { relayed::holding(pool) };
    let from_owner = match holding {
        Holding::Mount => ask_status_elsewhere(pool)?,
        _ => None,
    };
    let is_claimed = holding != Holding::Nobody || roles.as_ref().is_some_and(|roles| *roles != Roles::default());
    let is_from_last_commit = is_claimed && from_owner.is_none();
    let status = match from_owner {
        Some(status) => status,
        None if is_claimed => {
            let look = |pool: &PoolFile| RUNTIME.block_on(Lookout::new(pool.clone()).status());
            keys::unlocking(&mut pool.clone(), look)??
        }
        None => ask_pool(pool, &Request::Status)?,
    };
    if let Some(daemon) = pool.coordinator.as_ref().map(|_| Connection::open(&pool.index)).transpose()?.flatten() {
        roles = daemon.ask(&Request::Roles)?;
    }
    let mut machines = Vec::new();
    if pool.coordinator.is_some() || pool.nodes.iter().any(|node| node.server.is_some()) {
        let owner = (!is_from_last_commit).then(|| ask_owner(pool)).flatten();
        machines = machines::list(owner, roles.as_ref(), relayed::servers(pool));
    }
    // With no secret there are no clients, and a daemon of an earlier release has none.
    let may_have_clients = pool.secret_file.is_some() && !is_from_last_commit;
    let clients = may_have_clients.then(|| ask_clients(pool).ok()).flatten().unwrap_or_default();
    Ok(PoolStatus { status, roles, machines, clients, is_from_last_commit })
}

pub fn ask_clients(pool: &PoolFile) -> Result<Vec<ClientStatus>> {
    let Some(daemon) = find_daemon(pool)? else { return Ok(Vec::new()) };
    Ok(daemon.ask::<Activity>(&Request::Machines(MachineRequest::Activity))?.clients)
}

/// `None` if the owner does not answer.
fn ask_status_elsewhere(pool: &PoolFile) -> Result<Option<Status>> {
    let ask = |tunnel| Connection::Tunnel(tunnel).ask(&Request::Status);
    match relayed::connect(pool).and_then(|tunnel| tunnel.map(ask).transpose()) {
        Err(error) if !matches!(error.downcast_ref(), Some(Error::Key(_))) => {
            tracing::debug!("cannot ask the owner: {}", output::one_line(&error));
            Ok(None)
        }
        outcome => outcome,
    }
}

fn ask_owner(pool: &PoolFile) -> Option<Owner> {
    let daemon = find_daemon(pool).ok()??;
    // A daemon of an earlier release, which only this machine can reach, does not know the request.
    let earlier =
        matches!(daemon, Connection::Socket(_)).then(|| Owner { version: Version::default(), ..Owner::this(pool) });
    daemon.ask(&Request::Machines(MachineRequest::Owner)).ok().or(earlier)
}

fn check_not_owned_elsewhere(pool: &PoolFile) -> Result<()> {
    if let Some(owner) = roles_elsewhere(pool)?.and_then(|roles| roles.owner) {
        ensure!(
            Connection::open(&pool.index)?.is_some(),
            "machine {owner:?} has the pool, and cannot be reached from here; give this command there, since {WHO_RELAYS}"
        );
    }
    Ok(())
}

pub fn ask_pool<Value: DeserializeOwned>(pool: &PoolFile, request: &Request) -> Result<Value> {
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
        Connection::Socket(ours).ask::<()>(&Request::Status).unwrap_err().to_string()
    }

    #[test]
    fn a_refusal_that_comes_before_the_request_is_heard() {
        assert_eq!(ask_a_daemon_that_left_after("{\"failed\":\"not for you\"}\n"), "not for you");
        assert!(ask_a_daemon_that_left_after("").contains("ended before it answered"));
    }
}
