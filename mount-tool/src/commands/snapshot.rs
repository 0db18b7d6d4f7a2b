//! `snapshot`.

use anyhow::Result;
use mendfs_core::report::Snapshot;

use super::load;
use crate::cli::{NamedSnapshot, SnapshotCommand};
use crate::control::{ReplicationRequest, Request, ShownChange, ask_pool};
use crate::output::views::word;
use crate::output::{self, Table, size, text};

pub fn run(command: SnapshotCommand) -> Result<()> {
    match command {
        SnapshotCommand::Create(NamedSnapshot { pool, name }) => {
            ask_pool::<()>(&load(&pool.file)?, &Request::TakeSnapshot { name: name.clone() })?;
            output::say(&format!("Took snapshot {0}. Its files are under /.snapshots/{0} in the pool.", text(name)))
        }
        SnapshotCommand::Delete(NamedSnapshot { pool, name }) => {
            ask_pool::<()>(&load(&pool.file)?, &Request::DeleteSnapshot { name: name.clone() })?;
            output::say(&format!("Deleted snapshot {}, and freed what only it held.", text(name)))
        }
        SnapshotCommand::Diff { pool, old, new, format } => {
            let request = Request::Replication(ReplicationRequest::Diff { old, new });
            output::show(&ask_pool(&load(&pool.file)?, &request)?, format, |all: &Vec<ShownChange>| changes(all))
        }
        SnapshotCommand::Restore { snapshot: NamedSnapshot { pool, name }, path: Some(path) } => {
            let request = ReplicationRequest::RestorePath { name: name.clone(), path: path.clone().into() };
            let kept: String = ask_pool(&load(&pool.file)?, &Request::Replication(request))?;
            let (path, name, kept) = (output::path(&path), text(name), text(kept));
            output::say(&format!("Restored {path} from {name}. What the tree was is kept as {kept}."))
        }
        SnapshotCommand::Restore { snapshot: NamedSnapshot { pool, name }, path: None } => {
            let kept: String = ask_pool(&load(&pool.file)?, &Request::RestoreSnapshot { name: name.clone() })?;
            output::say(&format!("Restored {}. What the tree was is kept as {}.", text(name), text(kept)))
        }
        SnapshotCommand::List { pool, format } => {
            output::show(&ask_pool(&load(&pool.file)?, &Request::Snapshots)?, format, |all: &Vec<Snapshot>| table(all))
        }
    }
}

fn table(snapshots: &[Snapshot]) -> String {
    if snapshots.is_empty() {
        return "The pool has no snapshots.".into();
    }
    let mut table = Table::new(&["NAME", "CREATED", ">ONLY HERE"]);
    snapshots
        .iter()
        .for_each(|snapshot| table.row([snapshot.name.clone(), snapshot.created.clone(), size(snapshot.own_bytes)]));
    table.to_string()
}

fn changes(changes: &[ShownChange]) -> String {
    let line = |ShownChange { change, path, from }: &ShownChange| {
        let from = from.as_ref().map(|from| format!("{} -> ", text(from))).unwrap_or_default();
        format!("{:8}  {from}{}", word(change), text(path))
    };
    if changes.is_empty() {
        "Nothing has changed.".into()
    } else {
        changes.iter().map(line).collect::<Vec<_>>().join("\n")
    }
}
