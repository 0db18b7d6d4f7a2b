//! A pool's warnings and events.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use mendfs_error::Error;
use mendfs_node::Version;
use mendfs_planner::config::PoolFile;
use mendfs_status::Standbys;
use mendfs_status::report::{Event, Warning};

use super::Volume;

impl Volume {
    /// The latest 500 things that happened to the pool, oldest first.
    pub fn events(&self) -> Vec<Event> {
        self.jobs.reporter.events()
    }

    /// Takes warnings off [`Status::warnings`](mendfs_status::report::Status::warnings) for good, and returns them: all,
    /// or only those of a kind or a node. If a cause comes back, so does its warning.
    pub fn acknowledge<'a>(
        &'a self,
        kind: Option<&'a str>,
        node: Option<&'a str>,
    ) -> impl Future<Output = Result<Vec<Warning>, Error>> + Send {
        self.jobs.reporter.acknowledge(kind, node).boxed()
    }

    /// The warnings that have lasted long enough to send an alert for, and that [`Self::note_told`] has not been given,
    /// in this process or an earlier one. Touches nothing.
    pub fn untold_warnings(&self) -> Vec<Warning> {
        self.jobs.reporter.untold_warnings()
    }

    /// Takes note that an alert has gone out for a warning.
    pub fn note_told(&self, warning: &Warning) {
        self.jobs.reporter.note_told(warning);
    }

    /// The pool file that is in force.
    #[doc(hidden)]
    pub fn pool_file_in_force(&self) -> Arc<PoolFile> {
        self.store().members.roster().config.clone()
    }

    /// The pool file that was last applied, as the nodes hold it.
    #[doc(hidden)]
    pub fn applied_pool_file(&self) -> String {
        self.jobs.reporter.applied_pool_file()
    }

    /// Takes note of the pool file as it is on disk now, or of why it cannot be read.
    #[doc(hidden)]
    pub fn note_pool_file(&self, file: Result<PoolFile, String>) {
        self.jobs.reporter.note_pool_file(file);
    }

    /// Takes note of why no standby could take over, and of each one's version.
    #[doc(hidden)]
    pub fn note_standbys(&self, problem: Option<String>, versions: BTreeMap<String, Version>) {
        self.jobs.reporter.note_standbys(Standbys { problem, versions });
    }

    #[doc(hidden)]
    pub fn note_event(&self, kind: &str, message: String) {
        self.store().members.note_event(kind, None, message);
    }

    /// Makes the pool's warnings, events and applied pool file durable now, and not within seconds.
    #[doc(hidden)]
    pub fn store_records(&self) -> impl Future<Output = Result<(), Error>> + Send {
        async {
            let (store, stored) = (self.store(), self.jobs.reporter.store_records());
            if store.members.can_write() && store.log.awaits_commit() {
                store.checkpointer.commit().await?;
            }
            stored
        }
        .boxed()
    }
}
