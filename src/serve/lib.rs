//! Nodes on other machines: offering a directory as one, and measuring the links between them.

mod counters;
mod newcomer;
mod owner_lock;
mod peers;
mod probe;
mod relay;
pub mod report;
mod service;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use futures::FutureExt;
use mendfs_base::buffer;
use mendfs_error::Error;
pub use mendfs_net::Resolver;
use mendfs_net::{Channel, Secret};
use mendfs_node::{Backend, Directory, Occupant, RealDisk};
use tokio::net::TcpListener;

use self::counters::ServerFigures;
pub use self::probe::probe;
pub use self::service::Service;

#[doc(hidden)]
/// Writes a new random secret to a file that only its owner can read. Never replaces a file.
pub fn write_secret(path: &Path) -> Result<(), Error> {
    Secret::create(path).map_err(|error| Error::Secret(error.into()))
}

/// One directory, offered as a node to whoever holds a secret.
pub struct Server {
    listener: TcpListener,
    address: SocketAddr,
    secret: Secret,
    service: Arc<Service>,
}

impl Server {
    /// Listens at `address`, a host and a port. The directory is not changed until a pool takes it, and need not exist.
    ///
    /// From here on the process keeps few idle buffers.
    pub fn bind(dir: &Path, address: &str, secret_file: &Path) -> impl Future<Output = Result<Self, Error>> + Send {
        let (dir, address, secret) = (dir.to_owned(), address.to_owned(), Secret::read(secret_file));
        async move {
            let secret = secret.map_err(|error| Error::Secret(error.into()))?;
            let surveyed = Directory::new(RealDisk, dir.clone()).survey().await;
            if surveyed.map_err(|source| Error::Unservable(dir.clone(), source.into()))?.occupant == Occupant::Foreign {
                tracing::warn!("{dir:?} holds other files, so no pool will take it as a node");
            }
            let failed = |source: std::io::Error| Error::Listen(address.clone(), source.into());
            let listener = TcpListener::bind(&address).await.map_err(failed)?;
            let open = move || Arc::new(Directory::new(RealDisk, dir.clone())) as Arc<dyn Backend>;
            let service = Service::new(Box::new(open), Channel::dial(&secret), rand::random::<u32>().into());
            let service = Arc::new(service.on_host(rustix::system::uname().nodename().to_string_lossy().into_owned()));
            // A server must stay small.
            buffer::limit(4 << 20, 8 << 20);
            Ok(Self { address: listener.local_addr().map_err(failed)?, listener, secret, service })
        }
        .boxed()
    }

    /// Where it listens, with the port that the system chose if 0 was asked for.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Gives what the server has done so far, for as long as it runs. That touches no disk.
    #[doc(hidden)]
    pub fn figures(&self) -> impl Fn() -> ServerFigures + Clone + Send + Sync + use<> {
        let service = self.service.clone();
        move || service.figures()
    }

    /// Serves until the future is dropped. That is safe at any moment: what was answered is durable.
    pub fn run(self) -> impl Future<Output = Infallible> + Send {
        mendfs_net::listen(self.listener, self.secret, self.service).boxed()
    }

    /// Serves until `stop` comes, and for up to two seconds more, to tell the pool's owner that the node is shutting down.
    pub fn run_until(self, stop: impl Future<Output = ()> + Send + 'static) -> impl Future<Output = ()> + Send {
        let service = self.service.clone();
        async move {
            tokio::select! {
                never = self.run() => match never {},
                () = stop.then(|()| service.announce_stop()) => {}
            }
        }
        .boxed()
    }
}
