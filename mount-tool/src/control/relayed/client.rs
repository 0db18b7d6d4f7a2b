//! A command's end of a tunnel.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, Read, Write};
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use mendfs_core::config::{PoolFile, Server};
use mendfs_core::report::ServerStatus;
use mendfs_core::report::remote::{Credentials, Holding, Pipe, Servers};
use mendfs_fuse::runtime::RUNTIME;
use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Preface, named_pool_file};
use crate::control::Request;
use crate::{keys, output};

/// A mount takes tunnels a moment after it has taken the nodes.
const STARTING_TIMEOUT: Duration = Duration::from_secs(1);
const RETRY_PAUSE: Duration = Duration::from_millis(50);

/// Kept from one request to the next, so that a command connects, and asks for a passphrase, only once.
static SESSION: Mutex<Option<Arc<Session>>> = Mutex::new(None);

struct Session {
    addresses: Vec<Server>,
    servers: Servers,
    credentials: OnceLock<Credentials>,
}

impl Session {
    /// `None` if no node is served. Also if the secret cannot be read, which opening the pool reports.
    fn of(pool: &PoolFile) -> Option<Arc<Self>> {
        let addresses: Vec<Server> = pool.nodes.iter().filter_map(|node| node.server.clone()).collect();
        let mut session = SESSION.lock();
        if session.as_ref().is_none_or(|session| session.addresses != addresses) {
            let servers = Servers::new(pool).ok().filter(|_| !addresses.is_empty());
            *session = servers.map(|servers| Arc::new(Self { addresses, servers, credentials: OnceLock::new() }));
        }
        session.clone()
    }
}

pub fn holding(pool: &PoolFile) -> Holding {
    let Some(session) = Session::of(pool) else { return Holding::Nobody };
    let deadline = Instant::now() + STARTING_TIMEOUT;
    loop {
        match RUNTIME.block_on(session.servers.holding()) {
            Holding::Other if Instant::now() < deadline => std::thread::sleep(RETRY_PAUSE),
            holding => return holding,
        }
    }
}

pub fn servers(pool: &PoolFile) -> BTreeMap<String, ServerStatus> {
    Session::of(pool).map(|session| RUNTIME.block_on(session.servers.statuses())).unwrap_or_default()
}

/// `None` if no mount of this pool takes tunnels.
pub fn connect(pool: &PoolFile) -> Result<Option<Tunnel>> {
    let Some(session) = Session::of(pool) else { return Ok(None) };
    let credentials = match session.credentials.get() {
        Some(known) => known,
        None => {
            let read = |pool: &PoolFile| RUNTIME.block_on(session.servers.credentials(pool));
            let read = keys::unlocking(&mut pool.clone(), read)??;
            session.credentials.get_or_init(|| read)
        }
    };
    let pipe = RUNTIME.block_on(session.servers.connect(credentials));
    Ok(pipe.context("cannot reach the machine that has the pool, so nothing was done")?.map(Tunnel))
}

/// A blocking stream to the owner.
pub struct Tunnel(Box<dyn Pipe>);

impl Tunnel {
    /// Sends what must come before `request`.
    pub(in crate::control) fn introduce(&mut self, request: &Request) -> Result<()> {
        let read = |path: &Path| {
            fs::read_to_string(path).with_context(|| format!("cannot read {} as UTF-8", output::path(path)))
        };
        let pool_file = named_pool_file(&mut request.clone()).map(|(path, _)| read(Path::new(path))).transpose()?;
        let mut line = serde_json::to_vec(&Preface { pool_file })?;
        line.push(b'\n');
        self.write_all(&line).context("the connection to the machine that has the pool broke, so nothing was done")
    }
}

impl Read for Tunnel {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        RUNTIME.block_on(self.0.read(buffer))
    }
}

impl Write for Tunnel {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        RUNTIME.block_on(self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        RUNTIME.block_on(self.0.flush())
    }
}
