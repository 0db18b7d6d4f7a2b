//! The engine under files and healing. [`Store`] wires its components together, and each owns its state.
//!
//! They are listed so that each uses only those above it. Whoever needs several locks takes the checkpointer's turn
//! first, then the log, then the right to publish a view, then a transaction, and last the lock inside a component.
//! Nothing waits for a node while it holds either of the last two.

mod candidates;
mod checkpointer;
mod chores;
mod commit_log;
mod drafts;
mod epoch;
mod garbage;
mod gate;
mod inode_refs;
mod lifecycle;
mod metadata;
mod open_stripes;
mod policies;
mod reader;
mod recovery;
mod restore;
mod row_room;
mod signals;
mod space;
mod tree_changes;
mod waits;

use std::sync::Arc;

use mendfs_base::budget::Allowance;
use mendfs_membership::{Members, Roster};
use mendfs_meta::{IndexError, Reading, RestoreCursor, Transaction};
use mendfs_node::environment::World;
use mendfs_stripe::StripeId;

pub use self::checkpointer::racks_to_spare;
pub use self::chores::CHECK_PATIENCE;
pub use self::drafts::draft;
pub use self::epoch::ReadOnlyReason;
pub use self::garbage::Unrecorded;
pub use self::metadata::MetadataStore;
pub use self::policies::{find_policy, is_old, known_policy, leads_to, policy_by_age, policy_of, with_stand_ins};
pub use self::reader::SMALL_FILE_BYTES;
pub use self::recovery::{OpenOptions, fetch_checkpoint};
pub use self::row_room::RowRoom;
pub use self::signals::Activity;
pub use self::space::{Allocator, ChunkReservation, Purpose, StripeReservation, fullness, preallocated_totals};
pub use self::tree_changes::unless_short_of_room;
pub use self::waits::Waits;

pub struct Store {
    pub world: World,
    pub members: Arc<Members>,
    pub activity: Arc<Activity>,
    pub recheck: Arc<signals::RecheckSignal>,
    pub garbage: Arc<garbage::Garbage>,
    pub metadata: Arc<MetadataStore>,
    pub space: Arc<space::Space>,
    pub open: Arc<open_stripes::OpenStripes>,
    pub reader: Arc<reader::Reader>,
    pub log: Arc<commit_log::CommitLog>,
    pub checkpointer: Arc<checkpointer::Checkpointer>,
    pub gate: gate::Gate,
    pub epoch: Arc<epoch::Epoch>,
    /// The memory for data that is being moved, and for what is being repaired or scrubbed.
    pub moving: Allowance,
    pub mending: Allowance,
    /// How far the restoring of a snapshot is. Locked only under a transaction.
    cursor: parking_lot::Mutex<RestoreCursor>,
}

impl Store {
    pub fn roster(&self) -> Arc<Roster> {
        self.members.roster()
    }

    pub fn read(&self) -> Reading<'_> {
        self.metadata.read()
    }

    /// The policy of a stripe, sealed or not. It leaves memory only after its record has been published, which `seen`
    /// holds up.
    pub fn policy_at(&self, seen: &Transaction, stripe: StripeId) -> Result<Option<String>, IndexError> {
        let sealed = seen.stripes().record(stripe)?.map(|record| seen.stripes().layout_of(&record).policy.clone());
        Ok(sealed.or_else(|| self.open.policy(stripe)))
    }

    /// Whether changes could be committed now.
    pub fn can_write(&self) -> bool {
        self.members.check_writable().is_ok()
    }
}
