//! `events` and `alert`.

use std::io::{self, Write};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Event, Warning};

use super::load;
use crate::cli::AlertCommand;
use crate::control::{Request, ask_pool};
use crate::monitor::Trial;
use crate::output::{self, Format, count, text};

const FOLLOW_PAUSE: Duration = Duration::from_secs(1);

pub fn run(command: AlertCommand) -> Result<()> {
    match command {
        AlertCommand::Test(pool) => test(&load(&pool.file)?),
        AlertCommand::Ack { pool, kind, node, .. } => acknowledge(&load(&pool.file)?, kind, node),
    }
}

fn test(pool: &PoolFile) -> Result<()> {
    let Trial { output, failure, awaits_apply } = ask_pool(pool, &Request::TestAlert)?;
    output.lines().try_for_each(|line| output::say(&format!("  {}", text(line))))?;
    if awaits_apply {
        output::complain("warning", "the mount uses this `on_change` only after `mendfs apply`");
    }
    match failure {
        Some(failure) => bail!("on_change: {failure}"),
        None => output::say("Ran on_change, which exited 0. Check that its alert has arrived."),
    }
}

fn acknowledge(pool: &PoolFile, kind: Option<String>, node: Option<String>) -> Result<()> {
    let is_for_all = kind.is_none() && node.is_none();
    let warnings: Vec<Warning> = ask_pool(pool, &Request::Acknowledge { kind, node })?;
    match (warnings.len(), is_for_all) {
        (0, true) => output::say("The pool has no warnings."),
        (0, false) => bail!("the pool has no such warning; `mendfs status` shows the kind and the node of each"),
        (number, _) => {
            let each: String = warnings
                .iter()
                .map(|warning| format!("\n  {}: {}", text(&warning.kind), text(&warning.message)))
                .collect();
            output::say(&format!("Acknowledged {}:{each}", count(number as u64, "warning")))
        }
    }
}

fn line(event: &Event) -> String {
    format!("{}  {:15}  {}", text(&event.time), text(&event.kind), text(&event.message))
}

pub fn events(pool: &PoolFile, format: Format) -> Result<()> {
    let view = |events: &Vec<Event>| match &events[..] {
        [] => "Nothing has happened to the pool yet.".to_owned(),
        events => events.iter().map(line).collect::<Vec<_>>().join("\n"),
    };
    output::show(&ask_pool(pool, &Request::Events)?, format, view)
}

pub fn follow_events(pool: &PoolFile, format: Format) -> Result<()> {
    let ask = || ask_pool::<Vec<Event>>(pool, &Request::Events);
    // Only the first failure ends the command. Later ones pass, as when the daemon restarts.
    let (mut latest, mut shown, mut complaint) = (Ok(ask()?), Vec::new(), None);
    loop {
        match latest {
            Ok(events) => {
                for event in not_among(&events, shown) {
                    let line = if format.json { serde_json::to_string(event)? } else { line(event) };
                    match writeln!(io::stdout(), "{line}") {
                        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => return Ok(()),
                        printed => printed.context("cannot write the output")?,
                    }
                }
                (shown, complaint) = (events, None);
            }
            Err(error) => {
                let message = output::one_line(&error);
                if complaint.replace(message.clone()).as_ref() != Some(&message) {
                    output::complain("warning", &message);
                }
            }
        }
        std::thread::sleep(FOLLOW_PAUSE);
        latest = ask();
    }
}

/// The oldest may have been dropped since, and a crash may have taken the newest, so positions say nothing.
fn not_among(events: &[Event], mut shown: Vec<Event>) -> Vec<&Event> {
    events
        .iter()
        .filter(|&event| shown.iter().position(|own| own == event).map(|at| shown.remove(at)).is_none())
        .collect()
}
