//! The directory back end on the real disk. Power cuts and faults between two system calls are
//! tested on the simulated one.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::Directory;
use crate::backend::{Backend, Medium, NodeError, Occupant};
use crate::contract::{self, OURS, THEIRS, chunk, claim, log, occupant, pattern, read_whole};
use crate::marker::{MARKER_NAME, home_name};
use crate::real_disk::RealDisk;

fn at(path: &Path) -> Directory<RealDisk> {
    Directory::new(RealDisk, path.to_owned())
}

/// A node that holds the chunk `a`, and its path.
async fn filled(scratch: &TempDir) -> (Directory<RealDisk>, PathBuf) {
    let path = scratch.path().join("nodes/n1");
    let node = at(&path);
    claim(&node, OURS).await.unwrap();
    node.put(OURS, &chunk("a"), vec![pattern(8192)]).await.unwrap();
    (node, path)
}

#[tokio::test]
async fn keeps_the_contract() {
    contract::check(&at(&TempDir::new().unwrap().path().join("a/b"))).await;
}

#[tokio::test]
async fn everything_is_private() {
    fn check(path: &Path) {
        let mode = fs::metadata(path).unwrap().permissions().mode() & 0o777;
        assert_eq!(mode, if path.is_dir() { 0o700 } else { 0o600 }, "{path:?}");
        fs::read_dir(path).into_iter().flatten().for_each(|entry| check(&entry.unwrap().path()));
    }
    let scratch = TempDir::new().unwrap();
    let (node, path) = filled(&scratch).await;
    node.append(OURS, &log(), 0, pattern(1)).await.unwrap();
    check(&path);
}

#[tokio::test]
async fn a_moved_or_swapped_node_is_gone_and_nothing_is_written_in_its_place() {
    let scratch = TempDir::new().unwrap();
    let (node, path) = filled(&scratch).await;
    fs::rename(&path, scratch.path().join("aside")).unwrap();
    contract::check_absent(&node, OURS).await;
    assert!(!path.exists());
    fs::create_dir_all(path.join("lost+found")).unwrap();
    contract::check_absent(&node, OURS).await;
    assert_eq!(occupant(&node).await, Occupant::Vacant);
    claim(&at(&path), THEIRS).await.unwrap();
    contract::check_absent(&node, OURS).await;
    assert_eq!(occupant(&node).await, Occupant::Marked(THEIRS));
}

#[tokio::test]
async fn remains_are_readable_and_can_be_claimed_again() {
    let scratch = TempDir::new().unwrap();
    let (node, path) = filled(&scratch).await;
    fs::write(path.join(MARKER_NAME), "rot").unwrap();
    assert_eq!(occupant(&node).await, Occupant::Remains(OURS));
    assert!(matches!(node.put(OURS, &chunk("b"), vec![]).await, Err(NodeError::Gone)));
    assert_eq!(read_whole(&node, &chunk("a")).await.unwrap(), pattern(8192));
    claim(&node, OURS).await.unwrap();
    assert_eq!(occupant(&node).await, Occupant::Marked(OURS));
    fs::remove_dir_all(path.join(home_name(OURS))).unwrap();
    assert_eq!(occupant(&node).await, Occupant::Remains(OURS));
}

#[tokio::test]
async fn other_files_other_disks_and_later_formats_are_left_alone() {
    let scratch = TempDir::new().unwrap();
    let node = at(scratch.path());
    let medium = node.survey().await.unwrap().medium;
    let unmounted = node.claim(OURS, Medium { is_mount_point: true, ..medium }).await;
    assert!(matches!(unmounted, Err(NodeError::OtherMedium)));
    fs::write(scratch.path().join("thesis.tex"), "").unwrap();
    assert!(matches!(node.claim(OURS, medium).await, Err(NodeError::Occupied)));
    fs::write(scratch.path().join(MARKER_NAME), crate::marker::with_check("mendfs node, format 2\n")).unwrap();
    assert!(matches!(node.claim(OURS, medium).await, Err(NodeError::UnknownVersion(2))));
    assert_eq!(fs::read_dir(scratch.path()).unwrap().count(), 2);
}

