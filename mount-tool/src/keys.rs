//! Passphrases from the terminal. None is ever taken from the command line.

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

/// A slip of the fingers would lock the pool for good, so it asks twice.
pub fn ask_new() -> Result<Passphrase> {
    let first = ask("New passphrase: ")?;
    ensure!(ask("The same again: ")? == first, "the two passphrases differ");
    Ok(first)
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
