//! The stripes that are next to be repaired. One whose nodes are busy lets others go first.

use std::collections::{BTreeSet, VecDeque};
use std::sync::Arc;

use mendfs_error::Error;
use mendfs_jobs::walk::Selection;
use mendfs_meta::StripeClass;
use mendfs_node::NodeId;
use mendfs_store::{Folders, Intent};
use mendfs_stripe::StripeId;

use super::context::RepairContext;

/// More are fetched when no more than this many wait.
const LOOK_AHEAD: usize = 128;

pub(super) struct Queued {
    pub id: StripeId,
    pub data_bytes: u64,
    /// Those of its nodes that are online.
    pub nodes: Vec<NodeId>,
    _intent: Arc<Intent>,
}

pub(super) struct RepairQueue<'a> {
    context: &'a RepairContext,
    selection: Option<Selection>,
    waiting: VecDeque<Queued>,
    intent: Option<Arc<Intent>>,
}

impl<'a> RepairQueue<'a> {
    pub(super) fn new(context: &'a RepairContext, classes: BTreeSet<StripeClass>) -> Self {
        let selection = Some(Selection::among(&context.metadata, classes));
        Self { context, selection, waiting: VecDeque::new(), intent: None }
    }

    /// Returns whether it has fetched more.
    pub(super) async fn refill(&mut self) -> Result<bool, Error> {
        let mut has_fetched = false;
        while self.waiting.len() <= LOOK_AHEAD
            && let Some(selection) = &mut self.selection
        {
            let Some(stripes) = selection.step().await? else {
                self.selection = None;
                break;
            };
            let folders: Folders = stripes.iter().map(|(id, _)| id.folder()).collect();
            let intent = match self.intent.take().filter(|intent| intent.folders().covers(folders)) {
                Some(intent) => intent,
                None => self.context.log.announce_writes(folders).await.into(),
            };
            let (roster, seen) = (self.context.members.roster(), self.context.metadata.read());
            for (id, record) in stripes {
                let holders = seen
                    .stats()
                    .layout(record.layout)
                    .into_iter()
                    .flat_map(|layout| &layout.nodes)
                    .map(|&node| roster.holder(node));
                let nodes = holders.filter(|&node| roster.link(node).is_online()).collect();
                self.waiting.push_back(Queued {
                    id,
                    data_bytes: record.data_bytes.into(),
                    nodes,
                    _intent: intent.clone(),
                });
            }
            (self.intent, has_fetched) = (Some(intent), true);
        }
        Ok(has_fetched)
    }

    /// The data in the next stripe; `None` if none waits.
    pub(super) fn next_bytes(&self) -> Option<u64> {
        self.waiting.front().map(|queued| queued.data_bytes)
    }

    pub(super) fn take_first(&mut self, may_begin: impl Fn(&Queued) -> bool) -> Option<Queued> {
        self.waiting.remove(self.waiting.iter().position(may_begin)?)
    }
}
