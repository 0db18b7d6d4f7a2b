//! Passphrases from the terminal, and files that hold new ones. None is ever taken from the command line.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::path::Path;

use anyhow::{Context, Result, ensure};
use console::Term;
use mendfs_core::config::{Passphrase, PoolFile};
use mendfs_core::{Error, KeyError};

fn ask(prompt: &str) -> Result<Passphrase> {
    let terminal = Term::stderr();
    ensure!(terminal.is_term(), "there is no terminal to ask for a passphrase on; use a key file");
    terminal.write_str(prompt)?;
    Passphrase::new(terminal.read_secure_line()?.as_bytes()).context("the passphrase is empty")
}

/// A typing error would lock the pool for good, so it asks twice.
pub fn ask_new() -> Result<Passphrase> {
    let first = ask("New passphrase: ")?;
    ensure!(ask("The same again: ")? == first, "the two passphrases differ");
    Ok(first)
}

/// Syncs a key file and its folder, so that no power cut leaves a pool locked with a key that is gone.
pub fn make_durable(file: &Path) -> Result<()> {
    // A pipe cannot be synced, and whoever reads the key reports a file that is missing.
    let Some(real) = file.canonicalize().ok().filter(|real| real.is_file()) else { return Ok(()) };
    let is_unsyncable = |error: &io::Error| {
        use ErrorKind::{InvalidInput, PermissionDenied, ReadOnlyFilesystem, Unsupported};
        matches!(error.kind(), InvalidInput | PermissionDenied | ReadOnlyFilesystem | Unsupported)
    };
    for path in real.ancestors().take(2) {
        match File::open(path).and_then(|opened| opened.sync_all()) {
            Err(error) if is_unsyncable(&error) => {}
            synced => synced.with_context(|| format!("cannot sync {}", path.display()))?,
        }
    }
    Ok(())
}

/// Runs `open`, and again with a passphrase from the terminal if the pool turns out to need one.
pub fn unlocking<T>(
    pool: &mut PoolFile,
    mut open: impl FnMut(&PoolFile) -> Result<T, Error>,
) -> Result<Result<T, Error>> {
    match open(pool) {
        Err(Error::Key(KeyError::Missing)) if Term::stderr().is_term() => {
            pool.passphrase = Some(ask("Passphrase: ")?);
            Ok(open(pool))
        }
        outcome => Ok(outcome),
    }
}
