//! `recover`: writes a lost pool file from what the nodes hold.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::{Error, Volume};
use mendfs_fuse::runtime::RUNTIME;

use super::init::{node_tables, path_key, write_new};
use crate::output::{self, count, text};

const HEAD: &str = "# A mendfs pool, as it was last applied. `mendfs recover` wrote this from what its nodes hold.\n";

pub fn run(file: &Path, places: &[PathBuf], secret_file: Option<&Path>, key_file: Option<&Path>) -> Result<()> {
    let file = std::path::absolute(file)?;
    let (folder, path) = (file.parent().context("the pool file needs a name")?, output::path(&file));
    let exists = format!("{path} exists already; move it aside, or name another file");
    ensure!(file.symlink_metadata().is_err(), exists);
    let keys = path_key("secret_file", secret_file)? + &path_key("key_file", key_file)?;
    let nodes = node_tables(folder, places, secret_file)?;
    let mut given = PoolFile::parse(&format!("{keys}{nodes}\n[policy.default]\ncode = 'rs'\ntolerate = 0\n"), &file)?;
    let recovered = crate::keys::unlocking(&mut given, |given| RUNTIME.block_on(Volume::recover(given.clone())))?
        .map_err(|error| match error {
            Error::NotDescribed => error.into(),
            _ => anyhow!(error)
                .context("cannot read a pool file from these places; give --node every node that you have"),
        })?;

    let is_set = |key: &str| key == "secret_file" && secret_file.is_some() || key == "key_file" && key_file.is_some();
    let unset: Vec<String> = recovered.left_out.iter().filter(|key| !is_set(key)).map(text).collect();
    let unset = (!unset.is_empty())
        .then(|| format!("The lost file also set these keys, which the nodes do not hold: {}.", unset.join(", ")));
    let note = unset.as_ref().map(|unset| format!("# {unset}\n")).unwrap_or_default();
    let whole = format!("{HEAD}{note}{keys}\n{}", recovered.text.trim_start());
    let pool = PoolFile::parse(&whole, &file)
        .context("the recovered pool file would not load; if it has served nodes, give --secret-file")?;
    write_new(&file, &whole, &exists)?;

    recovered.advice.iter().chain(&unset).for_each(|sentence| output::complain("warning", sentence));
    let (nodes, found) = (pool.nodes.len(), pool.nodes.len() - recovered.missing.len());
    let policies = pool.policies.keys().map(text).collect::<Vec<_>>().join(", ");
    output::say(&format!(
        "Wrote {path}: {}, of which {found} were found. Policies: {policies}.\nCheck it with: mendfs status {path}",
        count(nodes as u64, "node")
    ))
}
