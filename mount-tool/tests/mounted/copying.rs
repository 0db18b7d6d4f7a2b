//! `put`, `get` and `ls`. Only the tests of a mounted pool need FUSE.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::os::unix::net::UnixListener;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::fs::XattrFlags;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

const ODD_NAME: &[u8] = b"\x1b[2J\n\xff";
const ODD_NAME_SHOWN: &str = r"\u{1b}[2J\n\xff";

fn unmounted(spec: &Spec) -> Pool {
    let pool = Pool::described(spec);
    pool.ok(&["init", "pool.toml"]);
    pool
}

/// Makes two tests of a check: one with the pool unmounted, and one with it mounted.
macro_rules! mounted_or_not {
    ($($check:ident),* $(,)?) => {$(
        mod $check {
            use super::*;

            #[test]
            fn unmounted() {
                $check(super::unmounted(&Spec::usual()));
            }

            #[test]
            fn mounted() {
                $check(Pool::mounted(&Spec::usual()));
            }
        }
    )*};
}

mounted_or_not!(
    a_tree_comes_back_as_it_went_in,
    extended_attributes_come_back,
    root_keeps_owners_and_devices,
    files_are_replaced_and_directories_merged,
    no_path_leads_out_of_the_pool,
    ls_shows_every_name_as_text,
    snapshots_are_read_and_never_written,
    a_pool_is_left_out_of_its_own_copy,
    an_unreadable_stripe_costs_only_its_file,
    a_killed_put_leaves_the_older_file,
    an_interrupted_put_says_so,
);

fn write(pool: &Pool, name: &str, len: usize) -> Vec<u8> {
    let content = noise(name, len);
    fs::create_dir_all(pool.path(name).parent().unwrap()).unwrap();
    fs::write(pool.path(name), &content).unwrap();
    content
}

/// All that a copy keeps of each file in a tree.
fn described(top: &Path) -> BTreeMap<PathBuf, String> {
    let mut first_names = BTreeMap::new();
    let describe = |(path, found): (PathBuf, fs::Metadata)| {
        let name = path.strip_prefix(top).unwrap().to_path_buf();
        let content = found.is_file().then(|| blake3::hash(&fs::read(&path).unwrap()));
        let facts = (found.mode(), found.uid(), found.gid(), found.rdev(), found.mtime(), found.mtime_nsec());
        let first_name = first_names.entry(found.ino()).or_insert(name.clone());
        (name, format!("{facts:?} {content:?} {:?} {first_name:?}", fs::read_link(&path).ok()))
    };
    walk(top).into_iter().chain([(top.into(), fs::metadata(top).unwrap())]).map(describe).collect()
}

#[track_caller]
fn names(pool: &Pool, path: &str) -> Vec<String> {
    let entries = pool.json(&["ls", "pool.toml", path]);
    entries.as_array().unwrap().iter().map(|entry| entry["name"].as_str().unwrap().into()).collect()
}

#[track_caller]
fn fetch(pool: &Pool, path: &str) -> Vec<u8> {
    pool.ok(&["get", "pool.toml", path, "fetched"]);
    fs::read(pool.path("fetched")).unwrap()
}

