//! Coding files across each other: each stripe takes the next run of every file, one to a data symbol.

use std::collections::BTreeSet;

use super::Healer;
use super::mover::Movers;
use super::progress::Job;
use super::recode::find_policy;
use crate::config::DEFAULT_POLICY;
use crate::error::Error;
use crate::file::{FileKind, Inode};
use crate::meta::InodeKey;
use crate::store::Purpose;

const EXTENTS_A_STEP: usize = 16;

impl Healer {
    pub(crate) async fn hot(&self, policy: &str, files: &[Inode]) -> Result<(), Error> {
        let store = &self.store;
        let needed = find_policy(&store.roster().config, policy)?.hot_files().filter(|_| policy != DEFAULT_POLICY);
        let needed = needed.ok_or_else(|| Error::NotHotPolicy(policy.to_owned()))?;
        let (mut regular, mut data_bytes) = (BTreeSet::new(), 0);
        for &inode in files {
            let record = store.lock().tables.get(&InodeKey { inode })?.ok_or(Error::NoSuchFile)?;
            regular.extend((record.kind == FileKind::Regular).then_some(inode));
            data_bytes += record.data_bytes;
        }
        if (files.len(), regular.len()) != (needed, needed) {
            let given = if files.len() == needed { regular.len() } else { files.len() };
            return Err(Error::HotFiles { policy: policy.to_owned(), needed, given });
        }
        store.admit().await?;
        store.dealer(policy, Purpose::Move).await?;
        // A change of policy that is still queued would take the files out of their group again.
        self.persist(|| self.recode()).await?;
        let _recoding = self.recoding.lock().await;
        // Compaction or a drain would take what is left in the old stripes from under the move, and leave it ungrouped.
        let _others_wait = (self.draining.lock().await, self.compacting.lock().await);
        self.persist(|| self.group(policy, files, data_bytes)).await?;
        store.seal_all().await?;
        store.settle_space().await
    }

    async fn group(&self, policy: &str, files: &[Inode], data_bytes: u64) -> Result<(), Error> {
        let gauge = self.jobs.begin(Job::Recode, data_bytes);
        let mut movers = Movers::new(&self.store, Purpose::Move);
        // For each file, where it has been queued up to, and how many bytes that was. Holes take no place.
        let mut lanes = vec![(0, 0); files.len()];
        for goal in (1..).map(|step| step * self.store.tuning.chunk_bytes as u64) {
            let mut is_done = true;
            for (lane, (&inode, (next, queued_bytes))) in files.iter().zip(&mut lanes).enumerate() {
                while *queued_bytes < goal {
                    let parts = self.store.lock().parts(inode, *next..u64::MAX, EXTENTS_A_STEP)?;
                    if parts.is_empty() {
                        break;
                    }
                    for part in parts {
                        let part = part.within(0..part.start + (goal - *queued_bytes));
                        if part.len > 0 {
                            movers.push(policy, lane, part);
                            gauge.advance(part.len.into());
                            (*next, *queued_bytes, is_done) = (part.end(), *queued_bytes + u64::from(part.len), false);
                        }
                    }
                }
            }
            // A file that grows faster than it is grouped must not keep this from ending.
            if is_done || goal > data_bytes {
                break;
            }
            movers.pump().await?;
        }
        movers.finish().await
    }
}
