//! How a client and its owner find and prove themselves to each other.
//!
//! Every server has the secret, and none has the key. So the secret alone gets only a [`Greeting`], whose lock the nodes
//! hold anyway. Calls go over a second connection, under a secret that takes the master key too.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use mendfs_base::{boxed, format};
use mendfs_cipher::{Encryption, KeyError, Keyring, Purpose, Salt, passphrase_of};
use mendfs_net::{Caller, Channel, Dial, InlineWire, Message, Responder, Secret, Wire};
use mendfs_node::PoolId;
use mendfs_node::environment::Entropy;
use mendfs_planner::config::{Passphrase, PoolFile};
use parking_lot::Mutex;
use tokio::net::TcpListener;

use crate::protocol::{Greeting, VERSION};
use crate::{JoinError, Owner};

const MAGIC: [u8; 8] = *b"mendjoin";

/// Where the owner is.
#[derive(Clone, Default)]
pub enum Route {
    /// There is none, or it does not listen.
    #[default]
    Unknown,
    /// A host and a port.
    At(String),
    /// In this process.
    Here(Arc<Owner>),
}

/// The ways from a client to one owner, and to that one's nodes.
#[allow(missing_docs)]
pub struct Line {
    pub calls: Arc<dyn Wire>,
    /// A connection of its own, so that no calls keep the lease from being renewed.
    pub polls: Arc<dyn Wire>,
    pub nodes: Dial,
    pub cipher: Encryption,
}

/// Opens lines. The simulation has a network of its own.
#[async_trait]
pub trait Connect: Send + Sync {
    /// To the owner at a host and a port.
    async fn connect(&self, address: &str) -> Result<Line, JoinError>;
}

fn secret_of(config: &PoolFile) -> Result<Secret, JoinError> {
    Secret::read(config.secret_file.as_ref().ok_or(JoinError::NoSecret)?)
        .map_err(|error| JoinError::Secret(error.into()))
}

fn secret_for_calls(secret: &Secret, pool: PoolId, cipher: &Encryption) -> Secret {
    let mut from_key = [0; 32];
    if let Some(cipher) = cipher {
        cipher.key_stream(Purpose::MasterKey, &Salt::default(), b"calls of clients").fill(&mut from_key);
    }
    secret.narrowed("clients", &[&pool.0.to_le_bytes()[..], &from_key].concat())
}

/// Connects over the real network.
pub struct Dialer {
    config: Mutex<PoolFile>,
    secret: Secret,
    /// The pool that was first found, and its key. A later change of the passphrase leaves the master key as it is.
    known: Mutex<Option<(PoolId, Encryption)>>,
}

impl Dialer {
    /// Reads the secret, and touches no network.
    pub fn new(config: PoolFile) -> Result<Self, JoinError> {
        Ok(Self { secret: secret_of(&config)?, config: config.into(), known: Mutex::default() })
    }

    /// For a passphrase that no file has.
    pub fn set_passphrase(&self, passphrase: Option<Passphrase>) {
        self.config.lock().passphrase = passphrase;
    }

    /// For a process that has been the owner, and so need not open the lock again.
    pub fn learn_from(&self, owner: &Owner) {
        *self.known.lock() = Some((owner.greeting().pool, owner.cipher()));
    }

    async fn unlock(&self, greeting: &Greeting) -> Result<Encryption, KeyError> {
        let passphrase = passphrase_of(&self.config.lock())?;
        match (&greeting.lock, passphrase) {
            (None, None) => Ok(None),
            (None, Some(_)) => Err(KeyError::NotEncrypted),
            (Some(_), None) => Err(KeyError::Missing),
            (Some((lock, is_legacy)), Some(passphrase)) => {
                let unlocked = Keyring::default().open(lock, &passphrase, *is_legacy).await?;
                Ok(Some(unlocked.cipher(Entropy::new(None).key()).into()))
            }
        }
    }
}

#[async_trait]
impl Connect for Dialer {
    async fn connect(&self, address: &str) -> Result<Line, JoinError> {
        let nodes = Channel::dial(&self.secret);
        let answer = nodes(address).call(Message::default()).await;
        let head = answer.map_err(|error| JoinError::Unreachable(address.into(), error))?.head;
        let greeting: Greeting = match postcard::from_bytes(&head) {
            Ok((MAGIC, VERSION)) => postcard::from_bytes(&head).map_err(|_| JoinError::NotAnOwner(address.into()))?,
            Ok((MAGIC, version)) => return Err(JoinError::OtherVersion(address.into(), version)),
            _ => return Err(JoinError::NotAnOwner(address.into())),
        };
        let known = self.known.lock().clone();
        let (pool, cipher) = match known {
            Some(known) => known,
            None => (greeting.pool, self.unlock(&greeting).await?),
        };
        if pool != greeting.pool {
            return Err(JoinError::OtherPool(address.into()));
        }
        *self.known.lock() = Some((pool, cipher.clone()));
        let dial = Channel::dial(&secret_for_calls(&self.secret, pool, &cipher));
        Ok(Line { calls: InlineWire::new(dial(address)), polls: dial(address), nodes, cipher })
    }
}

/// The port at which an owner takes clients.
pub struct Listener {
    socket: std::net::TcpListener,
    secret: Secret,
}

struct Greeter(Arc<Owner>);

impl Owner {
    fn greeting(&self) -> Greeting {
        let view = &self.roster().view;
        let lock = view.lock.clone().map(|lock| (lock, view.is_legacy));
        Greeting { magic: MAGIC, version: VERSION, pool: view.pool, lock }
    }
}

#[async_trait]
impl Responder for Greeter {
    async fn answer(&self, _: Caller, _: Message) -> Message {
        Message::new(format::encode(&self.0.greeting()), Vec::new())
    }

    fn hang_up(&self, _: Caller) {}
}

impl Listener {
    /// `address` is a host and a port.
    #[boxed]
    pub async fn bind(address: &str, config: &PoolFile) -> Result<Self, JoinError> {
        let (secret, socket) = (secret_of(config)?, TcpListener::bind(address).await.and_then(TcpListener::into_std));
        Ok(Self { secret, socket: socket.map_err(|error| JoinError::Listen(address.into(), error.into()))? })
    }

    /// With the port that the system chose, if 0 was asked for.
    pub fn address(&self) -> std::io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Answers until the future is dropped. The port stays taken, for when this process is the owner again.
    pub fn serve(&self, owner: Arc<Owner>) -> std::io::Result<impl Future<Output = Infallible> + Send + use<>> {
        let for_calls = secret_for_calls(&self.secret, owner.greeting().pool, &owner.cipher());
        let greeter: Arc<dyn Responder> = Arc::new(Greeter(owner.clone()));
        let secrets = vec![(self.secret.clone(), greeter), (for_calls, owner.responder())];
        Ok(mendfs_net::listen_for_each(TcpListener::from_std(self.socket.try_clone()?)?, secrets))
    }
}
