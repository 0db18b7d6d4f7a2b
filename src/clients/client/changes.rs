//! Making changes, and making them durable.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_base::file::Inode;

use super::calls::{Answered, Connection};
use super::replay_log::Logged;
use super::{Client, Known};
use crate::ClientError;
use crate::protocol::{Action, Change, ClientId, Query, Reply};

/// What a change has done.
pub struct Changed {
    /// The file that it made, linked or gave attributes.
    pub file: Option<Known>,
    /// What a copy has copied.
    pub copied_bytes: u64,
}

impl Client {
    /// Makes a change that has no data. If the future is dropped, the change may yet be made and not be replayed.
    #[boxed]
    pub async fn change(self: Arc<Self>, change: Change) -> Result<Changed, ClientError> {
        let (creates, subject) = match change {
            Change::Link(inode, _) | Change::SetAttributes(inode, _) => (false, Some(inode)),
            _ => (matches!(change, Change::Create { .. }), None),
        };
        let answered = self.change_with(change, Bytes::new()).await?;
        let Reply::Changed(stamp, copied_bytes) = answered.reply else { return Err(ClientError::Garbled) };
        let file = match subject.or(stamp.filter(|_| creates).map(|stamp| Inode(stamp.serial + 1))) {
            Some(inode) => Some(self.known_or_ask(inode, &answered.facts).await?),
            None => None,
        };
        Ok(Changed { file, copied_bytes })
    }

    /// After what is buffered of its files.
    pub(super) async fn change_with(self: &Arc<Self>, change: Change, data: Bytes) -> Result<Answered, ClientError> {
        if let Change::Rename { from, .. } = &change
            && self.buffers.has_unstored()
            && let Some(renamed) = self.lookup(from.dir, &from.name).await?
        {
            // A file that is written and then renamed into place must not show there without its data.
            self.flush(renamed.attributes.inode).await;
        }
        let mut session = self.connection().await?.client;
        for inode in change.subjects() {
            self.flush(inode).await;
            session = self.connection_for(inode).await?.client;
        }
        self.change_unflushed(session, change, data).await
    }

    pub(super) async fn change_unflushed(
        self: &Arc<Self>,
        session: ClientId,
        change: Change,
        data: Bytes,
    ) -> Result<Answered, ClientError> {
        if self.log.lock().bytes() > self.world.budget.logged_bytes() as usize {
            self.ask(Query::Sync).await?;
        }
        let note = |connection: &Connection, reply: &Reply, (slot, number)| {
            if let &Reply::Changed(Some(stamp), _) = reply {
                let made = matches!(change, Change::Create { .. }).then_some(Inode(stamp.serial + 1));
                let replay = (!connection.is_local).then(|| (change.clone(), data.clone()));
                let files = change.subjects().into_iter().chain(made).collect();
                self.log.lock().add(Logged { slot, number, stamp, replay, files });
            }
        };
        let body = if data.is_empty() { Vec::new() } else { vec![data.clone()] };
        Ok(self.act(session, (Action::Change(change.clone(), None), body), note).await?)
    }

    /// Returns when every machine reads what this one has written to a file, as `close` must. Fails if some of that is
    /// lost, until [`Self::sync`] has said so too.
    pub async fn publish(self: &Arc<Self>, inode: Inode) -> Result<(), ClientError> {
        self.flush(inode).await;
        if self.log.lock().has_lost_while_open(inode) { Err(ClientError::ChangesLost) } else { Ok(()) }
    }

    /// Returns once all changes so far to a file, or with `None` to any, are durable.
    #[boxed]
    pub async fn sync(self: Arc<Self>, inode: Option<Inode>) -> Result<(), ClientError> {
        match inode {
            Some(inode) => self.flush(inode).await,
            None => self.flush_all().await,
        }
        // So that a mount with nothing to store can be unmounted while there is no owner.
        if inode.is_some() || self.log.lock().bytes() > 0 {
            self.ask(Query::Sync).await?;
        }
        if self.log.lock().take_lost(inode) { Err(ClientError::ChangesLost) } else { Ok(()) }
    }
}
