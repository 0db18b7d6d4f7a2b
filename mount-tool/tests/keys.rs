//! What the commands say and refuse when keys are made and changed. No pool is mounted.

use std::fs;
use std::process::{Command, Stdio};

use tempfile::TempDir;

struct Folder(TempDir);

impl Folder {
    /// With the files `key`, `next` and `secret`, and a pool file of three nodes.
    fn new() -> Self {
        let folder = Self(TempDir::new().unwrap());
        for file in ["key", "next", "secret"] {
            assert!(folder.succeeds(&["secret", file]).contains("never for both"));
        }
        folder.describe("key", "secret");
        folder
    }

    fn describe(&self, key_file: &str, secret_file: &str) {
        let nodes = (1..=3).map(|n| format!("[[node]]\nname = 'n{n}'\npath = 'n{n}'\n")).collect::<Vec<_>>().concat();
        let top = format!("key_file = '{key_file}'\nsecret_file = '{secret_file}'\n");
        fs::write(self.0.path().join("pool.toml"), top + &nodes + "[policy.default]\ncode = 'rs'\ntolerate = 1\n")
            .unwrap();
    }

    /// Whether it succeeded, and all that it printed, on one line.
    fn run(&self, arguments: &[&str]) -> (bool, String) {
        let mut command = Command::new(env!("CARGO_BIN_EXE_mendfs"));
        let output = command.args(arguments).current_dir(self.0.path()).stdin(Stdio::null()).output().unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        (output.status.success(), said.split_whitespace().collect::<Vec<_>>().join(" "))
    }

    #[track_caller]
    fn succeeds(&self, arguments: &[&str]) -> String {
        let (succeeded, said) = self.run(arguments);
        assert!(succeeded, "{said}");
        said
    }

    #[track_caller]
    fn fails_with(&self, arguments: &[&str], words: &str) {
        let (succeeded, said) = self.run(arguments);
        assert!(!succeeded && said.contains(words), "{said}");
    }
}

fn change_to(file: &str) -> [&str; 5] {
    ["key", "change", "pool.toml", "--new-key-file", file]
}

#[test]
fn the_secret_is_refused_as_a_new_key_and_a_pool_that_has_it_can_change_it() {
    let folder = Folder::new();
    let secret = fs::read_to_string(folder.0.path().join("secret")).unwrap();
    fs::write(folder.0.path().join("copy"), format!(" {}\r\n", secret.trim())).unwrap();
    for key_file in ["secret", "copy"] {
        folder.describe(key_file, "secret");
        folder.fails_with(&["init", "pool.toml"], "same as the secret");
        assert!(!folder.0.path().join("n1").exists());
    }
    folder.describe("key", "secret");
    folder.succeeds(&["init", "pool.toml"]);
    folder.fails_with(&change_to("copy"), "same as the secret");

    folder.describe("key", "key");
    assert!(folder.succeeds(&["status", "pool.toml"]).contains("also its secret"));
    folder.succeeds(&change_to("next"));
    folder.describe("next", "key");
    assert!(!folder.succeeds(&["status", "pool.toml"]).contains("also its secret"));
}

#[test]
fn a_change_of_key_says_only_what_is_true() {
    let folder = Folder::new();
    folder.succeeds(&["init", "pool.toml"]);
    folder.fails_with(&change_to("key"), "key already");
    fs::rename(folder.0.path().join("n3"), folder.0.path().join("aside")).unwrap();
    let said = folder.succeeds(&change_to("next"));
    assert!(said.contains("no longer opens") && said.contains("still unlock what is on \"n3\"."), "{said}");
    folder.fails_with(&["status", "pool.toml"], "wrong passphrase");
}
