//! Where the data of a file or a tree is.

use std::collections::{BTreeMap, BTreeSet};

use mendfs_base::file::{FileKind, Inode};
use mendfs_error::Error;
use mendfs_membership::Roster;
use mendfs_meta::Listed;
use mendfs_node::NodeBytes;
use mendfs_store::policy_of;

use super::Volume;
use crate::report::{StripePlace, Whereabouts};

const ROWS_A_STEP: usize = 1024;

impl Volume {
    /// A file's policy, and its stripes with their nodes. For a directory, what the files under it add up to.
    pub async fn locate(&self, inode: Inode) -> Result<Whereabouts, Error> {
        let roster = self.store().members.roster();
        let file = self.store().metadata.read().files().get(inode)?.ok_or(Error::NoSuchFile)?;
        let policy = policy_of(&file, &roster.config).to_owned();
        let found = Whereabouts { policy, size: file.size, ..Whereabouts::default() };
        let mut tally = Tally { volume: self, roster: &roster, found, on_nodes: NodeBytes::default() };
        if file.kind == FileKind::Directory {
            tally.add_tree(inode).await?;
        } else {
            tally.add_file(inode, file.size, true).await?;
        }
        let Tally { mut found, on_nodes, .. } = tally;
        for (node, bytes) in roster.on_holders(&on_nodes).iter() {
            *found.bytes_by_node.entry(roster.member(node).name.clone()).or_default() += bytes;
        }
        Ok(found)
    }
}

struct Tally<'a> {
    volume: &'a Volume,
    roster: &'a Roster,
    found: Whereabouts,
    on_nodes: NodeBytes,
}

impl Tally<'_> {
    async fn add_tree(&mut self, top: Inode) -> Result<(), Error> {
        let metadata = &self.volume.store().metadata;
        // The directories and the files with several names so far. A rename could lead back to either.
        let (mut pending, mut met) = (vec![(top, 0)], BTreeSet::from([top]));
        while let Some((dir, cookie)) = pending.pop() {
            tokio::task::coop::consume_budget().await;
            let entries: Vec<Listed> =
                metadata.read().directories().listing(dir, cookie).take(ROWS_A_STEP).collect::<Result<_, _>>()?;
            pending.extend(entries.get(ROWS_A_STEP - 1).map(|last| (dir, last.cookie + 1)));
            for Listed { inode, .. } in entries {
                let Some(file) = metadata.read().files().get(inode)? else { continue };
                match file.kind {
                    FileKind::Directory if met.insert(inode) => pending.push((inode, 0)),
                    FileKind::Regular if file.links == 1 || met.insert(inode) => {
                        self.add_file(inode, file.size, false).await?
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }

    async fn add_file(&mut self, inode: Inode, size: u64, lists_stripes: bool) -> Result<(), Error> {
        let (roster, found) = (self.roster, &mut self.found);
        let (mut places, mut next) = (BTreeMap::new(), 0);
        found.files += 1;
        loop {
            tokio::task::coop::consume_budget().await;
            let seen = self.volume.store().metadata.read();
            let parts = seen.extents().parts(inode, next..size, ROWS_A_STEP)?;
            let Some(last) = parts.last() else { return Ok(()) };
            next = last.end();
            for part in parts {
                let len = u64::from(part.len);
                found.data_bytes += len;
                let Some(record) = seen.stripes().record(part.stripe)? else {
                    found.unsealed_bytes += len;
                    continue;
                };
                let layout = seen.stripes().layout_of(&record);
                // A node may have joined since the roster was taken.
                if layout.nodes.iter().any(|&node| roster.view.member(node).is_none()) {
                    continue;
                }
                for (position, &node) in layout.nodes.iter().enumerate() {
                    let chunk_bytes = layout.geometry(position, record.symbol_bytes as usize).file_bytes();
                    self.on_nodes.add(node, (chunk_bytes * len).div_ceil(record.data_bytes.max(1).into()));
                }
                found.grouped_bytes += if layout.is_hot() { len } else { 0 };
                if !lists_stripes {
                    continue;
                }
                let place = *places.entry(part.stripe).or_insert_with(|| {
                    let nodes: Vec<String> =
                        layout.nodes.iter().map(|&node| roster.member(roster.holder(node)).name.clone()).collect();
                    let intact = roster.online(&layout.nodes) - record.bad;
                    let missing =
                        (0..nodes.len()).filter(|&at| !intact.contains(at)).map(|at| nodes[at].clone()).collect();
                    let (policy, code) = (layout.policy.clone(), layout.code.name());
                    found.stripes.push(StripePlace { id: part.stripe.0, policy, code, bytes: 0, nodes, missing });
                    found.stripes.len() - 1
                });
                found.stripes[place].bytes += len;
            }
        }
    }
}
