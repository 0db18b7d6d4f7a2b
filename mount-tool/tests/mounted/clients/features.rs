//! Clients together with the pool's other features.

use std::fs::{self, File};
use std::io::Write;

use rustix::io::Errno;

use super::{MOUNTS, Mounts};
use crate::buckets::Store;
use crate::harness::*;
use crate::served::Served;

#[test]
fn every_family_is_written_and_read_round_lost_nodes_under_a_key() {
    let (spec, policies) = every_family();
    let spec = spec.top("key_file = 'key'").policy("packed", "code = 'rs'\ntolerate = 2\ncompress = 'zstd'");
    let served = Served::start(116, &spec, 1..=7);
    served.pool.ok(&["secret", "key"]);
    let mut mounts = Mounts::of(served, 116);
    let data = |policy: &str| [noise(policy, 2 * MIB), vec![7; MIB]].concat();
    let policies = [policies, vec!["packed"]].concat();
    for policy in &policies {
        mounts.pool().directory_under(policy);
        mounts.write(format!("a/{policy}/file"), &data(policy));
    }
    assert!(number(&mounts.client("a")["through_owner_bytes"]) < MIB as f64);
    mounts.pool().ok(&["secret", "new-key"]);
    mounts.pool().ok(&["key", "change", "pool.toml", "--new-key-file", "new-key"]);
    mounts.served.servers.retain(|node, _| ![1, 4].contains(node));
    policies.iter().for_each(|policy| mounts.assert_everywhere(&format!("{policy}/file"), &data(policy)));

    let join = |key: &str| {
        fs::write(mounts.at("c.toml"), mounts.log("a.toml").replace("key_file = 'key'", key)).unwrap();
        mounts.pool().run(&["mount", "c.toml", "c", "--join", &mounts.address])
    };
    fs::create_dir(mounts.at("c")).unwrap();
    join("").fails_with(&["encrypted"]);
    join("key_file = 'key'").fails_with(&["wrong passphrase"]);
    join("key_file = 'new-key'").succeeds();
    assert!(fs::read(mounts.at("c/msr/file")).unwrap() == data("msr"));
}

#[test]
fn damage_that_a_client_finds_is_repaired_and_moved_data_is_followed() {
    let spec = Spec::usual().self_healing().policy("other", "code = 'rs'\ntolerate = 1");
    let (mounts, data) = (Mounts::of(Served::start(117, &spec, 1..=6), 117), noise("damaged", 8 * MIB));
    mounts.write("a/file", &data);
    mounts.pool().chunks(1).iter().for_each(|(path, _)| flip_bytes(path));
    mounts.pool().chunks(2).iter().for_each(|(path, _)| fs::remove_file(path).unwrap());
    assert!(fs::read(mounts.at("b/file")).unwrap() == data);
    wait_until("both are rebuilt", || number(&mounts.pool().traffic()["rebuilt_bytes"]) >= (4 * MIB) as f64);

    // It caches the map, and none of the rest of the pages.
    mounts.pool().shell("dd if=a/file of=/dev/null bs=4k count=1 iflag=direct").succeeds();
    mounts.pool().ok(&["policy", "set", "b/file", "other"]);
    mounts.pool().sync();
    mounts.assert_everywhere("file", &data);
}

#[test]
fn snapshots_restores_and_instant_copies_work_from_any_mount() {
    let (mounts, data) = (Mounts::new(118), noise("first", 5 * MIB));
    let mut open = File::create(mounts.at("a/file")).unwrap();
    open.write_all(&data).unwrap();
    assert!(!mounts.at("b/.snapshots/first").exists());
    mounts.pool().ok(&["snapshot", "create", "b.toml", "first"]);
    drop(open);
    mounts.assert_everywhere(".snapshots/first/file", &data);
    let stored_bytes = mounts.pool().stored_bytes();
    fs::copy(mounts.at("b/file"), mounts.at("b/copy")).unwrap();
    mounts.write("a/file", b"second");
    mounts.pool().sync();
    assert!(mounts.pool().stored_bytes() < stored_bytes + MIB as u64);
    mounts.assert_everywhere("copy", &data);
    mounts.assert_everywhere("file", b"second");

    mounts.pool().ok(&["snapshot", "restore", "a.toml", "first"]);
    mounts.assert_everywhere("file", &data);
    mounts.pool().ok(&["snapshot", "delete", "a.toml", "first"]);
    for mount in MOUNTS {
        assert!(["copy", ".snapshots/first"].iter().all(|name| !mounts.at(format!("{mount}/{name}")).exists()));
    }
}

