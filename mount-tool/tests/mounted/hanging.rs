//! Nodes whose system calls never return. They lie in another mount, whose daemon is stopped.

use std::fs;
use std::os::unix::fs::FileExt;
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Child, Command};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::*;

/// The mount that stands in for a disk, and a cold pool with these nodes on it.
fn pool_on_a_disk(nodes: &[usize]) -> (Pool, Pool) {
    let disk = Pool::mounted(&Spec::new(1, "code = 'rs'\ntolerate = 0"));
    let pool = Pool::described(&Spec::usual());
    let move_onto_disk =
        |text: String, node| text.replace(&format!("nodes/n{node}"), disk.file(format!("n{node}")).to_str().unwrap());
    fs::write(pool.path("pool.toml"), nodes.iter().fold(Spec::usual().to_string(), move_onto_disk)).unwrap();
    let mut pool = pool.started();
    pool.fill();
    pool.remount();
    (disk, pool)
}

/// Holds a daemon still until dropped.
struct Stopped<'a>(&'a Pool);

impl<'a> Stopped<'a> {
    fn new(disk: &'a Pool) -> Self {
        disk.signal(Signal::STOP);
        Self(disk)
    }
}

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        self.0.signal(Signal::CONT);
    }
}

#[test]
fn reads_writes_and_commands_carry_on_while_a_node_hangs() {
    let (disk, mut pool) = pool_on_a_disk(&[1]);
    let stopped = Stopped::new(&disk);
    pool.verify();
    assert_eq!(pool.status()["nodes"]["n1"]["state"], "unreachable");
    pool.write("meanwhile", 5 * MIB);
    pool.sync();
    wait_until("it unmounts", || pool.run(&["unmount", "mnt"]).code == 0);
    drop(stopped);
    assert!(pool.wait_for_daemon().success());
    pool.mount();
    pool.verify();
}

#[test]
fn short_reads_are_answered_although_their_threads_are_held() {
    let (disk, pool) = pool_on_a_disk(&[1]);
    let file = fs::File::open(pool.file("large")).unwrap();
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
    let _stopped = Stopped::new(&disk);
    let expected = &pool.expected[Path::new("large")];
    std::thread::scope(|threads| {
        for offset in (0..8 * MIB).step_by(128 * KIB) {
            let (file, mut block) = (&file, [0; 4 * KIB]);
            threads.spawn(move || {
                file.read_exact_at(&mut block, offset as u64).unwrap();
                assert!(block == expected[offset..][..block.len()]);
            });
        }
    });
}

#[test]
fn df_status_and_unmount_answer_while_all_nodes_hang() {
    let (disk, mut pool) = pool_on_a_disk(&[1, 2, 3, 4, 5, 6]);
    let stopped = Stopped::new(&disk);
    assert!(rustix::fs::statvfs(pool.file("")).unwrap().f_blocks > 0);
    assert_eq!(pool.status()["nodes"]["n6"]["state"], "unreachable");
    assert!(fs::metadata(pool.file("large")).unwrap().is_file());
    wait_until("it unmounts", || !pool.run(&["unmount", "mnt"]).stderr.contains("busy"));
    assert!(!is_mounted(&pool.path("mnt")));
    drop(stopped);
    pool.wait_for_daemon();
    pool.mount();
    pool.verify();
}

#[test]
fn plain_umount_ends_the_daemon_although_a_short_read_holds_a_thread() {
    needs_root();
    for options in ["defaults", "noblkdev"] {
        let (disk, mut pool) = pool_on_a_disk(&[1]);
        pool.unmount();
        pool.mount_with(&["-o", options]);
        let file = fs::File::open(pool.file("large")).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::Random).unwrap();
        let stopped = Stopped::new(&disk);
        std::thread::scope(|threads| {
            for offset in (0..8 * MIB as u64).step_by(512 * KIB) {
                let file = &file;
                threads.spawn(move || file.read_exact_at(&mut [0; 100], offset).unwrap());
            }
        });
        drop(file);
        let closings = || fs::read_to_string(pool.path("log")).unwrap().matches("unmounted").count();
        let before = closings();
        wait_until("it unmounts", || pool.shell("umount --internal-only mnt").code == 0);
        wait_until("the daemon closes the pool", || closings() > before);
        drop(stopped);
        assert!(pool.wait_for_daemon().success());
        pool.mount();
        pool.verify();
    }
}

/// Starts a script, and returns once its process waits for the daemon.
fn blocked(pool: &Pool, script: &str) -> Child {
    let child = Command::new("sh").args(["-c", script]).current_dir(pool.path("")).spawn().unwrap();
    let (mut looks, state) = (0, format!("/proc/{}/wchan", child.id()));
    wait_until("it is blocked", || {
        looks = if fs::read_to_string(&state).unwrap().contains("request_wait_answer") { looks + 1 } else { 0 };
        looks > 5
    });
    child
}

#[test]
fn a_call_that_waits_for_hung_nodes_ends_with_its_process_and_not_for_any_signal() {
    let (disk, mut pool) = pool_on_a_disk(&[1, 2, 3, 4, 5, 6]);
    pool.shell("mkdir mnt/unsynced").succeeds();
    let stopped = Stopped::new(&disk);
    pool.shell("mkdir mnt/also-unsynced").succeeds();
    let [mut killed, mut patient] = ["exec sync mnt", "exec sync mnt/unsynced"].map(|script| blocked(&pool, script));
    // Stopping and continuing interrupts the kernel's wait, and is no reason to give up.
    for child in [&killed, &patient] {
        [Signal::STOP, Signal::CONT]
            .into_iter()
            .for_each(|signal| kill_process(Pid::from_child(child), signal).unwrap());
    }
    kill_process(Pid::from_child(&killed), Signal::TERM).unwrap();
    assert_eq!(ending_of(&mut killed).signal(), Some(Signal::TERM.as_raw()));
    assert!(patient.try_wait().unwrap().is_none());
    drop(stopped);
    assert!(ending_of(&mut patient).success());
    pool.remount();
    pool.verify();
}
