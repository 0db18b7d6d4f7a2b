//! `key change`, and the passphrase of a new pool.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Result, ensure};
use mendfs_core::config::{Passphrase, PoolFile};
use mendfs_core::read_key_file;
use mendfs_fuse::runtime::RUNTIME;

use crate::cluster::Roles;
use crate::control::{Connection, Request, ask_pool};
use crate::{keys, output};

pub fn for_init(mut pool: PoolFile, encrypt: bool) -> Result<PoolFile> {
    match &pool.key_file {
        Some(file) => keys::make_durable(file)?,
        None if encrypt => pool.passphrase = Some(keys::ask_new()?),
        None => {}
    }
    Ok(pool)
}

pub fn change(pool_file: &Path, new_key_file: Option<&Path>) -> Result<()> {
    let given = new_key_file.map(read_key_file).transpose()?;
    new_key_file.map(keys::make_durable).transpose()?;
    let pool = super::load(pool_file)?;
    new_key_file.map(|file| check_outside(&pool, file)).transpose()?;
    let passphrase = given.map_or_else(keys::ask_new, Ok)?;
    let unreached: Option<Vec<String>> = ask_pool(&pool, &Request::ChangeKey { passphrase: passphrase.clone() })?;
    if let Some(names) = unreached {
        let warning = format!(
            "the old key may still unlock what is on {}. A node that comes back gets the new lock; \
             erase any disk that has left the pool for good",
            quoted(&names)
        );
        output::complain("warning", &warning);
    }
    if pool.coordinator.is_some() {
        let standbys = RUNTIME.block_on(Roles::ask(&pool)).map(|roles| roles.standbys).unwrap_or_default();
        let waiting = if standbys.is_empty() { String::new() } else { format!(" (now {})", quoted(&standbys)) };
        output::complain(
            "warning",
            &format!("no standby{waiting} can take over until its own key file has the new key"),
        );
    }
    output::say(&format!("Changed the key of the pool.{}", next_step(&pool, &passphrase).unwrap_or_default()))
}

/// A key that lies in the pool would be locked in with it.
fn check_outside(pool: &PoolFile, file: &Path) -> Result<()> {
    let Some(daemon) = Connection::open(&pool.index)? else { return Ok(()) };
    let point = daemon.ask::<OsString>(&Request::MountPoint).ok();
    let is_inside = point.zip(file.canonicalize().ok()).is_some_and(|(point, real)| real.starts_with(point));
    ensure!(!is_inside, "{} lies in the pool that it would lock; move it out first", output::path(file));
    Ok(())
}

fn next_step(pool: &PoolFile, passphrase: &Passphrase) -> Option<String> {
    let stale = pool.key_file.as_deref().filter(|file| !read_key_file(file).is_ok_and(|held| held == *passphrase))?;
    Some(format!(" {} no longer opens it: change `key_file`, or that file.", output::path(stale)))
}

fn quoted(names: &[String]) -> String {
    names.iter().map(|name| format!("{name:?}")).collect::<Vec<_>>().join(", ")
}
