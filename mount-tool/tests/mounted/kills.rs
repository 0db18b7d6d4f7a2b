//! SIGKILL to the daemon and all of its processes, while the kernel waits for it. The daemon must die, and the pool
//! mount again.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rustix::fs::{SeekFrom, seek};

use crate::harness::*;

/// Kills the daemon several times, each amid a loop of `step` on a file.
fn kill_amid(pool: &mut Pool, options: &str, step: fn(&File, &Path) -> io::Result<()>) {
    for round in 0..5 {
        let (file, folder, steps) = (pool.open("file"), pool.path(""), Arc::new(AtomicUsize::new(0)));
        let counted = steps.clone();
        let worker = std::thread::spawn(move || {
            while step(&file, &folder).is_ok() {
                counted.fetch_add(1, SeqCst);
            }
        });
        wait_until("the loop runs", || steps.load(SeqCst) > round);
        pool.crash_with_children();
        wait_until("the loop fails", || worker.is_finished());
        pool.mount_with(&["-o", options]);
    }
}

#[test]
fn a_daemon_that_is_killed_amid_flushes_dies() {
    for mode in BOTH_MODES {
        kill_amid(&mut Pool::mounted_with(&Spec::usual(), mode), mode, |file, _| {
            file.set_len(0).and_then(|()| file.set_len(4 * MIB as u64))?;
            file.write_all_at(&vec![1; 2 * MIB], 0)?;
            // A page that has been read may be mapped, so a seek flushes in either mode.
            file.read_exact_at(&mut [0], 3 * MIB as u64)?;
            Ok(seek(file, SeekFrom::Hole(0)).map(drop)?)
        });
    }
}

#[test]
fn a_daemon_that_is_killed_amid_refusals_dies() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.ok(&["quota", "set", "mnt", "--bytes", "1"]);
    kill_amid(&mut pool, "defaults", |file, _| {
        let error = file.write_at(&[1; 10_000], 0).unwrap_err();
        if error.kind() == io::ErrorKind::QuotaExceeded { Ok(()) } else { Err(error) }
    });
}

#[test]
fn a_daemon_that_is_killed_amid_restores_dies() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", 10);
    pool.ok(&["snapshot", "create", "pool.toml", "good"]);
    kill_amid(&mut pool, "defaults", |_, folder| {
        let mut restore = Command::new(BINARY);
        restore.args(["snapshot", "restore", "pool.toml", "good"]).current_dir(folder);
        std::thread::scope(|threads| {
            let restoring = threads.spawn(|| run(&mut restore));
            // Each of these holds the lock of the directory whose names are restored.
            while !restoring.is_finished() {
                fs::write(folder.join("mnt/name"), "").and_then(|()| fs::remove_file(folder.join("mnt/name"))).ok();
            }
        });
        Ok(rustix::fs::statfs(folder.join("mnt")).map(drop)?)
    });
}

#[test]
fn a_daemon_that_is_killed_as_the_last_of_its_mount_namespace_dies() {
    needs_root();
    needs_fuse();
    let pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    for round in 1..=3 {
        let mut command = Command::new("unshare");
        command.args(["--mount", BINARY, "mount", "pool.toml", "mnt", "--foreground"]).current_dir(pool.path(""));
        let daemon = Daemon::spawn(command, &pool.path("log"));
        let mounts = || fs::read_to_string(pool.path("log")).unwrap().matches("hears_syncfs=").count();
        wait_until("it mounts", || mounts() == round);
        daemon.kill_with_children();
    }
}