fn a_tree_comes_back_as_it_went_in(pool: Pool) {
    write(&pool, "in/large", 9 * MIB + 12_345);
    (0..100).for_each(|number| drop(write(&pool, &format!("in/many/{}/{number}", number % 7), number * 97)));
    fs::write(pool.path("in").join(OsStr::from_bytes(ODD_NAME)), "odd").unwrap();
    let sparse = File::create(pool.path("in/sparse")).unwrap();
    sparse.write_all_at(b"island", 20 * MIB as u64).unwrap();
    sparse.set_len(40 * MIB as u64).unwrap();
    UnixListener::bind(pool.path("in/socket")).unwrap();
    let script = "cd in; mkdir empty locked; mkfifo -m 640 fifo; ln -s /etc/passwd absolute; ln -s nowhere dangling
        ln large locked/second; ln large many/third; chmod 4751 large; chmod 400 many/1/1; chmod 1777 empty
        touch -h -d '1960-01-02 03:04:05.678901234' dangling many/2 sparse; chmod 555 locked; chmod 2750 .";
    pool.shell(script).succeeds();
    let copied = "Copied 105 files (49.5 MiB), 11 directories, 2 symbolic links and 2 special files to";
    for suffix in [".\n", ", replacing 109 files.\n"] {
        assert_eq!(pool.ok(&["put", "pool.toml", "in", "/new/copy"]), format!("{copied} /new/copy{suffix}"));
        assert_eq!(pool.ok(&["get", "pool.toml", "new/copy", "out"]), format!("{copied} out{suffix}"));
        // A directory that was there already keeps its own attributes, so the second round moves its time on.
        if suffix.contains("replacing") {
            pool.shell("touch -c -r in out mnt/new/copy").succeeds();
        }
        assert_eq!(described(&pool.path("out")), described(&pool.path("in")));
    }
    let blocks = |name| fs::metadata(pool.path(name)).unwrap().blocks();
    assert!(blocks("out/sparse") <= blocks("in/sparse") + 8);
    if is_mounted(&pool.path("mnt")) {
        assert_eq!(described(&pool.file("new/copy")), described(&pool.path("in")));
    }
    pool.shell("chmod 755 in/locked out/locked").succeeds();
}

fn extended_attributes_come_back(pool: Pool) {
    needs_xattrs();
    write(&pool, "in/file", 10);
    // The owner may read, user 7 may read, and nobody else may do anything.
    let entries = [(1, 4, u32::MAX), (2, 4, 7), (4, 0, u32::MAX), (0x10, 4, u32::MAX), (0x20, 0, u32::MAX)];
    let entries = entries.map(|(tag, permissions, id)| [[tag, 0, permissions, 0], id.to_le_bytes()].concat());
    let access_list = [vec![2, 0, 0, 0], entries.concat()].concat();
    let xattrs = [
        ("", "user.empty", &b""[..]),
        ("file", "user.note", ODD_NAME),
        ("file", "system.posix_acl_access", &access_list),
        ("", "system.posix_acl_default", &access_list),
    ];
    for (file, name, value) in xattrs {
        rustix::fs::setxattr(pool.path("in").join(file), name, value, XattrFlags::empty()).unwrap();
    }
    pool.ok(&["put", "pool.toml", "in", "copy"]);
    pool.ok(&["get", "pool.toml", "copy", "out"]);
    for (file, name, value) in xattrs {
        let mut found = [0; 100];
        let len = rustix::fs::getxattr(pool.path("out").join(file), name, &mut found).unwrap();
        assert_eq!(&found[..len], value, "{name}");
    }
    assert_eq!(described(&pool.path("out")), described(&pool.path("in")));
}

fn root_keeps_owners_and_devices(pool: Pool) {
    needs_root();
    let script = "mkdir in; cd in; echo > file; ln -s file link; mknod char c 300 70000; mknod block b 7 1
        chown -h 11:12 . file link char; chmod 6755 file";
    pool.shell(script).succeeds();
    pool.ok(&["put", "pool.toml", "in", "copy"]);
    pool.ok(&["get", "pool.toml", "copy", "out"]);
    assert_eq!(described(&pool.path("out")), described(&pool.path("in")));
}

