//! Taking the nodes for writing, and bringing a member online when it appears.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_error::Error;
use mendfs_node::{Absence, Backend, Link, NodeError, NodeId, Occupant};
use tokio::time::Instant;

use super::view_report::{Found, ViewReport, read_view};
use super::{Members, Standing, View};

impl Members {
    /// Takes every member that is online from whoever had it, and only then hears what it has seen. So nothing that a
    /// former owner has acknowledged is missed. Fails if that is more than the roster shows.
    ///
    /// A caller that `insists` is going to write whatever the standing is.
    #[boxed]
    pub async fn take_ownership(&self, insists: bool) -> Result<Standing, Error> {
        let roster = {
            // Under this lock, so that whoever comes online later is taken on its way in.
            let roster = self.roster.write();
            self.is_owner.store(true, SeqCst);
            roster.clone()
        };
        let online: Vec<_> = roster.members().filter(|(_, link)| link.is_online()).collect();
        let heard = join_all(online.iter().map(|(_, link)| take_and_hear(link)).collect::<Vec<_>>()).await;
        let (mut witnesses, mut reports, mut ahead) = (BTreeSet::<NodeId>::new(), Vec::new(), roster.ahead());
        for ((member, _), heard) in online.iter().zip(heard) {
            match heard {
                Ok(report) => {
                    match self.trust.judge(&roster.view, member, &report.view) {
                        Ok(is_witness) => witnesses.extend(is_witness.then_some(member.id)),
                        Err(_) => ahead.push(member.name.clone()),
                    }
                    reports.push(report);
                }
                Err(error) if matches!(*error, NodeError::InUse) => {
                    return Err(Error::InUse { name: member.name.clone() });
                }
                Err(_) => {}
            }
        }
        if !ahead.is_empty() {
            return Err(Error::Overtaken(ahead));
        }
        let standing = roster.view.standing(&witnesses);
        if standing == Standing::Current || insists {
            self.trust.confirm(&reports)?;
        }
        // A proposal may have become the view on nodes that are away. With a majority here that was a dead end, and no
        // fork.
        if standing == Standing::Current || insists {
            let proposals = self.trust.proposals(&roster.view, &reports);
            let ids =
                proposals.iter().flat_map(|proposal| proposal.lineage.ancestors.iter().chain([&proposal.lineage.id]));
            self.amend(|view| ids.for_each(|&id| view.lineage.adopt(id)));
        }
        Ok(standing)
    }

    /// Whether the health checks show that no other process can have taken the pool: too many members are in this one's
    /// hands, or gone from their places. Only surveys that were asked for `since` then count.
    pub fn excludes_other_owners(&self, since: Option<Instant>) -> bool {
        let (roster, checks) = (self.roster(), self.last_checks.lock());
        let is_out_of_reach = |link: &Link| {
            let check = checks.get(&link.id()).filter(|check| Some(check.as_of) >= since);
            check.is_some_and(|check| link.is_readable() || check.survey.occupant != Occupant::Marked(link.identity))
        };
        let in_reach = roster.members().filter(|(_, link)| !is_out_of_reach(link)).map(|(member, _)| member.id);
        !roster.is_overtaken() && roster.view.standing(&in_reach.collect()) != Standing::Current
    }

    /// Brings a member online, unless it is of another history or has left.
    pub(super) async fn admit(self: Arc<Self>, link: Arc<Link>, backend: Arc<dyn Backend>) {
        // First, since the back end that it had may hold the lock: a directory may have become a served node.
        link.bind(Some(backend.clone()));
        if let Err(error) = backend.lock(link.identity).await {
            let is_ahead = matches!(error, NodeError::InUse) && self.has_gone_on(&link, &*backend).await;
            return link.set_away(if is_ahead { Absence::Ahead } else { Absence::Unreachable(error.into()) });
        }
        link.set_readable();
        match self.bring_up_to_date(&link, &*backend).await {
            Ok(()) => drop(self.admissions.fetch_add(1, SeqCst)),
            Err(why) => link.set_unwritable(why),
        }
    }

    /// Whether the process that has a member's lock has written to the pool, and is not just looking at it.
    async fn has_gone_on(&self, link: &Link, backend: &dyn Backend) -> bool {
        let found = read_view(backend, link.identity, &View::name()).await;
        matches!(found, Ok(Ok(found)) if self.judge(link.id(), &found).is_err())
    }

    /// Whether a member that holds `found` can follow the roster's view with nothing lost.
    pub(super) fn judge(&self, node: NodeId, found: &Found) -> Result<(), Absence> {
        let roster = self.roster();
        self.trust.judge(&roster.view, roster.member(node), found).map(drop)
    }

    async fn bring_up_to_date(&self, link: &Link, backend: &dyn Backend) -> Result<(), Absence> {
        let judge = async || {
            let found = read_view(backend, link.identity, &View::name()).await;
            let found = found.map_err(|error| Absence::Unreachable(error.into()))?;
            let found = found.map_err(|_| Absence::Foreign("a node in a later format"))?;
            self.judge(link.id(), &found)?;
            let number = found.offer().map_or(0, |offer| offer.view.lineage.id.number);
            self.arrivals.lock().entry(link.id()).and_modify(|oldest| *oldest = number.min(*oldest)).or_insert(number);
            Ok::<_, Absence>(())
        };
        judge().await?;
        loop {
            let (roster, is_owner) = (self.roster(), self.is_owner.load(SeqCst));
            if is_owner {
                link.own().await.map_err(Absence::Unreachable)?;
                // A former owner may have written until just now.
                judge().await?;
            }
            // Even a view that is there is written again: that proves that the node takes writes.
            if self.is_writable() {
                match link.put_on_trial(View::name(), roster.view.encode(&View::name(), &self.cipher())).await {
                    Err(error) if !matches!(*error, NodeError::Full(_)) => return Err(Absence::Unreachable(error)),
                    _ => {}
                }
            }
            // Publishing changes the view under this lock, and then writes to whoever is online.
            let current = self.roster.read();
            if current.member(link.id()).has_left() {
                return Err(Absence::Returned);
            } else if (current.view.lineage.id, self.is_owner.load(SeqCst)) == (roster.view.lineage.id, is_owner) {
                link.set_online();
                return Ok(());
            }
        }
    }
}

async fn take_and_hear(link: &Link) -> Result<ViewReport, Arc<NodeError>> {
    link.own().await?;
    let heard = link.ask(|backend, identity| async move { ViewReport::of(&*backend, identity).await }).await?;
    heard.map_err(|_| NodeError::Gone.into())
}