#[tokio::test]
async fn a_mount_point_differs_from_the_folder_that_holds_it() {
    let mounted = at(Path::new("/proc")).survey().await.unwrap().medium;
    let missing = at(Path::new("/proc/no/such")).survey().await.unwrap().medium;
    assert!(mounted.is_mount_point);
    assert_eq!(missing, Medium { is_mount_point: false, ..mounted });
    assert_ne!(mounted.id, at(Path::new("/")).survey().await.unwrap().medium.id);
}

#[tokio::test]
async fn links_inside_a_node_are_not_followed() {
    let scratch = TempDir::new().unwrap();
    let (node, path) = filled(&scratch).await;
    let (home, outside) = (path.join(home_name(OURS)), scratch.path().join("outside"));
    fs::create_dir(&outside).unwrap();
    fs::write(outside.join("secret"), "").unwrap();
    symlink(outside.join("secret"), home.join("chunks-05/b")).unwrap();
    symlink(&outside, home.join("meta")).unwrap();
    assert!(matches!(read_whole(&node, &chunk("b")).await, Err(NodeError::NoSuchObject(_))));
    assert!(node.append(OURS, &chunk("b"), 0, pattern(1)).await.is_err());
    assert!(node.put(OURS, &log(), vec![]).await.is_err());
    node.put(OURS, &chunk("b"), vec![pattern(1)]).await.unwrap();
    assert_eq!(fs::read(outside.join("secret")).unwrap(), b"");
    assert_eq!(fs::read_dir(outside).unwrap().count(), 1);
}

#[tokio::test]
async fn a_link_to_nowhere_is_not_vacant() {
    let scratch = TempDir::new().unwrap();
    symlink("unmounted/node", scratch.path().join("link")).unwrap();
    assert!(at(&scratch.path().join("link")).survey().await.is_err());
}

#[tokio::test]
async fn a_huge_file_is_not_read_into_memory() {
    let scratch = TempDir::new().unwrap();
    let (node, path) = filled(&scratch).await;
    fs::File::create(path.join(home_name(OURS)).join("chunks-05/a")).unwrap().set_len(1 << 40).unwrap();
    assert!(matches!(read_whole(&node, &chunk("a")).await, Err(NodeError::TooLarge(_))));
}

#[tokio::test]
async fn a_lock_lasts_as_long_as_its_back_end() {
    let scratch = TempDir::new().unwrap();
    let (first, path) = filled(&scratch).await;
    first.lock(OURS).await.unwrap();
    assert!(matches!(at(&path).lock(OURS).await, Err(NodeError::InUse)));
    fs::remove_dir_all(&path).unwrap();
    claim(&first, OURS).await.unwrap();
    first.lock(OURS).await.unwrap();
    assert!(matches!(at(&path).lock(OURS).await, Err(NodeError::InUse)));
    drop(first);
    at(&path).lock(OURS).await.unwrap();
}

#[tokio::test]
async fn leftovers_go_at_the_first_write_and_puts_in_flight_stay() {
    let scratch = TempDir::new().unwrap();
    let (_, path) = filled(&scratch).await;
    let incoming = path.join(home_name(OURS)).join("incoming");
    fs::write(incoming.join("left-by-a-crash"), "x").unwrap();
    let node = at(&path);
    node.list(OURS, chunk("a").folder).await.unwrap();
    assert_eq!(fs::read_dir(&incoming).unwrap().count(), 1);
    let names: Vec<_> = (0..16).map(|number| chunk(&number.to_string())).collect();
    futures::future::try_join_all(names.iter().map(|name| node.put(OURS, name, vec![pattern(4096)]))).await.unwrap();
    assert_eq!(fs::read_dir(&incoming).unwrap().count(), 0);
}
