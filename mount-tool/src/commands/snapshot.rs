//! `snapshot`.

use anyhow::Result;
use mendfs_core::report::Snapshot;

use super::load;
use crate::cli::{NamedSnapshot, SnapshotCommand};
use crate::control::{Request, ask_pool};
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
        SnapshotCommand::Restore(NamedSnapshot { pool, name }) => {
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
