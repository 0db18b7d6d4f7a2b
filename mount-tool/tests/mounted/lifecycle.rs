//! Mounting and unmounting, by every way in and out.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::FileExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use rustix::io::Errno;
use rustix::process::Signal;

use crate::harness::*;

#[test]
fn a_background_mount_is_usable_at_once_and_gone_after_unmount() {
    let pool = Pool::described(&Spec::usual());
    // Far longer than a socket's path may be.
    let deep = pool.path(["a folder with spaces, commas and accénts"; 4].join("/"));
    fs::create_dir_all(deep.join("mnt")).unwrap();
    fs::rename(pool.path("pool.toml"), deep.join("pool.toml")).unwrap();
    let ok = |arguments: &[&str]| run(pool.command(arguments).current_dir(&deep)).succeeds();
    ok(&["init", "pool.toml"]);
    for round in ["first", "second"] {
        assert_eq!(ok(&["mount", "pool.toml", "mnt/"]), "Mounted pool.toml on mnt/.\n");
        fs::write(deep.join("mnt").join(round), round).unwrap();
        assert_eq!(fs::read(deep.join("mnt/first")).unwrap(), b"first");
        ok(&["sync", "pool.toml"]);
        wait_until("it unmounts", || run(pool.command(&["unmount", "mnt/."]).current_dir(&deep)).code == 0);
        assert!(!is_mounted(&deep.join("mnt")) && !deep.join("pool.index/control.sock").exists());
    }
    assert!(fs::read_to_string(deep.join("pool.index/daemon.log")).unwrap().contains("unmounted"));
}

#[test]
fn a_signal_unmounts_cleanly_and_saves_files_that_are_still_open() {
    let mut pool = Pool::mounted(&Spec::usual());
    for (name, signal) in [("interrupted", Signal::INT), ("terminated", Signal::TERM)] {
        let (file, content) = (pool.open(name), noise(name, 6 * MIB));
        file.write_all_at(&content, 0).unwrap();
        pool.signal(signal);
        assert!(pool.wait_for_daemon().success());
        assert!(!is_mounted(&pool.path("mnt")));
        pool.expected.insert(name.into(), content);
        pool.mount();
        pool.verify();
    }
}

#[test]
fn a_plain_umount_ends_the_daemon_cleanly() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", MIB);
    wait_until("it unmounts", || run(Command::new("umount").arg(pool.path("mnt"))).code == 0);
    assert!(pool.wait_for_daemon().success());
    pool.mount();
    pool.verify();
}

#[test]
fn sync_covers_pages_that_the_kernel_still_holds() {
    let mut pool = Pool::mounted(&Spec::usual());
    let open_files: Vec<File> = (0..40)
        .map(|number| {
            let name = format!("file-{number}");
            let (file, content) = (pool.open(&name), noise(&name, 500 * KIB));
            file.write_all_at(&content, 0).unwrap();
            pool.expected.insert(name.into(), content);
            file
        })
        .collect();
    // Starting a process closes its copies of these files, which flushes them. So this speaks to the socket itself.
    let mut socket = UnixStream::connect(pool.path("pool.index/control.sock")).unwrap();
    socket.write_all(b"{\"version\":1,\"request\":\"sync\"}\n").unwrap();
    let answer = std::io::read_to_string(socket).unwrap();
    pool.crash();
    assert!(answer.ends_with("{\"done\":null}\n"), "{answer}");
    drop(open_files);
    pool.mount();
    pool.verify();
}

#[test]
fn a_busy_mount_stays_mounted() {
    let mut pool = Pool::mounted(&Spec::usual());
    let file = pool.open("file");
    pool.run(&["unmount", "mnt"]).fails_with(&["busy"]);
    file.write_all_at(b"still works", 0).unwrap();
    file.sync_all().unwrap();
    drop(file);
    pool.unmount();
    pool.run(&["unmount", "mnt"]).fails_with(&["no pool is mounted"]);
}

#[test]
fn unmount_clears_a_dead_mount_point() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.crash();
    assert_eq!(errno(fs::read_dir(pool.file(""))), Errno::NOTCONN);
    pool.ok(&["unmount", "mnt/"]);
    assert!(!is_mounted(&pool.path("mnt")));
}