fn files_are_replaced_and_directories_merged(pool: Pool) {
    let (_, kept, new) = (write(&pool, "one/file", 900), write(&pool, "one/dir/kept", 9), write(&pool, "two/file", 80));
    write(&pool, "two/dir/added", 10);
    pool.shell("chmod 700 one two; ln -s file one/link; mkdir -p clash/file; touch clash/dir clash/fine").succeeds();
    pool.ok(&["put", "pool.toml", "one", "/"]);
    assert!(pool.ok(&["put", "pool.toml", "two/", "/"]).ends_with("replacing 1 file.\n"));
    assert_eq!((names(&pool, "dir"), fetch(&pool, "file")), (vec!["added".into(), "kept".into()], new.clone()));

    pool.run(&["put", "pool.toml", "one/file", "dir"]).fails_with(&["is a directory", "dir/NAME"]);
    pool.run(&["put", "pool.toml", "one/file", "absent/"]).fails_with(&["absent/NAME"]);
    pool.run(&["put", "pool.toml", "one", "file"]).fails_with(&["not a directory"]);
    pool.run(&["put", "pool.toml", "one", "file/below"]).fails_with(&["Not a directory"]);
    pool.run(&["put", "pool.toml", "absent", "made/x"]).fails_with(&["cannot read absent"]);
    pool.run(&["get", "pool.toml", "absent", "x"]).fails_with(&["cannot read absent"]);
    pool.run(&["get", "pool.toml", "file", "absent/x"]).fails_with(&["cannot write absent/x"]);
    pool.run(&["get", "pool.toml", "file", "one/link"]).fails_with(&["another kind"]);
    pool.run(&["get", "pool.toml", "file", "."]).fails_with(&["is a directory"]);
    let clash = pool.run(&["put", "pool.toml", "clash", "/"]);
    assert!(clash.code == 1 && clash.stdout.ends_with("; 2 could not be copied.\n"), "{clash:?}");
    assert_eq!(names(&pool, "/"), ["dir", "file", "fine", "link"]);
    assert_eq!((fetch(&pool, "file"), fetch(&pool, "dir/kept")), (new, kept));

    // The directory that is named keeps its own mode, and so did the pool's root.
    pool.shell("mkdir -m 711 there").succeeds();
    ["there", "root"].iter().for_each(|target| drop(pool.ok(&["get", "pool.toml", "/", target])));
    assert_eq!(pool.shell("stat -c %a there root").succeeds(), "711\n755\n");
}

fn no_path_leads_out_of_the_pool(pool: Pool) {
    let content = write(&pool, "in/dir/file", 10);
    write(&pool, "outside/secret", 10);
    let script = "ln -s $PWD/outside in/absolute; ln -s ../outside in/up; ln -s dir in/inner; ln -s round in/round";
    pool.shell(script).succeeds();
    pool.ok(&["put", "pool.toml", "in", "/"]);
    for path in ["../outside/secret", "/dir/../../outside/secret", "absolute/secret", "up/secret"] {
        pool.run(&["get", "pool.toml", path, "stolen"]).fails_with(&["out of the pool"]);
        pool.run(&["put", "pool.toml", "in/dir/file", path]).fails_with(&["out of the pool"]);
        pool.run(&["ls", "pool.toml", path]).fails_with(&["out of the pool"]);
    }
    pool.run(&["ls", "pool.toml", "round/"]).fails_with(&["symbolic links"]);
    assert_eq!(fetch(&pool, "inner/../inner/./file"), content);
    assert_eq!((names(&pool, "inner"), names(&pool, "inner/")), (vec!["inner".into()], vec!["file".into()]));

    // A link that is already in the target is not written through.
    pool.shell("mkdir -p out merged/dir; ln -s ../outside out/dir; ln -s ../../outside/secret merged/dir/file")
        .succeeds();
    let before = snapshot(&pool.path("outside"));
    assert_eq!(pool.run(&["get", "pool.toml", "/", "out"]).code, 1);
    pool.ok(&["get", "pool.toml", "/", "merged"]);
    assert_eq!(snapshot(&pool.path("outside")), before);
}

