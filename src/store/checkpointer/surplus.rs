//! The last way to room, for a pool whose disks are too full to commit even a deletion.
//!
//! The checkpoint has more shards than the tolerated losses call for. A full node hands some to a member that has room,
//! or else does without them. They are stored again as soon as there is room, and until then the pool is degraded.

use std::cmp::Reverse;
use std::collections::BTreeSet;
use std::sync::Arc;

use mendfs_base::tasks::offload;
use mendfs_base::text::chain;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_membership::{Roster, Tolerance};
use mendfs_meta::{Part, PartRecord, Shards};
use mendfs_node::NodeId;
use mendfs_planner::plan::racks_tolerated;

use super::{CHECK_PATIENCE, Checkpointer, Turn};
use crate::space::{Purpose, Rooms};

impl Checkpointer {
    /// Returns whether any room was made.
    pub(super) async fn make_working_room(self: &Arc<Self>) -> bool {
        self.in_turn(|this, turn| async move { this.give_up_surplus(&turn).await }).await
    }

    pub(crate) async fn give_up_surplus(&self, turn: &Turn) -> bool {
        let mut parts = Vec::from_iter(self.index.checkpoint().unwrap_or_default().parts().cloned());
        parts.sort_by_key(|part| Reverse(part.record().bytes));
        self.members.check_nodes(CHECK_PATIENCE, true).await;
        let mut has_freed = false;
        for part in parts {
            let Some(short) = self.nodes_to_relieve() else { break };
            match self.relieve(turn, &part, &short).await {
                Ok(false) => continue,
                Ok(true) => has_freed = true,
                Err(error) => tracing::debug!("cannot give up a shard: {}", chain(&error)),
            }
            self.members.check_nodes(CHECK_PATIENCE, true).await;
        }
        if has_freed {
            tracing::warn!("the nodes are too full to work in, so the metadata has fewer copies until there is room");
        }
        has_freed
    }

    /// The members that lack room to work in, the neediest first; `None` once enough others have it.
    fn nodes_to_relieve(&self) -> Option<Vec<NodeId>> {
        let (roster, tolerance) = (self.members.roster(), self.metadata.tolerance());
        let mut members: Vec<NodeId> =
            roster.metadata_candidates(tolerance).ok()?.iter().map(|member| member.id).collect();
        let (least, rooms) = (members.len().min(tolerance.nodes + 1), self.space.rooms_as_holders(&members));
        members.sort_by_key(|&node| Reverse(rooms.lacking(node, 0)));
        let roomy = members.iter().filter(|&&node| rooms.lacking(node, 0) == 0).count();
        members.truncate(members.len() - roomy);
        (roomy < least).then_some(members)
    }

    /// Takes one part's shards off as many of the `short` members as can do without them.
    async fn relieve(&self, turn: &Turn, part: &Arc<Part>, short: &[NodeId]) -> Result<bool, Error> {
        let (roster, record) = (self.members.roster(), part.record());
        let Some(shards) = record.shards.as_ref().filter(|own| roster.view.shards().any(|(_, listed)| listed == *own))
        else {
            return Ok(false);
        };
        let (stripe, tolerance) = (roster.shards(record, shards)?, self.metadata.tolerance());
        let believed = stripe.online() - self.gaps.of(shards);
        let position_of = |node: &NodeId| believed.iter().find(|&at| stripe.links[at].id() == *node);
        let positions: Vec<usize> = short.iter().filter_map(position_of).collect();
        let Some(&neediest) = positions.first() else { return Ok(false) };
        let rooms = self.space.rooms_now(Purpose::Rows);
        if let Some(moved) = moved_off(&roster, &rooms, shards, neediest, record.bytes.into()) {
            return self.move_shard(turn, &part.placed(moved), neediest).await.map(|()| true);
        } else if !suffice(&roster, shards, believed - Positions::only(neediest), tolerance) {
            return Ok(false);
        }
        // Only shards that have just been read whole count towards those that stay.
        stripe.verify(self.world.entropy.next(), &None).await;
        let read: Positions = believed.iter().filter(|&at| stripe.meter().moved[at].read_bytes > 0).collect();
        let (mut left, mut has_freed) = ((read & stripe.online()) - stripe.faults(), false);
        for position in positions {
            if suffice(&roster, shards, left - Positions::only(position), tolerance) {
                left = left - Positions::only(position);
                self.gaps.note_given_up(shards, position);
                has_freed |= stripe.links[position].remove(vec![stripe.chunk(position).name()]).await.is_ok();
            }
        }
        Ok(has_freed)
    }

    /// Stores a part's shard at `position` on the node that `part` now names for it, and deletes the old one.
    async fn move_shard(&self, turn: &Turn, part: &Arc<Part>, position: usize) -> Result<(), Error> {
        let (roster, record, own) = (self.members.roster(), part.record(), part.clone());
        let stripe = roster.shards(record, record.shards.as_ref().expect("it has just been placed"))?;
        let put = stripe.write(offload(usize::MAX, move || own.whole()).await?, Positions::only(position)).await;
        if put.stored.is_empty() {
            return Err(roster.refusal(&stripe, &put));
        }
        // The parts of a long replay become the pool's only together with a new journal.
        let next = self.index.checkpoint()?.replacing(part);
        let is_listed = |own: &PartRecord| roster.view.shards().any(|(listed, _)| listed.id == own.id);
        let manifest = next.only(is_listed).manifest(&self.members.cipher());
        let stays_closed = roster.view.is_closed && !self.members.is_writable();
        let published =
            self.members.publish(|view| (view.checkpoint, view.is_closed) = (manifest.clone(), stays_closed)).await;
        if self.members.roster().view.checkpoint == manifest {
            self.index.install(next, false);
        }
        self.distrust_log_unless(published).await?;
        self.sweep(turn).await;
        Ok(())
    }
}

/// The same shards with the one at `position` on a member that has none of them and has room, in no worse a rack.
fn moved_off(roster: &Roster, rooms: &Rooms, shards: &Shards, position: usize, bytes: u64) -> Option<Shards> {
    let holders: BTreeSet<NodeId> = shards.nodes.iter().map(|&node| roster.holder(node)).collect();
    let all = Positions::all(shards.nodes.len());
    let outsiders = roster.present().into_iter().filter(|node| !holders.contains(node));
    let takers = outsiders.filter(|&node| roster.all_in_service(&[node]) && rooms.lacking(node, bytes) == 0);
    let mut choices = takers.map(|node| {
        let mut moved = shards.clone();
        moved.nodes[position] = node;
        moved
    });
    let least_racks = racks_to_spare(roster, shards, all).min(roster.promised.racks);
    choices.find(|moved| racks_to_spare(roster, moved, all) >= least_racks)
}

/// Whether the shards at `left` give the part after any losses that the pool tolerates.
fn suffice(roster: &Roster, shards: &Shards, left: Positions, tolerance: Tolerance) -> bool {
    left.len() >= usize::from(shards.needed) + tolerance.nodes
        && racks_to_spare(roster, shards, left) >= tolerance.racks
}

/// How many whole racks a part with these shards can lose.
pub fn racks_to_spare(roster: &Roster, shards: &Shards, intact: Positions) -> usize {
    let margin = |left: Positions| left.len().checked_sub(shards.needed.into());
    racks_tolerated(&roster.racks_of(&shards.nodes, intact), intact, margin)
}
