//! Compression and encryption.

use std::fs;
use std::path::Path;

use crate::harness::*;

const LINE: &[u8] = b"All work and no play makes Jack a dull boy.\n";

fn keyed(spec: Spec, key: &str) -> Pool {
    let pool = Pool::described(&spec.top("key_file = 'key'"));
    fs::write(pool.path("key"), key).unwrap();
    pool.started()
}

impl Pool {
    fn write_text(&mut self, name: &str, len: usize) {
        let text = (0..).flat_map(|number: u32| [LINE, number.to_string().as_bytes()].concat()).take(len).collect();
        fs::write(self.file(name), &text).unwrap();
        self.expected.insert(name.into(), text);
    }
}

#[test]
fn every_family_compresses_and_encrypts_and_repairs() {
    let (spec, families) = every_family();
    let mut pool = keyed(spec, "secret");
    pool.unmount();
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap();
    let text = text
        .replace("code = 'rs'", "compress = 'lz4'\ncode = \"rs\"")
        .replace("code = '", "compress = 'zstd'\ncode = '");
    fs::write(pool.path("pool.toml"), text).unwrap();
    pool.mount();
    for family in &families {
        pool.directory_under(family);
        pool.write_text(&format!("{family}/text"), MIB + 77);
        pool.write(format!("{family}/noise"), 70 * KIB);
    }
    pool.sync();
    let status = pool.status();
    assert!(number(&status["compression_ratio"]) > 3.0 && status["is_encrypted"] == true, "{status}");
    pool.lose_and_repair(&[1]);
    assert_eq!(pool.json(&["scrub", "pool.toml"])["damage_found"], serde_json::json!({}));
    pool.assert_survives(&[2, 3]);
}

#[test]
fn after_a_crash_neither_the_nodes_nor_the_index_show_anything() {
    let mut pool = keyed(Spec::usual(), "secret\n");
    for name in ["sealed-and-checkpointed", "only-in-the-journal"] {
        pool.remount();
        pool.write_text(name, 200 * KIB);
        pool.shell(&format!("ln -s target-of-{name} mnt/link-{name}; sync mnt/{name} mnt")).succeeds();
    }
    pool.crash();
    let stored: Vec<_> = ["nodes", "pool.index"].iter().flat_map(|folder| files_under(&pool.path(folder))).collect();
    assert!(stored.iter().any(|(path, _)| path.parent().unwrap().ends_with("db")));
    for (path, _) in stored {
        let bytes = fs::read(&path).unwrap();
        for secret in [&b"checkpointed"[..], b"the-journal", b"target-of", &LINE[..12]] {
            assert!(!bytes.windows(secret.len()).any(|window| window == secret), "{path:?}");
        }
    }
    pool.mount();
    pool.verify();
}

#[test]
fn the_key_changes_and_no_data_is_rewritten() {
    let mut pool = keyed(Spec::usual(), "old words\r\n");
    pool.write("file", 3 * MIB);
    pool.sync();
    let chunks = pool.chunks(1);
    fs::write(pool.path("next"), "new words").unwrap();
    pool.ok(&["key", "change", "pool.toml", "--new-key-file", "next"]);
    pool.unmount();
    let nodes = snapshot(&pool.path("nodes"));
    pool.run(&["mount", "pool.toml", "mnt"]).fails_with(&["wrong passphrase", "nothing was changed"]);
    assert!(snapshot(&pool.path("nodes")) == nodes);
    fs::write(pool.path("key"), "\n").unwrap();
    pool.run(&["status", "pool.toml"]).fails_with(&["does not hold a passphrase"]);
    fs::write(pool.path("key"), "new words\n").unwrap();
    pool.mount();
    pool.verify();
    assert_eq!(pool.chunks(1), chunks);
    pool.unmount();
    pool.ok(&["salvage", "pool.toml", "out"]);
    assert!(fs::read(pool.path("out/file")).unwrap() == pool.expected[Path::new("file")]);
    pool.describe(&Spec::usual());
    pool.run(&["status", "pool.toml"]).fails_with(&["is encrypted", "key_file"]);
}
