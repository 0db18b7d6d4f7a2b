//! Fetching a part of the checkpoint for a caller that cannot wait asynchronously, and may hold a transaction.
//!
//! Every thread of the runtime may be waiting for that transaction. So this shares nothing with them: it has a thread,
//! a runtime and connections of its own.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_meta::PartId;
use mendfs_node::Occupant;
use mendfs_node::environment::read_only;

use super::watch::Watch;
use super::{Members, Roster};

impl Members {
    /// `None` unless the view lists the part, and enough of its shards can be read.
    pub fn fetch_part_blocking(&self, id: PartId) -> Option<Bytes> {
        let (shared, connect) = (self.roster(), read_only(self.connect.clone()));
        let fetch = async move {
            let roster = Roster::new(shared.config.clone(), shared.view.clone(), None);
            let watch = Watch::first_look(&roster.config, &connect).await.ok()?;
            for (_, link) in roster.members() {
                let own = watch.places.iter().find(|place| place.occupant() == Some(Occupant::Marked(link.identity)));
                if let Some(place) = own {
                    link.bind(Some(Arc::clone(&place.backend)));
                    link.set_online();
                }
            }
            let (record, _) = roster.view.shards().find(|(record, _)| record.id == id)?;
            roster.fetch_part(record).await.ok()?
        };
        let thread = std::thread::Builder::new().name("mendfs-refetch".into()).spawn(|| {
            mendfs_base::tasks::thread_started();
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().ok()?;
            let bytes = runtime.block_on(fetch);
            // A disk that hangs must not keep the caller.
            runtime.shutdown_background();
            bytes
        });
        thread.ok()?.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }
}