#[test]
fn a_client_reaches_buckets_by_itself() {
    let (store, data) = (Store::start(), noise("stored", 20 * MIB));
    let mounts = Mounts::of(Served::start(120, &store.host(Spec::usual(), 1..=6), []), 120);
    mounts.write("a/file", &data);
    store.empty(2);
    mounts.assert_everywhere("file", &data);
    wait_until("the clients have reported", || number(&mounts.client("b")["read_bytes"]) >= data.len() as f64);
    assert!(number(&mounts.client("a")["written_bytes"]) > 1.4 * data.len() as f64);
    assert!(MOUNTS[1..].iter().all(|mount| number(&mounts.client(mount)["through_owner_bytes"]) < MIB as f64));
}

#[test]
fn every_mount_follows_a_receive_and_the_restore_of_a_path() {
    let (mounts, source) = (Mounts::new(121), Pool::mounted(&Spec::usual()));
    let target = mounts.at("b.toml");
    for (text, other_name) in [("first", "one"), ("later", "two")] {
        fs::write(source.file("file"), text).unwrap();
        source.shell(&format!("rm -f mnt/one; touch mnt/{other_name}")).succeeds();
        source.ok(&["replicate", "pool.toml", target.to_str().unwrap()]);
        mounts.assert_everywhere("file", text.as_bytes());
        assert!(MOUNTS.iter().all(|mount| mounts.at(format!("{mount}/one")).exists() == (other_name == "one")));
    }
    mounts.pool().ok(&["snapshot", "create", "a.toml", "kept"]);
    mounts.write("a/file", b"spoilt");
    mounts.assert_everywhere("file", b"spoilt");
    mounts.pool().ok(&["snapshot", "restore", "b.toml", "kept", "--path", "file"]);
    mounts.assert_everywhere("file", b"later");
}

/// Has every mount write in turn until each is refused. Returns what was accepted, which must all be stored.
fn fill(mounts: &Mounts, dir: &str, refusal: Errno) -> usize {
    let piece = noise("piece", 256 * KIB);
    let mut writers = MOUNTS.map(|mount| (File::create(mounts.at(format!("{mount}/{dir}/{mount}"))).unwrap(), 0, true));
    while writers.iter().any(|(.., goes_on)| *goes_on) {
        for (file, pieces, goes_on) in writers.iter_mut().filter(|(.., goes_on)| *goes_on) {
            match file.write_all(&piece) {
                Ok(()) => *pieces += 1,
                refused => {
                    assert_eq!(errno(refused), refusal);
                    *goes_on = false;
                }
            }
        }
    }
    writers.iter().for_each(|(file, ..)| file.sync_all().unwrap());
    for (mount, (_, pieces, _)) in MOUNTS.iter().zip(&writers) {
        mounts.assert_everywhere(&format!("{dir}/{mount}"), &piece.repeat(*pieces));
    }
    writers.iter().map(|(_, pieces, _)| pieces * piece.len()).sum()
}

#[test]
fn quotas_and_room_are_exact_with_writers_on_every_mount() {
    let mounts = Mounts::of(Served::start(119, &Spec::usual().all("capacity", "40 MiB"), 1..=6), 119);
    mounts.pool().shell("mkdir a/limited a/rest").succeeds();
    mounts.pool().ok(&["quota", "set", "b/limited", "--bytes", "30MiB"]);
    assert_eq!(fill(&mounts, "limited", Errno::DQUOT), 30 * MIB);
    assert!(number(&mounts.client("a")["written_bytes"]) > 0.0);
    let free = rustix::fs::statvfs(mounts.at("a")).unwrap();
    assert_near("what fits", fill(&mounts, "rest", Errno::NOSPC) as f64, (free.f_bavail * free.f_frsize) as f64, 0.1);
    mounts.pool().shell("rm b/rest/*").succeeds();
    mounts.write("a/again", &noise("again", 20 * MIB));
}
