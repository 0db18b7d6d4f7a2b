//! Making a new pool, and finding the newest view of an existing one. Finding it writes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use futures::future::join_all;
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, sleep};

use super::publish::Publisher;
use super::view::MOST_UNCOUNTED_ANCESTORS;
use super::watch::{SURVEY_DEADLINE, Watch};
use super::{JournalPlace, Lineage, Member, Members, Roster, Standing, View, ViewId};
use crate::config::PoolFile;
use crate::environment::{Entropy, Environment};
use crate::error::Error;
use crate::format::FormatError;
use crate::meta::JournalId;
use crate::node::{Backend, Identity, NodeError, NodeId, ObjectName, Occupant, PoolId};

const LOCK_PAUSE: Duration = Duration::from_millis(100);

/// What one place says about the pool's history.
pub(super) struct Testimony {
    marker: NodeId,
    pub view: Option<View>,
    pub proposal: Option<View>,
}

impl Testimony {
    pub(super) async fn of(backend: &dyn Backend, identity: Identity) -> Result<Result<Self, FormatError>, NodeError> {
        let view = read_view(backend, identity, &View::name()).await?;
        let proposal = read_view(backend, identity, &View::proposal_name()).await?;
        Ok(view.and_then(|view| Ok(Self { marker: identity.node, view, proposal: proposal? })))
    }
}

/// Marks the nodes of a new pool, once all of them are known to be empty. The first view is still to be published.
pub(crate) async fn found(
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
    let members = Members::assemble(config, view, watch, environment, entropy).await;
    cipher.map(|cipher| members.cipher.get_or_init(|| cipher.into()));
    Ok(members)
}

/// The pool that most of the nodes belong to.
pub(crate) async fn identify(config: &PoolFile, environment: &Environment) -> Result<PoolId, Error> {
    commonest_pool(config, &Watch::first_look(config, &environment.connect).await?)
}

impl Members {
    /// Locks the pool's nodes, reads every one that answers, and takes up the newest view.
    pub(crate) async fn elect(
        config: Arc<PoolFile>,
        environment: &Environment,
        entropy: &Arc<Entropy>,
        lock_patience: Duration,
    ) -> Result<(Arc<Self>, Standing), Error> {
        let watch = Watch::first_look(&config, &environment.connect).await?;
        let pool = commonest_pool(&config, &watch)?;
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
        let testimonies: Vec<Testimony> = heard.into_iter().flatten().collect();
        // Failing to read a view is not the same as finding none.
        if let Some(fault) = fault.filter(|_| testimonies.iter().all(|heard| heard.view.is_none())) {
            return Err(fault);
        }
        let mut view = newest(&testimonies)?.clone();
        follow_renames(&mut view, &config, &watch);
        let standing = view.standing(&witnesses(&view, &testimonies));
        Ok((Self::assemble(config, view, watch, environment, entropy).await, standing))
    }

