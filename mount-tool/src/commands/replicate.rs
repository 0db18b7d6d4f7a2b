//! `replicate`: one stream after another, until the target has a new snapshot.

use std::collections::BTreeSet;
use std::io::{self, Read};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use mendfs_core::StreamError;
use mendfs_core::config::PoolFile;
use mendfs_core::replication::{ReceiveOptions, Received, Site, SnapshotId, Target, TargetNews, Transfer};
use rustix::process::{Signal, set_parent_process_death_signal};
use serde::Serialize;

use super::load;
use super::streams::tell_of;
use crate::cli::Replicate;
use crate::control::{Endpoint, Peer, ReplicationRequest};
use crate::output::{self, ByteCounter, count, one_line, size, text};

/// With nobody to answer a prompt or to notice a dead link.
const UNATTENDED: [&str; 6] = ["-o", "BatchMode=yes", "-o", "ConnectTimeout=30", "-o", "ServerAliveInterval=20"];
/// Under a rate, this many reads make a second's worth.
const READS_A_SECOND: u64 = 20;
/// A stream that has waited makes up for at most this much of the time.
const MOST_BURST: Duration = Duration::from_millis(100);

#[derive(Serialize)]
struct Report {
    target: String,
    /// By their names at the target. The last is the new one.
    snapshots: Vec<String>,
    /// Counted as they left for the target.
    sent_bytes: u64,
}

struct Run<'a> {
    pool: &'a PoolFile,
    source: &'a Endpoint,
    arguments: &'a Replicate,
    report: Report,
    /// Each is told of once.
    missing_policies: BTreeSet<String>,
}

pub fn run(arguments: &Replicate) -> Result<()> {
    let pool = load(&arguments.pool.file)?;
    let (target, name) = chosen_target(&pool, arguments)?;
    ensure!(target != Target::File(pool.path.clone()), StreamError::SamePool);
    if arguments.forget {
        let request = ReplicationRequest::Note { target: name.clone(), news: TargetNews::Forgotten };
        Endpoint::with(&pool, false, |source| source.ask::<()>(request))?;
        return output::say(&format!("No snapshot is kept for {} any more.", text(name)));
    }
    let replicate = |source: &Endpoint| {
        let report = Report { target: name.clone(), snapshots: Vec::new(), sent_bytes: 0 };
        let mut run = Run { pool: &pool, source, arguments, report, missing_policies: BTreeSet::new() };
        let outcome = run.catch_up(&target).inspect_err(|error| drop(run.note(TargetNews::Failed(one_line(error)))));
        outcome.map(|()| run.report)
    };
    let report = if arguments.scheduled {
        set_parent_process_death_signal(Some(Signal::TERM))?;
        // It must never take the nodes from a daemon that is starting again.
        replicate(&Endpoint::Daemon(pool.clone().into()))?
    } else {
        Endpoint::with(&pool, false, replicate).with_context(|| format!("cannot replicate to {name}"))?
    };
    output::show(&report, arguments.format, |Report { target, snapshots, sent_bytes }| {
        let (number, newest) =
            (count(snapshots.len() as u64, "snapshot"), snapshots.last().map(text).unwrap_or_default());
        format!("Sent {number} in {}. The tree at {} is now {newest}.", size(*sent_bytes), text(target))
    })
}

/// With the name that `status` knows it by. The pool file's target keeps the name that it has there.
fn chosen_target(pool: &PoolFile, arguments: &Replicate) -> Result<(Target, String)> {
    let own_name = pool.replication.as_ref().map(|schedule| schedule.to.to_string());
    let word = arguments.target.as_deref().or(own_name.as_deref().map(Path::new));
    let word = word.context("give a target, or set replicate_to in the pool file")?;
    let target = Target::parse(word).map_err(|form| anyhow!("{} is no target; give {form}", output::path(word)))?;
    let name = match own_name.clone() {
        _ if arguments.scheduled => word.display().to_string(),
        Some(name) if Target::parse(Path::new(&name)).as_ref() == Ok(&target) => name,
        _ => target.to_string(),
    };
    Ok((target, name))
}

