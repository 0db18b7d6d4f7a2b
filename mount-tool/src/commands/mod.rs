//! One function for each command. Each asks the pool, prints the answer and picks the exit code.

mod alerts;
mod copy;
mod demo;
mod disks;
mod files;
mod init;
mod key;
mod ls;
mod mount;
mod mount_helpers;
mod network;
mod placement;
mod pool;
mod quota;
mod recover;
mod reference;
mod replicate;
mod salvage;
mod snapshot;
mod streams;
mod what_if;

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Result, bail};
use mendfs_core::config::{ConfigError, PoolFile};
use mendfs_fuse::owner;

pub use self::disks::{PoolFileEdit, TrialCopy};
pub use self::mount::unmount;
pub use self::mount_helpers::run_as_mount_helper;
use crate::cli::{Command, KeyCommand, PolicyCommand};
use crate::control::Request;
use crate::{monitor, output, report};

pub fn run(command: Command) -> Result<ExitCode> {
    let succeeded = match command {
        Command::Demo { dir, keep } => done(demo::run(dir.as_deref(), keep)),
        Command::Init { pool, nodes, encrypt, .. } if nodes.is_empty() => {
            done(pool::init(&key::for_init(load(&pool.file)?, encrypt)?))
        }
        Command::Init { pool, nodes, tolerate, secret_file, coordinator, encrypt } => {
            done(init::run(&pool.file, &nodes, tolerate, (secret_file.as_deref(), &coordinator), encrypt))
        }
        Command::Mount(arguments) if arguments.foreground => mount::mount(&arguments),
        Command::Mount(arguments) => {
            let (pool, dir) = (output::path(&arguments.pool.file), output::path(&arguments.dir));
            let is_mounted = mount::mount(&arguments)?;
            is_mounted.then(|| output::say(&format!("Mounted {pool} on {dir}."))).transpose().map(|_| is_mounted)
        }
        Command::Unmount { dir } => {
            done(unmount(&dir).and_then(|()| output::say(&format!("Unmounted {}.", output::path(&dir)))))
        }
        Command::Put { pool, source, path } => copy::put(&load(&pool.file)?, &source, &path)?.show(),
        Command::Get { pool, path, target } => copy::get(&load(&pool.file)?, &path, &target)?.show(),
        Command::Ls { pool, path, format } => ls::run(&load(&pool.file)?, &path, format),
        Command::Handover { pool, to } => done(pool::hand_over(&load(&pool.file)?, to.as_deref())),
        Command::Sync(pool) => done(pool::sync(&load(&pool.file)?)),
        Command::Status { pool, watch: true, format, .. } => done(monitor::watch(&load(&pool.file)?, format)),
        Command::Status { pool, strict, format, .. } => pool::status(&load(&pool.file)?, strict, format),
        Command::Events { pool, follow: true, format } => done(alerts::follow_events(&load(&pool.file)?, format)),
        Command::Events { pool, format, .. } => done(alerts::events(&load(&pool.file)?, format)),
        Command::Alert(command) => done(alerts::run(command)),
        Command::WhatIf(command) => done(what_if::run(command)),
        Command::Repair { pool, format } => pool::repair(&load(&pool.file)?, &Request::Repair, format),
        Command::Scrub { pool, format } => pool::repair(&load(&pool.file)?, &Request::Scrub, format),
        Command::Salvage { pool, dir, snapshot, format } => salvage::run(&pool.file, snapshot.as_deref(), &dir, format),
        Command::Recover { file, nodes, secret_file, key_file } => {
            done(recover::run(&file, &nodes, secret_file.as_deref(), key_file.as_deref()))
        }
        Command::Where { path, format } => done(files::locate(&path, format)),
        Command::Policy(PolicyCommand::Set { path, name }) => done(files::set_policy(&path, name)),
        Command::Quota(command) => done(quota::run(command)),
        Command::Key(KeyCommand::Change { pool, new_key_file }) => {
            done(key::change(&pool.file, new_key_file.as_deref()))
        }
        Command::Snapshot(command) => done(snapshot::run(command)),
        Command::Hot { name, files } => done(files::hot(name, &files)),
        Command::Placement(command) => done(placement::run(command)),
        Command::Disks(command) => disks::run(command),
        Command::Replication(command) => done(streams::run(command)),
        Command::Machines(command) => network::run(command),
        Command::Report { pool, html, plots } => {
            done(report::write(&load(&pool.file)?, html.as_deref(), plots.as_deref()))
        }
        Command::Completions { shell } => done(reference::completions(shell)),
        Command::Manual { dir } => done(
            reference::manual(&dir)
                .and_then(|()| output::say(&format!("Wrote the man pages in {}.", output::path(&dir)))),
        ),

        Command::Sentinel { daemon } => done(mendfs_fuse::run_sentinel(daemon)),
    }?;
    Ok(if succeeded { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// For commands that succeed whenever they have no error to report.
fn done(outcome: Result<()>) -> Result<bool> {
    outcome.map(|()| true)
}

/// With absolute paths throughout, since the daemon has another working directory. Root goes on as the pool's owner.
pub fn load(pool_file: &Path) -> Result<PoolFile> {
    let pool = read(pool_file)?;
    owner::act_for(&pool);
    Ok(pool)
}

/// Where something else has been given for the pool file, this says what it is.
fn read(pool_file: &Path) -> Result<PoolFile> {
    const RECOVER: &str = "if that is lost, `mendfs recover POOL --node PLACE...` writes it again";
    let (error, shown) = match PoolFile::load(&std::path::absolute(pool_file)?) {
        Err(error @ ConfigError::Unreadable { .. }) => (error, pool_file.display()),
        loaded => return Ok(loaded?),
    };
    let inside = pool_file.join("pool.toml");
    if pool_file.join("mendfs-node").is_file() || pool_file.to_string_lossy().contains("://") {
        bail!("{shown} is a node, and this takes the pool file; {RECOVER}")
    } else if inside.is_file() {
        bail!("{shown} is a directory, and this takes the pool file; did you mean {}?", inside.display())
    } else if pool_file.is_dir() {
        bail!("{shown} is a directory, and this takes the pool file, such as pool.toml; {RECOVER}")
    } else if pool_file.try_exists().is_ok_and(|exists| !exists) {
        bail!(
            "there is no pool file {shown}; `mendfs init POOL --node DIR...` makes a new pool, and `mendfs recover` writes a lost file again"
        )
    }
    Err(error.into())
}
