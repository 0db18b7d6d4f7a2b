//! Carrying out the requests about the pool's disks and its background jobs.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result};
use mendfs_core::Volume;
use serde_json::{Value, to_value};

use crate::control::message::DiskRequest;
use crate::copy::NODE_MARKER;
use crate::output;

impl DiskRequest {
    pub(super) async fn dispatch(&self, volume: &Volume) -> Result<Value> {
        Ok(match self {
            Self::Hold { names, length } => to_value(volume.hold_nodes(names, *length).await?)?,
            Self::Release { names } => to_value(volume.release_nodes(names).await?)?,
            Self::SetPaused(is_paused) => volume.set_paused(*is_paused).await?.into(),
            Self::Retire { name, wipe } => {
                let retired = volume.retire_node(name, *wipe).await?;
                let mut is_empty = false;
                if let Some(home) = retired.emptied_folder.clone() {
                    let failed = format!("cannot wipe {}", output::path(&home));
                    is_empty = tokio::task::spawn_blocking(move || unmark(&home)).await?.context(failed)?;
                }
                to_value((retired, is_empty))?
            }
            Self::AppliedPoolFile => volume.applied_pool_file().into(),
            Self::NoteImport { files, bytes } => {
                let message = format!("Imported {} ({}).", output::count(*files, "file"), output::size(*bytes));
                volume.note_event("imported", message);
                Value::Null
            }
        })
    }

    pub(super) fn is_read_only(&self) -> bool {
        *self == Self::AppliedPoolFile
    }
}

/// Deletes the rest of a node that holds no object: its own files, its folders if they are empty, and last its marker.
/// Returns whether its place is empty then.
fn unmark(home: &Path) -> io::Result<bool> {
    let unless_kept = |removed: io::Result<()>| match removed {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::DirectoryNotEmpty) => Ok(()),
        removed => removed,
    };
    for entry in fs::read_dir(home).into_iter().flatten() {
        let entry = entry?;
        let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
        let is_numbered = |prefix| name.strip_prefix(prefix).is_some_and(|rest| u8::from_str_radix(rest, 16).is_ok());
        if !entry.file_type()?.is_dir() {
            if name == "owner" || name == "knock" || is_numbered("ballast-") {
                fs::remove_file(path)?;
            }
        } else if name == "incoming" {
            fs::remove_dir_all(path)?;
        } else if name == "meta" || is_numbered("chunks-") {
            unless_kept(fs::remove_dir(path))?;
        }
    }
    unless_kept(fs::remove_dir(home))?;
    let place = home.parent().unwrap_or(home);
    unless_kept(fs::remove_file(place.join(NODE_MARKER)))?;
    fs::File::open(place)?.sync_all()?;
    Ok(fs::read_dir(place)?.flatten().all(|entry| entry.file_name() == "lost+found"))
}
