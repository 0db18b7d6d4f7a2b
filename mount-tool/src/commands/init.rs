//! `init POOL --node DIR...`: writes a commented pool file for bare disks, and makes the pool.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::output::{self, count};

const HEAD: &str = r#"# A mendfs pool. After an edit, `mendfs plan` shows its effect and `mendfs apply` takes it up.
# Relative paths start at this file's folder.

scrub_every = "30d"      # verify all data this often
# repair_after = "1m"    # how long a node may be missing before repair starts, or "never"
# snapshot_every = "1h"  # keep the last 24 hours under /.snapshots
# metrics = 9633         # serve Prometheus metrics on this port of the loopback address
# on_change = 'logger "mendfs: $MENDFS_POOL is $MENDFS_STATE. $MENDFS_ADVICE"'

# A node may also have:
#   capacity = "500 GiB"   the most that it holds; otherwise, what its disk has free
#   storage_cost = 2       dearer nodes store less, or nothing
#   egress_cost = 5        dearer nodes send less in a repair
#   rack = "upstairs"      nodes that can fail together
#   spare = true           empty until it replaces a lost node
"#;

/// The secret file of served nodes, and the coordinator's endpoints.
type Network<'a> = (Option<&'a Path>, &'a [String]);

pub fn run(file: &Path, places: &[PathBuf], tolerate: Option<usize>, network: Network, encrypt: bool) -> Result<()> {
    let file = std::path::absolute(file)?;
    let folder = file.parent().context("the pool file needs a name")?;
    let tolerate = tolerate.unwrap_or(usual_tolerance(places.len()));
    let (nodes, lost) = (places.len(), count(tolerate as u64, "node"));
    ensure!(
        tolerate < nodes,
        "surviving the loss of {lost} takes more than the {nodes} given with --node; give more, or a lower --tolerate"
    );
    let text = pool_text(folder, places, tolerate, network)?;

    let exists = format!("{} exists already; leave --node out to make the pool that it describes", file.display());
    write_new(&file, &text, &exists)?;
    // With the file gone, the same command can be given again once the fault is fixed.
    let made = super::load(&file).and_then(|pool| super::pool::create(&super::key::for_init(pool, encrypt)?));
    made.inspect_err(|_| drop(fs::remove_file(&file)))?;

    if tolerate == 0 {
        output::complain("warning", "this pool has no redundancy: losing a node loses data");
    }
    let (path, nodes) = (output::path(&file), count(nodes as u64, "node"));
    output::say(&format!(
        "Wrote {path}: {nodes}, of which any {tolerate} may be lost.\nMount it with: mendfs mount {path} DIR"
    ))
}

/// Writes a file whole or not at all. Fails with the message `exists` if it does.
pub(super) fn write_new(file: &Path, text: &str, exists: &str) -> Result<()> {
    let unwritable = || format!("cannot write {}", file.display());
    file.parent().map(fs::create_dir_all).transpose().with_context(unwritable)?;
    let mut writer = match File::create_new(file) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => bail!("{exists}"),
        created => created.with_context(unwritable)?,
    };
    let written = writer.write_all(text.as_bytes()).and_then(|()| writer.sync_all());
    written.inspect_err(|_| drop(fs::remove_file(file))).with_context(unwritable)
}

/// Two losses wherever that leaves most of the space for data, so that a repair can meet a second fault.
fn usual_tolerance(nodes: usize) -> usize {
    match nodes {
        ..=1 => 0,
        2..=4 => 1,
        5..=11 => 2,
        _ => 3,
    }
}

fn pool_text(
    folder: &Path,
    places: &[PathBuf],
    tolerate: usize,
    (secret_file, coordinator): Network,
) -> Result<String> {
    let mut text = HEAD.to_owned() + &path_key("secret_file", secret_file)?;
    if !coordinator.is_empty() {
        text += &format!("\ncoordinator = {}\n", toml::Value::from(coordinator.to_vec()));
    }
    text += &node_tables(folder, places, secret_file)?;
    Ok(format!(
        "{text}\n[policy.default]\n\
         code = \"msr\"    # stores as little as Reed-Solomon; `mendfs plan --compare` shows the other codes\n\
         tolerate = {tolerate}    # any this many nodes may be lost\n"
    ))
}

