//! Every way of asking for durability but `fsync`. `scripts/conformance` adds asynchronous direct I/O.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rustix::fs::{FallocateFlags, OFlags, XattrFlags};
use rustix::process::{Pid, Signal, kill_process};
use rustix::pty::OpenptFlags;

use crate::harness::*;

/// Runs each script, kills the daemon at once, and expects the tree to have stayed as the script left it.
fn assert_each_is_durable(pool: &mut Pool, options: &[&str], scripts: &[&str]) {
    for script in scripts {
        pool.shell(&format!("cd mnt; {script}")).succeeds();
        let before = snapshot(&pool.file(""));
        pool.crash_and_mount(options);
        assert_eq!(snapshot(&pool.file("")), before, "{script}");
    }
}

#[test]
fn dirsync_commits_every_change_of_a_name() {
    let mut pool = Pool::mounted_with(&Spec::usual(), "dirsync");
    for script in ["mkdir d", ": > f", "mkfifo p", "ln -s f s", "ln f g", "mv g d/h", "rm d/h", "rmdir d"] {
        let names = |pool: &Pool| pool.shell("find mnt | sort").succeeds();
        pool.shell(&format!("cd mnt; {script}")).succeeds();
        let before = names(&pool);
        pool.crash_and_mount(&["-o", "dirsync"]);
        assert_eq!(names(&pool), before, "{script}");
    }
}

#[test]
fn the_sync_option_commits_every_change() {
    let mut pool = Pool::mounted_with(&Spec::usual(), "sync");
    let scripts = ["mkdir d", "echo text > f", "chmod 600 f", "truncate -s 2 f", "touch -d 2001-01-01 f", "mv f d"];
    assert_each_is_durable(&mut pool, &["-o", "sync"], &scripts);
}

#[test]
fn a_synchronous_file_commits_its_writes_copies_and_changes_of_size() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.write("source", 100);
    let changes: [fn(&File, &File); 4] = [
        |file, _| file.write_all_at(&[1; 10], 0).unwrap(),
        |file, _| file.set_len(20).unwrap(),
        |file, _| rustix::fs::fallocate(file, FallocateFlags::empty(), 0, 30).unwrap(),
        |file, source| assert_eq!(rustix::fs::copy_file_range(source, None, file, None, 40), Ok(40)),
    ];
    for (change, size) in changes.into_iter().zip([10, 20, 30, 40]) {
        let mut options = File::options();
        let file = options.write(true).create(true).custom_flags(OFlags::DSYNC.bits() as i32).open(pool.file("file"));
        change(file.as_ref().unwrap(), &pool.open("source"));
        pool.crash_and_mount(&[]);
        assert_eq!(fs::metadata(pool.file("file")).unwrap().len(), size);
    }
}

/// The wait is the promise, with a second for the commit itself. Other changes go on meanwhile, and no file is closed.
#[test]
fn unsynced_changes_are_stored_within_five_seconds() {
    let mut pool = Pool::mounted(&Spec::usual());
    pool.shell("cd mnt; mkdir kept; echo old | tee kept/cut kept/moved kept/gone > kept/grown").succeeds();
    pool.sync();
    let script = "cd mnt/kept; mkdir new; mv moved new; rm gone; ln -s cut link; truncate -s 2 cut; chmod 600 cut
                  echo more >> grown; touch -d 2001-01-01 new/moved";
    pool.shell(script).succeeds();
    let (open, busy) = (pool.open("kept/open"), pool.open("busy"));
    open.write_all_at(&noise("open", MIB + 100), 0).unwrap();
    rustix::fs::fsetxattr(&open, "user.colour", b"red", XattrFlags::empty()).unwrap();
    let (changed, before) = (Instant::now(), snapshot(&pool.file("kept")));
    while changed.elapsed() < Duration::from_secs(6) {
        busy.write_all_at(b"x", 0).unwrap();
        std::thread::sleep(Duration::from_millis(10));
    }
    pool.crash_and_mount(&[]);
    assert_eq!(snapshot(&pool.file("kept")), before);
    assert_eq!(rustix::fs::getxattr(pool.file("kept/open"), "user.colour", &mut [0; 8]), Ok(3));
}

