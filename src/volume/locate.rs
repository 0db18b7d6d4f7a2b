//! Where a file's data is.

use std::collections::BTreeMap;

use mendfs_base::file::Inode;
use mendfs_error::Error;
use mendfs_store::policy_of;

use super::Volume;
use crate::report::{StripePlace, Whereabouts};

const EXTENTS_A_STEP: usize = 1024;

impl Volume {
    /// A file's policy, and its stripes with their nodes.
    pub async fn locate(&self, inode: Inode) -> Result<Whereabouts, Error> {
        let roster = self.store().members.roster();
        let file = self.store().metadata.read().files().get(inode)?.ok_or(Error::NoSuchFile)?;
        let policy = policy_of(&file, &roster.config).to_owned();
        let mut found =
            Whereabouts { policy, size: file.size, unsealed_bytes: 0, grouped_bytes: 0, stripes: Vec::new() };
        let (mut places, mut next) = (BTreeMap::new(), 0);
        loop {
            tokio::task::coop::consume_budget().await;
            let seen = self.store().metadata.read();
            let parts = seen.extents().parts(inode, next..file.size, EXTENTS_A_STEP)?;
            let Some(last) = parts.last() else { return Ok(found) };
            next = last.end();
            for part in parts {
                let Some(record) = seen.stripes().record(part.stripe)? else {
                    found.unsealed_bytes += u64::from(part.len);
                    continue;
                };
                let layout = seen.stripes().layout_of(&record);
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
                found.stripes[place].bytes += u64::from(part.len);
                found.grouped_bytes += if layout.is_hot() { part.len.into() } else { 0 };
            }
        }
    }
}