#[test]
fn the_same_nodes_are_never_mounted_twice() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("file", MIB);
    fs::create_dir(pool.path("other")).unwrap();
    fs::copy(pool.path("pool.toml"), pool.path("twin.toml")).unwrap();
    pool.run(&["mount", "pool.toml", "mnt"]).fails_with(&["already mounted"]);
    pool.run(&["mount", "pool.toml", "other"]).fails_with(&["already mounted", "mnt"]);
    pool.run(&["mount", "twin.toml", "other"]).fails_with(&["another"]);
    pool.delete_index();
    pool.run(&["mount", "pool.toml", "other"]).fails_with(&["another"]);
    assert!(!is_mounted(&pool.path("other")));

    wait_until("it unmounts", || pool.run(&["unmount", "mnt"]).code == 0);
    pool.wait_for_daemon();
    pool.mount();
    pool.verify();
}

#[test]
fn a_read_only_mount_changes_nothing_on_the_nodes() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.fill();
    pool.unmount();
    let before = snapshot(&pool.path("nodes"));
    pool.mount_with(&["-o", "ro"]);
    pool.verify();
    assert_eq!(errno(File::create(pool.file("new"))), Errno::ROFS);
    pool.unmount();
    for arguments in [&["status", "pool.toml"][..], &["traffic", "pool.toml"], &["apply", "pool.toml", "--dry-run"]] {
        pool.ok(arguments);
    }
    assert_eq!(snapshot(&pool.path("nodes")), before);
}

#[test]
fn nonsense_on_the_socket_is_refused_and_the_daemon_carries_on() {
    let pool = Pool::mounted(&Spec::usual());
    let _silent = UnixStream::connect(pool.path("pool.index/control.sock")).unwrap();
    for nonsense in [b"hello\n".to_vec(), b"{\"version\":1,\"request\":\"fly\"}\n".to_vec(), vec![b'['; MIB]] {
        let mut socket = UnixStream::connect(pool.path("pool.index/control.sock")).unwrap();
        socket.write_all(&nonsense).ok();
        let mut answer = [0; 10];
        socket.read_exact(&mut answer).unwrap();
        assert_eq!(&answer, b"{\"failed\":");
    }
    pool.assert_state("healthy", 2);
}

#[test]
fn an_idle_pool_moves_no_data() {
    let mut pool = Pool::mounted(&Spec::usual().self_healing());
    pool.fill();
    pool.remount();
    let moved = |pool: &Pool| {
        let status = pool.status();
        let nodes = status["nodes"].as_object().unwrap().values();
        nodes.map(|node| number(&node["read_bytes"]) + number(&node["written_bytes"])).sum::<f64>()
    };
    let before = (moved(&pool), snapshot(&pool.path("nodes")));
    // Longer than any of the daemon's timers.
    std::thread::sleep(Duration::from_secs(6));
    assert_eq!((moved(&pool), snapshot(&pool.path("nodes"))), before);
}

#[test]
fn every_thread_has_its_priority_and_its_cores_back_after_a_stream_of_requests() {
    let pool = Pool::mounted(&Spec::usual());
    let mut log = pool.open("log");
    for round in 0..5000 {
        log.write_all(&[7; KIB]).unwrap();
        assert_eq!(File::open(pool.file("log")).unwrap().metadata().unwrap().len(), (round + 1) * KIB as u64);
        // A commit starts threads from the one that serves it.
        if round % 500 == 499 {
            log.sync_data().unwrap();
        }
    }
    let scheduling = |thread: &std::path::Path| {
        let (stat, status) =
            (fs::read_to_string(thread.join("stat")).ok()?, fs::read_to_string(thread.join("status")).ok()?);
        let policy = stat.rsplit(')').next()?.split_whitespace().nth(38)?.to_owned();
        Some((policy, status.lines().find(|line| line.starts_with("Cpus_allowed_list"))?.to_owned()))
    };
    let usual = scheduling("/proc/thread-self".as_ref()).unwrap();
    wait_until("all threads are scheduled as usual", || {
        let threads = fs::read_dir(format!("/proc/{}/task", pool.daemon_pid())).unwrap();
        threads.filter_map(|thread| scheduling(&thread.ok()?.path())).all(|found| found == usual)
    });
}
