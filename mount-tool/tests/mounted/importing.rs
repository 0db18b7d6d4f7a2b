//! `import`, which may delete the only copy of a user's files.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::XattrFlags;
use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

const RS: &str = "code = 'rs'\ntolerate = 1";
const MOVE: [&str; 6] = ["import", "pool.toml", "in", "--into", "/new/copy", "--move"];

fn unmounted() -> Pool {
    let pool = Pool::described(&Spec::new(3, RS));
    pool.ok(&["init", "pool.toml"]);
    pool
}

fn write(pool: &Pool, name: &str, len: usize) {
    fs::create_dir_all(pool.path(name).parent().unwrap()).unwrap();
    fs::write(pool.path(name), noise(name, len)).unwrap();
}

/// Unlike [`wait_until`], it does not sleep through the moment.
#[track_caller]
fn spin_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::yield_now();
    }
}

fn xattrs(path: &Path) -> Vec<(String, Vec<u8>)> {
    let read = |name: &str| {
        let mut value = [0; 200];
        let len = rustix::fs::lgetxattr(path, name, &mut value).unwrap();
        (name.to_owned(), value[..len].to_vec())
    };
    let mut names = [0; 500];
    let len = rustix::fs::llistxattr(path, &mut names).unwrap();
    let mut all: Vec<_> = str::from_utf8(&names[..len]).unwrap().split_terminator('\0').map(read).collect();
    all.sort();
    all
}

/// All that an import keeps of each file below `top`.
fn described(top: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |(path, found): (PathBuf, fs::Metadata)| {
        let content = found.is_file().then(|| (blake3::hash(&fs::read(&path).unwrap()), found.nlink()));
        let facts = (found.mode(), found.uid(), found.gid(), found.rdev(), found.mtime(), found.mtime_nsec());
        let description = format!("{facts:?} {content:?} {:?} {:?}", fs::read_link(&path).ok(), xattrs(&path));
        (path.strip_prefix(top).unwrap().to_path_buf(), description)
    };
    walk(top).into_iter().map(describe).collect()
}

fn fetched(pool: &Pool, path: &str) -> BTreeMap<PathBuf, String> {
    let name = format!("out-{}", walk(&pool.path("")).len());
    pool.ok(&["get", "pool.toml", path, &name]);
    described(&pool.path(name))
}

fn names_below(top: &Path) -> Vec<String> {
    walk(top).into_iter().map(|(path, _)| path.strip_prefix(top).unwrap().display().to_string()).collect()
}

fn a_tree_is_copied_and_then_moved(pool: Pool) {
    needs_xattrs();
    write(&pool, "in/large", 5 * MIB + 12_345);
    (0..20).for_each(|number| write(&pool, &format!("in/many/{}/{number}", number % 3), number * 97));
    let sparse = File::create(pool.path("in/sparse")).unwrap();
    sparse.write_all_at(b"island", 20 * MIB as u64).and_then(|()| sparse.set_len(40 * MIB as u64)).unwrap();
    drop(sparse);
    let entries = [(1, 7, u32::MAX), (2, 4, 7), (4, 0, u32::MAX), (0x10, 4, u32::MAX), (0x20, 0, u32::MAX)];
    let entries = entries.map(|(tag, permissions, id)| [[tag, 0, permissions, 0], id.to_le_bytes()].concat());
    let list = [vec![2, 0, 0, 0], entries.concat()].concat();
    // What is in `many` has no list, and must not inherit one.
    for (file, name) in [("many", "system.posix_acl_default"), ("sparse", "system.posix_acl_access"), ("", "user.a")] {
        rustix::fs::setxattr(pool.path("in").join(file), name, &list, XattrFlags::empty()).unwrap();
    }
    let script = "cd in; mkdir -m 1777 empty; mkfifo -m 640 fifo; ln -s nowhere dangling; ln -P dangling many/dangling
        ln large many/1/second; ln large third; chmod 4751 large; touch -h -d '1960-01-02 03:04:05.678901234' dangling many/2
        if [ $(id -u) = 0 ]; then mknod char c 300 70000; chown -h 11:12 many dangling char; chmod 555 many/0; fi";
    pool.shell(script).succeeds();
    let original = described(&pool.path("in"));

    assert!(pool.ok(&MOVE[..5]).starts_with("Imported 24 files (45.0 MiB), 6 directories, 2 symbolic links and"));
    assert!(pool.ok(&MOVE[..5]).starts_with("Imported nothing to /new/copy, which had 2"));
    assert_eq!(described(&pool.path("in")), original);
    assert!(pool.ok(&MOVE).starts_with("Moved 24 files (45.0 MiB), 2 symbolic links and"));
    assert_eq!(names_below(&pool.path("in")), [""; 0]);
    assert!(pool.stored_bytes() < 12 * MIB as u64);
    if is_mounted(&pool.path("mnt")) {
        assert_eq!(described(&pool.file("new/copy")), original);
        assert_eq!(xattrs(&pool.file("new/copy")), xattrs(&pool.path("in")));
    } else {
        assert_eq!(fetched(&pool, "new/copy"), original);
    }
}

