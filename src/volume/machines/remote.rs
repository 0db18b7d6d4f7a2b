//! Reaching a pool's owner from another machine, through a tunnel that one of its servers relays.
//!
//! A server has the secret but not the key. So the two ends speak TLS inside the tunnel, under a secret that comes from
//! the master key if there is one. A server can then cut a tunnel, but not read, forge or repeat what goes through it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::future::{BoxFuture, ready};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};
use mendfs_cipher::{Keyring, Purpose, Salt};
use mendfs_error::Error;
use mendfs_membership::Members;
pub use mendfs_node::Pipe;
use mendfs_node::environment::{Entropy, Environment};
use mendfs_node::relay::{Holder, Relay};
use mendfs_node::{Backend, Directory, NodeError, NodeId, PoolId, RealDisk, Secret};
use mendfs_planner::config::{NodeConfig, PoolFile};
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::ServerStatus;
use crate::Volume;

/// How soon the owner asks a server for tunnels again, or one that has just returned.
const RETRY_PERIOD: Duration = Duration::from_millis(250);
const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(4);
/// Through one server at once, so that none can keep out the tunnels of the others.
const MOST_HANDSHAKES: usize = 16;
/// One silence may be a server's. The second is taken for the owner's.
const MOST_SILENCES: usize = 2;
const FIRST_ANSWER_DEADLINE: Duration = Duration::from_secs(6);
/// Any server knows the holder, so once one has answered, those that are switched off are hardly waited for.
const HOLDER_GRACE: Duration = Duration::from_millis(250);
const VERSION_GRACE: Duration = Duration::from_secs(2);
const PROTOCOL_WITH_TUNNELS: u32 = 3;

/// Who has a pool's served nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Holding {
    /// Nobody, as far as any server can say.
    Nobody,
    /// A command, a mount that is starting, or a mount of a release that takes no tunnels.
    Other,
    /// A mount that takes tunnels.
    Mount,
}

/// What both ends of a tunnel must have.
pub struct Credentials {
    pool: PoolId,
    secret: Secret,
}

impl Credentials {
    fn of(members: &Members) -> Self {
        let (pool, mut from_key) = (members.roster().view.pool, [0; 32]);
        if let Some(cipher) = members.cipher() {
            // The master key derives nothing else for this purpose: a lock is made under the passphrase.
            cipher.key_stream(Purpose::MasterKey, &Salt::default(), b"tunnels to the owner").fill(&mut from_key);
        }
        Self { pool, secret: Secret::of(&[&pool.0.to_le_bytes()[..], &from_key].concat()) }
    }
}

impl Volume {
    /// Hands `serve` each tunnel whose other end has proved the pool's [`Credentials`]. Never returns.
    #[doc(hidden)]
    pub fn accept_tunnels(&self, serve: Arc<dyn Fn(Box<dyn Pipe>) + Send + Sync>) -> BoxFuture<'static, ()> {
        let members = self.store().members.clone();
        async move {
            let credentials = Arc::new(Credentials::of(&members));
            let (mut tasks, mut by_node) = (JoinSet::new(), BTreeMap::<NodeId, AbortHandle>::new());
            loop {
                while tasks.try_join_next().is_some() {}
                for (member, link) in members.roster().members() {
                    if !link.is_readable() || link.protocol_version() < Some(PROTOCOL_WITH_TUNNELS) {
                        by_node.remove(&member.id).inspect(|task| task.abort());
                    } else if by_node.get(&member.id).is_none_or(AbortHandle::is_finished)
                        && let Some(relay) = link.relay()
                    {
                        by_node.insert(member.id, tasks.spawn(accept_from(relay, credentials.clone(), serve.clone())));
                    }
                }
                sleep(RETRY_PERIOD).await;
            }
        }
        .boxed()
    }
}

async fn accept_from(relay: Relay, credentials: Arc<Credentials>, serve: Arc<dyn Fn(Box<dyn Pipe>) + Send + Sync>) {
    let mut handshakes = JoinSet::new();
    while let Ok(stream) = relay.accept().await {
        let (credentials, serve) = (credentials.clone(), serve.clone());
        handshakes.spawn(async move {
            match timeout(HANDSHAKE_DEADLINE, credentials.secret.accept(stream)).await {
                Ok(Ok(pipe)) => serve(pipe),
                Ok(Err(error)) => tracing::debug!(%error, "refused a tunnel"),
                Err(_) => tracing::debug!("refused a tunnel that stayed silent"),
            }
        });
        if handshakes.len() >= MOST_HANDSHAKES {
            handshakes.join_next().await;
        }
    }
}

struct Server {
    node: NodeConfig,
    backend: Arc<dyn Backend>,
    relay: Relay,
}

/// A pool's servers, as any machine with the pool file and the secret sees them. It takes no lock on any node.
pub struct Servers {
    environment: Environment,
    servers: Vec<Server>,
}

impl Servers {
    /// Reads the secret, and touches no node.
    pub fn new(config: &PoolFile) -> Result<Self, Error> {
        Self::new_in(config, Environment::default())
    }

