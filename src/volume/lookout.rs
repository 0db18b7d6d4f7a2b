//! Watching a pool that another machine may have open. It takes no lock on any node, and writes to none.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use mendfs_cipher::Keyring;
use mendfs_error::Error;
use mendfs_membership::{Members, Standing};
use mendfs_meta::{IndexError, IndexFolder};
use mendfs_node::Backend;
use mendfs_node::environment::{Entropy, Environment};
use mendfs_planner::config::{NodeConfig, PoolFile};
use mendfs_status::report::Status;
use mendfs_store::{OpenOptions, fetch_checkpoint};
use parking_lot::Mutex;

use super::open_in;

/// The owner may delete a journal or a part between the look at its name and the read.
const MOST_LOOKS: usize = 3;

/// Watches a pool that another machine may have open, and never gets in its way.
pub struct Lookout {
    config: Arc<PoolFile>,
    environment: Environment,
    keyring: Keyring,
}

impl Lookout {
    /// Touches nothing.
    pub fn new(config: PoolFile) -> Self {
        Self::new_in(config, Environment::default())
    }

    pub(crate) fn new_in(config: PoolFile, environment: Environment) -> Self {
        let environment = environment.read_only();
        // The back ends, and so their connections, last from one look to the next.
        let (connect, known) = (environment.connect.clone(), Mutex::new(BTreeMap::<String, Arc<dyn Backend>>::new()));
        let connect = Arc::new(move |node: &NodeConfig| {
            let mut known = known.lock();
            let backend = known.get(&node.name).cloned().map_or_else(|| connect(node), Ok)?;
            Ok(known.entry(node.name.clone()).or_insert(backend).clone())
        });
        Self { config: config.into(), environment: Environment { connect, ..environment }, keyring: Keyring::default() }
    }

    /// What the nodes call the pool: the same on every machine, and for no other pool.
    pub fn pool_id(&self) -> impl Future<Output = Result<u128, Error>> + Send {
        async { Ok(mendfs_membership::identify(&self.config, &self.environment).await?.0) }.boxed()
    }

    /// Brings this machine's index up to the pool's checkpoint, so that opening the pool has little to fetch. Returns
    /// whether enough nodes answer to open it for writing. Fails if this machine's key no longer opens the pool.
    pub fn warm_index(&self) -> impl Future<Output = Result<bool, Error>> + Send {
        async {
            let entropy = Arc::new(Entropy::new(self.environment.seed));
            let (members, standing) =
                Members::elect(self.config.clone(), &self.environment, &entropy, &self.keyring, Duration::ZERO).await?;
            let (cipher, may_write) = (&members.cipher(), standing == Standing::Current && members.is_view_confirmed());
            let budget = self.environment.budget(&self.config);
            let on_disk = self.environment.index_on_disk.then(|| IndexFolder::lock(&self.config.index));
            let folder = match on_disk.unwrap_or_else(|| Ok(IndexFolder::in_memory())) {
                // Whoever has it keeps it warm.
                Err(IndexError::InUse(_)) => return Ok(may_write),
                folder => Arc::new(folder?.read_with(cipher.clone(), budget)),
            };
            let checkpoint = fetch_checkpoint(&members.roster(), cipher, &folder).await?;
            folder.keep_only(checkpoint.parts().map(|part| part.record().id));
            Ok(may_write)
        }
        .boxed()
    }

    /// The pool as of its last commit, with the nodes as they look from here.
    pub fn status(&self) -> impl Future<Output = Result<Status, Error>> + Send {
        async {
            let mut environment = self.environment.clone();
            for _ in 1..MOST_LOOKS {
                match self.look(environment.clone()).await {
                    Ok((status, true)) => return Ok(status),
                    Err(Error::Index(_)) => environment.index_on_disk = false,
                    Ok((_, false)) => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(self.look(environment).await?.0)
        }
        .boxed()
    }

    /// With whether the journal could be read to its end.
    async fn look(&self, environment: Environment) -> Result<(Status, bool), Error> {
        let options = OpenOptions::for_reading();
        let volume = open_in((*self.config).clone(), options, environment).await?;
        let seen = (
            volume.with_warnings(volume.jobs.reporter.summary_from_outside().await),
            !volume.store().epoch.is_behind(),
        );
        // Only what was found bad can have changed, and that is for the owner to find.
        drop(volume.close().await);
        Ok(seen)
    }
}
