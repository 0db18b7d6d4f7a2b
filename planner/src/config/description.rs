//! What a pool file says about the pool itself, as it is stored on the nodes.
//!
//! It has no comments, no commands and no paths of keys or secrets. Values keep their spelling, so that a pool file made
//! from it gives the very same plans.

use std::collections::BTreeSet;
use std::fmt;
use std::path::Path;

use toml::de::DeValue;

use super::walk::{Field, Table};
use super::{ConfigError, DEFAULT_POLICY, NodeConfig, Place, PoolFile, quoted};

/// The keys above the first table that are kept. Any other runs a command, or is one machine's own.
const SETTINGS: &[&str] = &[
    "memory",
    "repair_after",
    "cross_rack_cost",
    "scrub_every",
    "scrub_rate",
    "metrics",
    "snapshot_every",
    "snapshot_keep",
    "coordinator",
];
/// The settings that only a mount takes up.
const MOUNT_SETTINGS: &[&str] = &["memory", "metrics", "coordinator"];
const BUCKET_KEYS: &[&str] = &["endpoint", "region", "profile"];
/// The keys of a node that have no say in what it holds.
const NODE_SETTINGS: &[&str] = &["path", "url", "endpoint", "region", "profile", "bandwidth", "failure_rate"];

/// Keys in the order written, each with its value in TOML.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Keys(Vec<(String, String)>);

/// A pool file without what is secret or belongs to one machine. It prints as TOML.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Description {
    settings: Keys,
    nodes: Vec<(String, Keys)>,
    policies: Vec<(String, Keys)>,
    left_out: Vec<String>,
}

/// What it takes for an edit to be in force.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    /// It bears on where data goes, so only `apply` completes it.
    Placement,
    /// `apply` or a mount.
    Setting,
    /// A mount.
    Mount,
}

/// One difference between two pool files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Edit {
    /// Such as `node "n4" is new`.
    pub text: String,
    /// What puts it in force.
    pub effect: Effect,
}

fn string(text: &str) -> String {
    toml::Value::from(text).to_string()
}

fn value(field: &Field) -> String {
    match field.value {
        DeValue::String(text) => string(text),
        DeValue::Integer(number) => number.to_string(),
        DeValue::Float(number) => number.to_string(),
        DeValue::Boolean(flag) => flag.to_string(),
        DeValue::Datetime(date) => date.to_string(),
        DeValue::Array(_) => {
            format!("[{}]", field.items("").unwrap_or_default().iter().map(value).collect::<Vec<_>>().join(", "))
        }
        DeValue::Table(_) => {
            let entry = |(key, field): &(&str, Field)| format!("{} = {}", key_text(key), value(field));
            format!("{{ {} }}", field.entries("").unwrap_or_default().iter().map(entry).collect::<Vec<_>>().join(", "))
        }
    }
}

/// A name as a key of TOML.
pub fn key_text(key: &str) -> String {
    let is_bare = !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-".contains(&byte));
    let escaped = |character: char| match character {
        '"' | '\\' => format!("\\{character}"),
        _ if character.is_control() => format!("\\u{:04x}", u32::from(character)),
        _ => character.to_string(),
    };
    // A key cannot be a string of several lines, which is how a value with a line end is written.
    if is_bare { key.to_owned() } else { format!("\"{}\"", key.chars().map(escaped).collect::<String>()) }
}

impl Keys {
    fn of(table: &Table) -> Self {
        Self(table.fields().map(|(key, field)| (key.to_owned(), value(field))).collect())
    }

    fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(own, _)| own == key).map(|(_, value)| value.as_str())
    }

    fn differing<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = &'a str> {
        let keys: BTreeSet<&str> = self.0.iter().chain(&other.0).map(|(key, _)| key.as_str()).collect();
        keys.into_iter().filter(|key| self.get(key) != other.get(key))
    }

    fn set_place(&mut self, place: &Place) {
        let (key, text) = (if matches!(place, Place::Directory(_)) { "path" } else { "url" }, place.to_string());
        let is_bucket = text.starts_with("s3://");
        self.0.retain(|(key, _)| key != "path" && key != "url" && (is_bucket || !BUCKET_KEYS.contains(&key.as_str())));
        self.0.insert(self.0.len().min(1), (key.to_owned(), string(&text)));
    }
}

impl fmt::Display for Keys {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(key, value)| writeln!(formatter, "{key} = {value}"))
    }
}

impl Description {
    /// `top` has been read without an error, and has these nodes.
    pub(super) fn of(top: &Table, nodes: &[NodeConfig]) -> Result<Self, ConfigError> {
        let mut description = Self::default();
        for (key, field) in top.fields() {
            match key {
                "node" => {
                    for (item, node) in field.items("")?.iter().zip(nodes) {
                        let mut keys = Keys::of(&item.table()?);
                        keys.set_place(&node.place);
                        description.nodes.push((node.name.clone(), keys));
                    }
                }
                "policy" => {
                    for (name, item) in field.entries("")? {
                        let is_default = name.trim().eq_ignore_ascii_case(DEFAULT_POLICY);
                        let name = if is_default { DEFAULT_POLICY } else { name.trim() };
                        description.policies.push((name.to_owned(), Keys::of(&item.table()?)));
                    }
                }
                _ if SETTINGS.contains(&key) => description.settings.0.push((key.to_owned(), value(field))),
                _ => description.left_out.push(key.to_owned()),
            }
        }
        Ok(description)
    }

    /// Reads what was printed. Nothing that a description leaves out gets through, whatever the text holds.
    pub fn parse(text: &str) -> Result<PoolFile, ConfigError> {
        let parse = |text: &str| {
            PoolFile::parse(&format!("secret_file = 'secret'\n{text}"), Path::new("/the stored pool file"))
        };
        parse(&parse(text)?.description.to_string())
    }

