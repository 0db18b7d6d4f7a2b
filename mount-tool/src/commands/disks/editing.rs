//! Replacing the pool file in one step, with its owner and mode, and never over someone else's edit.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::{MetadataExt, fchown};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use mendfs_fuse::owner::as_invoker;
use tempfile::NamedTempFile;

use crate::output;

pub struct PoolFileEdit {
    path: PathBuf,
    text: String,
}

/// Deleted when it is dropped.
pub struct TrialCopy(Option<NamedTempFile>);

impl PoolFileEdit {
    pub fn begin(path: &Path) -> Result<Self> {
        let bytes = fs::read(path).with_context(|| format!("cannot read {}", output::path(path)))?;
        let text = String::from_utf8(bytes).ok().filter(|text| !text.contains('\0'));
        let not_utf8 = || format!("save {} as UTF-8, or edit it yourself and run `mendfs apply`", output::path(path));
        Ok(Self { path: path.into(), text: text.with_context(not_utf8)? })
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// A file that means what the pool file would with this text: it has the same folder, and the same default index.
    pub fn trial_copy(&self, text: &str) -> Result<TrialCopy> {
        let copy = as_invoker(|| copy_beside(&self.path, text));
        Ok(TrialCopy(Some(copy.with_context(|| format!("cannot write beside {}", output::path(&self.path)))?)))
    }

    pub fn save(&self, edited: &str) -> Result<()> {
        self.exchange(&self.text, edited)
    }

    pub fn undo(&self, edited: &str) -> Result<()> {
        self.exchange(edited, &self.text)
    }

    /// Copies the text as it was to a file beside the pool file, and returns its path.
    pub fn keep_former(&self) -> Result<PathBuf> {
        let former = self.path.with_added_extension("old");
        let kept = as_invoker(|| anyhow::Ok(copy_beside(&self.path, &self.text)?.persist(&former)?));
        kept.with_context(|| format!("cannot write {}", output::path(&former))).map(|_| former)
    }

    fn exchange(&self, old: &str, new: &str) -> Result<()> {
        let exchanged = as_invoker(|| {
            // If the pool file is a link, it stays one.
            let real = self.path.canonicalize()?;
            let (copy, folder) = (copy_beside(&real, new)?, File::open(real.parent().unwrap_or(&real))?);
            // Keeps two such commands apart. A filesystem that has no locks still has the check below.
            folder.lock().ok();
            ensure!(fs::read(&real)? == old.as_bytes(), "it was edited meanwhile");
            copy.persist(&real).map_err(|failure| failure.error)?;
            Ok(folder.sync_all()?)
        });
        exchanged.with_context(|| format!("cannot write {}", output::path(&self.path)))
    }
}

fn copy_beside(file: &Path, text: &str) -> Result<NamedTempFile> {
    let (mut prefix, original) = (file.file_stem().unwrap_or_default().to_owned(), fs::metadata(file)?);
    prefix.push(".new-");
    let mut copy = tempfile::Builder::new().prefix(&prefix).tempfile_in(file.parent().unwrap_or(file))?;
    let made = copy.as_file().metadata()?;
    if (made.uid(), made.gid()) != (original.uid(), original.gid()) {
        fchown(copy.as_file(), Some(original.uid()), Some(original.gid())).context("cannot keep its owner")?;
    }
    copy.as_file().set_permissions(original.permissions())?;
    copy.write_all(text.as_bytes())?;
    copy.as_file().sync_all()?;
    Ok(copy)
}

impl TrialCopy {
    pub fn path(&self) -> &Path {
        self.0.as_ref().expect("only dropping takes the file").path()
    }
}

impl Drop for TrialCopy {
    fn drop(&mut self) {
        as_invoker(|| drop(self.0.take()));
    }
}