    #[doc(hidden)]
    pub fn new_in(config: &PoolFile, environment: Environment) -> Result<Self, Error> {
        let (environment, mut servers) = (environment.read_only(), Vec::new());
        for node in config.nodes.iter().filter(|node| node.server.is_some()) {
            let backend = (environment.connect)(node).map_err(|source| failure(node, source))?;
            servers.extend(backend.relay().map(|relay| Server { node: node.clone(), backend, relay }));
        }
        Ok(Self { environment, servers })
    }

    /// The answers that come within `grace` of the first, or up to one that `settles` the question.
    async fn ask_all<'a, T>(
        &'a self,
        ask: impl Fn(&'a Server) -> BoxFuture<'a, Option<T>>,
        grace: Duration,
        settles: fn(&T) -> bool,
    ) -> Vec<T> {
        let mut pending: FuturesUnordered<_> = self.servers.iter().map(ask).collect();
        let (mut deadline, mut answers) = (Instant::now() + FIRST_ANSWER_DEADLINE, Vec::new());
        while !answers.last().is_some_and(settles)
            && let Ok(Some(answer)) = timeout_at(deadline, pending.next()).await
        {
            if let Some(answer) = answer {
                deadline = deadline.min(Instant::now() + grace);
                answers.push(answer);
            }
        }
        answers
    }

    /// Servers before protocol 3 cannot say.
    pub fn holding(&self) -> BoxFuture<'_, Holding> {
        let holding = |holder: Option<Holder>| match holder {
            Some(Holder { accepts_tunnels: true, .. }) => Holding::Mount,
            Some(_) => Holding::Other,
            None => Holding::Nobody,
        };
        let asking = self.ask_all(
            move |server| async move { server.relay.holder().await.ok().map(holding) }.boxed(),
            HOLDER_GRACE,
            |holding| *holding == Holding::Mount,
        );
        asking.map(|answers| answers.into_iter().max().unwrap_or(Holding::Nobody)).boxed()
    }

    /// Those that answer, by the name of their node.
    pub fn statuses(&self) -> BoxFuture<'_, BTreeMap<String, ServerStatus>> {
        fn ask(server: &Server) -> BoxFuture<'_, Option<(String, ServerStatus)>> {
            let said = |_| Some((server.node.name.clone(), server.backend.server()?.into()));
            server.backend.survey().map(said).boxed()
        }
        self.ask_all(ask, VERSION_GRACE, |_| false).map(BTreeMap::from_iter).boxed()
    }

    /// Reads the served nodes' views, and opens the lock in them if there is one.
    pub fn credentials(&self, config: &PoolFile) -> BoxFuture<'static, Result<Credentials, Error>> {
        let served: BTreeMap<_, _> =
            self.servers.iter().map(|server| (server.node.name.clone(), server.backend.clone())).collect();
        // The owner's directories and the keys to its buckets need not be on this machine.
        let nowhere: Arc<dyn Backend> = Arc::new(Directory::new(RealDisk, "/nonexistent".into()));
        let connect = Arc::new(move |node: &NodeConfig| Ok(served.get(&node.name).unwrap_or(&nowhere).clone()));
        let environment = Environment { connect, ..self.environment.clone() }.read_only();
        let (config, entropy) = (Arc::new(config.clone()), Arc::new(Entropy::new(environment.seed)));
        async move {
            let (members, _) =
                Members::elect(config, &environment, &entropy, &Keyring::default(), Duration::ZERO).await?;
            Ok(Credentials::of(&members))
        }
        .boxed()
    }

    /// Opens a tunnel through the quickest server that can. `None` if no mount of this pool takes any.
    ///
    /// Nothing but a handshake has been sent when this returns, so trying several servers repeats no request.
    pub fn connect<'a>(&'a self, credentials: &'a Credentials) -> BoxFuture<'a, Result<Option<Box<dyn Pipe>>, Error>> {
        let wanted = Holder { pool: credentials.pool, accepts_tunnels: true };
        let inquire = move |server: &'a Server| async move {
            let holder = timeout(FIRST_ANSWER_DEADLINE, server.relay.holder()).await.ok()?.ok()?;
            (holder == Some(wanted)).then_some(server)
        };
        async move {
            let mut willing = self.servers.iter().map(inquire).collect::<FuturesUnordered<_>>().filter_map(ready);
            let (mut outcome, mut silences) = (Ok(None), 0);
            while silences < MOST_SILENCES
                && let Some(server) = willing.next().await
            {
                let opened = timeout(HANDSHAKE_DEADLINE, server.open(credentials)).await;
                silences += usize::from(opened.is_err());
                match opened.unwrap_or(Err(NodeError::TimedOut(HANDSHAKE_DEADLINE))) {
                    Ok(pipe) => return Ok(Some(pipe)),
                    Err(error) => outcome = Err(failure(&server.node, error)),
                }
            }
            outcome
        }
        .boxed()
    }
}

impl Server {
    async fn open(&self, credentials: &Credentials) -> Result<Box<dyn Pipe>, NodeError> {
        let stream = self.relay.open(credentials.pool).await?;
        credentials.secret.connect(stream).await.map_err(|source| NodeError::Io {
            action: "shake hands with the owner through",
            path: self.node.place.to_string().into(),
            source,
        })
    }
}

fn failure(node: &NodeConfig, source: NodeError) -> Error {
    Error::Node { name: node.name.clone(), source: source.into() }
}
