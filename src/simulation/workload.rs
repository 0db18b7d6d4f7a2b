//! Drawing changes that suit a tree. Few names are used, so that they collide.

use std::sync::Arc;

use mendfs_fs::{ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR, FileFlags, FileKind, Inode, Limits, RenameMode};
use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Random;
use super::model::{Change, Data, Name, Slot, Tree, list_value};

const NAMES: [&[u8]; 6] = [b"a", b"b", b"c", b"d", b"with\nnewline", b"\xff\xfe"];

pub(super) fn pick<T: Clone>(random: &mut Random, choices: &[T]) -> T {
    choices.choose(random).expect("there is a choice").clone()
}

/// A length below a sector, a chunk, or a few stripes.
pub(super) fn length(random: &mut Random) -> usize {
    let most = pick(random, &[40, 700, 5000, 5000, 40_000]);
    random.random_range(1..=most)
}

/// The start, the end, or anywhere up to a little past the end.
pub(super) fn offset(random: &mut Random, tree: &Tree, file: Inode) -> usize {
    let size = tree.0[&file].data.0.len();
    let anywhere = random.random_range(0..=size + size / 8 + 10);
    pick(random, &[0, size, anywhere, anywhere, anywhere / 4096 * 4096])
}

/// Bytes that occur nowhere else, so that misplaced data shows. An odd length of them can be compressed.
pub(super) fn data(random: &mut Random, len: usize) -> Data {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(&random.random::<[u8; 8]>()).finalize_xof().fill(&mut bytes);
    for run in bytes.chunks_exact_mut(200).filter(|_| len % 2 == 1) {
        run.copy_within(..100, 100);
    }
    Data(Arc::new(bytes))
}

fn any_slot(random: &mut Random, tree: &Tree) -> Slot {
    Slot(pick(random, &tree.of_kind(FileKind::Directory)), pick(random, &NAMES).to_vec())
}

/// Nearly always one that is in use.
fn used_slot(random: &mut Random, tree: &Tree) -> Slot {
    let used = tree.slots().choose(random).cloned().filter(|_| random.random_ratio(15, 16));
    used.unwrap_or_else(|| any_slot(random, tree))
}

pub(super) fn change(random: &mut Random, tree: &Tree) -> Change {
    let regular = tree.of_kind(FileKind::Regular);
    let create = |random: &mut Random, kind, target| Change::Create {
        at: any_slot(random, tree),
        kind,
        mode: if kind == FileKind::Symlink { 0o777 } else { pick(random, &[0o600, 0o666, 0o777]) },
        target,
    };
    let Some(&file) = regular.choose(random).filter(|_| random.random_range(0..=regular.len() * 3) > 1) else {
        return create(random, FileKind::Regular, Data::default());
    };
    let (offset, len) = (offset(random, tree, file), length(random));
    let (dir, either) = (pick(random, &tree.of_kind(FileKind::Directory)), random.random());
    match random.random_range(0..52) {
        0..2 => create(random, FileKind::Directory, Data::default()),
        2 => create(random, FileKind::Symlink, Data(Arc::new(vec![b'x'; len.min(4000)]))),
        3 => Change::Link { file, at: any_slot(random, tree) },
        4..7 => Change::Unlink(used_slot(random, tree)),
        7 => Change::RemoveDir(used_slot(random, tree)),
        8..11 => {
            let modes = [RenameMode::Replace, RenameMode::Replace, RenameMode::NoReplace, RenameMode::Exchange];
            let to = if random.random() { used_slot(random, tree) } else { any_slot(random, tree) };
            Change::Rename { from: used_slot(random, tree), to, mode: pick(random, &modes) }
        }
        11 => Change::SetMode { file, mode: random.random_range(0..0o1000) },
        12..14 => {
            let name: Name = pick(random, &["user.a", "user.b"]).into();
            Change::SetXattr { file, name, value: random.random_ratio(2, 3).then(|| data(random, len.min(5000) - 1)) }
        }
        14..16 => Change::Truncate { file, size: offset },
        16 | 21 => Change::Allocate { file, offset, len, keeps_size: either },
        17..19 => Change::PunchHole { file, offset, len },
        19..21 => {
            let from = pick(random, &regular);
            let from_offset = self::offset(random, tree, from);
            // The kernel refuses ranges of one file that overlap.
            let offset = if from == file && from_offset.abs_diff(offset) < len { from_offset + len } else { offset };
            Change::Copy { from, from_offset, to: file, offset, len: len.into() }
        }
        22 => Change::ZeroRange { file, offset, len },
        23..25 => Change::Publish { dir, data: data(random, len), at: any_slot(random, tree) },
        25 => Change::RenameLeavingWhiteout { from: used_slot(random, tree), to: any_slot(random, tree) },
        26..29 => {
            let (file, name) =
                pick(random, &[(file, ACCESS_LIST_XATTR), (dir, DEFAULT_LIST_XATTR), (dir, DEFAULT_LIST_XATTR)]);
            let value =
                random.random_ratio(4, 5).then(|| list_value(std::array::from_fn(|_| random.random_range(0..8))));
            Change::SetXattr { file, name: name.into(), value }
        }
        29 | 32 => {
            let flags = with!(FileFlags::default(), immutable: random.random_ratio(1, 5), append_only: random.random_ratio(1, 3), no_dump: either);
            Change::SetFlags { file: pick(random, &[file, file, dir]), flags }
        }
        30..32 => {
            let roomy = with!(Limits::default(), bytes: Some(random.random_range(1 << 40..1 << 41)));
            Change::SetQuota { dir, limits: random.random_ratio(3, 4).then_some(roomy) }
        }
        _ => Change::Write { file, offset, data: data(random, len) },
    }
}

/// A quota that makes other changes fail. Deleted files that are still held count too, which the model does not know.
pub(super) fn tight_quota(random: &mut Random, tree: &Tree) -> Change {
    let dir = pick(random, &tree.of_kind(FileKind::Directory));
    let (bytes, files) = tree.used(dir);
    let bytes = random.random_ratio(2, 3).then(|| bytes + length(random) as u64);
    let files = random.random_ratio(2, 3).then(|| files + random.random_range(0..4));
    Change::SetQuota { dir, limits: Some(with!(Limits::default(), bytes: bytes, files: files)) }
}

/// The trees that snapshots were taken of, by their names.
#[derive(Default)]
pub(super) struct Album(Vec<Tree>);

impl Album {
    const MOST_KEPT: usize = 3;

    pub(super) fn change(&mut self, random: &mut Random, tree: &Tree) -> Change {
        let kept = tree.snapshots();
        let place = random.random_range(0..kept.len().max(1));
        let known = kept
            .get(place)
            .and_then(|(name, _)| Some((name.clone(), self.0.get(name.parse::<usize>().ok()?)?.clone())));
        match (random.random_range(0..4), known) {
            (turn, _) if kept.len() >= Self::MOST_KEPT || (turn == 0 && !kept.is_empty()) => {
                Change::DeleteSnapshot(place)
            }
            (1, Some((name, earlier))) => Change::Restore(name, earlier),
            _ => {
                self.0.push(tree.clone());
                Change::TakeSnapshot((self.0.len() - 1).to_string())
            }
        }
    }
}
