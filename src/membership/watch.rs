//! Looking at the places in the pool file, and binding each member to the place that holds its marker.

mod wipe;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures::future::{BoxFuture, join_all};
use mendfs_base::boxed;
use mendfs_base::tasks::joined;
use mendfs_error::Error;
use mendfs_node::environment::Connect;
use mendfs_node::{Absence, Backend, Link, Medium, NodeError, NodeId, Occupant, Survey, Written};
use mendfs_planner::config::{NodeConfig, PoolFile};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout_at};

use super::{Member, Members, Roster};

/// A place that takes longer than this to say who is there counts as unreachable.
pub const SURVEY_DEADLINE: Duration = Duration::from_secs(5);
/// Requests to a bucket cost money, so it is looked at seldom.
const BUCKET_SURVEY_PERIOD: Duration = Duration::from_secs(30);
/// The pause before a member that could not be readmitted is tried again.
const ADMISSION_PERIOD: Duration = Duration::from_secs(1);
/// How long a full health check waits for the last calls to a member that it could otherwise readmit.
const QUIET_PATIENCE: Duration = Duration::from_millis(250);
/// A node that is still busy after this long stays locked until its calls end.
const LAST_CALLS_DEADLINE: Duration = Duration::from_secs(1);
const UNLOCK_DEADLINE: Duration = Duration::from_secs(3);

/// What a health check of a member's place showed.
#[derive(Clone)]
pub struct NodeCheck {
    pub survey: Survey,
    pub backend: Arc<dyn Backend>,
    /// What the link had written when the survey began.
    pub written: Written,
    /// Whether the survey before showed the same occupant, so that this is no passing state.
    pub steady: bool,
    /// When the survey was asked for.
    pub as_of: Instant,
}

#[derive(Default)]
pub(super) struct Watch {
    /// In the order of the pool file.
    pub places: Vec<Place>,
    admissions: BTreeMap<NodeId, (Instant, JoinHandle<()>)>,
    /// As of the latest health check.
    written: WrittenByLinks,
}

type WrittenByLinks = Arc<BTreeMap<NodeId, Written>>;

pub(super) struct Place {
    config: NodeConfig,
    pub backend: Arc<dyn Backend>,
    pending: Option<(JoinHandle<Result<Survey, NodeError>>, WrittenByLinks)>,
    asked: Option<Instant>,
    latest: Option<Result<Survey, Arc<NodeError>>>,
    /// When `latest` was asked for.
    as_of: Instant,
    /// What had been written by then. A slow answer comes several looks later.
    written: WrittenByLinks,
    steady: bool,
    /// Whether the next survey is to leave it out, so that opening a pool waits for it only once.
    was_just_silent: bool,
    /// Whether it is a slow disk that is not in use, and so is left to spin down.
    is_resting: bool,
}

impl Place {
    pub(super) fn survey(&self) -> Result<Survey, Arc<NodeError>> {
        self.latest.clone().unwrap_or_else(|| Err(NodeError::TimedOut(SURVEY_DEADLINE).into()))
    }

    pub(super) fn occupant(&self) -> Option<Occupant> {
        self.survey().ok().map(|survey| survey.occupant)
    }

    fn is_due(&self) -> bool {
        let period =
            if matches!(self.occupant(), Some(Occupant::Marked(_))) { BUCKET_SURVEY_PERIOD } else { ADMISSION_PERIOD };
        !self.is_resting && (!self.config.is_bucket() || self.asked.is_none_or(|asked| asked.elapsed() >= period))
    }
}

impl Watch {
    pub(super) async fn first_look(config: &PoolFile, connect: &Connect) -> Result<Self, Error> {
        let mut watch = Self::default();
        watch.follow(config, connect)?;
        join_all(watch.places.iter().map(|place| place.backend.prepare()).collect::<Vec<_>>()).await;
        watch.survey(SURVEY_DEADLINE, true).await;
        for place in &mut watch.places {
            place.was_just_silent = place.survey().is_err_and(|error| error.is_silence());
        }
        Ok(watch)
    }