#[test]
fn a_tree_is_copied_and_then_moved_into_an_unmounted_pool() {
    a_tree_is_copied_and_then_moved(unmounted());
}

#[test]
fn a_tree_is_copied_and_then_moved_into_a_mounted_pool() {
    a_tree_is_copied_and_then_moved(Pool::mounted(&Spec::new(3, RS)));
}

#[test]
fn a_move_into_an_encrypted_pool_with_a_snapshot_and_a_node_away_survives_another_loss() {
    needs_fuse();
    let pool = Pool::described(&Spec::usual().top("key_file = 'key'"));
    pool.ok(&["secret", "key"]);
    let mut pool = pool.started();
    pool.ok(&["snapshot", "create", "pool.toml", "before"]);
    (0..8).for_each(|number| write(&pool, &format!("in/{}/{number}", number % 2), number * 300 * KIB));
    let original = described(&pool.path("in"));
    pool.move_away(&[6]);
    pool.ok(&MOVE);
    assert_eq!(names_below(&pool.path("in")), [""; 0]);
    pool.crash();
    pool.delete_index();
    pool.delete_nodes(&[1]);
    pool.mount_with(&["-o", "ro"]);
    assert_eq!(described(&pool.file("new/copy")), original);
    assert_eq!(names_below(&pool.file(".snapshots/before")), [""; 0]);
}

#[test]
fn nothing_in_the_pool_is_replaced_and_what_clashes_stays() {
    let pool = unmounted();
    let script = "mkdir -p old/kind in/.snapshots two; echo old > old/twin; echo new > in/twin; echo > old/mode
        echo > old/link; echo > in/kind; echo same > in/both; echo one > in/rival; echo other > two/rival
        echo first > in/first; ln in/first in/link; touch -r old/twin in/twin; cp -p old/mode in; chmod 600 in/mode
        cp -p in/both two";
    pool.shell(script).succeeds();
    pool.ok(&["put", "pool.toml", "old", "/"]);
    let (before, outcome) = (fetched(&pool, "/"), pool.run(&["import", "pool.toml", "in", "two", "--move"]));
    assert!(outcome.code == 1 && outcome.stdout.ends_with("; 6 could not be moved.\n"), "{outcome:?}");
    for words in ["twin differs in its contents", "in its mode", "in its kind", "link differs", "snapshots"] {
        assert!(outcome.stderr.contains(words), "{words}: {outcome:?}");
    }
    let mut left = [names_below(&pool.path("in")), names_below(&pool.path("two"))].concat();
    left.sort();
    assert_eq!(left, [".snapshots", "first", "kind", "link", "mode", "rival", "twin"]);
    let mut after = fetched(&pool, "/");
    assert!(["both", "rival"].iter().all(|name| after.remove(Path::new(name)).is_some()));
    assert_eq!(after, before);
}

#[test]
fn what_the_pool_is_made_of_is_neither_copied_nor_deleted() {
    let pool = Pool::described(&Spec::new(3, RS).top("key_file = 'keys/key'"));
    let script = "mkdir real keys other; ln -s real nodes; echo 'open sesame' > keys/key; echo > keys/file";
    pool.shell(script).succeeds();
    pool.ok(&["init", "pool.toml"]);
    // As a served node would be, whose path the pool file does not give.
    pool.copy_node(1, &pool.path("other/served"));
    let served = names_below(&pool.path("other/served"));
    pool.run(&["import", "pool.toml", "nodes/n1", "--move"]).fails_with(&["belongs to node"]);
    pool.run(&["import", "pool.toml", ".", "keys", "--move"]).fails_with(&["overlap"]);
    pool.run(&["import", "pool.toml", "keys/file"]).fails_with(&["mendfs put"]);
    pool.ok(&["import", "pool.toml", ".", "--move"]);
    assert_eq!(names_below(&pool.path("other/served")), served);
    let imported: Vec<_> = fetched(&pool, "/").into_keys().collect();
    assert_eq!(imported, ["keys", "keys/file", "mnt", "other", "real"].map(PathBuf::from));
    assert!(!pool.path("keys/file").exists());
    pool.assert_state("healthy", 1);
}

