//! Coding files across each other: each stripe takes the next run of every file, one to a data symbol.

use std::collections::BTreeSet;
use std::sync::Arc;

use mendfs_base::boxed;
use mendfs_base::file::{FileKind, Inode};
use mendfs_error::Error;
use mendfs_jobs::mover::Mover;
use mendfs_jobs::scheduler::{Job, Scheduler};
use mendfs_membership::Members;
use mendfs_node::environment::World;
use mendfs_store::{Cleaner, Components, Gate, MetadataStore, OpenStripes, Purpose, Space, find_policy};

use crate::recoder::Recoder;

const EXTENTS_A_STEP: usize = 16;

pub struct Grouper {
    world: World,
    members: Arc<Members>,
    metadata: Arc<MetadataStore>,
    space: Arc<Space>,
    open: Arc<OpenStripes>,
    gate: Arc<Gate>,
    cleaner: Arc<Cleaner>,
    scheduler: Arc<Scheduler>,
    mover: Arc<Mover>,

    recoder: Arc<Recoder>,
}

impl Grouper {
    pub fn new(store: &Components, scheduler: Arc<Scheduler>, mover: Arc<Mover>, recoder: Arc<Recoder>) -> Self {
        let Components { world, members, metadata, space, open, gate, cleaner, .. } = store.clone();
        Self { world, members, metadata, space, open, gate, cleaner, scheduler, mover, recoder }
    }

    #[boxed]
    pub async fn hot(&self, policy: &str, files: &[Inode]) -> Result<(), Error> {
        let needed = find_policy(&self.members.roster().config, policy, true)?.hot_files().unwrap_or(0);
        let (mut regular, mut data_bytes) = (BTreeSet::new(), 0);
        for &inode in files {
            let record = self.metadata.read().files().get(inode)?.ok_or(Error::NoSuchFile)?;
            if record.is_frozen {
                return Err(Error::Frozen);
            }
            regular.extend((record.kind == FileKind::Regular).then_some(inode));
            data_bytes += record.data_bytes;
        }
        if (files.len(), regular.len()) != (needed, needed) {
            let given = if files.len() == needed { regular.len() } else { files.len() };
            return Err(Error::HotFiles { policy: policy.to_owned(), needed, given });
        }
        self.gate.admit().await?;
        self.space.allocator(policy, Purpose::Move).await?;
        // A change of policy that is still queued would take the files out of their group again.
        self.mover.persist(|| self.recoder.recode()).await?;
        let _grouping = self.scheduler.turn(Job::Group).await;
        self.mover.persist(|| self.group(policy, files, data_bytes)).await?;
        self.open.seal_all().await?;
        self.cleaner.release_freed_space().await
    }

    async fn group(&self, policy: &str, files: &[Inode], data_bytes: u64) -> Result<(), Error> {
        let gauge = self.scheduler.show(Job::Group, data_bytes);
        let mut moves = self.mover.begin(Purpose::Move);
        // For each file, where it has been queued up to, and how many bytes that was. Holes take no place.
        let mut lanes = vec![(0, 0); files.len()];
        for goal in (1..).map(|step| step * self.world.tuning.chunk_bytes as u64) {
            let mut is_done = true;
            for (lane, (&inode, (next, queued_bytes))) in files.iter().zip(&mut lanes).enumerate() {
                while *queued_bytes < goal {
                    let parts = self.metadata.read().extents().parts(inode, *next..u64::MAX, EXTENTS_A_STEP)?;
                    if parts.is_empty() {
                        break;
                    }
                    for part in parts {
                        let part = part.within(0..part.start + (goal - *queued_bytes));
                        if part.len > 0 {
                            moves.push(&self.metadata.read(), policy, lane, part)?;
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
            self.scheduler.until_resumed().await?;
            moves.pump().await?;
        }
        moves.finish().await
    }
}
