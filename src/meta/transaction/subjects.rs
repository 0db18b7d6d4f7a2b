//! A transaction's functions, grouped by subject: `txn.files()` reads files, and `txn.files_mut()` changes them.
//!
//! The types only borrow the transaction. Their functions are in the module of each subject.

use super::Transaction;

macro_rules! subjects {
    ($($(#[$doc:meta])* $reader:ident $read:ident, $writer:ident $write:ident;)*) => {
        $(
            $(#[$doc])*
            #[derive(Clone, Copy)]
            pub struct $reader<'t> {
                pub(super) txn: &'t Transaction<'t>,
            }

            $(#[$doc])*
            pub struct $writer<'t, 'a> {
                pub(super) txn: &'t mut Transaction<'a>,
            }
        )*

        impl<'a> Transaction<'a> {
            $(
                pub fn $read(&self) -> $reader<'_> {
                    $reader { txn: self }
                }

                pub fn $write(&mut self) -> $writer<'_, 'a> {
                    $writer { txn: self }
                }
            )*
        }
    };
}

subjects! {
    /// Files' records, extended attributes and link targets.
    Files files, FilesMut files_mut;
    /// The entries of directories.
    Directories directories, DirectoriesMut directories_mut;
    /// Files that have no name.
    Orphans orphans, OrphansMut orphans_mut;
    /// The map from files' bytes to stripes.
    Extents extents, ExtentsMut extents_mut;
    /// The reverse map: the extents that point into a stripe.
    Users users, UsersMut users_mut;
    /// The holes that `fallocate` has preallocated.
    Preallocations preallocations, PreallocationsMut preallocations_mut;
    /// The records of sealed stripes.
    Stripes stripes, StripesMut stripes_mut;
    /// Quotas and their totals.
    Quotas quotas, QuotasMut quotas_mut;
    /// Files' policies, and the queue of files to re-encode.
    Policies policies, PoliciesMut policies_mut;
    /// The list of snapshots.
    Snapshots snapshots, SnapshotsMut snapshots_mut;
    /// The restore of a snapshot that is under way.
    Restore restore, RestoreMut restore_mut;
    /// What has arrived of a stream, and is not part of the tree yet.
    Staging staging, StagingMut staging_mut;
    /// The edits that turn the tree into another.
    Edits edits, EditsMut edits_mut;
    /// The totals of repair traffic, and of damage found.
    Ledger ledger, LedgerMut ledger_mut;
    /// How far the long jobs are.
    JobCursors job_cursors, JobCursorsMut job_cursors_mut;
    /// The size that each member was last known to have.
    NodeSizes node_sizes, NodeSizesMut node_sizes_mut;
    /// The mounts on other machines, and their last changes.
    Clients clients, ClientsMut clients_mut;
    /// Small values about the pool as a whole.
    PoolRecords pool_records, PoolRecordsMut pool_records_mut;
}
