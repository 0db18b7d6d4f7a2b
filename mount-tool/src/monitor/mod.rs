//! Watching a pool: the metrics endpoint, the commands run on a change of state or role, and `status --watch`.

mod endpoint;
mod hook;
mod metrics;
mod on_change;
mod on_role;
mod watch;

use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_fuse::runtime::RUNTIME;

pub use self::endpoint::Metrics;
pub use self::on_role::{Role, RoleHook};
pub use self::watch::watch;

/// The command inherits the daemon's output, so the daemon must have left the terminal by now.
pub fn follow_changes(pool: &PoolFile, volume: &Volume) {
    if let Some(command) = &pool.on_change {
        RUNTIME.spawn(on_change::follow(command.clone(), pool.path.clone(), volume.clone()));
    }
}
