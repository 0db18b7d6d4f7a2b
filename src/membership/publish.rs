//! Making a new view current on every node that is online.
//!
//! A view goes out first as a proposal. If a crash then leaves it current on only a few nodes, the
//! next mount still learns its id from the others, and does not take those few for a fork.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_cipher::Encryption;
use mendfs_error::Error;
use mendfs_node::environment::Entropy;
use mendfs_node::{Link, NodeError, NodeId, ObjectName};

use super::{Members, Roster, View};

const MOST_ROUNDS: usize = 5;

/// Gives views their ids.
pub(super) struct Publisher {
    pub entropy: Arc<Entropy>,
    pub most_ancestors: usize,
}

impl Publisher {
    fn advance(&self, view: &mut View) {
        view.lineage.advance(self.entropy.next(), self.most_ancestors);
    }
}

impl Members {
    /// Goes on without the members that are away, on an operator's word. The next view says so.
    #[boxed]
    pub async fn write_off_absent(&self) {
        let publisher = self.publisher.lock().await;
        let absent: Vec<NodeId> = self.roster().absent().iter().map(|member| member.id).collect();
        self.is_established.store(false, SeqCst);
        self.amend(|view| {
            absent.iter().for_each(|&node| view.member_mut(node).written_off = true);
            view.former_voters.clear();
            publisher.advance(view);
            view.lineage.takeovers.push(view.lineage.id);
        });
    }

    /// Changes the view in this process alone.
    pub(super) fn amend(&self, edit: impl FnOnce(&mut View)) -> Arc<Roster> {
        let mut roster = self.roster.write();
        let mut view = roster.view.clone();
        edit(&mut view);
        *roster = Arc::new(roster.with(roster.config.clone(), view));
        roster.clone()
    }

    /// The roster, if every later mount is sure to find its view or a later one. Only then may anything be deleted
    /// that an earlier view names.
    pub fn established(&self) -> Option<Arc<Roster>> {
        let roster = self.roster.read();
        self.is_established.load(SeqCst).then(|| roster.clone())
    }

    /// Publishes the current view as `edit` changes it.
    ///
    /// After a failure the roster has the old view, and then so have the nodes; or it has the new one, and a later
    /// mount may find either.
    pub async fn publish(&self, edit: impl FnOnce(&mut View)) -> Result<(), Error> {
        let publisher = self.publisher.lock().await;
        let view = self.next_view(edit);
        self.spread(&publisher, view).await
    }

    async fn spread(&self, publisher: &Publisher, mut view: View) -> Result<(), Error> {
        let (cipher, new_voters) = (self.cipher(), &view.voters() - &self.roster().view.voters());
        for _ in 0..MOST_ROUNDS {
            publisher.advance(&mut view);
            let proposed = write_to(online_links(&self.roster()), View::proposal_name(), &view, &cipher).await;
            if let Err(error) = proposed.check(&view) {
                self.amend(|current| current.lineage.adopt(view.lineage.id));
                return Err(error);
            }
            self.is_established.store(false, SeqCst);
            let links = online_links(&self.amend(|current| current.clone_from(&view)));
            // A voter with no view counts as lost. So a new one gets it first, in case of a crash before the others do.
            let (first, rest) = links.into_iter().partition(|link| new_voters.contains(&link.id()));
            let mut accepted = write_to(first, View::name(), &view, &cipher).await;
            accepted.add(write_to(rest, View::name(), &view, &cipher).await);
            accepted.check(&view)?;
            // Half of the former voters know of the change now, so no later mount needs them. And a node that fell
            // between the two steps would take what follows for a dead end. Either calls for another round.
            if std::mem::take(&mut view.former_voters).is_empty() && proposed.reached.is_subset(&accepted.reached) {
                break;
            }
        }
        self.is_established.store(true, SeqCst);
        Ok(())
    }

    fn next_view(&self, edit: impl FnOnce(&mut View)) -> View {
        let roster = self.roster();
        let mut view = View { is_closed: false, unchanged_since: None, ..roster.view.clone() };
        self.trust.migrate(&mut view);
        for (member, _) in roster.members().filter(|(_, link)| link.is_online()) {
            view.unmigrated.remove(&member.id);
            let member = view.member_mut(member.id);
            member.written_off = false;
            member.medium = self.medium_under(member).unwrap_or(member.medium);
            member.rack = roster.node_config(member.id).map_or(member.rack.clone(), |node| node.rack.clone());
        }
        edit(&mut view);
        let voters = roster.view.voters();
        if voters != view.voters() && !view.former_voters.contains(&voters) {
            view.former_voters.push(voters);
        }
        view
    }
}

fn online_links(roster: &Roster) -> Vec<Arc<Link>> {
    roster
        .members()
        .filter(|(member, link)| !member.has_left() && link.is_online())
        .map(|(_, link)| link.clone())
        .collect()
}

#[derive(Default)]
struct Written {
    reached: BTreeSet<NodeId>,
    some_full: bool,
}

async fn write_to(links: Vec<Arc<Link>>, name: ObjectName, view: &View, cipher: &Encryption) -> Written {
    if links.is_empty() {
        return Written::default();
    }
    let bytes = view.encode(&name, cipher);
    let outcomes = join_all(links.iter().map(|link| link.put(name.clone(), vec![bytes.clone()]))).await;
    Written {
        some_full: outcomes
            .iter()
            .any(|outcome| outcome.as_ref().is_err_and(|error| matches!(**error, NodeError::Full(_)))),
        reached: links.iter().zip(outcomes).filter(|(_, outcome)| outcome.is_ok()).map(|(link, _)| link.id()).collect(),
    }
}

impl Written {
    fn add(&mut self, more: Self) {
        self.reached.extend(more.reached);
        self.some_full |= more.some_full;
    }

    fn check(&self, view: &View) -> Result<(), Error> {
        view.check_quorum(&self.reached).map_err(|error| if self.some_full { Error::NoSpace } else { error })
    }
}
