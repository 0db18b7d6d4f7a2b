//! The owner's pool file, as `apply` on another machine would have it.
//!
//! The other machine decides what concerns the pool alone. It must not make the owner run a command, open a path, or
//! send its keys to a store, so all such keys stay as the owner has them.

use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use mendfs_core::config::PoolFile;
use toml::de::DeTable;

use crate::commands::{PoolFileEdit, TrialCopy};
use crate::output;

const SHARED_KEYS: &[&str] = &[
    "node",
    "policy",
    "repair_after",
    "cross_rack_cost",
    "scrub_every",
    "scrub_rate",
    "snapshot_every",
    "snapshot_keep",
];

/// A new text for the owner's pool file.
pub struct Proposal {
    edit: PoolFileEdit,
    text: String,
    trial: TrialCopy,
}

/// Keys match as the pool file's reader matches them.
fn is_shared(key: &str) -> bool {
    SHARED_KEYS.contains(&key.trim().to_lowercase().replace(['-', ' '], "_").as_str())
}

/// The lines of the keys that are not shared, and that `other` does not have with the same value. In their order.
fn unshared_lines(text: &str, values: &toml::Table, other: &toml::Table) -> Result<Vec<Range<usize>>> {
    let mut lines = Vec::new();
    for (key, value) in DeTable::parse(text)?.get_ref() {
        let (name, start, end) = (&**key.get_ref(), key.span().start, value.span().end.max(key.span().end));
        if !is_shared(name) && values.get(name) != other.get(name) {
            let line_start = text[..start].rfind('\n').map_or(0, |at| at + 1);
            lines.push(line_start..text[end..].find('\n').map_or(text.len(), |at| end + at + 1));
        }
    }
    lines.sort_by_key(|line| line.start);
    Ok(lines)
}

/// `theirs`, with the keys that are not shared as `own` has them. `None` if that says the same as `own`.
fn merge(own: &str, theirs: &str) -> Result<Option<String>> {
    let [own, theirs] = [own, theirs].map(|text| text.trim_start_matches('\u{feff}'));
    let (own_values, their_values): (toml::Table, toml::Table) = (own.parse()?, theirs.parse()?);
    let kept = unshared_lines(own, &own_values, &their_values)?.into_iter().map(|line| own[line].trim_end());
    let (mut merged, mut done): (String, _) = (kept.flat_map(|line| [line, "\n"]).collect(), 0);
    for line in unshared_lines(theirs, &their_values, &own_values)? {
        merged += &theirs[done..line.start.max(done)];
        done = done.max(line.end);
    }
    merged += &theirs[done..];

    let values: toml::Table = merged.parse()?;
    let mut unshared = values.keys().chain(own_values.keys()).filter(|key| !is_shared(key));
    ensure!(unshared.all(|key| values.get(key) == own_values.get(key)), "the two files cannot be merged");
    Ok((values != own_values).then_some(merged))
}

fn check_places(own: &PoolFile, proposed: &PoolFile) -> Result<()> {
    for node in proposed.nodes.iter().filter(|node| node.server.is_none()) {
        if !own.nodes.iter().any(|known| (&known.place, &known.profile) == (&node.place, &node.profile)) {
            bail!(
                "node {:?} is a directory or a bucket that its {} does not name; add such a node on that machine",
                node.name,
                output::path(&own.path)
            );
        }
    }
    Ok(())
}

impl Proposal {
    /// `None` if the owner's file, at `path`, already says all that `theirs` may.
    pub fn new(path: &Path, theirs: &str) -> Result<Option<Self>> {
        let edit = PoolFileEdit::begin(path)?;
        let own = PoolFile::parse(edit.text(), path)?;
        let Some(text) = merge(edit.text(), theirs)? else { return Ok(None) };
        check_places(&own, &PoolFile::parse(&text, path)?)?;
        Ok(Some(Self { trial: edit.trial_copy(&text)?, edit, text }))
    }

