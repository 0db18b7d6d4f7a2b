//! Making a new pool.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures::FutureExt;
use mendfs_base::file::{FileKind, NewFile};
use mendfs_base::text::listed;
use mendfs_error::Error;
use mendfs_meta::InodeRecord;
use mendfs_node::environment::Environment;
use mendfs_planner::config::PoolFile;
use mendfs_planner::plan::{self, Seat};
use mendfs_status::AppliedPoolFile;
use mendfs_store::Store;

use super::Volume;

impl Volume {
    /// Marks the nodes of a new pool. Returns warnings, a sentence each.
    ///
    /// Nothing is touched unless every place is empty and every policy can be placed.
    pub async fn init(config: &PoolFile) -> Result<Vec<String>, Error> {
        init_in(config, &Environment::default()).await
    }
}

pub(crate) fn init_in<'a>(
    config: &'a PoolFile,
    environment: &'a Environment,
) -> impl Future<Output = Result<Vec<String>, Error>> + Send {
    async move {
        let seats = Seat::all_but_spares(config);
        for (name, policy) in &config.policies {
            plan::place(config, policy, &seats).map_err(|error| Error::plan(name, error))?;
        }
        let (uid, gid) = (rustix::process::geteuid().as_raw(), rustix::process::getegid().as_raw());
        let root = NewFile { kind: FileKind::Directory, mode: 0o755, uid, gid, device: 0, target: &[] };
        let store =
            Store::create(Arc::new(config.clone()), environment, InodeRecord::new(&root, (environment.clock)()))
                .await?;
        let members = &store.components().members;
        let roster = members.roster();
        let mut disks: BTreeMap<_, Vec<String>> = BTreeMap::new();
        for (member, _) in roster.view.members.iter().zip(&config.nodes).filter(|(_, node)| !node.is_bucket()) {
            if let Some(seen) = members.last_check(member.id) {
                disks.entry(seen.survey.disk()).or_default().push(member.name.clone());
            }
        }
        let described = AppliedPoolFile::create(store.components());
        store.close().await.and(described)?;
        let shared = disks.values().filter(|names| names.len() > 1);
        Ok(shared.map(|names| format!("nodes {} share a disk, and would be lost together", listed(names))).collect())
    }
    .boxed()
}