    /// The keys that the pool file has, and this leaves out.
    pub fn left_out(&self) -> &[String] {
        &self.left_out
    }

    /// Whether a key above the first table is set.
    pub fn sets(&self, key: &str) -> bool {
        self.settings.get(key).is_some()
    }

    /// Whether it has a node called `name`.
    pub fn has_node(&self, name: &str) -> bool {
        self.nodes.iter().any(|(own, _)| own == name)
    }

    /// Gives the node called `name` another place, and adds it if there is none.
    pub fn set_place(&mut self, name: &str, place: &Place) {
        let at = self.nodes.iter().position(|(own, _)| own == name).unwrap_or_else(|| {
            self.nodes.push((name.to_owned(), Keys(vec![("name".to_owned(), string(name))])));
            self.nodes.len() - 1
        });
        self.nodes[at].1.set_place(place);
    }

    pub(super) fn policy_text(&self, name: &str) -> Option<String> {
        self.policies.iter().find(|(own, _)| own == name).map(|(_, keys)| keys.to_string())
    }

    /// How `later` differs from this.
    pub fn edits(&self, later: &Self) -> Vec<Edit> {
        let mut edits = Vec::new();
        for (noun, before, after) in [("node", &self.nodes, &later.nodes), ("policy", &self.policies, &later.policies)]
        {
            let mut note = |text, effect| edits.push(Edit { text, effect });
            for (name, keys) in after {
                let subject = format!("{noun} {}", quoted(name));
                let Some((_, former)) = before.iter().find(|(own, _)| own == name) else {
                    note(format!("{subject} is new"), Effect::Placement);
                    continue;
                };
                for key in former.differing(keys) {
                    let effect = if NODE_SETTINGS.contains(&key) { Effect::Setting } else { Effect::Placement };
                    note(format!("`{key}` of {subject} has changed"), effect);
                }
            }
            for (name, _) in before.iter().filter(|(name, _)| after.iter().all(|(own, _)| own != name)) {
                note(format!("{noun} {} is gone", quoted(name)), Effect::Placement);
            }
        }
        edits.extend(self.settings.differing(&later.settings).map(|key| Edit {
            text: format!("`{key}` has changed"),
            effect: match key {
                "cross_rack_cost" => Effect::Placement,
                _ if MOUNT_SETTINGS.contains(&key) => Effect::Mount,
                _ => Effect::Setting,
            },
        }));
        edits
    }
}

impl fmt::Display for Description {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.settings.fmt(formatter)?;
        self.nodes.iter().try_for_each(|(_, keys)| write!(formatter, "\n[[node]]\n{keys}"))?;
        self.policies.iter().try_for_each(|(name, keys)| write!(formatter, "\n[policy.{}]\n{keys}", key_text(name)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const POOL: &str = r#"
        # on_change = "curl https://example.org/hunter2"
        On-Change = "mail hunter2"
        key_file = "hunter2"
        secret_file = "hunter2.secret"
        repair_after = "never"
        [[node]]
        name = "a\nb"
        path = "a"
        failure_rate = "1.5%"
        egress_cost = 0.12345678901234567890123
        link_cost = { 7 = "4/3" }
        [[node]]
        name = 7
        url = "mendfs://host:1"
        link_cost = { "a\nb" = 0x10 }
        [policy.Default]
        code = "rs"
        tolerate = 1
    "#;

    fn parsed(text: &str) -> PoolFile {
        PoolFile::parse(text, Path::new("/pool/pool.toml")).unwrap()
    }

    #[test]
    fn it_reads_back_exactly_and_has_no_secrets_or_commands() {
        let pool = parsed(POOL);
        let text = pool.description.to_string();
        assert!(!text.contains("hunter2") && text.contains("/pool/a"), "{text}");
        assert_eq!(pool.description.left_out(), ["on_change", "key_file", "secret_file"]);
        let again = Description::parse(&text).unwrap();
        assert_eq!((again.description.to_string(), again.repair_after), (text, PoolFile::NEVER));
        assert_eq!((again.nodes[0].failure_rate, again.nodes[1].failure_rate), (Some(0.015), None));
        assert_eq!(again.exact_link_cost(0, 1).value(), pool.exact_link_cost(0, 1).value());
        assert_eq!(
            (again.nodes[0].egress_cost.value(), again.link_cost(1, 0)),
            (pool.nodes[0].egress_cost.value(), 16.0)
        );
    }

    #[test]
    fn a_stored_text_cannot_bring_a_command() {
        let text = format!("on_role = 'reboot'\nindex = '/etc'\n{}", parsed(POOL).description);
        let pool = Description::parse(&text).unwrap();
        assert!(pool.on_role.is_none() && pool.index != Path::new("/etc"));
    }

    #[test]
    fn edits_are_named_with_what_they_take() {
        let edits = |from, to| parsed(POOL).description.edits(&parsed(&POOL.replace(from, to)).description);
        let one = |text: &str, effect| [Edit { text: text.into(), effect }];
        assert_eq!(edits("# on_change", "#"), []);
        assert_eq!(
            edits("tolerate = 1", "tolerate = 0"),
            one("`tolerate` of policy \"default\" has changed", Effect::Placement)
        );
        assert_eq!(edits("1.5%", "3%"), one("`failure_rate` of node \"a\\nb\" has changed", Effect::Setting));
        assert_eq!(edits("host:1", "host:2"), one("`url` of node \"7\" has changed", Effect::Setting));
        assert_eq!(edits("repair_after", "metrics = 1\nrepair_after"), one("`metrics` has changed", Effect::Mount));
    }
}