/// Where the kernel passes `syncfs` on, it is a barrier. Elsewhere changes must still reach the nodes unasked.
#[test]
fn syncfs_commits_closed_files_and_open_ones() {
    for mode in BOTH_MODES {
        let mut pool = Pool::mounted_with(&Spec::usual(), mode);
        let hears_syncfs = fs::read_to_string(pool.path("log")).unwrap().contains("hears_syncfs=true");
        let journal_bytes =
            |pool: &Pool| (1..=6).flat_map(|node| pool.metadata_files(node)).map(|file| file.1).sum::<u64>();
        let (before, open) = (journal_bytes(&pool), pool.open("open"));
        fs::write(pool.file("closed"), noise("closed", 50_000)).unwrap();
        open.write_all_at(&noise("open", 50_000), 0).unwrap();
        rustix::fs::syncfs(&open).unwrap();
        if !hears_syncfs {
            wait_until("three holders have both files", || journal_bytes(&pool) > before + 3 * 100_000);
        }
        pool.crash_and_mount(&[]);
        for name in ["closed", "open"] {
            assert!(fs::read(pool.file(name)).unwrap() == noise(name, 50_000), "{name}");
        }
    }
}

#[test]
fn root_mounts_so_as_to_hear_syncfs_where_linux_allows_it() {
    needs_root();
    let mut pool = Pool::mounted(&Spec::usual());
    let shown = |pool: &Pool| pool.shell("findmnt --noheadings --raw --output FSTYPE,SOURCE mnt").succeeds();
    let can = "printf '6.18\\n%s\\n' $(uname -r) | sort -VC && test -e /dev/loop-control &&
        { test -e /sbin/umount.fuseblk.mendfs || ! test -e /sbin/umount.fuse.mendfs; }";
    let kind = if pool.shell(can).code == 0 { "fuseblk" } else { "fuse" };
    assert_eq!(shown(&pool), format!("{kind}.mendfs {}\n", pool.path("pool.toml").display()));
    pool.unmount();
    pool.mount_with(&["-o", "noblkdev"]);
    assert!(shown(&pool).starts_with("fuse.mendfs "));
}

/// Starts the daemon with its standard error on a terminal, and then takes the terminal away.
fn start_on_a_lost_terminal(pool: &Pool, dispositions: &str) -> Child {
    needs_fuse();
    let master = rustix::pty::openpt(OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC).unwrap();
    rustix::pty::unlockpt(&master).unwrap();
    let terminal =
        rustix::pty::ioctl_tiocgptpeer(&master, OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC)
            .unwrap();
    let mut command = Command::new("env");
    command
        .args([dispositions, BINARY, "mount", "pool.toml", "mnt", "--foreground", "-o", "writeback"])
        .current_dir(pool.path(""));
    let daemon = command.stderr(terminal).spawn().unwrap();
    wait_until("it mounts", || is_mounted(&pool.path("mnt")));
    daemon
}

#[test]
fn every_signal_that_is_sent_to_end_a_process_commits_even_with_the_terminal_gone() {
    let mut pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    for signal in [Signal::HUP, Signal::QUIT, Signal::USR1, Signal::ALARM] {
        let mut daemon = start_on_a_lost_terminal(&pool, "--default-signal");
        let (name, data) = (signal.as_raw().to_string(), noise("data", 5000));
        let file = pool.open(&name);
        file.write_all_at(&data, 0).unwrap();
        kill_process(Pid::from_child(&daemon), signal).unwrap();
        assert!(ending_of(&mut daemon).success() && !is_mounted(&pool.path("mnt")), "{signal:?}");
        pool.mount();
        assert!(fs::read(pool.file(&name)).unwrap() == data, "{signal:?}");
        pool.unmount();
    }
}

#[test]
fn a_daemon_under_nohup_outlives_a_hangup() {
    let pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    let mut daemon = start_on_a_lost_terminal(&pool, "--ignore-signal=HUP");
    kill_process(Pid::from_child(&daemon), Signal::HUP).unwrap();
    pool.sync();
    assert!(is_mounted(&pool.path("mnt")));
    pool.ok(&["unmount", "mnt"]);
    assert!(ending_of(&mut daemon).success());
}
