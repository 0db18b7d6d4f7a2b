//! The commands that bring disks into a pool and take them out.

mod editing;
mod pool_text;

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use mendfs_core::config::{Description, PoolFile};
use mendfs_core::report::{Mended, NodeState, Rebalance, Replacement, Retired, Status};

pub use self::editing::{PoolFileEdit, TrialCopy};
use self::pool_text::NewNode;
use super::{copy, done, load, placement};
use crate::cli::{DiskCommand, NodeCommand};
use crate::control::{DiskRequest, Request, ask_pool};
use crate::output::{self, movement, size, text, views};

/// Whether it succeeded.
pub fn run(command: DiskCommand) -> Result<bool> {
    match command {
        DiskCommand::Node(NodeCommand::Add { pool, place, name, rack }) => {
            done(add(&load(&pool.file)?, &place, name, rack))
        }
        DiskCommand::Node(NodeCommand::Remove { node, wipe }) => remove(&load(&node.pool.file)?, &node.name, wipe),
        DiskCommand::Node(NodeCommand::Replace(node)) => replace(&load(&node.pool.file)?, &node.name),
        DiskCommand::Node(NodeCommand::Hold { nodes, length }) => {
            done(hold(&load(&nodes.pool.file)?, nodes.names, length))
        }
        DiskCommand::Node(NodeCommand::Release(nodes)) => done(release(&load(&nodes.pool.file)?, nodes.names)),
        DiskCommand::Node(NodeCommand::Data(command)) => done(placement::run_on_node(command)),
        DiskCommand::Import { pool, sources, into, moves } => copy::import(&load(&pool.file)?, &sources, &into, moves),
        DiskCommand::Pause(pool) => done(set_paused(&load(&pool.file)?, true)),
        DiskCommand::Resume(pool) => done(set_paused(&load(&pool.file)?, false)),
    }
}

fn listed(names: &[String]) -> String {
    names.iter().map(text).collect::<Vec<_>>().join(", ")
}

fn hold(pool: &PoolFile, mut names: Vec<String>, length: Duration) -> Result<()> {
    let leaving: Vec<String> = ask_pool(pool, &Request::Disks(DiskRequest::Hold { names: names.clone(), length }))?;
    if !leaving.is_empty() {
        let what = "already drained or given up, which a hold does not undo";
        output::complain("warning", &format!("{what}: {}", listed(&leaving)));
    }
    names.retain(|name| !leaving.contains(name));
    ensure!(!names.is_empty(), "no node was held");
    let (names, length) = (listed(&names), humantime::format_duration(length));
    output::say(&format!("Holding {names} for {length}. A held node that is away is neither rebuilt nor given up."))
}

fn release(pool: &PoolFile, mut names: Vec<String>) -> Result<()> {
    let released: Vec<String> = ask_pool(pool, &Request::Disks(DiskRequest::Release { names: names.clone() }))?;
    names.retain(|name| !released.contains(name));
    let lines = [("Released", released), ("There was no hold on", names)].into_iter();
    let lines = lines.filter(|(_, names)| !names.is_empty()).map(|(what, names)| format!("{what} {}.", listed(&names)));
    output::say(&lines.collect::<Vec<_>>().join("\n"))
}

fn set_paused(pool: &PoolFile, is_paused: bool) -> Result<()> {
    output::say(match (is_paused, ask_pool(pool, &Request::Disks(DiskRequest::SetPaused(is_paused)))?) {
        (true, true) => "Paused moving, compaction and scrub until `mendfs resume`. Repair goes on.",
        (true, false) => "The pool was paused already.",
        (false, true) => "Resumed. Moving, compaction and scrub go on while the pool is mounted.",
        (false, false) => "The pool was not paused.",
    })
}

/// Whether everything is whole again.
fn replace(pool: &PoolFile, name: &str) -> Result<bool> {
    let mended: Mended = ask_pool(pool, &Request::ReplaceNode { name: name.into() })?;
    let (shown, held) = (text(name), ask_pool::<Status>(pool, &Request::Status).ok());
    let held = held.and_then(|mut status| status.nodes.remove(name));
    let holds = held.map(|node| format!(" It holds {}.", size(node.used_bytes))).unwrap_or_default();
    let what = match mended.replacement {
        Some(Replacement::Kept) => format!("{shown} was still in its place.{holds}"),
        Some(Replacement::Rejoined) => format!("Took {shown} back into the pool.{holds}"),
        Some(Replacement::Spare) => format!("{shown} is a spare, and stays empty until another node is lost."),
        _ => format!("Adopted the empty place of {shown}.{holds}"),
    };
    output::say(&format!("{what}\n{}", views::mended(&mended)))?;
    Ok(mended.lost_paths.is_empty() && mended.degraded_stripes == 0)
}

fn apply(pool: &PoolFile, file: &Path, dry_run: bool) -> Result<Rebalance> {
    ask_pool(pool, &Request::Apply { pool_file: file.into(), dry_run })
}

