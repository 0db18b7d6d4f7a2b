//! Commands that name files in a mounted pool: `where`, `policy set` and `hot`.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mendfs_core::fs::Inode;
use serde::de::DeserializeOwned;

use crate::control::{Address, Connection, Request};
use crate::output::{self, Format, count, text, views};

pub fn locate(path: &Path, format: Format) -> Result<()> {
    let (address, file) = find(path)?;
    output::show(&ask(&address, &Request::Locate { file })?, format, |found| views::whereabouts(found, path.is_dir()))
}

pub fn set_policy(path: &Path, policy: String) -> Result<()> {
    let (address, file) = find(path)?;
    ask::<()>(&address, &Request::SetPolicy { file, policy: policy.clone() })?;
    output::say(&format!("{} has policy {} now, and its data is stored under that.", output::path(path), text(policy)))
}

pub fn hot(policy: String, paths: &[PathBuf]) -> Result<()> {
    let (addresses, files): (Vec<_>, Vec<_>) = paths.iter().map(|path| find(path)).collect::<Result<_>>()?;
    ensure!(addresses.iter().all(|address| *address == addresses[0]), "the files are not all in one pool");
    ask::<()>(&addresses[0], &Request::Hot { policy: policy.clone(), files })?;
    output::say(&format!(
        "Coded {} across each other under policy {}.",
        count(paths.len() as u64, "file"),
        text(policy)
    ))
}

pub(super) fn find(path: &Path) -> Result<(Address, Inode)> {
    let unusable = || format!("cannot look at {}", path.display());
    let file = Inode(fs::metadata(path).with_context(unusable)?.ino());
    let address = Address::of(path).with_context(unusable)?;
    Ok((address.with_context(|| format!("{} is not in a mounted pool", path.display()))?, file))
}

pub(super) fn ask<Value: DeserializeOwned>(address: &Address, request: &Request) -> Result<Value> {
    let connection = Connection::open(&address.index)?;
    let gone = || format!("the daemon's socket is gone from {}; unmount and mount again", address.index.display());
    connection.with_context(gone)?.ask(request)
}