fn quoted(text: &str) -> String {
    toml::Value::from(text).to_string()
}

/// The line that sets `key` to a file, if one is given.
pub(super) fn path_key(key: &str, file: Option<&Path>) -> Result<String> {
    let Some(file) = file.map(std::path::absolute).transpose()? else { return Ok(String::new()) };
    let not_text = || format!("a pool file cannot hold {}, which is not UTF-8", output::path(&file));
    Ok(format!("\n{key} = {}\n", quoted(file.to_str().with_context(not_text)?)))
}

/// For a pool file in `folder`.
pub(super) fn node_tables(folder: &Path, places: &[PathBuf], secret_file: Option<&Path>) -> Result<String> {
    let is_served = |place: &PathBuf| place.as_os_str().as_encoded_bytes().starts_with(b"mendfs://");
    ensure!(secret_file.is_some() || !places.iter().any(is_served), "served nodes need --secret-file");
    let mut text = String::new();
    for (place, name) in places.iter().zip(names(places)) {
        let (key, place) = if ["s3://", "mendfs://"].iter().any(|scheme| place.to_string_lossy().starts_with(scheme)) {
            ("url", place.clone())
        } else {
            let place = std::path::absolute(place)?;
            ("path", place.strip_prefix(folder).ok().filter(|below| *below != "").unwrap_or(&place).to_owned())
        };
        let not_text = || format!("a pool file cannot hold {}, which is not UTF-8", output::path(&place));
        let place = place.to_str().with_context(not_text)?;
        text += &format!("\n[[node]]\nname = {}\n{key} = {}\n", quoted(&name), quoted(place));
    }
    Ok(text)
}

/// The directories' own names if those tell them apart, and otherwise n1, n2 and so on.
fn names(places: &[PathBuf]) -> Vec<String> {
    let own = places.iter().filter_map(|place| Some(place.file_name()?.to_str()?.trim().to_owned()));
    let own: Vec<String> = own.filter(|name| !name.is_empty()).collect();
    let distinct: BTreeSet<String> = own.iter().map(|name| name.to_lowercase()).collect();
    if distinct.len() == places.len() { own } else { (1..=places.len()).map(|number| format!("n{number}")).collect() }
}

#[cfg(test)]
mod tests {
    use mendfs_core::config::PoolFile;

    use super::*;

    fn parsed(places: &[&str], edit: impl Fn(String) -> String) -> PoolFile {
        let places: Vec<PathBuf> = places.iter().map(PathBuf::from).collect();
        let text = edit(pool_text(Path::new("/pool"), &places, 1, (None, &[])).unwrap());
        PoolFile::parse(&text, Path::new("/pool/pool.toml")).unwrap()
    }

    #[test]
    fn nodes_are_named_after_their_directories_when_those_differ() {
        let names = |places| parsed(places, |text| text).nodes.into_iter().map(|node| node.name).collect::<Vec<_>>();
        assert_eq!(names(&["/mnt/a \"b\"\\\nc", "/pool/d/", "s3://bucket/far"]), ["a \"b\"\\\nc", "d", "far"]);
        assert_eq!(names(&["/mnt/1/data", "/mnt/2/Data"]), ["n1", "n2"]);
    }

    #[test]
    fn the_commented_settings_are_valid() {
        let uncommented = |text: String| {
            let keys = ["repair_after", "snapshot_every", "metrics", "on_change"];
            keys.iter().fold(text, |text, key| text.replace(&format!("# {key} ="), &format!("{key} =")))
        };
        let pool = parsed(&["/a", "/b"], uncommented);
        assert!(pool.scrub_every.is_some() && pool.on_change.is_some());
        assert_eq!(pool.metrics, Some(([127, 0, 0, 1], 9633).into()));
    }
}
