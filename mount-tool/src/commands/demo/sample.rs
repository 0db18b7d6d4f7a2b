//! The real files that the demo copies: this program, and a bounded share of the machine's headers or documents.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use super::check_interruption;
use crate::output::ProgressLine;

/// Tried in order; the first that has files is used.
const SOURCES: [&str; 4] = ["/usr/include", "/usr/share/doc", "/usr/share", "/usr/lib"];
const MOST_FILES: usize = 2000;
const MOST_BYTES: u64 = 48 << 20;
const COPY_BUFFER_BYTES: usize = 1 << 20;

struct SampleFile {
    source: PathBuf,
    /// Where it goes, from the root of the mount.
    name: PathBuf,
    bytes: u64,
}

pub struct Sample {
    files: Vec<SampleFile>,
    folder: Option<&'static str>,
}

impl Sample {
    pub fn gather() -> Result<Self> {
        Self::gather_from(&SOURCES)
    }

    fn gather_from(sources: &[&'static str]) -> Result<Self> {
        let found = sources.iter().map(|&folder| (Some(folder), files_under(Path::new(folder))));
        let (folder, mut files) = found.into_iter().find(|(_, files)| !files.is_empty()).unwrap_or_default();
        let program = std::env::current_exe().context("cannot find the mendfs program")?;
        files.push(SampleFile { bytes: fs::metadata(&program)?.len(), source: program, name: "mendfs".into() });
        Ok(Self { files, folder })
    }

    pub fn len(&self) -> usize {
        self.files.len()
    }

    pub fn bytes(&self) -> u64 {
        self.files.iter().map(|file| file.bytes).sum()
    }

    pub fn origin(&self) -> String {
        self.folder.map_or("this program".into(), |folder| format!("{folder} and this program"))
    }

    /// Returns each file's digest, taken from the bytes as they were read from the original.
    pub fn copy_to(&self, root: &Path) -> Result<Vec<blake3::Hash>> {
        let mut buffer = vec![0; COPY_BUFFER_BYTES];
        self.for_each("copy", |file| {
            let target = root.join(&file.name);
            fs::create_dir_all(target.parent().unwrap_or(root))?;
            let (mut original, mut copy) = (File::open(&file.source)?, File::create(target)?);
            let mut hasher = blake3::Hasher::new();
            while let len @ 1.. = original.read(&mut buffer)? {
                hasher.update(&buffer[..len]);
                copy.write_all(&buffer[..len])?;
            }
            Ok(hasher.finalize())
        })
    }

    pub fn verify(&self, root: &Path, expected: &[blake3::Hash]) -> Result<()> {
        let digest =
            |file: &SampleFile| Ok(blake3::Hasher::new().update_reader(File::open(root.join(&file.name))?)?.finalize());
        for ((file, found), expected) in self.files.iter().zip(self.for_each("verify", digest)?).zip(expected) {
            ensure!(found == *expected, "{} does not match its original", root.join(&file.name).display());
        }
        Ok(())
    }

    fn for_each<Value>(&self, job: &str, mut work: impl FnMut(&SampleFile) -> Result<Value>) -> Result<Vec<Value>> {
        let mut progress_line = ProgressLine::default();
        let (mut done_bytes, total_bytes) = (0, self.bytes());
        let step = |file: &SampleFile| {
            check_interruption()?;
            progress_line.show(job, done_bytes, total_bytes);
            done_bytes += file.bytes;
            work(file).with_context(|| format!("cannot {job} {}", file.source.display()))
        };
        self.files.iter().map(step).collect()
    }
}

/// Readable regular files under `folder`, as many as the limits allow.
fn files_under(folder: &Path) -> Vec<SampleFile> {
    let (mut files, mut left_bytes) = (Vec::new(), MOST_BYTES);
    let mut unvisited = vec![folder.to_path_buf()];
    while let Some(directory) = unvisited.pop() {
        for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
            let (source, Ok(metadata)) = (entry.path(), entry.metadata()) else { continue };
            if metadata.is_dir() {
                unvisited.push(source);
            } else if metadata.is_file() && metadata.len() <= left_bytes && File::open(&source).is_ok() {
                left_bytes -= metadata.len();
                let name = source.strip_prefix("/").unwrap_or(&source).to_path_buf();
                files.push(SampleFile { source, name, bytes: metadata.len() });
                if files.len() == MOST_FILES {
                    return files;
                }
            }
        }
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_machine_with_none_of_the_folders_still_has_a_sample_and_a_changed_copy_fails() {
        let sample = Sample::gather_from(&["/no/such/folder"]).unwrap();
        assert_eq!((sample.len(), sample.origin().as_str()), (1, "this program"));

        let root = tempfile::tempdir().unwrap();
        let digests = sample.copy_to(root.path()).unwrap();
        sample.verify(root.path(), &digests).unwrap();
        fs::write(root.path().join("mendfs"), "something else").unwrap();
        assert!(sample.verify(root.path(), &digests).is_err());
    }
}