fn ls_shows_every_name_as_text(pool: Pool) {
    assert_eq!((pool.ok(&["ls", "pool.toml"]).as_str(), names(&pool, "/").len()), ("/ is empty.\n", 0));
    let odd = OsStr::from_bytes(ODD_NAME);
    write(&pool, "in/file", 2048);
    std::os::unix::fs::symlink(odd, pool.path("in").join(odd)).unwrap();
    pool.shell("chmod 640 in/file; touch -d @86400 in/file").succeeds();
    pool.ok(&["put", "pool.toml", "in", "/"]);
    let (entries, owner) = (pool.json(&["ls", "pool.toml"]), fs::metadata(pool.path("in/file")).unwrap());
    assert!(entries[0]["name"] == ODD_NAME_SHOWN && entries[0]["target"] == ODD_NAME_SHOWN, "{entries}");
    let file = serde_json::json!({
        "name": "file", "kind": "file", "size_bytes": 2048, "mode": "0640", "uid": owner.uid(), "gid": owner.gid(),
        "links": 1, "modified": "1970-01-02T00:00:00Z", "target": null,
    });
    assert_eq!(entries[1], file);
    let table = pool.ok(&["ls", "pool.toml"]);
    assert!(table.lines().count() == 3 && table.contains(&format!("{ODD_NAME_SHOWN} -> {ODD_NAME_SHOWN}")), "{table}");
    let run = |words: [&str; 3]| run(pool.command(&words).arg(odd));
    assert!(run(["get", "pool.toml", "file"]).succeeds().ends_with(&format!("to {ODD_NAME_SHOWN}.\n")));
    run(["put", "pool.toml", "in"]).fails_with(&[ODD_NAME_SHOWN]);

    // More than are listed in one step.
    pool.shell("mkdir wide; cd wide; seq 1100 | xargs touch").succeeds();
    pool.ok(&["put", "pool.toml", "wide", "wide"]);
    assert_eq!(names(&pool, "wide").len(), 1100);
}

fn snapshots_are_read_and_never_written(pool: Pool) {
    let (old, new) = (write(&pool, "old", 5000), write(&pool, "new", 6000));
    pool.ok(&["put", "pool.toml", "old", "dir/file"]);
    pool.ok(&["snapshot", "create", "pool.toml", "monday"]);
    pool.ok(&["put", "pool.toml", "new", "dir/file"]);
    assert_eq!((names(&pool, "/"), names(&pool, ".snapshots")), (vec!["dir".into()], vec!["monday".into()]));
    pool.run(&["put", "pool.toml", "new", ".snapshots/monday/dir/file"]).fails_with(&["cannot write"]);
    pool.ok(&["get", "pool.toml", "/.snapshots/monday", "out"]);
    assert_eq!((fs::read(pool.path("out/dir/file")).unwrap(), fetch(&pool, "dir/file")), (old, new));
}

fn a_pool_is_left_out_of_its_own_copy(pool: Pool) {
    write(&pool, "data", 5 * MIB);
    let is_mounted = is_mounted(&pool.path("mnt"));
    let outcome = pool.run(&["put", "pool.toml", ".", "backup"]);
    let left_out = 7 + usize::from(is_mounted);
    assert_eq!((outcome.code, outcome.stderr.matches("is left out").count()), (0, left_out), "{outcome:?}");
    assert!(names(&pool, "backup/nodes").is_empty() && names(&pool, "backup").contains(&"data".into()));
    pool.run(&["put", "pool.toml", "nodes/n1", "node"]).fails_with(&["node \"n1\""]);
    pool.run(&["get", "pool.toml", "backup/data", "nodes/n2/data"]).fails_with(&["node \"n2\""]);
    pool.run(&["get", "pool.toml", "backup", "pool.index"]).fails_with(&["index"]);
    if is_mounted {
        pool.ok(&["put", "pool.toml", "mnt", "backup/again"]);
        pool.ok(&["get", "pool.toml", "/", "mnt/third"]);
        assert!(pool.file("third/backup/again/backup/data").exists() && !pool.file("third/third").exists());
        pool.run(&["put", "pool.toml", "mnt/backup", "backup"]).fails_with(&["the original"]);
    }
}

fn an_unreadable_stripe_costs_only_its_file(pool: Pool) {
    write(&pool, "lost", 2 * MIB);
    pool.ok(&["put", "pool.toml", "lost", "dir/lost"]);
    pool.sync();
    let chunks: Vec<_> = (1..=3).flat_map(|node| pool.chunks(node)).collect();
    let (whole, older) = (write(&pool, "whole", 2 * MIB), write(&pool, "out/lost", 10));
    pool.ok(&["put", "pool.toml", "whole", "dir/whole"]);
    chunks.iter().for_each(|(chunk, _)| fs::remove_file(chunk).unwrap());
    if let Ok(cached) = File::open(pool.file("dir/lost")) {
        rustix::fs::fadvise(cached, 0, None, rustix::fs::Advice::DontNeed).unwrap();
    }
    let outcome = pool.run(&["get", "pool.toml", "dir", "out"]);
    assert!(outcome.code == 1 && outcome.stderr.contains("cannot read dir/lost"), "{outcome:?}");
    let found: Vec<_> = files_under(&pool.path("out")).iter().map(|(path, _)| fs::read(path).unwrap()).collect();
    assert!(found == [older, whole]);
}

