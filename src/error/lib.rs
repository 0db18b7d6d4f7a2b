//! Why a volume could not do what was asked.

mod stream;

use std::path::PathBuf;
use std::sync::Arc;

use mendfs_base::format::FormatError;
use mendfs_base::text::listed;
use mendfs_cipher::KeyError;
use mendfs_codes::CodeError;
use mendfs_meta::edits::EditError;
use mendfs_meta::{IndexError, ReplayError};
use mendfs_net::SecretError;
use mendfs_node::NodeError;
use mendfs_planner::config::ConfigError;
use mendfs_planner::plan::PlanError;

pub use self::stream::StreamError;

/// Why a volume could not do what was asked.
#[derive(Clone, Debug, thiserror::Error)]
#[allow(missing_docs)]
#[non_exhaustive]
pub enum Error {
    #[error("cannot use node {name:?}")]
    Node { name: String, source: Arc<NodeError> },
    #[error(
        "node {name:?} needs an empty place, and {place:?} holds other files; they can stay if you give the node a new subdirectory, such as {:?}",
        format!("{}/mendfs", place.trim_end_matches('/'))
    )]
    NotEmpty { name: String, place: String },
    #[error(
        "node {name:?} already belongs to a pool; mount that with its pool file, which `mendfs recover` can write again, or give the node an empty place"
    )]
    AlreadyPool { name: String },
    #[error("another mendfs process is using node {name:?}; wait for it to end, or unmount the pool there")]
    InUse { name: String },
    #[error("cannot read the view on node {name:?}")]
    Format { name: String, source: FormatError },
    #[error("the nodes belong to different pools; check each `path` and `url` in the pool file")]
    MixedPools,
    #[error("no node holds a pool; if one was made, see that its disks are mounted, and if not, run `mendfs init`")]
    NoPool,
    #[error(
        "the nodes that are there are marked, and none holds a sound view of the pool; bring back any others. \
         Only if the pool has never been mounted was `mendfs init` cut short, and needs empty nodes again"
    )]
    NoView,
    #[error("the pool's history has forked into {}; both have changes, so set one side's nodes aside, and mount or salvage each in turn", sides(.0))]
    Forked(Vec<Vec<String>>),
    #[error(
        "too few nodes are left: {} may hold the newest data; bring them back, or read what is left with `-o ro` or `mendfs salvage`",
        listed(.0)
    )]
    TooFew(Vec<String>),
    #[error("most nodes are away, and could be mounted without these; nothing is written until some of {} are back", listed(.0))]
    Minority(Vec<String>),
    #[error("only {} hold the journal, and no copy can be read; bring one back, or read the state before it with `-o ro` or `mendfs salvage`", listed(.0))]
    NoJournal(Vec<String>),
    #[error(
        "every copy of the journal that is there is damaged before its end; bring back any node that is away, or read the state before the damage with `-o ro` or `mendfs salvage`"
    )]
    JournalCutShort,
    #[error(transparent)]
    Replay(#[from] ReplayError),
    #[error(transparent)]
    Index(#[from] IndexError),
    #[error("a stored stripe has a code that cannot be used")]
    Code(#[from] CodeError),
    #[error("cannot place data under policy {policy:?}")]
    Plan { policy: String, source: Arc<PlanError> },
    #[error("no space is left in the pool")]
    NoSpace,
    #[error(
        "the pool lacks at least {} to restore this snapshot, so nothing was changed; delete other snapshots or files, or add a node",
        bytesize::ByteSize(*.0)
    )]
    NoRoomToRestore(u64),
    #[error(
        "the nodes that would be left lack room for about {} of data, so nothing was changed; delete files or snapshots, or add a node first",
        bytesize::ByteSize(*.0)
    )]
    WouldNotFit(u64),
    #[error("the pool is open read-only")]
    ReadOnly,
    #[error("the pool is paused; what is left to move or scrub waits for `mendfs resume`")]
    Paused,
    #[error("the pool is closed")]
    Closed,
    #[error("too few chunks of stripe {0} can be read")]
    Unreadable(u64),
    #[error("cannot store all chunks of a stripe: {} failed", listed(.0))]
    Incomplete(Vec<String>),
    #[error("there is no policy called {name:?}; {hint}")]
    NoSuchPolicy { name: String, hint: String },
    #[error("there is no node called {name:?}; {hint}")]
    NoSuchNode { name: String, hint: String },
    #[error("there is no snapshot called {name:?}; {hint}")]
    NoSuchSnapshot { name: String, hint: String },
    #[error("there is already a snapshot called {0:?}")]
    SnapshotExists(String),
    #[error("{0:?} cannot name a snapshot; use a file name of at most 255 bytes, with no slash or control character")]
    SnapshotName(String),
    #[error("the pool can take no more snapshots; delete some with `mendfs snapshot delete`")]
    TooManySnapshots,
    #[error("a snapshot was deleted while it was being read")]
    SnapshotGone,
    #[error("snapshot {snapshot:?} has nothing at {path:?}")]
    NotInSnapshot { snapshot: String, path: String },
    #[error("{0:?} is no longer a directory, so nothing was changed; restore it too, or move it aside")]
    NoLongerDirectory(String),
    #[error("the pool has never been replicated to {0:?}; `mendfs status` lists its targets")]
    NoSuchTarget(String),
    #[error(transparent)]
    Stream(#[from] StreamError),
    #[error("what lies in a snapshot cannot be changed")]
    Frozen,
    #[error("the file no longer exists")]
    NoSuchFile,
    #[error("policy {0:?} codes files across each other; use `mendfs hot`")]
    HotPolicy(String),
    #[error("policy {0:?} is not a service-rate policy; `mendfs policy set` gives files any other")]
    NotHotPolicy(String),
    #[error("policy {policy:?} needs {needed} different regular files, and {given} were given")]
    HotFiles { policy: String, needed: usize, given: usize },
    #[error("node {0:?} still holds data; put it back in the pool file and run `mendfs node drain` first")]
    NotDrained(String),
    #[error("node {0:?} is in the pool file and not yet in the pool; run `mendfs apply`")]
    NotApplied(String),
    #[error("node {0:?} is still in use, and goes on draining in the background")]
    StillInUse(String),
    #[error("{} went on without the nodes that are open here; unmount, and mount again", listed(.0))]
    Overtaken(Vec<String>),
    #[error("`index` cannot change while the pool is mounted; unmount it first")]
    IndexMoved,
    #[error(
        "these nodes hold no pool file, as the pool has not been mounted since the release that stores one; write one with a [[node]] for each place"
    )]
    NotDescribed,
    #[error("the pool file that the nodes hold cannot be used")]
    Description(#[source] Arc<ConfigError>),
    #[error("cannot salvage into {0:?}: {1}")]
    UnfitTarget(PathBuf, &'static str),
    #[error(transparent)]
    Secret(Arc<SecretError>),
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(
        "the views on the nodes were not made with this pool's key: someone has changed them; bring back any node that is away"
    )]
    Forged,
    #[error(
        "only node {0:?} has the newest view, and the key cannot authenticate a view of format 2; bring back any node that is away. \
         Otherwise check the files with `-o ro`: if they are as you left them, mount once with `--accept-loss`, and if not, set that node aside"
    )]
    Unconfirmed(String),
    #[error(
        "the metadata that the newest view names has no root directory, so nothing was changed; set aside the nodes with that view ({}) and mount again",
        listed(.0)
    )]
    NoRoot(Vec<String>),
    #[error("the change of key was cut short; keep both keys, since either may be the one in force, and try again")]
    KeyUndecided(#[source] Arc<Error>),
    #[error("cannot serve {0:?}")]
    Unservable(PathBuf, #[source] Arc<NodeError>),
    #[error("cannot listen on {0:?}")]
    Listen(String, #[source] Arc<std::io::Error>),
    #[error("cannot write to {0:?}")]
    Target(PathBuf, #[source] Arc<std::io::Error>),
}

impl From<EditError> for Error {
    fn from(error: EditError) -> Self {
        match error {
            EditError::Unsound(problem) => StreamError::Unsound(problem).into(),
            EditError::Index(error) => error.into(),
        }
    }
}

impl Error {
    /// Whether another process has the pool open.
    pub fn is_in_use(&self) -> bool {
        matches!(self, Self::InUse { .. } | Self::Index(IndexError::InUse(_)))
    }

    #[doc(hidden)]
    pub fn plan(policy: &str, source: PlanError) -> Self {
        Self::Plan { policy: policy.to_owned(), source: source.into() }
    }
}

fn sides(forks: &[Vec<String>]) -> String {
    forks.iter().map(|names| format!("({})", listed(names))).collect::<Vec<_>>().join(" and ")
}
