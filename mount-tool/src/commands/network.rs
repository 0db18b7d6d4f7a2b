//! `secret`, `serve`, `probe`, `client` and `top`.

mod server_metrics;
mod top;

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Context, Result};
use mendfs_core::config::PoolFile;
use mendfs_core::serve::{self, Server};
use mendfs_fuse::runtime::{RUNTIME, interruption};

use super::{done, load};
use crate::cli::{ClientCommand, MachineCommand};
use crate::control::{self, MachineRequest, Request, find_daemon};
use crate::output::{self, Format, views};
use crate::{keys, logging};

/// Whether it succeeded.
pub fn run(command: MachineCommand) -> Result<bool> {
    match command {
        MachineCommand::Secret { file } => done(secret(&file)),
        MachineCommand::Serve { dir, listen, secret_file, metrics } => {
            done(serve(&dir, &listen, &secret_file, metrics))
        }
        MachineCommand::Probe { pool, format } => probe(&load(&pool.file)?, format),
        MachineCommand::Client(ClientCommand::List { pool, format }) => {
            let view = |all: &Vec<_>| {
                if all.is_empty() { "No mount has joined the owner.".into() } else { control::client_table(all) }
            };
            done(output::show(&control::ask_clients(&load(&pool.file)?)?, format, view))
        }
        MachineCommand::Client(ClientCommand::Evict { pool, name }) => done(evict(&load(&pool.file)?, name)),
        MachineCommand::Top { pool, interval, count, json } => {
            done(top::run(&load(&pool.file)?, interval, count, json))
        }
    }
}

fn evict(pool: &PoolFile, name: String) -> Result<()> {
    let daemon = find_daemon(pool)?.context("no mount of the pool can be reached from here")?;
    let evicted: u64 = daemon.ask(&Request::Machines(MachineRequest::Evict { name }))?;
    output::say(&format!("Evicted {}.", output::count(evicted, "mount")))
}

pub fn secret(file: &Path) -> Result<()> {
    serve::write_secret(file)?;
    keys::make_durable(file)?;
    output::say(&format!(
        "Wrote {}. Use it for one of these, and never for both:\n\
         - As secret_file in the pool file. Each server then needs a copy.\n\
         - As key_file, to encrypt a pool. Keep a copy somewhere safe, and none on the servers.",
        output::path(file)
    ))
}

pub fn serve(dir: &Path, address: &str, secret_file: &Path, metrics: Option<SocketAddr>) -> Result<()> {
    crate::daemon::allocator::restart_with_settings();
    logging::become_daemon();
    let (dir, interrupted) = (std::path::absolute(dir)?, interruption()?);
    let server = RUNTIME.block_on(Server::bind(&dir, address, secret_file))?;
    metrics.inspect(|&address| server_metrics::listen(address, &server));
    tracing::info!("serving {dir:?} at mendfs://{}", server.address());
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!(%error, "cannot tell the service manager");
    }
    RUNTIME.block_on(RUNTIME.spawn(server.run_until(interrupted)))?;
    Ok(())
}

/// Whether every link was measured.
pub fn probe(pool: &PoolFile, format: Format) -> Result<bool> {
    let probed = RUNTIME.block_on(serve::probe(pool))?;
    output::show(&probed, format, |probed| views::probed(probed, pool))?;
    Ok(probed.problems.is_empty())
}