#[test]
fn the_pool_is_never_moved_onto_itself() {
    needs_root();
    needs_program("bindfs");
    let mut pool = Pool::mounted(&Spec::new(3, RS));
    pool.write("dir/file", 1000);
    pool.run(&["import", "pool.toml", "mnt/dir", "--into", "dir", "--move"]).fails_with(&["own mount"]);
    pool.shell("mkdir view; bindfs mnt view").succeeds();
    let outcome = pool.run(&["import", "pool.toml", "view", "--move"]);
    pool.shell("umount -l view").succeeds();
    outcome.fails_with(&["the pool's own files"]);
    pool.verify();
}

#[test]
fn a_file_that_is_open_for_writing_or_changes_is_not_deleted() {
    let pool = unmounted();
    ["changed", "open", "replaced", "still"].iter().for_each(|name| write(&pool, &format!("in/{name}"), 1000));
    write(&pool, "in/the-last", 12 * MIB);
    let writer = File::options().append(true).open(pool.path("in/open")).unwrap();
    let import = pool.command(&MOVE).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    // With one node's first chunk, the small files have been copied, and none has been read back.
    spin_until("the first chunk is stored", || pool.chunk_bytes(1) > 0);
    kill_process(Pid::from_child(&import), Signal::STOP).unwrap();
    let script = "cd in; test -e still; touch -r changed ../then; echo news | dd of=changed conv=notrunc
        touch -r ../then changed; echo other > ../saved; mv ../saved replaced";
    let edited = pool.shell(script);
    kill_process(Pid::from_child(&import), Signal::CONT).unwrap();
    let outcome = import.wait_with_output().unwrap();
    edited.succeeds();
    assert_eq!(outcome.status.code(), Some(1), "{outcome:?}");
    assert_eq!(names_below(&pool.path("in")), ["changed", "open", "replaced"]);

    drop(writer);
    let left = described(&pool.path("in"));
    pool.ok(&MOVE);
    let imported = fetched(&pool, "new/copy");
    assert!(imported.len() == 5 && left.iter().all(|(name, file)| imported[name] == *file), "{imported:#?}");
}

#[test]
fn what_a_kill_left_aside_or_half_linked_is_taken_up() {
    let pool = unmounted();
    write(&pool, "in/z/first", 1000);
    write(&pool, "in/dir/file", 1000);
    pool.ok(&MOVE[..5]);
    let script = "cd in; ln z/first a; ln z/first dir/b; mkdir dir/.mendfs-moving; mv dir/file dir/.mendfs-moving
        mkdir -p ../litter/.mendfs-import-4194305-0123456789abcdef";
    pool.shell(script).succeeds();
    pool.ok(&["put", "pool.toml", "litter", "/new/copy"]);
    pool.ok(&MOVE);
    assert_eq!(names_below(&pool.path("in")), [""; 0]);
    let imported = fetched(&pool, "new/copy");
    assert_eq!(imported.keys().collect::<Vec<_>>(), ["a", "dir", "dir/b", "dir/file", "z", "z/first"].map(Path::new));
    assert!(imported[Path::new("a")].contains(", 3))"), "{imported:#?}");
}

#[test]
fn a_copy_that_would_lose_its_owner_costs_no_original() {
    needs_root();
    let pool = Pool::described(&Spec::new(3, RS));
    let script = "mkdir -p in/locked; echo > in/locked/own; chmod 555 in/locked; chown -R nobody: .; echo > in/roots";
    pool.shell(script).succeeds();
    fs::copy(BINARY, pool.path("mendfs")).unwrap();
    let outcome = pool.shell_as_nobody("./mendfs init pool.toml; ./mendfs import pool.toml in --move");
    for words in ["roots stays, since its copy would differ in its owner", "own is in the pool, and cannot be deleted"]
    {
        assert!(outcome.code == 1 && outcome.stderr.contains(words), "{outcome:?}");
    }
    assert_eq!(names_below(&pool.path("in")), ["locked", "locked/own", "roots"]);
    assert_eq!(pool.json(&["ls", "pool.toml"])[0]["mode"], "0555");
}

