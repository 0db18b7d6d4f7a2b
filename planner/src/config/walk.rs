//! Walks a parsed TOML document while keeping hold of the line and the dotted key of each value.
//!
//! Keys and fixed words match whatever their case, and with `-` or a space for `_`.

use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{ConfigError, Origin, encoding, quoted, suggestion};

/// The text of a pool file.
pub struct Source<'a> {
    text: String,
    pub path: &'a Path,
    line_ends: Vec<usize>,
}

impl<'a> Source<'a> {
    pub fn new(text: &str, path: &'a Path) -> Result<Self, ConfigError> {
        encoding::check_size(text.len(), path)?;
        let text = encoding::tidy(text);
        let line_ends = text.match_indices('\n').map(|(offset, _)| offset).collect();
        Ok(Self { text, path, line_ends })
    }

    pub fn document(&self) -> Result<DeValue<'_>, ConfigError> {
        DeTable::parse(&self.text).map(|table| DeValue::Table(table.into_inner())).map_err(|fault| {
            let problem = format!("not valid TOML: {}", fault.message());
            let Some(span) = fault.span() else { return Origin::default().error(self.path, problem) };
            let line = self.line_at(span.start);
            let written = self.text.lines().nth(line - 1).unwrap_or_default().trim();
            let key = written.split_once('=').map_or("", |(key, _)| key.trim());
            Origin { line: Some(line), key: key.chars().take(80).collect() }.error(self.path, problem + hint(written))
        })
    }

    /// The document as a table with any keys.
    pub fn whole(&'a self, document: &'a DeValue<'a>) -> Result<Table<'a>, ConfigError> {
        Field { source: self, origin: Origin::default(), value: document }.table()
    }

    fn line_at(&self, offset: usize) -> usize {
        1 + self.line_ends.partition_point(|&end| end < offset)
    }
}

/// Names the usual causes of a line that does not parse.
fn hint(line: &str) -> &'static str {
    if line.contains(['“', '”', '‘', '’']) {
        " (use straight quotes)"
    } else if line.contains(|character: char| !character.is_ascii() && character.is_whitespace()) {
        " (the line holds a space that is not a plain one)"
    } else if line.contains('\\') {
        " (a backslash needs single quotes)"
    } else {
        ""
    }
}

fn plain_spelling(word: &str) -> String {
    word.trim().to_lowercase().replace(['-', ' '], "_")
}

/// One value, and where it was written.
#[derive(Clone)]
pub struct Field<'a> {
    pub source: &'a Source<'a>,
    pub origin: Origin,
    pub value: &'a DeValue<'a>,
}

impl<'a> Field<'a> {
    pub fn error(&self, problem: impl Into<String>) -> ConfigError {
        self.origin.error(self.source.path, problem)
    }

    /// The error for a value that is not `wanted`.
    pub fn expected(&self, wanted: &str) -> ConfigError {
        let found = match self.value {
            DeValue::String(text) => quoted(text),
            DeValue::Integer(number) => number.to_string().chars().take(80).collect(),
            DeValue::Float(number) => number.to_string().chars().take(80).collect(),
            DeValue::Boolean(flag) => flag.to_string(),
            DeValue::Datetime(_) => "a date".to_owned(),
            DeValue::Array(items) if items.is_empty() => "an empty list".to_owned(),
            DeValue::Array(_) => "a list".to_owned(),
            DeValue::Table(_) => "a table".to_owned(),
        };
        self.error(format!("expected {wanted}, found {found}"))
    }

