//! What can be wrong with a pool file. Each error prints as one line that names the file, the line and the key.

use std::fmt;
use std::io;
use std::path::{Path, PathBuf};

/// Why a pool file was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ConfigError {
    /// The file could not be read.
    #[error("cannot read {}", one_line(&path.to_string_lossy()))]
    #[non_exhaustive]
    Unreadable {
        /// The file.
        path: PathBuf,
        /// What the system answered.
        #[source]
        cause: io::Error,
    },
    /// The file says something that cannot be.
    #[error("{}{}: {}{}", one_line(&path.to_string_lossy()), Line(*line), Key(key), one_line(problem))]
    #[non_exhaustive]
    Invalid {
        /// The file.
        path: PathBuf,
        /// The line at fault, from 1, where there is one.
        line: Option<usize>,
        /// The dotted key at fault; empty where there is none.
        key: String,
        /// What is wrong, and what would be right.
        problem: String,
    },
}

impl ConfigError {
    pub(super) fn unreadable(path: &Path, cause: io::Error) -> Self {
        Self::Unreadable { path: path.to_owned(), cause }
    }
}

/// Where in the pool file a value was written, kept so that later checks can point at it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Origin {
    pub line: Option<usize>,
    pub key: String,
}

impl Origin {
    pub fn at_line(line: usize) -> Self {
        Self { line: Some(line), key: String::new() }
    }

    pub fn error(&self, path: &Path, problem: impl Into<String>) -> ConfigError {
        ConfigError::Invalid { path: path.to_owned(), line: self.line, key: self.key.clone(), problem: problem.into() }
    }
}

struct Line(Option<usize>);

impl fmt::Display for Line {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.map_or(Ok(()), |line| write!(formatter, ", line {line}"))
    }
}

struct Key<'a>(&'a str);

impl fmt::Display for Key<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.is_empty() { Ok(()) } else { write!(formatter, "{}: ", one_line(self.0)) }
    }
}

fn one_line(text: &str) -> String {
    let mut line = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            line.extend(character.escape_default());
        } else {
            line.push(character);
        }
    }
    line
}
