//! Reading a lost pool file off the nodes. It takes no lock on any node, and writes to none.

use std::collections::BTreeMap;

use futures::FutureExt;
use mendfs_base::text::chain;
use mendfs_error::Error;
use mendfs_node::Occupant;
use mendfs_node::environment::Environment;
use mendfs_planner::config::{Place, PoolFile};
use mendfs_status::StoredPoolFile;
use mendfs_store::OpenOptions;

use super::Volume;
use crate::report::Recovered;

impl Volume {
    /// The pool file that was last applied, with each node at the place where `places` has it.
    ///
    /// `places` lists the nodes that are at hand, in any order and under any names, with the secret and the key that they
    /// need. Its policies do not matter. Any third of the nodes is enough.
    pub async fn recover(places: PoolFile) -> Result<Recovered, Error> {
        recover_in(places, Environment::default()).await
    }
}

pub(crate) fn recover_in(
    places: PoolFile,
    environment: Environment,
) -> impl Future<Output = Result<Recovered, Error>> + Send {
    async move {
        let environment = Environment { index_on_disk: false, ..environment.read_only() };
        let volume = crate::open_in(places.clone(), OpenOptions::for_reading(), environment).await?;
        let recovered = volume.stored_pool_file(&places).await;
        // Only what was found bad can have changed, and that is for the next mount to find.
        drop(volume.close().await);
        recovered
    }
    .boxed()
}

fn overlap(one: &Place, other: &Place) -> bool {
    match (one, other) {
        (Place::Directory(one), Place::Directory(other)) => one.starts_with(other) || other.starts_with(one),
        _ => one.to_string() == other.to_string(),
    }
}

impl Volume {
    async fn stored_pool_file(&self, given: &PoolFile) -> Result<Recovered, Error> {
        let (store, roster) = (self.store(), self.store().members.roster());
        let stored = StoredPoolFile::read(&store.metadata.read())?.ok_or(Error::NotDescribed)?;
        let applied = stored.parse()?;
        let (mut found, mut advice) = (BTreeMap::<String, &Place>::new(), Vec::new());
        for (entry, node) in given.nodes.iter().enumerate() {
            let name = match store.members.survey_entry(entry).await.map(|(survey, _)| survey.occupant) {
                Ok(Occupant::Marked(identity)) if identity.pool == roster.view.pool => {
                    let named = stored.markers.iter().find(|(_, marker)| **marker == identity.node);
                    // A node can join a moment before the pool file that names it is stored.
                    let member = roster.view.marked(identity.node).filter(|member| !member.has_left());
                    let name =
                        named.map(|(name, _)| name.clone()).or(member.map(|_| format!("node-{}", identity.node.0)));
                    name.ok_or("its node has left the pool".to_owned())
                }
                Ok(Occupant::Vacant) => Err("it is empty".into()),
                Ok(Occupant::Foreign) => Err("it holds other files".into()),
                Ok(_) => Err("it holds a node of another pool".into()),
                Err(error) => Err(chain(&error)),
            };
            match name.and_then(|name| {
                if found.contains_key(&name) { Err(format!("it is a copy of node {name:?}")) } else { Ok(name) }
            }) {
                Ok(name) => drop(found.insert(name, &node.place)),
                Err(why) => advice.push(format!("{} is left out: {why}.", node.place)),
            }
        }
        let mut description = applied.description().clone();
        found.iter().for_each(|(name, place)| description.set_place(name, place));
        let mut missing = Vec::new();
        for (number, node) in (1..).zip(&applied.nodes).filter(|(_, node)| !found.contains_key(&node.name)) {
            // The disks may have changed places.
            let is_taken = found.values().any(|place| overlap(place, &node.place));
            let elsewhere = Place::Directory(given.path.with_file_name(format!("missing-node-{number}")));
            let place = if is_taken { &elsewhere } else { &node.place };
            description.set_place(&node.name, place);
            advice.push(format!(
                "Node {:?} was not among these places. It is listed at {place}; correct that if it is elsewhere.",
                node.name
            ));
            missing.push(node.name.clone());
        }
        if store.epoch.is_behind() || roster.view.check_quorum(&roster.present()).is_err() {
            advice.push("This is the newest pool file on these nodes, and the others may hold a later one.".into());
        }
        Ok(Recovered { text: description.to_string(), left_out: stored.left_out, missing, advice })
    }
}
