//! Deleting what a member still holds after it has left.

use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_node::{Backend, Folder, Identity, NodeError, NodeId, ObjectName, Occupant};
use mendfs_stripe::ChunkId;

use crate::view_report::read_view;
use crate::{Members, Roster, View};

impl Members {
    /// Deletes the chunks and metadata of a member that has left for good. Returns `false` if it is not at its place.
    /// Goes by the latest health check.
    #[boxed]
    pub async fn wipe(&self, node: NodeId) -> Result<bool, Error> {
        let name = self.roster().member(node).name.clone();
        // Until the view in which it left is established, a mount may need its own.
        let has_left = |roster: &Arc<Roster>| roster.member(node).has_left();
        let roster = self.established().filter(has_left).ok_or_else(|| Error::StillInUse(name.clone()))?;
        let (identity, failed) = (roster.link(node).identity, |source| Error::Node { name: name.clone(), source });
        let Some(entry) = roster.entry(node) else { return Ok(false) };
        let (survey, backend) = self.survey_entry(entry).await.map_err(failed)?;
        if survey.occupant != Occupant::Marked(identity) {
            return Ok(survey.occupant == Occupant::Remains(identity));
        }
        let wiped = async {
            backend.lock(identity).await?;
            // One that is of another history may hold the only copy of something.
            let found = read_view(&*backend, identity, &View::name()).await?.or(Err(NodeError::Occupied))?;
            self.judge(node, &found).or(Err(NodeError::Occupied))?;
            backend.own(identity).await?;
            let removed = remove_objects(&*backend, identity).await;
            let _runs_out_by_itself = backend.disown(identity).await;
            backend.unlock().await;
            removed
        };
        wiped.await.map(|()| true).map_err(|error| failed(error.into()))
    }
}

async fn remove_objects(backend: &dyn Backend, home: Identity) -> Result<(), NodeError> {
    let folders = backend.chunk_folders(home).await?.into_iter().map(Folder::Chunks);
    for folder in folders.chain([Folder::Meta]) {
        let files = backend.list(home, folder).await?.into_iter().map(|(file, _)| file);
        let names: Vec<_> = files.map(|file| ObjectName { folder, file }).filter(is_ours).collect();
        backend.remove(home, &names).await?;
    }
    Ok(())
}

fn is_ours(name: &ObjectName) -> bool {
    match name.folder {
        Folder::Chunks(_) => ChunkId::parse(&name.file).is_some(),
        Folder::Meta => {
            [View::name(), View::proposal_name()].contains(name)
                || ["part-", ObjectName::LOG_PREFIX].iter().any(|prefix| name.file.starts_with(prefix))
        }
    }
}
