//! Changing the passphrase of an encrypted pool.

use futures::FutureExt;
use mendfs_cipher::KeyError;
use mendfs_error::Error;
use mendfs_planner::config::Passphrase;

use super::Volume;

impl Volume {
    /// As [`Volume::replace_key`], except that it names no nodes and accepts the passphrase that is in force.
    pub fn change_key(&self, passphrase: Passphrase) -> impl Future<Output = Result<(), Error>> + Send {
        self.replace_key(passphrase).map(|outcome| match outcome {
            Ok(_) | Err(Error::Key(KeyError::InForce)) => Ok(()),
            Err(error) => Err(error),
        })
    }

    /// Puts the master key of an encrypted pool under a new passphrase. Returns the names of the nodes that may still
    /// hold it under an earlier one, because they are away or have left the pool file.
    ///
    /// After a crash or [`Error::KeyUndecided`] either passphrase may be in force. Any other failure changes nothing.
    pub fn replace_key(&self, passphrase: Passphrase) -> impl Future<Output = Result<Vec<String>, Error>> + Send {
        async move {
            let (store, members) = (self.store(), &self.store().members);
            let lock = match members.new_lock(passphrase, store.world.tuning.lock_kib).await {
                Err(KeyError::InForce) => {
                    // A change that was cut short may have left it in force here, and on too few nodes.
                    store.log.change_view(|_| {}).await?;
                    members.clear_former_members().await;
                    return Err(KeyError::InForce.into());
                }
                lock => Some(lock?),
            };
            store.gate.admit().await?;
            store.activity.note_changed();
            let (former, new) = (members.roster().view.lock.clone(), lock.clone());
            if let Err(error) = store.log.change_view(move |view| view.lock = new).await {
                // Some nodes may have taken the view, and the next one would carry the new lock to the others.
                let is_undone = members.roster().view.lock != lock
                    || store.log.change_view(move |view| view.lock = former).await.is_ok();
                return Err(if is_undone { error } else { Error::KeyUndecided(error.into()) });
            }
            members.note_new_lock();
            Ok(members.clear_former_locks().await)
        }
        .boxed()
    }
}
