//! Who has a served node, and the epoch that fences everybody else.
//!
//! The lock holder has the directory's own lock, for as long as its latest connection lasts. A change is made only in
//! the holder's latest epoch, and a new epoch begins only when every change of the last has ended. So whoever takes the
//! node sees all that was ever done to it before, and nothing older can follow. A restart ends the epoch too.

use std::sync::Arc;

use mendfs_base::tasks::joined;
use mendfs_net::Caller;
use mendfs_node::protocol::Token;
use mendfs_node::{Backend, Identity, NodeError, PoolId};
use parking_lot::Mutex;
use tokio::sync::RwLock;

/// Gives a new back end for the node, which has no lock yet.
pub(crate) type Open = Box<dyn Fn() -> Arc<dyn Backend> + Send + Sync>;

#[derive(Clone)]
struct LockHolder {
    token: Token,
    pool: PoolId,
    caller: Caller,
    backend: Arc<dyn Backend>,
    epoch: Option<u64>,
}

pub(super) struct OwnerLock {
    open: Open,
    holder: Mutex<Option<LockHolder>>,
    /// The last epoch. Each change holds it for reading.
    last_epoch: Arc<RwLock<u64>>,
}

impl OwnerLock {
    /// Epochs count on from `start`, which must be unlike that of an earlier process.
    pub(super) fn new(open: Open, start: u64) -> Self {
        Self { open, holder: Mutex::default(), last_epoch: Arc::new(start.into()) }
    }

    /// The back end that `token` has locked, if any. Fails if somebody else has the node.
    ///
    /// A connection that the holder has given up may live on here for a while. So the lock passes to a later one, and
    /// neither the end of the earlier one nor a request that it still delivers takes the node away.
    pub(super) fn held_by(&self, token: Token, caller: Caller) -> Result<Option<Arc<dyn Backend>>, NodeError> {
        match &mut *self.holder.lock() {
            None => Ok(None),
            Some(holder) if holder.token != token => Err(NodeError::InUse),
            Some(holder) if holder.caller > caller => Err(NodeError::Fenced),
            Some(holder) => {
                holder.caller = caller;
                Ok(Some(holder.backend.clone()))
            }
        }
    }

    pub(super) async fn lock(&self, token: Token, caller: Caller, home: Identity) -> Result<(), NodeError> {
        self.held_by(token, caller)?;
        let _no_change_is_under_way = self.last_epoch.write().await;
        let backend = self.held_by(token, caller)?.unwrap_or_else(&self.open);
        backend.lock(home).await?;
        *self.holder.lock() = Some(LockHolder { token, pool: home.pool, caller, backend, epoch: None });
        Ok(())
    }

    /// Begins an epoch.
    pub(super) async fn own(&self, token: Token, caller: Caller, home: Identity) -> Result<u64, NodeError> {
        let mut last_epoch = self.last_epoch.write().await;
        // A full disk may have no room to note its owner, and must still take deletions.
        match self.held_by(token, caller)?.ok_or(NodeError::Fenced)?.own(home).await {
            Ok(()) | Err(NodeError::Full(_)) => *last_epoch += 1,
            Err(error) => return Err(error),
        }
        self.holder.lock().as_mut().ok_or(NodeError::Fenced)?.epoch = Some(*last_epoch);
        Ok(*last_epoch)
    }

    /// Makes a change if `epoch` is the current one. It runs to its end even if the future is dropped.
    pub(super) async fn change<F: Future<Output = Result<(), NodeError>> + Send + 'static>(
        &self,
        epoch: u64,
        make: impl FnOnce(Arc<dyn Backend>) -> F,
    ) -> Result<(), NodeError> {
        let under_way = self.last_epoch.clone().read_owned().await;
        let holder = self.holder.lock().clone().filter(|holder| holder.epoch == Some(epoch));
        let change = make(holder.ok_or(NodeError::Fenced)?.backend);
        joined(tokio::spawn(async move { (change.await, drop(under_way)).0 })).await
    }

    pub(super) fn holder(&self) -> Option<(Token, PoolId)> {
        self.holder.lock().as_ref().map(|holder| (holder.token, holder.pool))
    }

    /// The back end through which changes are made.
    pub(super) fn backend(&self) -> Option<Arc<dyn Backend>> {
        self.holder.lock().as_ref().map(|holder| holder.backend.clone())
    }

    pub(super) fn unlock(&self, token: Token) {
        self.holder.lock().take_if(|holder| holder.token == token);
    }

    pub(super) fn hang_up(&self, caller: Caller) {
        self.holder.lock().take_if(|holder| holder.caller == caller);
    }
}