impl Run<'_> {
    fn note(&self, news: TargetNews) -> Result<()> {
        self.source.ask(ReplicationRequest::Note { target: self.report.target.clone(), news })
    }

    fn catch_up(&mut self, target: &Target) -> Result<()> {
        let mut peer = Peer::start(self.command_for(target))?;
        let mut theirs: Site = peer.ask(ReplicationRequest::Site)?;
        let needed = self.source.ask::<Site>(ReplicationRequest::Site)?.needed_by(&theirs);
        let goal = self.source.ask(ReplicationRequest::TakeFor {
            target: self.report.target.clone(),
            pool: theirs.pool,
            needed,
        })?;
        loop {
            // Retention goes on meanwhile, so each stream is chosen from what is there now.
            let ours: Site = self.source.ask(ReplicationRequest::Site)?;
            let transfer = ours.next_transfer(&theirs, goal, self.arguments.newest_only);
            let transfer =
                transfer.context("the new snapshot was deleted, or another `replicate` has overtaken this one")?;
            if transfer.id != goal {
                self.note(TargetNews::Needs(transfer.base.into_iter().chain([transfer.id, goal]).collect()))?;
            }
            let arrived = self.transfer(&mut peer, transfer)?;
            self.note(TargetNews::Has(arrived))?;
            let rule = (arrived == goal).then(|| self.pool.retention());
            peer.ask::<()>(ReplicationRequest::Tidy { rule })?;
            if arrived == goal {
                return self.note(TargetNews::Needs(vec![goal]));
            }
            theirs = peer.ask(ReplicationRequest::Site)?;
        }
    }

    fn transfer(&mut self, peer: &mut Peer, transfer: Transfer) -> Result<SnapshotId> {
        let options = ReceiveOptions { force: self.arguments.force, may_rename: true };
        let rate = self.arguments.rate.or(self.pool.replication.as_ref().and_then(|schedule| schedule.rate));
        let id = self.source.send(transfer.options, |stream| {
            let mut meter = Meter::new(stream, rate);
            let staged = peer.stage(options, &mut meter);
            self.report.sent_bytes += meter.bytes;
            staged
        })?;
        let mut received: Received = peer.ask(ReplicationRequest::Apply { id, options })?;
        received.missing_policies.retain(|policy| self.missing_policies.insert(policy.clone()));
        tell_of(&received);
        self.report.snapshots.push(received.snapshot);
        Ok(id)
    }

    fn command_for(&self, target: &Target) -> Command {
        let (login, port, path) = match target {
            Target::Ssh { login, port, path } => (login, port, path),
            Target::File(path) => {
                let mut command = Command::new("/proc/self/exe");
                command.args(["receive", "--serve", "--"]).arg(path);
                return command;
            }
        };
        let own =
            self.arguments.ssh.as_ref().or(self.pool.replication.as_ref().and_then(|schedule| schedule.ssh.as_ref()));
        let mut command = Command::new(if own.is_some() { "/bin/sh" } else { "ssh" });
        if let Some(own) = own {
            command.args(["-c", &format!("{own} \"$@\""), "ssh"]);
        }
        command.args(self.arguments.scheduled.then_some(UNATTENDED).iter().flatten());
        command.args(port.iter().flat_map(|port| ["-p".into(), port.to_string()]));
        command.arg(login.replace(['[', ']'], "")).arg(format!("mendfs receive --serve -- {}", quoted(path)));
        command
    }
}

/// Counts the bytes that are read through it, shows them on a terminal, and keeps them to a rate.
struct Meter<'a> {
    input: &'a mut dyn Read,
    counter: ByteCounter,
    rate: Option<u64>,
    /// When the bytes so far are paid for.
    due: Instant,
    bytes: u64,
}

impl<'a> Meter<'a> {
    fn new(input: &'a mut dyn Read, rate: Option<u64>) -> Self {
        Self { input, counter: ByteCounter::new("Sent"), rate, due: Instant::now(), bytes: 0 }
    }
}

impl Read for Meter<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let most = self.rate.map_or(buffer.len(), |rate| buffer.len().min((rate / READS_A_SECOND).max(1) as usize));
        let len = self.input.read(&mut buffer[..most])?;
        if let Some(rate) = self.rate {
            let now = Instant::now();
            self.due = self.due.max(now.checked_sub(MOST_BURST).unwrap_or(now));
            self.due += Duration::from_secs_f64(len as f64 / rate as f64);
            std::thread::sleep(self.due.saturating_duration_since(now));
        }
        self.bytes += len as u64;
        self.counter.add(len as u64);
        Ok(len)
    }
}

/// One word for the far shell, whatever is in it. No backslash is inside quotes, where fish would read it.
fn quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', "'\"'\"'").replace('\\', r"'\\'"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_path_is_one_word_to_a_shell() {
        for path in ["/a b/pool.toml", "it's \"$(echo x)\"; `y` \\' \\\\ *", "a\nb", "-x", ""] {
            let echoed =
                Command::new("/bin/sh").args(["-c", &format!("printf '[%s]' {}", quoted(path))]).output().unwrap();
            assert_eq!(String::from_utf8(echoed.stdout).unwrap(), format!("[{path}]"));
        }
    }
}
