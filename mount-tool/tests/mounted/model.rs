//! Seeded calls through the kernel against a model, under a quota and in a pool that runs full. What a call has
//! acknowledged must be there, and what it has refused must not, both in the kernel's cache and after a remount.

use std::collections::{BTreeMap, HashMap};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use rustix::fs::{FallocateFlags, OFlags};
use rustix::io::Errno;

use crate::harness::*;

const STEPS: usize = 250;
const MOST_FILE_BYTES: usize = 6 * MIB;
const NAMES: [&str; 8] = ["a", "b", "c", "d", "e", "limited/a", "limited/b", "limited/c"];

/// Says how the mount differs from the model.
type Verdict = Result<(), String>;

struct Trial {
    pool: Pool,
    options: &'static str,
    random: StdRng,
    files: BTreeMap<String, Vec<u8>>,
    /// Each stays open over several calls.
    handles: HashMap<&'static str, File>,
    snapshot: Option<BTreeMap<String, Vec<u8>>>,
    refusals: Vec<Errno>,
}

fn place(content: &mut Vec<u8>, offset: usize, data: &[u8]) {
    if !data.is_empty() {
        content.resize(content.len().max(offset + data.len()), 0);
        content[offset..offset + data.len()].copy_from_slice(data);
    }
}

fn size_and_times(file: &fs::Metadata) -> [i64; 5] {
    [file.len() as i64, file.mtime(), file.mtime_nsec(), file.ctime(), file.ctime_nsec()]
}

impl Trial {
    /// Returns the errors that calls were refused with.
    fn run(seed: u64, options: &'static str) -> Result<Vec<Errno>, String> {
        let pool = Pool::mounted_with(&Spec::new(3, "code = 'rs'\ntolerate = 1").all("capacity", "16 MiB"), options);
        fs::create_dir(pool.file("limited")).unwrap();
        pool.ok(&["quota", "set", "mnt/limited", "--bytes", "2MiB"]);
        let (random, files, handles) = (StdRng::seed_from_u64(seed), BTreeMap::new(), HashMap::new());
        let mut trial = Self { pool, options, random, files, handles, snapshot: None, refusals: Vec::new() };
        for step in 1..=STEPS {
            let verdict = trial.step().and_then(|()| if step % 50 == 0 { trial.remount() } else { Ok(()) });
            verdict.map_err(|difference| format!("seed {seed}, step {step}: {difference}"))?;
        }
        Ok(trial.refusals)
    }

    fn step(&mut self) -> Verdict {
        let name = NAMES[self.random.random_range(..NAMES.len())];
        match self.random.random_range(0..25) {
            0 => self.take_or_delete_snapshot(),
            1 => {
                self.handles.remove(name);
                if self.files.remove(name).is_some() {
                    fs::remove_file(self.pool.file(name)).unwrap();
                }
            }
            2..5 => drop(self.handles.remove(name)),
            _ => return self.call(name),
        }
        Ok(())
    }

    fn take_or_delete_snapshot(&mut self) {
        if self.snapshot.take().is_some() {
            self.pool.ok(&["snapshot", "delete", "pool.toml", "kept"]);
        } else if self.pool.run(&["snapshot", "create", "pool.toml", "kept"]).code == 0 {
            self.snapshot = Some(self.files.clone());
        }
    }

    /// The kernel has a way of its own for each of these kinds of handle.
    fn open(&mut self, name: &'static str) -> io::Result<File> {
        let (mut options, kind) = (File::options(), self.random.random_range(0..4));
        options.create(true).write(true).read(kind == 0).append(kind == 1);
        let file = options
            .custom_flags(if kind == 2 { OFlags::DIRECT.bits() as i32 } else { 0 })
            .open(self.pool.file(name))?;
        self.files.entry(name.into()).or_default();
        Ok(file)
    }

    fn call(&mut self, name: &'static str) -> Verdict {
        let file = match self.handles.remove(name).map_or_else(|| self.open(name), Ok) {
            Ok(file) => file,
            Err(error) => return self.note_refusal(error),
        };
        let before = size_and_times(&file.metadata().unwrap());
        let outcome = self.change(name, &file);
        let after = size_and_times(&file.metadata().unwrap());
        self.handles.insert(name, file);
        let is_refused = outcome.is_err();
        outcome.or_else(|error| self.note_refusal(error))?;
        if (is_refused && after != before) || after[0] != self.files[name].len() as i64 {
            return Err(format!("the size and times of {name} went from {before:?} to {after:?}"));
        }
        // Reading also fills the kernel's cache for later calls.
        if is_refused || self.random.random_bool(0.3) { self.compare(name, &self.files[name]) } else { Ok(()) }
    }

