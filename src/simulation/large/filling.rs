//! Filling a large pool with stripes, or with files.

use std::collections::BTreeMap;

use mendfs_fs::{FileKind, Inode, NewFile};
use mendfs_meta::{Extent, Life};
use mendfs_node::NodeId;
use mendfs_store::{Components, Purpose};
use mendfs_volume::Volume;
use mendfs_volume::simulated::Simulated;

use crate::Pool;
use crate::nodes::Names;

const STRIPES_A_FILE: u64 = 1000;
const FILES_A_DIRECTORY: u64 = 1000;
const FILE_BYTES: usize = 64;
/// The names of this many stripes' chunks are written at once.
const BUFFERED_STRIPES: u64 = 50_000;

async fn create(volume: &Volume, dir: Inode, number: u64, kind: FileKind) -> Inode {
    let new = NewFile { kind, mode: 0o700, uid: 0, gid: 0, device: 0, target: &[] };
    volume.fs().create(dir, format!("entry-{number}").as_bytes(), new).await.unwrap().inode
}

/// Small files, through the filesystem.
pub async fn add_files(volume: &Volume, files: u64) {
    for first in (0..files).step_by(FILES_A_DIRECTORY as usize) {
        let dir = create(volume, Inode::ROOT, first / FILES_A_DIRECTORY, FileKind::Directory).await;
        for number in first..files.min(first + FILES_A_DIRECTORY) {
            let file = create(volume, dir, number, FileKind::Regular).await;
            volume.fs().write(file, 0, &[1; FILE_BYTES], true).await.unwrap();
            volume.fs().forget(file, 1);
        }
        volume.fs().forget(dir, 1);
    }
}

/// Full stripes of large files, on the allocator's sets. They get the rows that sealing gives them, and no data.
pub async fn add_stripes(pool: &Pool, volume: &Volume, stripes: u64) {
    let Components { world, members, metadata, space, gate, .. } = volume.components();
    let (allocator, roster) = (space.allocator("default", Purpose::Write).await.unwrap(), members.roster());
    let data_bytes = allocator.layouts[0].full_bytes(world.tuning.chunk_bytes);
    let (mut dealt, mut names) = (vec![0; allocator.layouts.len()], BTreeMap::<(NodeId, u8), Vec<u8>>::new());
    for first in (0..stripes).step_by(STRIPES_A_FILE as usize) {
        let inode = create(volume, Inode::ROOT, first / STRIPES_A_FILE, FileKind::Regular).await;
        gate.admit().await.unwrap();
        metadata.edit(|change| {
            let mut file = change.files().known(inode).unwrap();
            for _ in 0..STRIPES_A_FILE.min(stripes - first) {
                let (id, shape) = (change.stripes_mut().new_id().unwrap(), allocator.placement.deal(&dealt, 1));
                let stripe = roster.draft(id, &allocator.layouts[shape], data_bytes, world.entropy.next());
                dealt[shape] += 1;
                change.stripes_mut().put_record(id, &stripe.record, &stripe.layout).unwrap();
                let life = Life::default();
                let extent = Extent { inode, start: file.size, len: data_bytes as u32, stripe: id, offset: 0, life };
                change.extents_mut().write(&mut file, extent).unwrap();
                file.size = extent.end();
                for (position, &node) in stripe.layout.nodes.iter().enumerate() {
                    let records = names.entry((node, id.folder())).or_default();
                    Names::record(stripe.chunk(position), stripe.geometry(position).file_bytes(), records);
                }
            }
            change.files_mut().put(inode, &file);
        });
        volume.fs().forget(inode, 1);
        if (first + STRIPES_A_FILE).is_multiple_of(BUFFERED_STRIPES) || first + STRIPES_A_FILE >= stripes {
            for ((node, folder), records) in std::mem::take(&mut names) {
                pool.names(&roster.member(node).name).append(folder, &records);
            }
        }
    }
}