/// Sends a signal to a `put` that is replacing a file with a large one, as soon as its first stripes are stored.
fn signal_a_put(pool: &Pool, signal: Signal) -> std::process::Output {
    let older = write(pool, "older", 1000);
    pool.ok(&["put", "pool.toml", "older", "file"]);
    write(pool, "newer", 256 * MIB);
    let mut command = pool.command(&["put", "pool.toml", "newer", "file"]);
    let mut put = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    wait_until("it is under way", || pool.chunk_bytes(1) > MIB as u64);
    kill_process(Pid::from_child(&put), signal).unwrap();
    ending_of(&mut put);
    assert_eq!((names(pool, "/"), fetch(pool, "file")), (vec!["file".into()], older));
    pool.ok(&["put", "pool.toml", "older", "next"]);
    wait_until("the half-written file is freed", || {
        pool.sync();
        pool.chunk_bytes(1) < MIB as u64
    });
    put.wait_with_output().unwrap()
}

fn a_killed_put_leaves_the_older_file(pool: Pool) {
    assert_eq!(signal_a_put(&pool, Signal::KILL).status.code(), None);
}

fn an_interrupted_put_says_so(pool: Pool) {
    let output = signal_a_put(&pool, Signal::TERM);
    assert_eq!((output.status.code(), &output.stderr[..]), (Some(1), &b"error: interrupted\n"[..]));
}

fn assert_a_full_pool_keeps_the_older_file(pool: &Pool, path: &str, words: &str) {
    let older = write(pool, "older", MIB);
    write(pool, "huge", 60 * MIB);
    pool.ok(&["put", "pool.toml", "older", &format!("{path}/file")]);
    for name in ["file", "new"] {
        pool.run(&["put", "pool.toml", "huge", &format!("{path}/{name}")]).fails_with(&["cannot write", words]);
    }
    assert_eq!((names(pool, path), fetch(pool, &format!("{path}/file"))), (vec!["file".into()], older));
    wait_until("the space is free again", || pool.run(&["put", "pool.toml", "older", &format!("{path}/b")]).code == 0);
}

#[test]
fn a_full_pool_keeps_the_older_file() {
    assert_a_full_pool_keeps_the_older_file(&unmounted(&Spec::usual().all("capacity", "20MiB")), "dir", "space");
}

#[test]
fn a_quota_keeps_the_older_file_whichever_way_the_pool_is_reached() {
    for (number, mode) in BOTH_MODES.into_iter().enumerate() {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        pool.shell("mkdir mnt/a mnt/b").succeeds();
        ["mnt/a", "mnt/b"].iter().for_each(|dir| drop(pool.ok(&["quota", "set", dir, "--bytes", "3MiB"])));
        assert_a_full_pool_keeps_the_older_file(&pool, "a", "quota");
        if number == 0 {
            pool.unmount();
            assert_a_full_pool_keeps_the_older_file(&pool, "b", "quota");
        }
    }
}

#[test]
fn an_encrypted_and_degraded_pool_takes_files_and_reading_writes_to_no_node() {
    let pool = Pool::described(&Spec::usual().top("key_file = 'key'"));
    fs::write(pool.path("key"), "some words").unwrap();
    pool.ok(&["init", "pool.toml"]);
    pool.delete_nodes(&[1]);
    let content = write(&pool, "file", 5 * MIB);
    pool.ok(&["put", "pool.toml", "file", "file"]);
    pool.delete_nodes(&[2]);
    pool.delete_index();
    let nodes = snapshot(&pool.path("nodes"));
    assert!(fetch(&pool, "file") == content && names(&pool, "/") == ["file"]);
    assert_eq!(snapshot(&pool.path("nodes")), nodes);

    pool.move_away(&[3]);
    pool.run(&["put", "pool.toml", "file", "other"]).fails_with(&["nodes"]);
    pool.bring_back(&[3]);
    fs::write(pool.path("key"), "other words").unwrap();
    pool.run(&["ls", "pool.toml"]).fails_with(&["wrong passphrase"]);
}