#[test]
fn a_full_pool_stops_a_move_and_loses_nothing() {
    let pool = Pool::described(&Spec::new(3, RS).all("capacity", "12MiB"));
    pool.ok(&["init", "pool.toml"]);
    write(&pool, "in/fits", MIB);
    write(&pool, "in/huge", 30 * MIB);
    let outcome = pool.run(&MOVE);
    assert!(outcome.code == 1 && outcome.stderr.contains("space") && outcome.stderr.contains("one command"));
    assert_eq!(names_below(&pool.path("in")), ["huge"]);
    assert_eq!(fetched(&pool, "new/copy").into_keys().collect::<Vec<_>>(), [Path::new("fits")]);
}

/// `MENDFS_SEEDS` chooses other files and other moments to kill at.
#[test]
fn four_used_disks_become_a_pool_though_the_import_is_killed_again_and_again() {
    const DISK_BYTES: usize = 80 * MIB;
    needs_root();
    needs_fuse();
    let seed = std::env::var("MENDFS_SEEDS").ok().and_then(|seed| seed.parse().ok()).unwrap_or(0);
    let (pool, mut random) = (Pool::described(&Spec::new(4, RS)), StdRng::seed_from_u64(seed));
    let sources = ["disk1", "disk2", "disk3", "disk4"];
    let _disks = sources.map(|disk| Disk::mount(pool.path(disk), DISK_BYTES));
    let mut original = BTreeMap::new();
    for disk in sources {
        let (mut left, mut number) = (DISK_BYTES * 55 / 100, 0);
        while left > 0 {
            let len = left.min(random.random_range(1..MIB) >> random.random_range(0..3));
            let name = format!("{disk}/of-{disk}/{}/{number}", number % 7);
            write(&pool, &name, len);
            if number % 10 == 0 {
                fs::hard_link(pool.path(name), pool.path(format!("{disk}/of-{disk}/link-{number}"))).unwrap();
                std::os::unix::fs::symlink("target", pool.path(format!("{disk}/{disk}-{number}"))).unwrap();
            }
            (left, number) = (left - len, number + 1);
        }
        original.extend(described(&pool.path(disk)));
    }
    let text = fs::read_to_string(pool.path("pool.toml")).unwrap();
    let move_node = |text: String, node| text.replace(&format!("nodes/n{node}"), &format!("disk{node}/pool"));
    fs::write(pool.path("pool.toml"), (1..=4).fold(text, move_node)).unwrap();
    pool.ok(&["init", "pool.toml"]);

    let (mut pool, mut kills) = (pool, 0);
    let arguments = [&["import", "pool.toml", "--move"][..], &sources].concat();
    let files_left =
        |pool: &Pool| sources.iter().map(|disk| walk(&pool.path(format!("{disk}/of-{disk}"))).len()).sum::<usize>();
    let start = |mut command: Command| command.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
    while kills < 8 && files_left(&pool) > 0 {
        if kills == 4 {
            pool.mount();
        }
        // Every other kill comes while originals are being deleted, and the rest at any time.
        let (mut import, before) = (start(pool.command(&arguments)), files_left(&pool));
        spin_until("an original has gone", || files_left(&pool) != before || import.try_wait().unwrap().is_some());
        std::thread::sleep(Duration::from_millis(random.random_range(0..300) * (kills % 2)));
        if kills == 5 {
            pool.crash_and_mount(&[]);
        }
        import.kill().and_then(|()| import.wait()).unwrap();
        kills += 1;
    }
    assert!(kills > 5, "the import ended after {kills} kills");
    pool.ok(&arguments);
    assert!(sources.iter().all(|disk| fs::read_dir(pool.path(disk)).unwrap().count() == 1));
    pool.sync();
    let stored: u64 = sources.iter().flat_map(|disk| files_under(&pool.path(disk))).map(|(_, len)| len).sum();
    assert_near("what 3+1 stores", stored as f64, DISK_BYTES as f64 * 4.0 * 0.55 * 4.0 / 3.0, 0.03);
    pool.assert_state("healthy", 1);
    pool.unmount();
    fs::remove_dir_all(pool.path("disk2/pool")).unwrap();
    pool.mount_with(&["-o", "ro"]);
    assert_eq!(described(&pool.file("")), original);
}
