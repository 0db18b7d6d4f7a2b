//! Every table and its records. All of this is stored: add tables, or fields at the end of a record, and change none.

use bytes::Bytes;
use mendfs_base::file::{FileFlags, FileKind, Inode, Limits, NewFile, Timestamp};
use mendfs_base::format::unless_ended;
use mendfs_codes::Positions;
use mendfs_stripe::{LayoutId, StripeId, StripeRecord};
use serde::{Deserialize, Serialize};

use super::keys::table;

table!(1 InodeKey { inode: Inode } => InodeRecord);
table!(2 EntryKey { dir: Inode, name: Vec<u8> } => Entry);
table!(
    /// A directory's entries in the order that they were made, which a listing can resume in.
    3 ListingKey { dir: Inode, cookie: u64 } => (Bytes, Inode)
);
table!(
    /// Keyed by where the extent ends, so that the first key past an offset is the extent that holds it.
    4 ExtentKey { inode: Inode, end: u64 } => ExtentRecord
);
table!(
    /// The extents that point into a stripe.
    5 UserKey { stripe: StripeId, inode: Inode, end: u64 } => ()
);
table!(
    /// The bytes of a stripe that extents point to; absent when there are none.
    6 LiveKey { stripe: StripeId } => u32
);
table!(7 StripeKey { folder: u8, stripe: StripeId } => StripeRecord);
table!(8 LayoutKey { layout: LayoutId, part: u16 } => Bytes);
table!(9 XattrKey { inode: Inode, name: Vec<u8>, part: u16 } => Bytes);
table!(10 TargetKey { inode: Inode, part: u16 } => Bytes);
table!(
    /// Files with no name left, which are deleted once nobody holds them.
    11 OrphanKey { inode: Inode } => ()
);
table!(
    /// Files whose data, and directories whose children, have yet to follow their policy.
    /// With a user id, only that user's files follow.
    12 RecodeKey { inode: Inode } => Option<u32>
);
table!(13 CounterKey { counter: u8 } => u64);
table!(
    /// Repair totals by policy and scheme.
    14 RepairedKey { policy: Vec<u8>, scheme: Vec<u8>, fallback: u8 } => Repaired
);
table!(
    /// One node's part in those repairs.
    15 HelpedKey { policy: Vec<u8>, scheme: Vec<u8>, fallback: u8, node: Vec<u8> } => Helped
);
table!(
    /// How often a node returned damaged data.
    16 DamageKey { node: Vec<u8> } => u64
);
table!(
    /// How many stripes there are of one kind, and their data bytes.
    17 KindKey { layout: LayoutId, bad: Positions, symbol_bytes: u32 } => (u64, u64)
);
table!(
    /// The total length of all extents.
    18 LiveTotalKey { zero: u8 } => u64
);
table!(
    /// Stripes that extents point to, and that a replay found nothing of.
    19 LostKey { stripe: StripeId } => ()
);
table!(
    /// Preallocated holes, keyed like extents.
    20 PreallocationKey { inode: Inode, end: u64 } => PreallocationRecord
);
table!(
    /// The length of all such holes under a policy; absent when there are none.
    21 PreallocatedTotalKey { policy: Vec<u8> } => u64
);
table!(22 QuotaKey { quota: QuotaId } => QuotaRecord);
table!(
    /// Directories whose children, from this cookie on, have yet to join the quota that was set last.
    23 JoiningKey { dir: Inode } => u64
);

table!(24 SnapshotKey { number: u32 } => SnapshotRecord);
table!(
    /// Extents that files no longer have, and snapshots do. Those that died in one era of one file do not overlap.
    25 PastExtentKey { inode: Inode, died: Era, end: u64 } => ExtentRecord
);
table!(
    /// The reverse of the table before.
    26 PastUserKey { stripe: StripeId, inode: Inode, died: Era, end: u64 } => ()
);
table!(
    /// Ranges of a stripe that several extents point to, keyed by where they end.
    27 ShareKey { stripe: StripeId, end: u32 } => ShareRecord
);
/// Rows of the tree as they were at the end of an era. A key is this number, the row's own key, and the era.
pub(super) const PAST_ROWS_TABLE: u8 = 28;

