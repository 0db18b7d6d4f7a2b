//! Owners and clients that die, pause or are evicted.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::io::Errno;
use rustix::process::Signal;

use super::Mounts;
use super::locks::is_locked;
use crate::harness::*;

#[test]
fn changes_open_files_and_locks_outlast_the_owner() {
    let (mut mounts, data) = (Mounts::new(112), noise("unsynced", 6 * MIB));
    let (locked, nameless) = (mounts.open("a/locked"), mounts.open("b/nameless"));
    locked.lock().and_then(|()| fs::remove_file(mounts.at("a/nameless"))).unwrap();
    for (round, crashes) in [true, false].into_iter().enumerate() {
        let buffered = mounts.open(&format!("a/buffered-{round}"));
        buffered.write_all_at(&data, 0).unwrap();
        mounts
            .pool()
            .shell(&format!("mkdir b/{round}; echo small >b/{round}/old; mv b/{round}/old b/{round}/new"))
            .succeeds();
        nameless.write_all_at(b"still here", 0).unwrap();
        let number = fs::metadata(mounts.at(format!("b/{round}/new"))).unwrap().ino();
        if crashes {
            mounts.served.pool.crash()
        } else {
            mounts.served.pool.unmount()
        }
        mounts.mount_owner();

        buffered.sync_all().and_then(|()| nameless.sync_all()).unwrap();
        mounts.assert_everywhere(&format!("buffered-{round}"), &data);
        mounts.assert_everywhere(&format!("{round}/new"), b"small\n");
        assert_eq!(fs::metadata(mounts.at(format!("mnt/{round}/new"))).unwrap().ino(), number);
        let mut found = [0; 10];
        nameless.read_exact_at(&mut found, 0).unwrap();
        assert!(found == *b"still here" && is_locked(&mounts.open("mnt/locked")));
    }
}

#[test]
fn a_paused_client_loses_its_lease_and_then_neither_commits_nor_shows_old_pages() {
    let mounts = Mounts::new(113);
    mounts.write("mnt/read", b"old");
    mounts.write("mnt/deleted", b"old");
    // No other process may hold a copy of these while the client is paused, so they are a child's.
    let script = r#"
        exec 3<a/read 4>>a/locked 5>a/buffered 6<a/deleted; flock 4
        python3 -c 'if True:
            import fcntl, os, signal, sys, threading
            [os.pread(3, 3, 0) for _ in range(4)]
            os.write(5, bytes(1 << 20))
            os.kill(int(sys.argv[1]), signal.SIGSTOP)
            with open("b/read", "w") as file: file.write("new")
            os.unlink("b/deleted")
            with open("b/locked") as file: fcntl.flock(file, fcntl.LOCK_EX)
            threading.Timer(0.5, os.kill, [int(sys.argv[1]), signal.SIGCONT]).start()
            print(os.pread(3, 3, 0))
            for call in (lambda: os.write(4, b"late"), lambda: os.fsync(5), lambda: os.read(6, 3)):
                try: call()
                except OSError as error: print(error.errno)
        ' "#;
    needs_program("python3");
    let said = mounts.pool().shell(&format!("{script} {}", mounts.clients["a"].pid())).succeeds();
    assert_eq!(said, "b'new'\n5\n5\n116\n");
    mounts.assert_everywhere("locked", b"");
    assert!(fs::metadata(mounts.at("b/buffered")).unwrap().len() < MIB as u64);
    mounts.write("a/locked", b"works again");
    mounts.assert_everywhere("locked", b"works again");
}

#[test]
fn an_evicted_client_frees_its_locks_and_stays_out() {
    let mut mounts = Mounts::new(114);
    let (held, other) = (mounts.open("a/file"), mounts.open("b/file"));
    held.lock().unwrap();
    assert!(is_locked(&other) && mounts.client("a")["locks"] == 1);
    mounts.pool().run(&["client", "evict", "b.toml", "nobody"]).fails_with(&["nobody", "client list"]);
    mounts.pool().ok(&["client", "evict", "b.toml", "a"]);
    assert!(!is_locked(&other));
    assert_eq!(errno(held.write_at(b"late", 0)), Errno::IO);
    drop(held);
    wait_until("it has left", || mounts.client("a").is_null());
    assert_eq!(errno(fs::read(mounts.at("a/file"))), Errno::IO);
    mounts.signal("a", Signal::TERM);
    mounts.clients.remove("a").unwrap().wait();
    mounts.join("a");
    mounts.assert_everywhere("file", b"");
}

#[test]
fn a_program_that_waits_for_an_owner_can_be_killed() {
    let mut mounts = Mounts::new(115);
    mounts.served.pool.unmount();
    let script = "set +e; timeout -s KILL 1 mkdir a/dir; echo $?; timeout -s KILL 1 stat b/other; echo $?";
    assert_eq!(mounts.pool().shell(script).stdout, "137\n137\n");
    mounts.pool().ok(&["unmount", "b"]);
}
