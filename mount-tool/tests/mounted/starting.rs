//! From bare disks to a mount: `init --node`, the helpers of `mount` and `umount`, systemd, completions and man pages.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::time::Duration;

use crate::harness::{MIB, Outcome, Pool, Spec, is_mounted, needs_fuse, run, wait_until};

fn bare_folder() -> Pool {
    let pool = Pool::described(&Spec::usual());
    fs::remove_file(pool.path("pool.toml")).unwrap();
    pool
}

fn as_helper(pool: &Pool, name: &str, arguments: &[&str]) -> Outcome {
    run(pool.command(arguments).arg0(format!("/sbin/{name}")))
}

#[test]
fn init_with_nodes_makes_a_pool_that_survives_what_it_says() {
    let mut pool = bare_folder();
    let nodes = ["nodes/n1", "nodes/n2", "nodes/n3", "--node", "nodes/n4", "nodes/n5"];
    let said = pool.ok(&[&["init", "pool.toml", "--node"], &nodes[..]].concat());
    assert!(said.contains("5 nodes, of which any 2 may be lost"), "{said}");
    pool.mount();
    pool.write("file", 2 * MIB);
    pool.assert_survives(&[1, 4]);
}

#[test]
fn init_with_nodes_leaves_all_as_it_was_when_it_refuses() {
    let pool = bare_folder();
    fs::create_dir(pool.path("photos")).unwrap();
    fs::write(pool.path("photos/cat"), "cat").unwrap();
    let init = |flags: &[&str]| pool.run(&[&["init", "pool.toml", "--node"], flags].concat());
    init(&["a", "photos"]).fails_with(&["photos"]);
    init(&["a", "a/b"]).fails_with(&["inside"]);
    init(&["a", "b", "--tolerate", "2"]).fails_with(&["2 nodes"]);
    pool.run(&[&b"init"[..], b"pool.toml", b"--node", b"\xff"].map(OsStr::from_bytes)).fails_with(&["UTF-8"]);
    assert!(!pool.path("pool.toml").exists() && !pool.path("a").exists());

    fs::write(pool.path("pool.toml"), "mine").unwrap();
    init(&["a", "b"]).fails_with(&["exists already"]);
    assert_eq!(fs::read_to_string(pool.path("pool.toml")).unwrap(), "mine");
}

#[test]
fn the_helpers_take_the_arguments_of_mount_and_umount() {
    needs_fuse();
    let pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    let mount = |flags: &[&str]| as_helper(&pool, "mount.mendfs", &[&["pool.toml", "mnt"], flags].concat());
    let refusal = mount(&["-o", "rw,colour"]);
    assert!(refusal.code == 32 && refusal.stderr.contains("colour"), "{refusal:?}");
    mount(&["-f", "-s", "-o", "colour"]).succeeds();
    assert!(!is_mounted(&pool.path("mnt")));

    mount(&["-n", "-o", "rw,noatime,nofail,_netdev,x-systemd.mount-timeout=1h"]).succeeds();
    fs::write(pool.file("file"), "kept").unwrap();
    wait_until("the mount is idle", || as_helper(&pool, "umount.fuse.mendfs", &["mnt"]).code == 0);
    assert!(!pool.path("pool.index/control.sock").exists());

    mount(&["-o", "ro"]).succeeds();
    assert_eq!(fs::read(pool.file("file")).unwrap(), b"kept");
    assert_eq!(fs::write(pool.file("file"), "").unwrap_err().kind(), std::io::ErrorKind::ReadOnlyFilesystem);
}

#[test]
fn a_service_manager_hears_when_the_mount_is_ready() {
    let pool = Pool::described(&Spec::usual());
    pool.ok(&["init", "pool.toml"]);
    let manager = UnixDatagram::bind(pool.path("notify")).unwrap();
    manager.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    run(pool.command(&["mount", "pool.toml", "mnt"]).env("NOTIFY_SOCKET", pool.path("notify"))).succeeds();
    let mut message = [0; 64];
    let len = manager.recv(&mut message).unwrap();
    assert_eq!(&message[..len], b"READY=1\n");
}

#[test]
fn completions_and_man_pages_know_the_commands_and_their_flags() {
    let pool = bare_folder();
    for shell in ["bash", "zsh", "fish"] {
        assert!(pool.ok(&["completions", shell]).contains("dry-run"), "{shell}");
    }
    pool.ok(&["manual", "man"]);
    assert!(fs::read_to_string(pool.path("man/mendfs-status.1")).unwrap().contains("watch"));
    assert!(pool.path("man/mendfs-node-drain.1").exists() && !pool.path("man/mendfs-flush-pages.1").exists());
}