    /// Makes one call, and gives the model as much as it acknowledges.
    fn change(&mut self, name: &str, mut file: &File) -> io::Result<()> {
        let most_bytes = [100, 10 * KIB, MIB, 3 * MIB][self.random.random_range(..4_usize)];
        let len = self.random.random_range(1..most_bytes);
        let offset = self.random.random_range(..=(self.files[name].len() + 10 * KIB).min(MOST_FILE_BYTES - len));
        let other = self.files.keys().nth(self.random.random_range(..self.files.len())).unwrap().clone();
        let (source, appends) = (self.files[&other].clone(), rustix::fs::fcntl_getfl(file)?.contains(OFlags::APPEND));
        let (content, data) = (self.files.get_mut(name).unwrap(), noise(self.random.random::<[u8; 8]>(), len));
        let allocate = |mode| rustix::fs::fallocate(file, mode, offset as u64, len as u64);
        let kind = self.random.random_range(0..12);
        trace(&format!("{name}, {:?}: call {kind} with {len} bytes at {offset}", rustix::fs::fcntl_getfl(file)?));
        match kind {
            0 => file.set_len(offset as u64).map(|()| content.resize(offset, 0))?,
            1 => allocate(FallocateFlags::empty()).map(|()| content.resize(content.len().max(offset + len), 0))?,
            2 => {
                allocate(FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE)?;
                content.iter_mut().skip(offset).take(len).for_each(|byte| *byte = 0);
            }
            3 | 4 if other != name && !appends => {
                let from = File::open(self.pool.file(&other))?;
                let copied = rustix::fs::copy_file_range(from, None, file, Some(&mut (offset as u64)), len)?;
                place(content, offset, &source[..copied]);
            }
            _ if appends => file.write(&data).map(|written| content.extend(&data[..written]))?,
            _ => file.write_at(&data, offset as u64).map(|written| place(content, offset, &data[..written]))?,
        }
        Ok(())
    }

    fn note_refusal(&mut self, error: io::Error) -> Verdict {
        trace(&format!("refused: {error}"));
        let errno = Errno::from_io_error(&error).filter(|errno| [Errno::NOSPC, Errno::DQUOT].contains(errno));
        self.refusals.push(errno.ok_or(format!("a call failed: {error}"))?);
        Ok(())
    }

    fn compare(&self, name: &str, content: &[u8]) -> Verdict {
        let found = fs::read(self.pool.file(name)).map_err(|error| format!("cannot read {name}: {error}"))?;
        if found == content {
            return Ok(());
        }
        let same_bytes = found.iter().zip(content).take_while(|(found, wanted)| found == wanted).count();
        Err(format!("{name} differs from byte {same_bytes} on, with {} bytes for {}", found.len(), content.len()))
    }

    /// Returns what `stat` shows of each name.
    fn compare_all(&self) -> Result<Vec<Option<[i64; 5]>>, String> {
        self.files.iter().try_for_each(|(name, content)| self.compare(name, content))?;
        let mut frozen = self.snapshot.iter().flatten();
        frozen.try_for_each(|(name, content)| self.compare(&format!(".snapshots/kept/{name}"), content))?;
        match NAMES.iter().find(|name| self.pool.file(name).exists() != self.files.contains_key(**name)) {
            Some(name) => Err(format!("{name} exists, though making it was refused")),
            None => Ok(NAMES.map(|name| fs::metadata(self.pool.file(name)).ok().as_ref().map(size_and_times)).into()),
        }
    }

    fn remount(&mut self) -> Verdict {
        let shown = self.compare_all()?;
        self.handles.clear();
        self.pool.unmount();
        self.pool.mount_with(&["-o", self.options]);
        if self.compare_all()? == shown { Ok(()) } else { Err("times differ after a remount".into()) }
    }
}

#[test]
fn what_is_acknowledged_is_stored_and_what_is_refused_leaves_no_trace() {
    let seeds = std::env::var("MOUNTED_SEEDS").map_or(2, |count| count.parse().unwrap());
    let refusals: Vec<Errno> = (0..seeds).flat_map(|seed| Trial::run(seed, "defaults").unwrap()).collect();
    assert!(refusals.contains(&Errno::NOSPC) && refusals.contains(&Errno::DQUOT), "{refusals:?}");
}

/// That is the option's price, and shows that the model can tell.
#[test]
fn under_writeback_refused_writes_leave_traces() {
    let difference = Trial::run(0, "writeback").unwrap_err();
    assert!(difference.contains("differs") || difference.contains("size and times"), "{difference}");
}
