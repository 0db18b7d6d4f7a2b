//! Runs the pool file's `on_role` command when this machine gets the pool and when it gives it up, one at a time.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use mendfs_core::config::PoolFile;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::hook;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Owner,
    Standby,
}

pub struct RoleHook {
    command: Option<String>,
    pool_file: PathBuf,
    point: PathBuf,
    /// Locked while the command runs.
    told: Arc<Mutex<Option<Role>>>,
}

impl RoleHook {
    pub fn new(pool: &PoolFile, point: &Path) -> Self {
        let (command, pool_file) = (pool.on_role.clone(), pool.path.clone());
        Self { command, pool_file, point: point.to_owned(), told: Arc::default() }
    }

    /// Returns when the command has ended. It is not told the same twice in a row.
    pub async fn tell(&self, role: Role) {
        self.run(self.told.clone().lock_owned().await, role).await;
    }

    /// Returns when the command has its turn.
    pub async fn tell_meanwhile(self: Arc<Self>, role: Role) {
        let turn = self.told.clone().lock_owned().await;
        tokio::spawn(async move { self.run(turn, role).await });
    }

    async fn run(&self, mut told: OwnedMutexGuard<Option<Role>>, role: Role) {
        if let Some(command) = self.command.as_ref().filter(|_| *told != Some(role)) {
            // If this is cut short, the next call runs the command whatever its role.
            *told = None;
            let word = OsStr::new(if role == Role::Owner { "owner" } else { "standby" });
            let variables = [("MENDFS_ROLE", word), ("MENDFS_MOUNT", self.point.as_os_str())];
            hook::run("on_role", command, &self.pool_file, &variables).await;
            *told = Some(role);
        }
    }
}
