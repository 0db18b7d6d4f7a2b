//! `key change`, and the passphrase of a new pool.

use std::path::Path;

use anyhow::Result;
use mendfs_core::config::PoolFile;
use mendfs_core::read_key_file;

use crate::control::{Request, ask_pool};
use crate::{keys, output};

pub fn for_init(mut pool: PoolFile, encrypt: bool) -> Result<PoolFile> {
    if encrypt && pool.key_file.is_none() {
        pool.passphrase = Some(keys::ask_new()?);
    }
    Ok(pool)
}

pub fn change(pool_file: &Path, new_key_file: Option<&Path>) -> Result<()> {
    let given = new_key_file.map(read_key_file).transpose()?;
    let pool = super::load(pool_file)?;
    ask_pool::<()>(&pool, &Request::ChangeKey { passphrase: given.map_or_else(keys::ask_new, Ok)? })?;
    let stale = pool
        .key_file
        .as_deref()
        .map(|file| format!(" {} no longer opens it: change `key_file`, or that file.", output::path(file)));
    output::say(&format!("Changed the key of the pool.{}", stale.unwrap_or_default()))
}
