//! Keeping glibc's allocator within the pool file's `memory`.
//!
//! By default it has eight heaps for each core, each of which keeps what its own threads have freed. In mixed work that
//! doubles what a small daemon takes. It reads its settings from the environment, and only as a program starts.

use std::env;
use std::os::unix::process::CommandExt;
use std::process::Command;

/// Without the last, a heap would shrink and grow again with each burst of frames from the network.
const SETTINGS: [(&str, &str); 3] =
    [("MALLOC_ARENA_MAX", "2"), ("MALLOC_MMAP_THRESHOLD_", "131072"), ("MALLOC_TRIM_THRESHOLD_", "4194304")];
/// Says that the settings have been made. They cannot say so themselves: glibc hides them from a privileged program.
const ARE_MADE: &str = "MENDFS_ALLOCATOR_IS_SET";

/// Makes the settings that the user has not.
pub(super) fn set_for(daemon: &mut Command) -> &mut Command {
    daemon.envs(SETTINGS.into_iter().filter(|(name, _)| env::var_os(name).is_none())).env(ARE_MADE, "1")
}

/// Starts this program anew, as the same process, unless it has the settings. It goes on without them if that fails.
pub fn restart_with_settings() {
    let mut words = env::args_os();
    if let (None, Ok(program), Some(name)) = (env::var_os(ARE_MADE), env::current_exe(), words.next()) {
        let error = set_for(Command::new(program).arg0(name).args(words)).exec();
        tracing::debug!(%error, "keeping the allocator's defaults");
    }
}