    async fn assemble(
        config: Arc<PoolFile>,
        view: View,
        watch: Watch,
        environment: &Environment,
        entropy: &Arc<Entropy>,
    ) -> Arc<Self> {
        let members = Arc::new(Self {
            cipher: Default::default(),
            roster: RwLock::new(Arc::new(Roster::new(config, view, None))),
            watch: watch.into(),
            sightings: Mutex::default(),
            connect: environment.connect.clone(),
            publisher: Publisher { entropy: entropy.clone(), most_ancestors: environment.tuning.listed_ancestors }
                .into(),
            is_established: AtomicBool::new(false),
            is_owner: AtomicBool::new(false),
            is_writable: AtomicBool::new(false),
            admissions: AtomicU64::new(0),
        });
        members.look(2 * SURVEY_DEADLINE, true).await;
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

/// `None` if there are no candidates, and `Some(None)` if the best are tied.
fn sole_leader<T, S: Ord + Copy>(scores: impl IntoIterator<Item = (T, S)>) -> Option<Option<T>> {
    let mut scores: Vec<(T, S)> = scores.into_iter().collect();
    scores.sort_by_key(|(_, score)| *score);
    let (leader, best) = scores.pop()?;
    Some(scores.last().is_none_or(|(_, second)| *second < best).then_some(leader))
}

/// What a node has seen, or why it fails, which makes it one more absent member.
async fn hear(
    backend: &dyn Backend,
    identity: Identity,
    name: &str,
    lock_patience: Duration,
) -> Result<Result<Testimony, NodeError>, Error> {
    let gives_up_at = Instant::now() + lock_patience.min(SURVEY_DEADLINE);
    let heard = async {
        loop {
            match backend.lock(identity).await {
                Err(NodeError::InUse) if Instant::now() < gives_up_at => sleep(LOCK_PAUSE).await,
                locked => break locked?,
            }
        }
        Testimony::of(backend, identity).await
    };
    let deadline = 2 * SURVEY_DEADLINE;
    match tokio::time::timeout(deadline, heard).await.unwrap_or(Err(NodeError::TimedOut(deadline))) {
        Ok(heard) => heard.map(Ok).map_err(|source| Error::Format { name: name.to_owned(), source }),
        Err(NodeError::InUse) => Err(Error::InUse { name: name.to_owned() }),
        Err(error) => Ok(Err(error)),
    }
}

/// A node's view, or `None` if it has none that is sound.
pub(super) async fn read_view(
    backend: &dyn Backend,
    identity: Identity,
    name: &ObjectName,
) -> Result<Result<Option<View>, FormatError>, NodeError> {
    // Views are nearly always short, and a read allocates what it asks for.
    for most_bytes in [64 << 10, View::MOST_BYTES] {
        let bytes = match backend.read(identity, name, std::slice::from_ref(&(0..most_bytes))).await {
            Ok(parts) => parts.concat(),
            Err(NodeError::NoSuchObject(_)) => break,
            Err(error) => return Err(error),
        };
        match View::decode(&bytes) {
            Ok(view) => {
                return Ok(Ok(Some(view).filter(|view| view.pool == identity.pool && view.is_coherent())));
            }
            Err(FormatError::Damaged) if bytes.len() as u64 == most_bytes => {}
            Err(FormatError::Damaged) => break,
            Err(error) => return Ok(Err(error)),
        }
    }
    Ok(Ok(None))
}

/// The members whose own view is `view` or an ancestor of it.
fn witnesses(view: &View, testimonies: &[Testimony]) -> BTreeSet<NodeId> {
    let agree =
        testimonies.iter().filter(|heard| heard.view.as_ref().is_some_and(|own| view.lineage.includes(&own.lineage)));
    agree.filter_map(|heard| Some(view.marked(heard.marker)?.id)).collect()
}

/// The view that no other descends from.
///
/// There are several only if an operator went on without a majority, or copied nodes. Then one that could be mounted
/// by itself comes first, and after that the higher number. If two could, and both have changed files, neither wins.
fn newest(testimonies: &[Testimony]) -> Result<&View, Error> {
    let views: BTreeMap<ViewId, &View> =
        testimonies.iter().filter_map(|heard| heard.view.as_ref()).map(|view| (view.lineage.id, view)).collect();
    let supersedes = |later: &Lineage, earlier: &Lineage| {
        later.includes(earlier) && (later.id > earlier.id || !earlier.includes(later))
    };
    let is_tip = |view: &&View| views.values().all(|other| !supersedes(&other.lineage, &view.lineage));
    let tips: Vec<&View> = views.values().copied().filter(is_tip).collect();
    let followers = |tip: &View| {
        let others = tips.iter().filter(|other| other.lineage.id != tip.lineage.id);
        others.fold(witnesses(tip, testimonies), |own, other| &own - &witnesses(other, testimonies))
    };
    let rank = |tip: &View| {
        let stands = tip.standing(&witnesses(tip, testimonies)) == Standing::Current;
        let is_idle = tips.iter().any(|other| other.lineage.id != tip.lineage.id && tip.adds_nothing_to(other));
        match tip.lineage.id.number {
            // Format 1 did not count its views. One with a full list may have forgotten the others.
            0 if tips.iter().all(|other| other.lineage.id.number == 0) => {
                (tip.lineage.ancestors.len() >= MOST_UNCOUNTED_ANCESTORS, false, followers(tip).len() as u64)
            }
            _ if stands && !is_idle => (true, true, 0),
            number => (stands, false, number),
        }
    };
    sole_leader(tips.iter().map(|&tip| (tip, rank(tip)))).ok_or(Error::NoView)?.ok_or_else(|| {
        let names =
            |tip: &&View| followers(tip).iter().filter_map(|&node| Some(tip.member(node)?.name.clone())).collect();
        Error::Forked(tips.iter().map(names).collect())
    })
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