    /// A string that is not blank, exactly as written.
    pub fn text(&self) -> Result<&'a str, ConfigError> {
        match self.value {
            DeValue::String(text) if !text.trim().is_empty() && !text.contains('\0') => Ok(text),
            _ => Err(self.expected("some text in quotes")),
        }
    }

    /// A name or a label, which may have been written as a bare number.
    pub fn name(&self) -> Result<String, ConfigError> {
        match self.value {
            DeValue::Integer(number) => self.checked_name(&number.to_string()),
            _ => self.checked_name(self.text()?),
        }
    }

    pub fn checked_name(&self, name: &str) -> Result<String, ConfigError> {
        match name.trim() {
            name if (1..=255).contains(&name.len()) => Ok(name.to_owned()),
            _ => Err(self.error("a name must be from 1 to 255 bytes long")),
        }
    }

    /// The value that goes with one of a few fixed words.
    pub fn choice<T: Copy>(&self, choices: &[(&str, T)]) -> Result<T, ConfigError> {
        let written = self.text()?;
        let squeezed = |word| plain_spelling(word).replace('_', "");
        let found = choices.iter().find(|(word, _)| squeezed(word) == squeezed(written));
        found.map(|(_, value)| *value).ok_or_else(|| {
            let words = choices.iter().map(|(word, _)| *word);
            self.error(format!("{} is not known; {}", quoted(written), suggestion(written, words)))
        })
    }

    pub fn flag(&self) -> Result<bool, ConfigError> {
        match self.value {
            DeValue::Boolean(flag) => Ok(*flag),
            _ => self
                .choice(&[("true", true), ("yes", true), ("false", false), ("no", false)])
                .map_err(|_| self.expected("true or false")),
        }
    }

    /// The items of a list that is not empty.
    pub fn items(&self, wanted: &str) -> Result<Vec<Self>, ConfigError> {
        match self.value {
            DeValue::Array(items) if !items.is_empty() => {
                Ok(items.iter().map(|item| self.child(self.origin.key.clone(), item.span().start, item)).collect())
            }
            _ => Err(self.expected(wanted)),
        }
    }

    /// The entries of a table whose keys are the user's own names, in the order written.
    pub fn entries(&self, wanted: &str) -> Result<Vec<(&'a str, Self)>, ConfigError> {
        let DeValue::Table(table) = self.value else { return Err(self.expected(wanted)) };
        let mut entries: Vec<_> = table.iter().collect();
        entries.sort_by_key(|(key, _)| key.span().start);
        let entry = |(key, value): (&'a Spanned<std::borrow::Cow<'a, str>>, _)| {
            let name: &str = key.get_ref();
            (name, self.child(self.key_of(name), key.span().start, value))
        };
        Ok(entries.into_iter().map(entry).collect())
    }

    /// A table whose keys are fixed words.
    pub fn table(&self) -> Result<Table<'a>, ConfigError> {
        let entries = self.entries("a table")?.into_iter().map(|(key, field)| (plain_spelling(key), field));
        Ok(Table { whole: self.clone(), entries: entries.collect() })
    }

    fn key_of(&self, name: &str) -> String {
        let name: String = name.chars().take(80).collect();
        if self.origin.key.is_empty() { name } else { format!("{}.{name}", self.origin.key) }
    }

    fn child(&self, key: String, offset: usize, value: &'a Spanned<DeValue<'a>>) -> Self {
        let origin = Origin { line: Some(self.source.line_at(offset)), key };
        Self { source: self.source, origin, value: value.get_ref() }
    }
}

/// A table whose keys are fixed words.
pub struct Table<'a> {
    pub whole: Field<'a>,
    entries: Vec<(String, Field<'a>)>,
}

impl<'a> Table<'a> {
    /// Refuses any key outside `known`, and a key that is there in two spellings.
    pub fn allow_only(&self, known: &[&str]) -> Result<(), ConfigError> {
        for (index, (key, field)) in self.entries.iter().enumerate() {
            if !known.contains(&key.as_str()) {
                // TOML gives a key to the table above it, which catches out whoever appends a pool-wide key.
                return Err(field.error(if super::KEYS.contains(&key.as_str()) {
                    "this key is for the whole pool; move it above the first table".to_owned()
                } else {
                    format!("unknown key; {}", suggestion(key, known.iter().copied()))
                }));
            }
            if self.entries[..index].iter().any(|(earlier, _)| earlier == key) {
                return Err(field.error(format!("{key} is set twice, in two spellings")));
            }
        }
        Ok(())
    }

    /// In the order written.
    pub fn fields(&self) -> impl Iterator<Item = (&str, &Field<'a>)> {
        self.entries.iter().map(|(key, field)| (key.as_str(), field))
    }

    pub fn get(&self, key: &str) -> Option<&Field<'a>> {
        self.entries.iter().find(|(name, _)| name == key).map(|(_, field)| field)
    }

    pub fn optional<T>(
        &self,
        key: &str,
        read: impl FnOnce(&Field<'a>) -> Result<T, ConfigError>,
    ) -> Result<Option<T>, ConfigError> {
        self.get(key).map(read).transpose()
    }

    /// The field at `key`. If it is missing, the error says what it is for.
    pub fn required(&self, key: &str, purpose: &str) -> Result<&Field<'a>, ConfigError> {
        self.get(key).ok_or_else(|| self.origin_of(key).error(self.whole.source.path, format!("missing; {purpose}")))
    }

    /// Where `key` is set, or else the table that would hold it.
    pub fn origin_of(&self, key: &str) -> Origin {
        let absent = || Origin { line: self.whole.origin.line, key: self.whole.key_of(key) };
        self.get(key).map_or_else(absent, |field| field.origin.clone())
    }

    pub fn refuse_both(&self, first: &str, second: &str) -> Result<(), ConfigError> {
        match (self.get(first), self.get(second)) {
            (Some(_), Some(field)) => Err(field.error(format!("give either {first} or {second}, not both"))),
            _ => Ok(()),
        }
    }
}