    /// A file that means what the owner's would.
    pub fn trial_path(&self) -> &Path {
        self.trial.path()
    }

    /// Replaces the owner's file durably. Returns where its former text is kept.
    pub fn save(self) -> Result<PathBuf> {
        let former = self.edit.keep_former()?;
        self.edit.save(&self.text).map(|()| former)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    const NODES: &str = "[[node]]\nname = 'a'\npath = 'a'\n[[node]]\nname = 'b'\nurl = 'mendfs://b:1'\n\
                         [policy.default]\ncode = 'rs'\ntolerate = 1\n";
    const OWN_KEYS: &str = "secret_file = 'secret'\n# Who hears of trouble\non_change = 'mail root'\n";

    /// The owner's file after `theirs` has been saved, if that changes it.
    fn after(theirs: &str) -> Result<Option<String>> {
        let folder = tempfile::tempdir().unwrap();
        let (path, own) = (folder.path().join("pool.toml"), [OWN_KEYS, NODES].concat());
        fs::write(&path, &own).unwrap();
        let Some(proposal) = Proposal::new(&path, theirs)? else { return Ok(None) };
        assert_eq!(PoolFile::load(proposal.trial_path()).unwrap().index, PoolFile::load(&path).unwrap().index);
        assert_eq!(fs::read_to_string(proposal.save().unwrap()).unwrap(), own);
        assert_eq!(fs::read_dir(&folder).unwrap().count(), 2);
        Ok(Some(fs::read_to_string(path).unwrap()))
    }

    #[test]
    fn a_file_that_differs_only_in_what_is_shared_arrives_as_it_is() {
        let theirs = [OWN_KEYS, "repair_after = '2h' # A reboot\n", &NODES.replace("b:1", "c:1")].concat();
        assert_eq!(after(&theirs).unwrap(), Some(theirs));
    }

    #[test]
    fn the_owner_keeps_its_own_commands_and_paths() {
        let keys = "On-Change = 'other'\non_role = 'other'\nindex = '/other'\nsecret_file = 'other'\nmetrics = 1\n";
        assert_eq!(after(&[keys, NODES].concat()).unwrap(), None);
        let saved = after(&[keys, "Scrub-Every = '1d'\n", NODES].concat()).unwrap().unwrap();
        assert!(!saved.contains("other") && saved.contains("mail root") && saved.contains("1d"), "{saved}");
    }

    #[test]
    fn no_new_directory_or_bucket_comes_from_another_machine() {
        for place in ["path = 'elsewhere'", "url = 's3://bucket'\nendpoint = 'http://127.0.0.1:1'"] {
            let refusal = after(&NODES.replace("path = 'a'", place)).unwrap_err();
            assert!(refusal.to_string().contains("add such a node on that machine"), "{refusal}");
        }
    }

    #[test]
    fn no_mangled_file_changes_what_is_the_owners_own() {
        let (own, mut random) = ([OWN_KEYS, NODES].concat(), StdRng::seed_from_u64(1));
        let lines = [
            "on_change = '''",
            "'''",
            "[on_role]",
            "[[index]]",
            "on_role.x = 1",
            "on_role = 'x'",
            "repair_after = '''",
        ];
        let mut merged_files = 0;
        for _ in 0..2000 {
            let mut theirs: Vec<&str> = ["scrub_every = '1d'"].into_iter().chain(own.lines()).collect();
            for _ in 0..2 {
                theirs.insert(random.random_range(0..5), lines[random.random_range(0..lines.len())]);
            }
            let merged = merge(&own, &theirs.join("\n")).ok().flatten();
            if let Some(Ok(pool)) = merged.map(|text| PoolFile::parse(&text, Path::new("/pool/pool.toml"))) {
                assert_eq!((pool.on_change.as_deref(), pool.on_role), (Some("mail root"), None));
                merged_files += 1;
            }
        }
        assert!(merged_files > 0);
    }
}