table!(
    /// The bytes of chunks that a member was last known to have room for, with those that it holds.
    29 NodeSizeKey { node: u32 } => u64
);

table!(
    /// Small values about the pool as a whole, by name.
    30 PoolRecordKey { name: Vec<u8>, part: u16 } => Bytes
);

table!(
    /// The files whose record has a past row of an era. It finds what has changed since a snapshot.
    31 ChangedKey { era: Era, inode: Inode } => ()
);
table!(
    /// The edits of a stream that is being received, in batches. They are made in the order of their keys.
    32 StagedKey { stream: u64, pass: u8, batch: u64, part: u16 } => Bytes
);
table!(
    /// The mounts on other machines that may hold leases, open files or locks, with each one's machine.
    40 ClientKey { client: u64 } => String
);
table!(
    /// The last change that each slot of such a mount has made.
    41 SlotKey { client: u64, slot: u16 } => SlotRecord
);

/// The file that holds the data of a stream until its edits are made. It has no name, and no snapshot keeps it.
pub const STAGING: Inode = Inode(0);

/// The time from a snapshot until the next, named by the serial number of that snapshot; 0 while there is none.
pub type Era = u64;

impl StripeKey {
    pub fn of(stripe: StripeId) -> Self {
        Self { folder: stripe.folder(), stripe }
    }
}

/// The numbers in the counter table. An absent one is 0.
#[derive(Clone, Copy, Debug)]
pub enum Counter {
    /// The last number given to an inode, a listing cookie or a policy change.
    LastSerial = 0,
    LastStripe = 1,
    Files = 2,
    /// The ledger's journal and checkpoint bytes.
    MetadataBytes = 3,
    /// 1 while stored data has yet to follow an edited pool file.
    Rebalancing = 4,
    /// Where an unfinished scrub goes on: a stripe number plus one.
    ScrubNext = 5,
    /// When the last scrub ended, in seconds since 1970.
    ScrubEnded = 6,
    /// The quota that a tree is joining, or 0.
    JoiningQuota = 20,
    /// The last number given to a snapshot.
    LastSnapshot = 21,
    /// The number of the snapshot that the tree is being taken back to, or 0.
    Restoring = 22,
    /// Above 0 while rows are left that only deleted snapshots had. It rises with each deletion.
    Sweeps = 23,
    /// 1 once extents have shared data.
    HasShared = 24,
    /// A random number, drawn anew by each flush that changes what the placement index must hold.
    PlacementStamp = 25,
    /// The number of the last stream that was staged.
    LastStream = 30,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct InodeRecord {
    pub kind: FileKind,
    pub mode: u16,
    pub uid: u32,
    pub gid: u32,
    pub links: u32,
    pub device: u32,
    pub size: u64,
    /// The total length of the file's extents.
    pub data_bytes: u64,
    pub accessed: Timestamp,
    pub modified: Timestamp,
    pub changed: Timestamp,
    /// A directory's parent.
    pub parent: Option<Inode>,
    /// `None` until a policy is set here or above.
    pub policy: Option<PolicyChoice>,
    #[serde(deserialize_with = "unless_ended")]
    pub born: Option<Timestamp>,
    #[serde(deserialize_with = "unless_ended")]
    pub flags: FileFlags,
    /// Whether it was made without a name, and has not had one yet.
    #[serde(deserialize_with = "unless_ended")]
    pub awaits_name: bool,
    /// The total length of the preallocated holes.
    #[serde(deserialize_with = "unless_ended")]
    pub preallocated_bytes: u64,
    /// The innermost quota that it counts towards.
    #[serde(deserialize_with = "unless_ended")]
    pub quota: Option<QuotaId>,
    /// The quota on what lies under this directory.
    #[serde(deserialize_with = "unless_ended")]
    pub own_quota: Option<QuotaId>,
    #[serde(deserialize_with = "unless_ended")]
    pub revision: u32,
    /// Whether it was read from a snapshot.
    #[serde(skip)]
    pub is_frozen: bool,
}

impl InodeRecord {
    /// An empty file with one name.
    pub fn new(file: &NewFile, now: Timestamp) -> Self {
        let &NewFile { kind, mode, uid, gid, device, .. } = file;
        let links = if kind == FileKind::Directory { 2 } else { 1 };
        let (accessed, modified, changed) = (now, now, now);
        Self {
            kind,
            mode,
            uid,
            gid,
            links,
            device,
            size: 0,
            data_bytes: 0,
            accessed,
            modified,
            changed,
            parent: None,
            policy: None,
            born: Some(now),
            flags: FileFlags::default(),
            awaits_name: false,
            preallocated_bytes: 0,
            quota: None,
            own_quota: None,
            revision: 0,
            is_frozen: false,
        }
    }

