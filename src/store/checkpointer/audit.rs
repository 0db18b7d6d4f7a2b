//! Comparing the metadata on each node with what the view says: deleting what is stale, and noting what is missing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use futures::future::{BoxFuture, join_all};
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_codes::Positions;
use mendfs_membership::{Members, Roster, View};
use mendfs_meta::{Replica, Segment};
use mendfs_node::{Folder, Link, NodeId, ObjectName};
use mendfs_stripe::{ChunkId, StripeId};

use super::{Checkpointer, Turn};
use crate::commit_log::LogSummary;

type Objects = Vec<(String, u64)>;

impl Checkpointer {
    /// Checks that each online node has the view, its shards, and the log if it is a holder; `read` checks their
    /// bytes too. Returns the nodes that fall short. Whatever they lack is then written anew.
    pub fn audit(self: &Arc<Self>, read: bool) -> BoxFuture<'_, BTreeSet<NodeId>> {
        Box::pin(async move {
            let mut short = self.in_turn(move |this, turn| async move { this.audit_once(&turn, read).await }).await;
            if read {
                short.extend(self.verify_parts().await);
            }
            short
        })
    }

    async fn audit_once(&self, turn: &Turn, read: bool) -> BTreeSet<NodeId> {
        let (roster, before) = {
            let log = self.log.hold().await;
            (self.members.roster(), log.summary())
        };
        let listings = self.sweep(turn).await;
        let checks =
            listings.iter().filter(|(link, _)| roster.member(link.id()).holds_data()).map(|(link, objects)| async {
                let is_whole = has_view(&self.members, link, objects, read).await
                    && has_log(&roster, before, link, objects, read.then(|| self.members.cipher())).await;
                (!is_whole && link.is_online()).then_some(link.id())
            });
        let mut short: BTreeSet<NodeId> = join_all(checks.collect::<Vec<_>>()).await.into_iter().flatten().collect();
        let mut log = self.log.hold().await;
        // A journal that was replaced meanwhile is rightly gone, and came with a new view.
        if log.summary().last_segment.journal != before.last_segment.journal {
            short.clear();
        } else if !short.is_empty() {
            log.distrust(true);
        }
        drop(log);
        short.extend(self.note_missing_shards(&roster, &listings));
        short
    }

    fn note_missing_shards(&self, roster: &Roster, listings: &[(Arc<Link>, Objects)]) -> BTreeSet<NodeId> {
        let by_node: BTreeMap<NodeId, BTreeMap<&str, u64>> = listings
            .iter()
            .map(|(link, objects)| (link.id(), objects.iter().map(|(file, bytes)| (&file[..], *bytes)).collect()))
            .collect();
        let mut short = BTreeSet::new();
        for (part, placed) in roster.view.shards() {
            let Ok(stripe) = roster.shards(part, placed) else { continue };
            let is_missing = |&position: &usize| {
                let (file, bytes) = (stripe.chunk(position).name().file, stripe.geometry(position).file_bytes());
                by_node.get(&stripe.links[position].id()).is_some_and(|listing| listing.get(&file[..]) != Some(&bytes))
            };
            let missing: Positions = (0..placed.nodes.len()).filter(is_missing).collect();
            self.gaps.note(placed, missing);
            short.extend(missing.iter().map(|position| stripe.links[position].id()));
        }
        short
    }

    /// Reads every shard, and the index's copy of every part. Returns the nodes with a damaged shard.
    async fn verify_parts(&self) -> BTreeSet<NodeId> {
        let mut short = BTreeSet::new();
        for part in self.index.checkpoint().unwrap_or_default().parts() {
            let (record, own) = (part.record(), part.clone());
            let Some(placed) = &record.shards else { continue };
            let Ok(stripe) = self.members.roster().shards(record, placed) else { continue };
            stripe.verify(self.world.entropy.next(), &None).await;
            // The shards of a part that was merged meanwhile are rightly gone.
            if self.members.roster().view.shards().any(|(_, current)| current == placed) {
                let faults = stripe.meter().damaged | stripe.meter().missing;
                self.gaps.note(placed, faults);
                short.extend(faults.iter().map(|position| stripe.links[position].id()));
            }
            if offload(usize::MAX, move || own.whole()).await.is_err() {
                tracing::warn!("a file of the index is damaged, and the nodes that are there cannot give it");
            }
        }
        short
    }

    /// Deletes the shards and segments that no mount can need. Returns what each online member held before.
    pub(crate) async fn sweep(&self, _no_part_is_on_its_way: &Turn) -> Vec<(Arc<Link>, Objects)> {
        let roster = self.members.roster();
        let online = roster.members().filter(|(member, link)| !member.has_left() && link.is_online());
        let lists = online.map(|(_, link)| async { Some((link.clone(), link.list(Folder::Meta).await.ok()?)) });
        let listings: Vec<_> = join_all(lists.collect::<Vec<_>>()).await.into_iter().flatten().collect();
        // While the log is held no new journal is on its way, so one that was listed and is not the view's is stale.
        let established = {
            let _log = self.log.hold().await;
            self.members.established()
        };
        let Some(roster) = established else { return listings };
        self.gaps.keep_only(&roster);
        let view = &roster.view;
        // The index has parts that the view lacks only until the first journal of a migration is written.
        let checkpoint = self.index.checkpoint().unwrap_or_default();
        let own = checkpoint.parts().filter_map(|part| Some((part.record(), part.record().shards.as_ref()?)));
        let current: BTreeMap<(StripeId, u64), &[NodeId]> = own
            .chain(view.shards())
            .map(|(part, shards)| ((StripeId::of_part(part.id.0), shards.generation), &shards.nodes[..]))
            .collect();
        let sweeps = listings.iter().map(|(link, objects)| async {
            let is_stale_segment =
                |found: Segment| found.journal != view.journal.id || found.start < view.journal.start;
            let is_stale_shard = |found: ChunkId| {
                let nodes = current.get(&(found.stripe, found.generation));
                nodes
                    .and_then(|nodes| nodes.get(usize::from(found.position)))
                    .is_none_or(|&own| view.holder(own) != link.id())
            };
            let stale = objects.iter().filter(|(file, _)| {
                Segment::parse(file).is_some_and(is_stale_segment) || ChunkId::parse(file).is_some_and(is_stale_shard)
            });
            let names: Vec<_> =
                stale.map(|(file, _)| ObjectName { folder: Folder::Meta, file: file.clone() }).collect();
            let has_failed = !names.is_empty() && link.remove(names).await.is_err();
            self.recheck.want_inventory_if(has_failed);
        });
        join_all(sweeps.collect::<Vec<_>>()).await;
        listings
    }
}

async fn has_view(members: &Members, link: &Link, objects: &Objects, read: bool) -> bool {
    let is_listed = objects.iter().any(|(file, _)| *file == View::name().file);
    is_listed && (!read || members.has_sound_view(link).await)
}

/// Commits go on meanwhile, so a copy may well be longer than the log was.
async fn has_log(
    roster: &Roster,
    log: LogSummary,
    link: &Arc<Link>,
    objects: &Objects,
    read_with: Option<Encryption>,
) -> bool {
    let read = read_with.is_some();
    let place = &roster.view.journal;
    if !log.is_sound || !place.holders.contains(&link.id()) {
        return true;
    }
    let mut replica = Replica::among(link.clone(), place.first_segment(), objects, read_with.flatten());
    replica.spans(place.start..replica.end().max(log.end)) && (!read || replica.is_sound(place.start..log.end).await)
}