    /// Takes up the places of `config`, keeping the back ends, and so the locks, of those that stay.
    fn follow(&mut self, config: &PoolFile, connect: &Connect) -> Result<(), Error> {
        let mut places = Vec::new();
        for node in &config.nodes {
            let kept = self.places.iter().find(|place| place.config.location().is_same_as(node.location()));
            let backend = match kept {
                Some(place) => place.backend.clone(),
                None => {
                    connect(node).map_err(|source| Error::Node { name: node.name.clone(), source: source.into() })?
                }
            };
            let latest = kept.and_then(|place| place.latest.clone());
            places.push(Place {
                config: node.clone(),
                backend,
                pending: None,
                asked: None,
                latest,
                as_of: kept.map_or_else(Instant::now, |place| place.as_of),
                written: kept.map(|place| place.written.clone()).unwrap_or_default(),
                steady: false,
                was_just_silent: false,
                is_resting: false,
            });
        }
        self.places = places;
        Ok(())
    }

    /// Asks each place who is there. One that has not answered yet is not asked again.
    async fn survey(&mut self, patience: Duration, all: bool) {
        for place in &mut self.places {
            if std::mem::take(&mut place.was_just_silent) || place.pending.is_some() || !(all || place.is_due()) {
                continue;
            }
            let backend = place.backend.clone();
            place.pending = Some((tokio::spawn(async move { backend.survey().await }), self.written.clone()));
            place.asked = Some(Instant::now());
        }
        self.collect(patience).await;
    }

    /// Finds the slow disks that need no survey. While any member is away none rests, since losses come together.
    fn find_resting(&mut self, roster: &Roster) {
        self.places.iter_mut().for_each(|place| place.is_resting = false);
        let slow = roster.members().filter(|(member, link)| roster.is_slow(member.id) && link.is_online());
        for (_, link) in slow.filter(|(_, link)| link.take_unused() && roster.absent().is_empty()) {
            let own = self.places.iter_mut().find(|place| place.occupant() == Some(Occupant::Marked(link.identity)));
            own.into_iter().for_each(|place| place.is_resting = place.backend.may_go_unwatched());
        }
    }

    /// Takes the answers that come within `patience`.
    async fn collect(&mut self, patience: Duration) {
        let deadline = Instant::now() + patience;
        for place in &mut self.places {
            let (Some((pending, written)), Some(asked)) = (&mut place.pending, place.asked) else { continue };
            if let Ok(answer) = timeout_at(deadline.min(asked + SURVEY_DEADLINE), pending).await {
                place.written = written.clone();
                let before = place.occupant();
                (place.pending, place.as_of) = (None, asked);
                place.latest = answer.ok().map(|survey| survey.map_err(Arc::new));
                place.steady = before == place.occupant();
            } else if place.backend.progress().map_or(asked, |last| last.max(asked)).elapsed() >= SURVEY_DEADLINE {
                place.latest = None;
            }
        }
    }

    /// The place of each member that is wanted: where its marker is, else where it would be rebuilt.
    fn assign(&self, roster: &Roster) -> BTreeMap<NodeId, usize> {
        let may_return = |member: &Member| member.given_up && roster.view.marked(member.marker) == Some(member);
        let members: Vec<&Member> =
            roster.view.members.iter().filter(|member| !member.has_left() || may_return(member)).collect();
        let mut assigned = BTreeMap::new();
        for member in &members {
            let marked = Some(Occupant::Marked(roster.link(member.id).identity));
            let mut own_first = roster.entry(member.id).into_iter().chain(0..self.places.len());
            assigned.extend(
                own_first.find(|&place| self.places[place].occupant() == marked).map(|place| (member.id, place)),
            );
        }
        for member in members.iter().filter(|member| !member.has_left()) {
            // If another member sits at its place, that one's place is free, or the next along.
            let mut place = roster.entry(member.id).filter(|_| !assigned.contains_key(&member.id));
            for _ in &members {
                let Some((&sitter, _)) = assigned.iter().find(|(_, taken)| Some(**taken) == place) else { break };
                place = roster.entry(sitter);
            }
            assigned.extend(place.map(|place| (member.id, place)));
        }
        assigned
    }
}

