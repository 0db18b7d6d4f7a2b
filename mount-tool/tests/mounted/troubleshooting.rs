//! Runs the commands of the manual's page "When something goes wrong", each on a pool with the trouble that it is for.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use crate::harness::*;
use crate::telling::{RS1, kill_disk, warnings};

const PAGE: &str = include_str!("../../../docs/troubleshooting.md");

/// The lines of the `sh` blocks under each heading.
fn sections() -> BTreeMap<&'static str, Vec<&'static str>> {
    let (mut sections, mut heading, mut is_in_block) = (BTreeMap::<_, Vec<_>>::new(), "", false);
    for line in PAGE.lines() {
        match line {
            "```sh" | "```" => is_in_block = line == "```sh",
            _ if is_in_block => sections.entry(heading).or_default().push(line),
            _ if line.starts_with('#') => heading = line.trim_start_matches(['#', ' ']),
            _ => {}
        }
    }
    sections
}

/// Each command must exit 0, unless its comment says that it exits 1.
fn follow(pool: &Pool, heading: &str) {
    let path = format!("{}:{}", Path::new(BINARY).parent().unwrap().display(), std::env::var("PATH").unwrap());
    for line in &sections()[heading] {
        let outcome = run(Command::new("sh").args(["-ec", line]).current_dir(pool.path("")).env("PATH", &path));
        assert_eq!(outcome.code, i32::from(line.contains("exits 1")), "{line}: {outcome:?}");
    }
}

#[track_caller]
fn assert_well(pool: &Pool) {
    pool.ok(&["status", "pool.toml", "--strict"]);
    pool.verify();
}

/// Has the trouble come about, follows the page, and checks what came of it.
type Story = fn(&mut Pool, &dyn Fn(&Pool));

const STORIES: &[(&str, Story)] = &[
    ("When something goes wrong", |pool, follow| {
        pool.delete_nodes(&[2]);
        follow(pool);
    }),
    ("A disk died", |pool, follow| {
        kill_disk(pool, 4);
        pool.ok(&["repair", "pool.toml"]);
        fs::remove_file(pool.node(4)).unwrap();
        follow(pool);
        assert!(pool.chunk_bytes(4) > 0);
        assert_well(pool);
    }),
    ("A disk died, and there is no new one", |pool, follow| {
        kill_disk(pool, 4);
        follow(pool);
        assert_well(pool);
    }),
    ("A node is away for a while", |pool, follow| {
        follow(pool);
        assert_well(pool);
    }),
    ("A node returned damaged data", |pool, follow| {
        flip_bytes(&pool.chunks(2)[0].0);
        follow(pool);
        assert_eq!(pool.status()["nodes"]["n2"]["damage_found"], 1);
        assert_well(pool);
    }),
    ("A node is slow, or keeps failing", |pool, follow| {
        follow(pool);
        assert_eq!(pool.status()["nodes"].as_object().unwrap().len(), 3);
        assert_well(pool);
    }),
    ("The pool is full, or too full to heal", |pool, follow| {
        pool.ok(&["snapshot", "create", "pool.toml", "old"]);
        follow(pool);
        assert_eq!(pool.status()["nodes"]["n5"]["state"], "online");
        assert_well(pool);
    }),
    ("Edits are not applied, or data is narrow", |pool, follow| {
        pool.describe(&Spec::new(4, "code = 'rs'\ntolerate = 2"));
        pool.remount();
        assert_eq!(warnings(pool), ["narrow-data", "unapplied-edits"]);
        follow(pool);
        pool.assert_state("healthy", 2);
        assert_well(pool);
    }),
    ("The daemon or the machine crashed", |pool, follow| {
        pool.crash();
        follow(pool);
        assert_well(pool);
    }),
    ("The pool file is lost", |pool, follow| {
        pool.unmount();
        pool.delete_index();
        fs::remove_file(pool.path("pool.toml")).unwrap();
        follow(pool);
        assert_well(pool);
    }),
    ("More nodes are gone than the pool tolerates", |pool, follow| {
        fs::write(pool.file("empty"), "").unwrap();
        pool.unmount();
        pool.delete_nodes(&[1, 2]);
        follow(pool);
        assert!(pool.path("saved/empty").exists() && !pool.path("saved/file").exists());
    }),
    ("No alert came", |pool, follow| {
        pool.describe(&Spec::new(4, RS1).top("on_change = 'touch heard'"));
        follow(pool);
        assert!(pool.path("heard").exists());
    }),
];

#[test]
fn every_command_on_the_page_works_as_it_says() {
    needs_fuse();
    let mut headings: Vec<&str> = STORIES.iter().map(|(heading, _)| *heading).collect();
    headings.sort_unstable();
    assert_eq!(headings, sections().into_keys().collect::<Vec<_>>());
    for (heading, story) in STORIES {
        trace(heading);
        let mut pool = Pool::mounted(&Spec::new(4, RS1));
        pool.write("file", MIB);
        pool.sync();
        story(&mut pool, &|pool| follow(pool, heading));
    }
}