fn state_of(pool: &PoolFile, name: &str) -> Result<NodeState> {
    let status: Status = ask_pool(pool, &Request::Status)?;
    Ok(status.nodes.get(name).map_or(NodeState::New, |node| node.state))
}

/// A change of nodes applies the whole pool file, which may have other edits, or be another machine's old copy.
fn check_nothing_is_weakened(pool: &PoolFile) -> Result<()> {
    let applied: String = ask_pool(pool, &Request::Disks(DiskRequest::AppliedPoolFile))?;
    match pool.no_weaker_than(&Description::parse(&applied)?).held_policies() {
        [] => Ok(()),
        weaker => bail!(
            "this pool file lets policy {} survive fewer losses than the applied one; undo that edit, or run `mendfs apply` first",
            listed(weaker)
        ),
    }
}

/// Saves the edit if the pool would take it up, and returns the pool file as it is then.
fn rehearse_and_save(pool: &PoolFile, edit: &PoolFileEdit, edited: &str) -> Result<PoolFile> {
    PoolFile::parse(edited, &pool.path)?;
    let forecast = apply(pool, edit.trial_copy(edited)?.path(), true)?;
    edit.save(edited)?;
    if forecast.move_bytes > 0 {
        output::complain("note", &movement::movement("about to move", &forecast));
    }
    movement::weakening(&forecast).inspect(|warning| output::complain("warning", warning));
    Ok(PoolFile::load(&pool.path)?)
}

fn add(pool: &PoolFile, place: &Path, name: Option<String>, rack: Option<String>) -> Result<()> {
    let (node, edit) = (NewNode::new(pool, place, name, rack)?, PoolFileEdit::begin(&pool.path)?);
    let (name, edited) = (text(&node.name), pool_text::with_node(edit.text(), &node)?);
    let refused = || format!("{name} was not added");
    check_nothing_is_weakened(pool).with_context(refused)?;
    let grown = rehearse_and_save(pool, &edit, &edited).with_context(refused)?;
    let applied = match apply(pool, &pool.path, false) {
        Ok(applied) => applied,
        Err(error) if matches!(state_of(&grown, &node.name), Ok(NodeState::New | NodeState::Retired)) => {
            edit.undo(&edited)?;
            return Err(error.context(refused()));
        }
        Err(error) => return Err(error.context(format!("{name} was added, and `mendfs apply` has yet to finish"))),
    };
    if !pool_text::has_policy_for_any_node(&edited)? {
        let what = "every policy lists its nodes, so add it to one and run `mendfs apply`";
        output::complain("note", &format!("{name} gets no data yet: {what}"));
    }
    output::say(&movement::rebalance(&applied, false))
}

/// Whether its place was wiped, if that was asked for.
fn remove(pool: &PoolFile, name: &str, wipe: bool) -> Result<bool> {
    let Some(entry) = pool.node(name) else {
        let names: Vec<String> = pool.nodes.iter().map(|node| node.name.clone()).collect();
        bail!("there is no node called {name:?}; the pool file has {}", listed(&names));
    };
    // A pool file that cannot be edited should not cost a drain first.
    let edit = PoolFileEdit::begin(&pool.path)?;
    edit.trial_copy(&pool_text::without_node(edit.text(), name, None)?)?;
    check_nothing_is_weakened(pool).with_context(|| format!("{} was not removed", text(name)))?;
    let (shown, place) = (text(name), text(pool.nodes[entry].place.to_string()));
    let is_member = state_of(pool, name)? != NodeState::New;
    let retire = Request::Disks(DiskRequest::Retire { name: name.into(), wipe });
    let (retired, is_empty): (Retired, bool) = if is_member { ask_pool(pool, &retire)? } else { Default::default() };

    // The drain may have taken days, so the file is read anew.
    let take_out = || {
        let edit = PoolFileEdit::begin(&pool.path)?;
        let edited = pool_text::without_node(edit.text(), name, retired.successor.as_deref())?;
        rehearse_and_save(pool, &edit, &edited)
    };
    take_out().with_context(|| format!("{shown} holds no data, but is still in the pool file"))?;
    apply(pool, &pool.path, false)
        .with_context(|| format!("{shown} has left the pool file, and `mendfs apply` has yet to finish"))?;
    let rest = match (wipe, retired.is_wiped) {
        _ if !is_member => "It had never joined the pool.".into(),
        (false, _) => format!("It holds no data. Empty {place} before you use it again."),
        (true, true) if is_empty => format!("{place} is empty."),
        (true, true) => format!("Its data and metadata are wiped. What is left in {place} is yours to delete."),
        (true, false) => format!("It was not found in {place}, so nothing was wiped."),
    };
    output::say(&format!("Removed {shown} from the pool and from the pool file. {rest}"))?;
    Ok(!wipe || retired.is_wiped || !is_member)
}