#[test]
fn a_mount_sees_a_put_at_once_and_keeps_it_through_a_crash() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        pool.write("replaced", 5000);
        pool.verify();
        assert!(!pool.file("new").exists());
        // Under `writeback` only the kernel has these bytes.
        let open = pool.open("open");
        open.write_all_at(b"unsynced", 0).unwrap();
        assert_eq!(fetch(&pool, "open"), b"unsynced");
        drop(open);
        for name in ["replaced", "new"] {
            let content = write(&pool, &format!("in/{name}"), MIB + 1);
            pool.expected.insert(name.into(), content);
        }
        pool.ok(&["put", "pool.toml", "in", "/"]);
        pool.verify();
        pool.crash_and_mount(&[]);
        pool.verify();
    }
}

#[test]
fn a_read_only_mount_is_only_read() {
    let mut pool = unmounted(&Spec::usual());
    let content = write(&pool, "file", 10);
    pool.ok(&["put", "pool.toml", "file", "file"]);
    pool.mount_with(&["-o", "ro"]);
    pool.run(&["put", "pool.toml", "file", "other"]).fails_with(&["mounted read-only"]);
    assert_eq!(fetch(&pool, "file"), content);
}

#[test]
fn a_mount_in_another_namespace_is_reached() {
    needs_root();
    needs_fuse();
    let pool = unmounted(&Spec::usual());
    let mut command = Command::new("unshare");
    command.args(["--mount", BINARY, "mount", "pool.toml", "mnt", "--foreground"]).current_dir(pool.path(""));
    let daemon = Daemon::spawn(command, &pool.path("log"));
    let inside = PathBuf::from(format!("/proc/{}/root{}", daemon.pid(), pool.file("file").display()));
    wait_until("it listens", || pool.path("pool.index/control.sock").exists());
    let content = write(&pool, "file", 5000);
    pool.ok(&["put", "pool.toml", "file", "file"]);
    assert!(fs::read(inside).unwrap() == content && fetch(&pool, "file") == content && !pool.file("file").exists());
    daemon.signal(Signal::TERM);
    assert!(daemon.wait().success());
}

#[test]
fn what_is_mounted_inside_a_pool_is_not_taken_for_it() {
    needs_root();
    let pool = Pool::mounted(&Spec::usual());
    let _disk = Disk::mount(pool.file("covered"), MIB);
    write(&pool, "file", 10);
    pool.run(&["put", "pool.toml", "file", "covered/file"]).fails_with(&["another filesystem"]);
}

#[test]
fn a_user_gives_nothing_away_and_root_leaves_the_nodes_the_users() {
    needs_root();
    let pool = unmounted(&Spec::usual());
    let script = format!(
        "cp {BINARY} mendfs; chown -R {NOBODY}:{NOBODY} .; mkdir in; echo > in/setuid; chmod 6755 in/setuid
         echo > in/private; chmod 600 in/private; mknod in/device c 1 3; head -c 5000000 /dev/urandom > in/large"
    );
    pool.shell(&script).succeeds();
    let users = pool.shell_as_nobody("./mendfs put pool.toml in users");
    for words in ["cannot read in/private", "cannot write users/device", "the owner or group of 3 files"] {
        assert!(users.code == 1 && users.stderr.contains(words), "{users:?}");
    }
    let setuid = &pool.json(&["ls", "pool.toml", "users/setuid"])[0];
    assert!(setuid["uid"] == NOBODY && setuid["mode"] == "0755", "{setuid}");

    pool.ok(&["put", "pool.toml", "in", "roots"]);
    pool.ok(&["get", "pool.toml", "roots", "in/out"]);
    assert_eq!(pool.shell("stat -c '%u %a' in/out/private in/out/setuid").succeeds(), "0 600\n0 6755\n");
    assert_eq!(pool.shell(&format!("find nodes pool.index ! -uid {NOBODY}")).succeeds(), "");
}
