//! Files to put in a mount, and checking that they are still what they were.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use rustix::io::Errno;

use super::Pool;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;

/// Incompressible bytes that depend only on `seed`.
pub fn noise(seed: impl AsRef<[u8]>, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    blake3::Hasher::new().update(seed.as_ref()).finalize_xof().fill(&mut bytes);
    bytes
}

#[track_caller]
pub fn errno<Value>(outcome: io::Result<Value>) -> Errno {
    Errno::from_io_error(&outcome.err().expect("it should have failed")).unwrap()
}

impl Pool {
    /// Makes or replaces a file, and the directories above it.
    #[track_caller]
    pub fn write(&mut self, name: impl AsRef<Path>, len: usize) {
        let name = name.as_ref();
        let before = self.expected.get(name).map_or(&[][..], |old| &old[..old.len().min(32)]);
        let content = noise([name.as_os_str().as_bytes(), before].concat(), len);
        fs::create_dir_all(self.file(name).parent().unwrap()).unwrap();
        fs::write(self.file(name), &content).unwrap();
        self.expected.insert(name.into(), content);
    }

    #[track_caller]
    pub fn overwrite(&mut self, name: &str, offset: usize, len: usize) {
        let patch = noise(format!("{name} {offset} {len}"), len);
        self.open(name).write_all_at(&patch, offset as u64).unwrap();
        let content = self.expected.get_mut(Path::new(name)).unwrap();
        content.resize(content.len().max(offset + len), 0);
        content[offset..offset + len].copy_from_slice(&patch);
    }

    pub fn truncate(&mut self, name: &str, len: usize) {
        self.open(name).set_len(len as u64).unwrap();
        self.expected.get_mut(Path::new(name)).unwrap().resize(len, 0);
    }

    pub fn rename(&mut self, from: &str, to: &str) {
        fs::rename(self.file(from), self.file(to)).unwrap();
        let content = self.expected.remove(Path::new(from)).unwrap();
        self.expected.insert(to.into(), content);
    }

    pub fn remove(&mut self, name: &str) {
        fs::remove_file(self.file(name)).unwrap();
        self.expected.remove(Path::new(name));
    }

    /// For reading and writing, made if need be.
    #[track_caller]
    pub fn open(&self, name: &str) -> File {
        File::options().read(true).write(true).create(true).truncate(false).open(self.file(name)).unwrap()
    }

    /// Makes a directory with a policy.
    #[track_caller]
    pub fn directory_under(&self, policy: &str) {
        fs::create_dir(self.file(policy)).unwrap();
        self.ok(&["policy", "set", &format!("mnt/{policy}"), policy]);
    }

    /// A file of several stripes, and small files of many sizes in nested directories, all in stripes.
    pub fn fill(&mut self) {
        self.write("large", 9 * MIB + 12_345);
        for number in 0..60 {
            self.write(format!("tree/{}/{}/file-{number}", number % 3, number % 7), number * number * 17);
        }
        self.sync();
    }

    #[track_caller]
    pub fn verify(&self) {
        for (name, content) in &self.expected {
            let found = fs::read(self.file(name)).unwrap_or_else(|error| panic!("cannot read {name:?}: {error}"));
            assert!(found == *content, "{name:?} differs: {} bytes for {}", found.len(), content.len());
        }
    }
}

/// Everything below `folder`, directories included, in order. What vanishes meanwhile is left out.
pub fn walk(folder: &Path) -> Vec<(PathBuf, fs::Metadata)> {
    let mut found = Vec::new();
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let Ok(metadata) = entry.metadata() else { continue };
        if metadata.is_dir() {
            found.extend(walk(&entry.path()));
        }
        found.push((entry.path(), metadata));
    }
    found.sort_by(|a, b| a.0.cmp(&b.0));
    found
}

/// Regular files with their lengths.
pub fn files_under(folder: &Path) -> Vec<(PathBuf, u64)> {
    walk(folder).into_iter().filter(|(_, found)| found.is_file()).map(|(path, found)| (path, found.len())).collect()
}

/// All that a backup program would notice of a tree.
pub fn snapshot(root: &Path) -> BTreeMap<PathBuf, String> {
    let describe = |(path, found): (PathBuf, fs::Metadata)| {
        let content = found.is_file().then(|| blake3::hash(&fs::read(&path).unwrap()));
        let identity = (found.ino(), found.mode(), found.uid(), found.gid(), found.nlink(), found.rdev(), found.len());
        let times = (found.mtime(), found.mtime_nsec(), found.ctime(), found.ctime_nsec());
        let description = format!("{identity:?} {times:?} {content:?} {:?}", fs::read_link(&path).ok());
        (path.strip_prefix(root).unwrap().to_path_buf(), description)
    };
    walk(root).into_iter().map(describe).collect()
}
