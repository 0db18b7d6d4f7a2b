//! Making a new pool, and finding the newest view of an existing one. Finding it writes nothing.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_cipher::Keyring;
use mendfs_error::Error;
use mendfs_meta::JournalId;
use mendfs_node::environment::{Entropy, Environment};
use mendfs_node::{Backend, Identity, NodeError, NodeId, Occupant, PoolId};
use mendfs_planner::config::PoolFile;
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep};

use super::choice::{Choice, choose};
use super::events::EventQueue;
use super::histories::sole_leader;
use super::publish::Publisher;
use super::trust::Trust;
use super::view_report::ViewReport;
use super::watch::{SURVEY_DEADLINE, Watch};
use super::{JournalPlace, Lineage, Member, Members, Roster, Standing, View};

const LOCK_PAUSE: Duration = Duration::from_millis(100);

/// Marks the nodes of a new pool, once all of them are known to be empty. The first view is still to be published.
#[boxed]
pub async fn found(
    config: Arc<PoolFile>,
    environment: &Environment,
    entropy: &Arc<Entropy>,
) -> Result<Arc<Members>, Error> {
    let (cipher, lock) = super::keys::mint(&config, entropy, environment.tuning.lock_kib).await?.unzip();
    let watch = Watch::first_look(&config, &environment.connect).await?;
    let mut members = Vec::new();
    for (place, (node, id)) in watch.places.iter().zip(config.nodes.iter().zip(1..)) {
        let survey = place.survey().map_err(|source| Error::Node { name: node.name.clone(), source })?;
        match survey.occupant {
            Occupant::Vacant => members.push(Member::new(NodeId(id), node, survey.medium)),
            Occupant::Foreign => {
                return Err(Error::NotEmpty { name: node.name.clone(), place: node.place.to_string() });
            }
            Occupant::Marked(_) | Occupant::Remains(_) => return Err(Error::AlreadyPool { name: node.name.clone() }),
        }
    }
    let pool = PoolId(u128::from(entropy.next()) << 64 | u128::from(entropy.next()));
    for (place, member) in watch.places.iter().zip(&members) {
        let claimed = place.backend.claim(Identity { pool, node: member.id }, member.medium).await;
        claimed.map_err(|source| Error::Node { name: member.name.clone(), source: source.into() })?;
    }
    let journal = JournalPlace { id: JournalId(0), holders: Vec::new(), opening_end: 0, least_end: 0, start: 0 };
    let view = View { lock, ..View::new(pool, Lineage::new(entropy.next()), members, journal) };
    let trust = Trust::new(cipher.map(Arc::new));
    Ok(Members::assemble(config, (view, trust), watch, environment, entropy).await)
}

/// The pool that most of the nodes belong to.
#[boxed]
pub async fn identify(config: &PoolFile, environment: &Environment) -> Result<PoolId, Error> {
    commonest_pool(config, &Watch::first_look(config, &environment.connect).await?)
}

impl Members {
    /// Locks the pool's nodes, reads every one that answers, and takes up the newest view that can be believed.
    #[boxed]
    pub async fn elect(
        config: Arc<PoolFile>,
        environment: &Environment,
        entropy: &Arc<Entropy>,
        keyring: &Keyring,
        lock_patience: Duration,
    ) -> Result<(Arc<Self>, Standing), Error> {
        let watch = Watch::first_look(&config, &environment.connect).await?;
        let chosen = async {
            let reports = hear_all(&config, &watch, lock_patience).await?;
            choose(&reports, &config, keyring, entropy).await
        };
        let Choice { mut view, standing, trust } = match chosen.await {
            Ok(choice) => choice,
            Err(error) => {
                // The caller may try again at once, with a passphrase.
                let unlocking = join_all(watch.places.iter().map(|place| place.backend.unlock()).collect::<Vec<_>>());
                let _runs_out_by_itself = tokio::time::timeout(SURVEY_DEADLINE, unlocking).await;
                return Err(error);
            }
        };
        follow_renames(&mut view, &config, &watch);
        Ok((Self::assemble(config, (view, trust), watch, environment, entropy).await, standing))
    }