impl Members {
    /// The health check: surveys every place and brings each link up to date, waiting at most `patience` for each of
    /// those steps.
    ///
    /// Unless `all` is set, buckets are looked at only when their turn has come, and slow disks only while in use.
    pub fn check_nodes(self: &Arc<Self>, patience: Duration, all: bool) -> BoxFuture<'_, ()> {
        Box::pin(async move {
            let mut watch = self.watch.lock().await;
            watch.written =
                Arc::new(self.roster().members().map(|(member, link)| (member.id, link.counters.written())).collect());
            // A survey that began before this check may not show what the caller has just done.
            if all && watch.places.iter().any(|place| place.pending.is_some()) {
                watch.collect(patience).await;
            }
            watch.find_resting(&self.roster());
            watch.survey(patience, all).await;
            if watch.places.is_empty() {
                return;
            }
            let roster = self.roster();
            let assigned = watch.assign(&roster);
            for (member, link) in roster.members() {
                link.throttle.set_rate(roster.node_config(member.id).and_then(|node| node.bandwidth));
                let place = assigned.get(&member.id).map(|&place| &watch.places[place]);
                let was_online = link.is_online();
                let marked_at = self.take_note(link, place);
                if let Some((_, why)) = link.absence().filter(|_| was_online && !member.has_left()) {
                    tracing::warn!("node {:?} is away: {why}", member.name);
                }
                let is_free = |(began, task): &(Instant, JoinHandle<()>)| {
                    task.is_finished() && (all || began.elapsed() >= ADMISSION_PERIOD)
                };
                let is_waiting = member.has_left() && matches!(link.absence(), Some((_, Absence::Returned)));
                if all && marked_at.is_some() && !link.is_online() {
                    let _hangs = tokio::time::timeout(QUIET_PATIENCE, link.fall_quiet()).await;
                }
                if let Some((backend, medium)) =
                    marked_at.filter(|_| !link.is_online() && !is_waiting && link.is_quiet())
                    && watch.admissions.get(&member.id).is_none_or(is_free)
                {
                    let (members, link) = (self.clone(), link.clone());
                    let task = tokio::spawn(async move {
                        members.admit(link.clone(), backend).await;
                        if link.is_online() {
                            link.note_medium(medium);
                        }
                    });
                    watch.admissions.insert(member.id, (Instant::now(), task));
                }
            }
            let deadline = Instant::now() + patience;
            for (_, task) in watch.admissions.values_mut().filter(|(_, task)| !task.is_finished()) {
                let _still_running = timeout_at(deadline, task).await;
            }
        })
    }

    /// Records what a member's place shows. Returns the place's back end and medium if the member is there.
    fn take_note(&self, link: &Link, place: Option<&Place>) -> Option<(Arc<dyn Backend>, Medium)> {
        let mut last_checks = self.last_checks.lock();
        let earlier = last_checks.remove(&link.id());
        let seen =
            place.ok_or(Absence::Unlisted).and_then(|place| Ok((place, place.survey().map_err(Absence::Unreachable)?)));
        let (place, survey) = seen.map_err(|why| link.set_away(why)).ok()?;
        let (backend, written) = (place.backend.clone(), place.written.get(&link.id()).copied().unwrap_or_default());
        let Place { steady, as_of, .. } = *place;
        last_checks.insert(link.id(), NodeCheck { survey, backend: backend.clone(), written, steady, as_of });
        link.set_away(match survey.occupant {
            Occupant::Marked(found) if found == link.identity => {
                let has_moved = earlier.is_some_and(|earlier| !Arc::ptr_eq(&earlier.backend, &backend));
                // A survey from before the member was taken again still shows it in other hands.
                if has_moved || survey.has_changed_hands && link.has_been_online_since(place.as_of) {
                    let why = if has_moved || backend.worker().is_none() { NodeError::Gone } else { NodeError::Fenced };
                    link.set_away(Absence::Unreachable(why.into()));
                } else if link.is_online() {
                    link.note_medium(survey.medium);
                }
                return Some((backend, survey.medium));
            }
            Occupant::Vacant => Absence::Vacant,
            Occupant::Remains(found) if found == link.identity => Absence::Vacant,
            Occupant::Foreign => Absence::Foreign("other files"),
            Occupant::Marked(found) | Occupant::Remains(found) if found.pool == link.identity.pool => {
                Absence::Foreign("a copy of another node")
            }
            Occupant::Marked(_) | Occupant::Remains(_) => Absence::Foreign("a node of another pool"),
        });
        None
    }

    /// What is at a place of the pool file that may belong to no member.
    #[boxed]
    pub async fn survey_entry(&self, entry: usize) -> Result<(Survey, Arc<dyn Backend>), Arc<NodeError>> {
        let watch = self.watch.lock().await;
        let place = watch.places.get(entry).ok_or(NodeError::Gone)?;
        Ok((place.survey()?, place.backend.clone()))
    }

    /// What is at a place that is not in the pool file yet.
    #[boxed]
    pub async fn survey_place(&self, node: &NodeConfig) -> Result<Survey, Arc<NodeError>> {
        let backend = (self.connect)(node)?;
        backend.prepare().await;
        let surveying = joined(tokio::spawn(async move { backend.survey().await }));
        Ok(tokio::time::timeout(SURVEY_DEADLINE, surveying)
            .await
            .map_err(|_| NodeError::TimedOut(SURVEY_DEADLINE))??)
    }

    /// Marks a vacant place as a member's. The next health check admits it.
    #[boxed]
    pub async fn claim(&self, node: NodeId, survey: Survey, backend: Arc<dyn Backend>) -> Result<(), Arc<NodeError>> {
        let link = self.roster().link(node).clone();
        let claiming = tokio::spawn(async move {
            backend.claim(link.identity, survey.medium).await.inspect(|()| link.note_medium(survey.medium))
        });
        let deadline = 4 * SURVEY_DEADLINE;
        Ok(tokio::time::timeout(deadline, joined(claiming)).await.map_err(|_| NodeError::TimedOut(deadline))??)
    }

    /// Makes the next health check read every marker anew.
    #[boxed]
    pub async fn distrust_markers(&self) {
        let mut watch = self.watch.lock().await;
        // A survey that is under way would still go by the marker as it was.
        watch.survey(SURVEY_DEADLINE, false).await;
        watch.places.iter().for_each(|place| place.backend.forget_marker());
    }

    /// Takes up an edited pool file.
    #[boxed]
    pub async fn reconfigure(&self, config: Arc<PoolFile>) -> Result<(), Error> {
        let mut watch = self.watch.lock().await;
        watch.follow(&config, &self.connect)?;
        self.set_policies(config);
        Ok(())
    }

    /// Takes up a pool file that has the places which are being watched.
    pub fn set_policies(&self, config: Arc<PoolFile>) {
        let mut roster = self.roster.write();
        *roster = Arc::new(roster.with(config, roster.view.clone()));
    }

    /// Lets go of every node, and so of its lock.
    #[boxed]
    pub async fn release(&self) {
        self.set_writable(false);
        let mut watch = self.watch.lock().await;
        let Watch { places, admissions, .. } = std::mem::take(&mut *watch);
        let backends: Vec<_> = places.iter().map(|place| place.backend.clone()).collect();
        // Each task and each call holds a back end until it has ended.
        for (survey, _) in places.into_iter().filter_map(|place| place.pending) {
            cancel(survey).await;
        }
        for (_, admission) in admissions.into_values().filter(|(_, task)| !task.is_finished()) {
            cancel(admission).await;
        }
        self.last_checks.lock().clear();
        let deadline = Instant::now() + LAST_CALLS_DEADLINE;
        let roster = self.roster();
        if self.is_owner.swap(false, SeqCst) {
            let releases = roster.members().filter(|(_, link)| link.is_online()).map(|(_, link)| link.disown());
            let _still_hung = timeout_at(deadline, join_all(releases.collect::<Vec<_>>())).await;
        }
        for (_, link) in roster.members() {
            link.set_away(Absence::Unlisted);
            link.bind(None);
            let _still_hung = timeout_at(deadline, link.fall_quiet()).await;
        }
        let unlocking = join_all(backends.iter().map(|backend| backend.unlock()));
        let _runs_out_by_itself = tokio::time::timeout(UNLOCK_DEADLINE, unlocking).await;
    }
}

async fn cancel<T>(task: JoinHandle<T>) {
    task.abort();
    drop(task.await);
}
