//! Views of format 1. Such a pool is one of format 2 that has no parts yet, and a long log.

use mendfs_meta::JournalId;
use mendfs_node::{Medium, NodeId, PoolId};
use serde::Deserialize;

use super::{JournalPlace, Lineage, Member, Role, Tolerance, View, ViewId};

/// These views were not counted, and listed this many ancestors at most.
pub(crate) const MOST_ANCESTORS: usize = 1024;

#[derive(Deserialize)]
struct OldView {
    pool: PoolId,
    id: u64,
    ancestors: Vec<u64>,
    members: Vec<OldMember>,
    tolerance: Tolerance,
    journal: (JournalId, Vec<NodeId>, u64, u64),
}

#[derive(Deserialize)]
struct OldMember {
    id: NodeId,
    name: String,
    role: Role,
    rack: Option<String>,
    medium: (u64, bool),
    stands_for: Option<String>,
    written_off: bool,
}

pub(super) fn decode(body: &[u8]) -> Result<View, postcard::Error> {
    let OldView { pool, id, ancestors, members, tolerance, journal } = postcard::from_bytes(body)?;
    let ancestors = ancestors.into_iter().map(|random| ViewId { number: 0, random }).collect();
    let member = |OldMember { id, name, role, rack, medium, stands_for, written_off }| {
        let medium = Medium { id: medium.0, is_mount_point: medium.1, mount_depth: None };
        let given_up = matches!(role, Role::ReplacedBy(_));
        Member { id, marker: id, name, role, rack, medium, stands_for, written_off, given_up }
    };
    let (journal_id, holders, opening_end, least_end) = journal;
    let journal = JournalPlace { id: journal_id, holders, opening_end, least_end, start: 0 };
    let (lineage, members) = (Lineage { ancestors, ..Lineage::new(id) }, members.into_iter().map(member).collect());
    Ok(View { tolerance, ..View::new(pool, lineage, members, journal) })
}