    async fn assemble(
        config: Arc<PoolFile>,
        (view, trust): (View, Trust),
        watch: Watch,
        environment: &Environment,
        entropy: &Arc<Entropy>,
    ) -> Arc<Self> {
        let members = Arc::new(Self {
            trust,
            events: EventQueue::new(environment.clock),
            // A new pool has no checkpoint yet, and neither has one of format 1, which never says that it is closed.
            was_left_open: !view.is_closed && !view.checkpoint.is_empty(),
            roster: RwLock::new(Arc::new(Roster::new(config, view, None))),
            watch: watch.into(),
            last_checks: Mutex::default(),
            connect: environment.connect.clone(),
            publisher: Publisher { entropy: entropy.clone(), most_ancestors: environment.tuning.listed_ancestors }
                .into(),
            is_established: AtomicBool::new(false),
            is_owner: AtomicBool::new(false),
            is_writable: AtomicBool::new(false),
            admissions: AtomicU64::new(0),
            arrivals: Mutex::default(),
        });
        members.check_nodes(2 * SURVEY_DEADLINE, true).await;
        members
    }
}

fn commonest_pool(config: &PoolFile, watch: &Watch) -> Result<PoolId, Error> {
    let mut counts: BTreeMap<u128, usize> = BTreeMap::new();
    let mut fault = None;
    for (place, node) in watch.places.iter().zip(&config.nodes) {
        match place.survey().map(|survey| survey.occupant) {
            Ok(Occupant::Marked(identity)) => *counts.entry(identity.pool.0).or_default() += 1,
            Ok(_) => {}
            Err(source) => {
                let is_later_format = matches!(*source, NodeError::UnknownVersion(_));
                let error = Error::Node { name: node.name.clone(), source };
                if is_later_format {
                    return Err(error);
                }
                fault.get_or_insert(error);
            }
        }
    }
    match sole_leader(counts) {
        Some(Some(pool)) => Ok(PoolId(pool)),
        Some(None) => Err(Error::MixedPools),
        None => Err(fault.unwrap_or(Error::NoPool)),
    }
}

async fn hear_all(config: &PoolFile, watch: &Watch, lock_patience: Duration) -> Result<Vec<ViewReport>, Error> {
    let pool = commonest_pool(config, watch)?;
    let ours = watch.places.iter().zip(&config.nodes).filter_map(|(place, node)| match place.occupant()? {
        Occupant::Marked(identity) if identity.pool == pool => Some((place, node, identity)),
        _ => None,
    });
    let hearings = ours.map(|(place, node, identity)| async move {
        let heard = hear(&*place.backend, identity, &node.name, lock_patience).await?;
        Ok(heard.map_err(|source| Error::Node { name: node.name.clone(), source: source.into() }))
    });
    let heard = join_all(hearings.collect::<Vec<_>>()).await.into_iter().collect::<Result<Vec<_>, Error>>()?;
    let fault = heard.iter().find_map(|heard| heard.as_ref().err().cloned());
    let reports: Vec<ViewReport> = heard.into_iter().flatten().collect();
    // Failing to read a view is not the same as finding none.
    if let Some(fault) = fault.filter(|_| reports.iter().all(|heard| heard.view.offer().is_none())) {
        return Err(fault);
    }
    Ok(reports)
}

/// What a node has seen, or why it fails, which makes it one more absent member.
async fn hear(
    backend: &dyn Backend,
    identity: Identity,
    name: &str,
    lock_patience: Duration,
) -> Result<Result<ViewReport, NodeError>, Error> {
    let gives_up_at = Instant::now() + lock_patience.min(SURVEY_DEADLINE);
    let heard = async {
        loop {
            match backend.lock(identity).await {
                Err(NodeError::InUse) if Instant::now() < gives_up_at => sleep(LOCK_PAUSE).await,
                locked => break locked?,
            }
        }
        ViewReport::of(backend, identity).await
    };
    let deadline = 2 * SURVEY_DEADLINE;
    match tokio::time::timeout(deadline, heard).await.unwrap_or(Err(NodeError::TimedOut(deadline))) {
        Ok(heard) => heard.map(Ok).map_err(|source| Error::Format { name: name.to_owned(), source }),
        Err(NodeError::InUse) => Err(Error::InUse { name: name.to_owned() }),
        Err(error) => Ok(Err(error)),
    }
}

/// A member whose name has left the pool file takes the unused name of the entry where its marker is.
fn follow_renames(view: &mut View, config: &PoolFile, watch: &Watch) {
    for (place, node) in watch.places.iter().zip(&config.nodes) {
        let Some(Occupant::Marked(identity)) = place.occupant() else { continue };
        let Some(unlisted) = view.marked(identity.node).filter(|member| config.node(&member.name).is_none()) else {
            continue;
        };
        if identity.pool == view.pool && view.members.iter().all(|member| member.name != node.name) {
            view.member_mut(unlisted.id).name = node.name.clone();
        }
    }
}
