//! `send` and `receive`.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;

use anyhow::{Result, ensure};
use mendfs_core::config::PoolFile;
use mendfs_core::replication::{ReceiveOptions, Received, SendOptions};

use super::{load, replicate};
use crate::cli::ReplicationCommand;
use crate::control::{Endpoint, ReplicationRequest, serve_peer};
use crate::output::{self, ByteCounter, text};

pub fn run(command: ReplicationCommand) -> Result<()> {
    match command {
        ReplicationCommand::Replicate(arguments) => replicate::run(&arguments),
        ReplicationCommand::Send { pool, name, since, resume } => {
            send(&load(&pool.file)?, SendOptions { name, since, resume })
        }
        ReplicationCommand::Receive { pool, serve: true, .. } => serve_peer(&pool.file),
        ReplicationCommand::Receive { pool, abort: true, .. } => abort(&load(&pool.file)?),
        ReplicationCommand::Receive { pool, force, .. } => receive(&load(&pool.file)?, force),
    }
}

fn send(pool: &PoolFile, options: SendOptions) -> Result<()> {
    ensure!(
        !io::stdout().is_terminal(),
        "a stream is not text; pipe it into `mendfs receive`, or redirect it to a file"
    );
    // The standard handle would search every byte for the end of a line.
    let mut output = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let counter = ByteCounter::new("Sent");
    Endpoint::with(pool, true, |source| source.send_to(options, &mut output, |bytes| counter.add(bytes)))
}

fn receive(pool: &PoolFile, force: bool) -> Result<()> {
    ensure!(!io::stdin().is_terminal(), "`receive` reads a stream from standard input; pipe `mendfs send` into it");
    let mut input = File::from(io::stdin().as_fd().try_clone_to_owned()?);
    let options = ReceiveOptions { force, may_rename: false };
    Endpoint::with(pool, false, |target| {
        let id = target.stage(options, &mut input)?;
        let received: Received = target.ask(ReplicationRequest::Apply { id, options })?;
        tell_of(&received);
        output::say(&format!("Received snapshot {}, which is now the tree.", text(&received.snapshot)))?;
        target.ask(ReplicationRequest::Tidy { rule: None })
    })
}

/// What a person must know of a receive, beyond that it was done.
pub fn tell_of(Received { overwritten, missing_policies, .. }: &Received) {
    for policy in missing_policies {
        output::complain("warning", &format!("the target has no policy {policy:?}, so those files have its default"));
    }
    if let Some(kept) = overwritten {
        output::complain(
            "note",
            &format!("the target's own changes were overwritten, and are kept there as snapshot {kept}"),
        );
    }
}

fn abort(pool: &PoolFile) -> Result<()> {
    let dropped: Option<String> = Endpoint::with(pool, false, |target| target.ask(ReplicationRequest::Abort))?;
    output::say(&dropped.map_or("No stream was waiting to be resumed.".into(), |name| {
        format!("Dropped what had arrived of snapshot {}.", text(name))
    }))
}