    /// What `du` and quotas count.
    pub fn taken_bytes(&self) -> u64 {
        self.data_bytes + self.preallocated_bytes
    }

    /// Takes note that the content has changed.
    pub fn touch(&mut self, now: Timestamp) {
        (self.modified, self.changed) = (now, now);
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PolicyChoice {
    pub name: String,
    /// Orders choices, so that one still spreading through a tree never undoes a later one.
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub inode: Inode,
    pub cookie: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ExtentRecord {
    pub len: u32,
    pub stripe: StripeId,
    /// Where the extent starts in the stripe's data.
    pub offset: u32,
    /// The era in which it was written. Only later snapshots have it.
    #[serde(deserialize_with = "unless_ended")]
    pub born: Era,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ShareRecord {
    pub start: u32,
    /// The extents beyond the first.
    pub others: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotRecord {
    /// Empty if it lasts only until the restore or the rewrite that shows it has ended.
    pub name: String,
    pub era: Era,
    pub created: Timestamp,
    /// Whether the schedule took it, and may delete it.
    pub is_scheduled: bool,
    /// These totals change too often to keep their past rows.
    pub files: u64,
    pub joining_quota: u64,
    pub preallocated_totals: Vec<(String, u64)>,
    /// Whether table 31 has every change since. Earlier releases did not keep that table.
    #[serde(deserialize_with = "unless_ended")]
    pub is_indexed: bool,
    /// Its id, if it was received from another pool. That of any other follows from its number and time.
    #[serde(deserialize_with = "unless_ended")]
    pub received_id: Option<SnapshotId>,
    /// Whether `replicate` took it, here or in the pool that it came from.
    #[serde(deserialize_with = "unless_ended")]
    pub is_for_replication: bool,
}

/// Names one state of a tree, in every pool that has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SnapshotId(pub [u8; 16]);

impl SnapshotRecord {
    pub fn is_deleted(&self) -> bool {
        self.name.is_empty()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PreallocationRecord {
    pub start: u64,
    /// The file's policy when the room was asked for.
    pub policy: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct SlotRecord {
    /// The client's number for the call.
    pub call: u64,
    /// The last serial number before the change. A file that it made has the next.
    pub serial: u64,
}

/// A serial number, so that a quota set anew on a directory is another quota.
pub type QuotaId = u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct QuotaRecord {
    /// `None` once the quota is removed. The record then only leads to `outer`, until no file counts towards it.
    pub dir: Option<Inode>,
    /// The next quota outwards, which counts all that this one does.
    pub outer: Option<QuotaId>,
    pub limits: Limits,
    pub bytes: u64,
    pub files: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Repaired {
    pub stripes: u64,
    pub data_bytes: u64,
    pub rebuilt_bytes: u64,
    pub cross_rack_bytes: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Helped {
    pub read_bytes: u64,
    pub sent_bytes: u64,
    /// The bytes of its own chunks that were rebuilt.
    pub rebuilt_bytes: u64,
    /// `None` in a record of format 1, under which all that was read left the node.
    #[serde(deserialize_with = "unless_ended")]
    pub wire_bytes: Option<u64>,
    /// What it handed on to other newcomers.
    #[serde(deserialize_with = "unless_ended")]
    pub passed_bytes: u64,
}

impl Helped {
    pub fn wire_bytes(&self) -> u64 {
        self.wire_bytes.unwrap_or(self.read_bytes)
    }
}
