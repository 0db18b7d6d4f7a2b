//! The engine under files and background jobs. [`Store`] opens and closes it, and each of its [`Components`] owns its
//! state.
//!
//! Whoever needs several locks takes the checkpointer's turn first, then the log, then the right to publish a view,
//! then a transaction, and last the lock inside a component. Nothing waits for a node while it holds either of the last
//! two.

mod candidates;
mod checkpointer;
mod cleaner;
mod commit_log;
mod epoch;
mod garbage;
mod gate;
mod inode_refs;
mod intents;
mod lifecycle;
mod metadata;
mod open_stripes;
mod policies;
mod reader;
mod recovery;
mod row_room;
mod signals;
mod space;
mod stripe_writer;
mod tree_writer;
mod waits;
mod workers;

use std::sync::Arc;

use mendfs_membership::Members;
use mendfs_node::environment::World;

pub use self::checkpointer::{Checkpointer, racks_to_spare};
pub use self::cleaner::{CHECK_PATIENCE, Cleaner};
pub use self::commit_log::CommitLog;
pub use self::epoch::{Epoch, ReadOnlyReason};
pub use self::garbage::{Garbage, Unrecorded};
pub use self::gate::Gate;
pub use self::intents::{Folders, Intent, WriteIntents};
pub use self::lifecycle::Store;
pub use self::metadata::{MetadataStore, TreeWatcher};
pub use self::open_stripes::OpenStripes;
pub use self::policies::{find_policy, is_old, known_policy, leads_to, policy_by_age, policy_of, with_stand_ins};
pub use self::reader::{Neighbours, Reader, assemble, fetch_ahead};
pub use self::recovery::{OpenOptions, fetch_checkpoint};
pub use self::row_room::RowRoom;
pub use self::signals::{Activity, RecheckSignal};
pub use self::space::{
    Allocator, ChunkReservation, NodeSet, NodeSets, PlannedHelpers, Purpose, Rooms, Space, StripeReservation, fullness,
    per_rack, preallocated_totals,
};
pub use self::stripe_writer::{StripeLease, StripeWriter, packed};
pub use self::tree_writer::{Rewrite, TreeWriter, unless_short_of_room};
pub use self::waits::{Step, Waits};

/// What a job is built from. Its constructor takes the components that it uses, and it keeps no others.
///
/// Each uses only those above it.
#[derive(Clone)]
pub struct Components {
    pub world: World,
    pub members: Arc<Members>,
    pub activity: Arc<Activity>,
    pub recheck: Arc<RecheckSignal>,
    pub intents: Arc<WriteIntents>,
    pub garbage: Arc<Garbage>,
    pub metadata: Arc<MetadataStore>,
    pub space: Arc<Space>,
    pub stripe_writer: Arc<StripeWriter>,
    pub open: Arc<OpenStripes>,
    pub reader: Arc<Reader>,
    pub log: Arc<CommitLog>,
    pub checkpointer: Arc<Checkpointer>,
    pub gate: Arc<Gate>,
    pub epoch: Arc<Epoch>,
    pub cleaner: Arc<Cleaner>,
    pub tree: Arc<TreeWriter>,
}
