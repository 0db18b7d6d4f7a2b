//! Watching a pool: the metrics endpoint, the commands run on a change of state or role, and `status --watch`.

mod endpoint;
mod hook;
mod metrics;
mod on_change;
mod on_role;
mod pool_file;
mod replication;
mod standbys;
mod watch;

use mendfs_core::Volume;
use mendfs_fuse::runtime::RUNTIME;
use tokio::sync::watch::Receiver;
use tokio::task::JoinSet;

pub use self::endpoint::{Metrics, serve as serve_metrics};
pub use self::on_change::{Trial, try_out as try_on_change};
pub use self::on_role::{Role, RoleHook};
pub use self::pool_file::look as look_at_pool_file;
pub use self::watch::watch;
use crate::cluster::Observation;

/// Goes on until the tasks are dropped. The command inherits the daemon's output, so the daemon must have left the
/// terminal by now.
pub fn follow_changes(volume: &Volume, election: Option<Receiver<Observation>>) -> JoinSet<()> {
    let (_context, mut tasks) = (RUNTIME.enter(), JoinSet::new());
    if let Some(election) = election {
        let seen = election.borrow().clone();
        standbys::note(volume, &seen);
        tasks.spawn(standbys::follow(volume.clone(), election));
    }
    tasks.spawn(pool_file::follow(volume.clone()));
    tasks.spawn(on_change::follow(volume.clone()));
    tasks.spawn(replication::keep_schedule(volume.clone()));
    tasks
}
