//! Everything that commands print. Text from users and nodes passes through [`text`], so that it stays text.

pub mod durability;
pub mod movement;
pub mod plans;
mod progress;
pub mod sheet;
pub mod sheets;
pub mod simulation;
mod status;
mod table;
pub mod views;

use std::fmt::Write as _;
use std::fs;
use std::io::{self, IsTerminal, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::builder::styling::AnsiColor;
pub use mendfs_fuse::errors::one_line;
use mendfs_fuse::owner;
use serde::Serialize;

pub use self::progress::{ByteCounter, ProgressLine, StepCounter};
pub use self::table::Table;

#[derive(Clone, Copy, Debug, clap::Args)]
pub struct Format {
    /// Print one JSON value
    #[arg(long)]
    pub json: bool,
}

/// Prints lines on standard output. A reader that has left, such as `head`, is no failure.
pub fn say(lines: &str) -> Result<()> {
    match writeln!(io::stdout(), "{lines}") {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        outcome => outcome.context("cannot write the output"),
    }
}

pub fn print_json(value: &impl Serialize) -> Result<()> {
    say(&serde_json::to_string_pretty(value)?)
}

pub fn show<Value: Serialize>(value: &Value, format: Format, view: impl FnOnce(&Value) -> String) -> Result<()> {
    if format.json { print_json(value) } else { say(&view(value)) }
}

/// Refuses to write over one of a command's `inputs`, such as the pool file.
pub fn check_target(file: &Path, inputs: &[&Path]) -> Result<()> {
    let is_file =
        |input: &&Path| fs::canonicalize(file).is_ok_and(|file| fs::canonicalize(input).is_ok_and(|it| it == file));
    ensure!(
        !inputs.iter().any(is_file),
        "{} is the pool file or a trace; give the output another name",
        file.display()
    );
    Ok(())
}

/// Writes a file as the user who ran the command, unless it is one of `inputs`.
pub fn save(file: &Path, contents: &str, inputs: &[&Path]) -> Result<()> {
    check_target(file, inputs)?;
    owner::as_invoker(|| fs::write(file, contents)).with_context(|| format!("cannot write {}", file.display()))
}

/// Prints one line on standard error, such as `error: ...`.
pub fn complain(label: &str, message: &str) {
    let colour = if label == "error" { AnsiColor::Red } else { AnsiColor::Yellow };
    writeln!(io::stderr(), "{}: {}", paint(label, colour, &io::stderr()), text(message.trim_end())).ok();
}

fn colour_is_wanted() -> bool {
    std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
}

fn paint(words: &str, colour: AnsiColor, stream: &impl IsTerminal) -> String {
    let style = colour.on_default().bold();
    if stream.is_terminal() && colour_is_wanted() { format!("{style}{words}{style:#}") } else { words.into() }
}

/// Any bytes as one line that cannot steer a terminal.
pub fn text(bytes: impl AsRef<[u8]>) -> String {
    let mut shown = String::new();
    for chunk in bytes.as_ref().utf8_chunks() {
        for character in chunk.valid().chars() {
            let reorders = matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
            if character.is_control() || reorders {
                shown.extend(character.escape_default());
            } else {
                shown.push(character);
            }
        }
        for byte in chunk.invalid() {
            write!(shown, "\\x{byte:02x}").expect("a string takes any write");
        }
    }
    shown
}

pub fn path(path: &Path) -> String {
    text(path.as_os_str().as_bytes())
}

pub fn size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

/// `1 node`, `2 nodes`.
pub fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A figure to at most four decimals.
pub fn figure(value: f64) -> String {
    format!("{value:.4}").trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_escapes_what_could_steer_a_terminal_and_nothing_else() {
        assert_eq!(text(b"a\nb\x1b[31m\xff"), r"a\nb\u{1b}[31m\xff");
        assert_eq!(text("gnp.\u{202e}exe"), r"gnp.\u{202e}exe");
        assert_eq!(text("\"café\" <script>"), "\"café\" <script>");
    }

    #[test]
    fn a_cause_is_said_once() {
        let error = anyhow::anyhow!("disk full").context("cannot write: disk full").context("cannot sync");
        assert_eq!(one_line(&error), "cannot sync: cannot write: disk full");
    }

    #[test]
    fn figures_lose_only_trailing_decimal_zeros() {
        assert_eq!([figure(100.0), figure(0.0), figure(2.5), figure(1.0 / 3.0)], ["100", "0", "2.5", "0.3333"]);
    }
}
