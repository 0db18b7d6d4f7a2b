//! The owner's end. It is a process of its own, since no thread of the daemon may wait for the daemon's mount.

use std::collections::HashMap;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::process::{ExitCode, Stdio};

use anyhow::{Context, Result};
use mendfs_core::fs::FileKind;
use mendfs_core::report::remote::Pipe;
use mendfs_fuse::owner;
use rustix::fs::StatVfsMountFlags;
use rustix::io::Errno;
use serde::Serialize;
use tokio::process::{Child, Command};

use super::{Call, Name, Number, PIECE_BYTES, ROOT, Refusal, Request, boot_id, decode, encode, receive, send};
use crate::copy::handle::{Handle, Names, New};
use crate::copy::kernel::KernelFile;

const PROGRAM_NAME: &str = "mendfs-files";
const NAMES_A_STEP: usize = 1024;
/// A copy keeps a few files open for each level of its tree.
const MOST_OPEN: usize = 16 << 10;
const BUFFER_BYTES: usize = 128 << 10;

/// Is killed when dropped.
pub struct FileServer {
    _process: Child,
    socket: tokio::net::UnixStream,
}

impl FileServer {
    /// The process gets the mount's root as its standard input, and a socket as its standard output.
    pub fn start(root: OwnedFd) -> Result<Self> {
        let start = || -> io::Result<Self> {
            let ((ours, theirs), mut command) = (UnixStream::pair()?, Command::new("/proc/self/exe"));
            command.arg0(PROGRAM_NAME).process_group(0).kill_on_drop(true);
            command.stdin(root).stdout(OwnedFd::from(theirs)).stderr(Stdio::inherit());
            ours.set_nonblocking(true)?;
            Ok(Self { _process: owner::as_invoker(|| command.spawn())?, socket: ours.try_into()? })
        };
        start().context("cannot start a helper process")
    }

    /// Returns when either end has left.
    pub async fn serve(mut self, tunnel: &mut dyn Pipe) {
        let copying = tokio::io::copy_bidirectional_with_sizes(tunnel, &mut self.socket, BUFFER_BYTES, BUFFER_BYTES);
        if let Err(error) = copying.await {
            tracing::debug!(%error, "a copy from another machine has left");
        }
    }
}

/// `None` when the program was started under any other name.
pub fn run_as_file_server() -> Option<ExitCode> {
    std::env::args_os().next().filter(|name| name == PROGRAM_NAME)?;
    let serve = || -> io::Result<()> {
        let mut files = Files::new(KernelFile::mount_root(io::stdin().as_fd().try_clone_to_owned()?));
        let mut socket = UnixStream::from(io::stdout().as_fd().try_clone_to_owned()?);
        loop {
            let answer = files.answer(&receive(&mut socket)?);
            send(&mut socket, &answer)?;
        }
    };
    let has_left = serve().is_err_and(|error| error.kind() == io::ErrorKind::UnexpectedEof);
    Some(if has_left { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

struct Files {
    files: HashMap<Number, KernelFile>,
    listings: HashMap<Number, Names>,
    last: Number,
}

fn done(value: impl Serialize) -> Vec<u8> {
    encode(&Ok::<_, Refusal>(value))
}

impl Files {
    fn new(root: KernelFile) -> Self {
        Self { files: [(ROOT, root)].into(), listings: HashMap::new(), last: ROOT }
    }

    fn answer(&mut self, request: &[u8]) -> Vec<u8> {
        let outcome = decode(request).and_then(|Request { closed, file, call }| {
            for number in closed {
                self.files.remove(&number);
                self.listings.remove(&number);
            }
            self.carry_out(file, call)
        });
        outcome.unwrap_or_else(|error| encode(&Err::<(), Refusal>(error.into())))
    }

    fn next_number(&mut self) -> io::Result<Number> {
        self.last += 1;
        if self.files.len() + self.listings.len() < MOST_OPEN { Ok(self.last) } else { Err(Errno::MFILE.into()) }
    }

    fn keep(&mut self, file: KernelFile) -> io::Result<Number> {
        let number = self.next_number()?;
        self.files.insert(number, file);
        Ok(number)
    }

    fn file(&self, number: Number) -> io::Result<&KernelFile> {
        Ok(self.files.get(&number).ok_or(Errno::BADF)?)
    }

    /// Opening a device or a pipe would reach beyond the pool.
    fn file_to_open(&self, number: Number) -> io::Result<&KernelFile> {
        let file = self.file(number)?;
        let is_plain = matches!(file.metadata()?.kind, FileKind::Regular | FileKind::Directory);
        if is_plain { Ok(file) } else { Err(Errno::PERM.into()) }
    }

    fn carry_out(&mut self, number: Number, call: Call) -> io::Result<Vec<u8>> {
        let file = self.file(number);
        Ok(match call {
            Call::Metadata => done(file?.metadata()?),
            Call::LinkTarget => done(file?.link_target()?),
            Call::Xattrs => done(file?.xattrs()?),
            Call::Child(Name(name)) => done(self.keep(file?.child(&name)?)?),
            Call::List => {
                let (names, listing) = (self.file_to_open(number)?.names()?, self.next_number()?);
                self.listings.insert(listing, names);
                done(listing)
            }
            Call::NextNames => {
                let names = self.listings.get_mut(&number).ok_or(Errno::BADF)?;
                done(names.take(NAMES_A_STEP).collect::<io::Result<Vec<_>>>()?)
            }
            Call::ForReading => done(self.keep(self.file_to_open(number)?.for_reading()?)?),
            Call::NextData(offset) => done(file?.next_data(offset)?),
            Call::Read(_, 0) => return Err(Errno::INVAL.into()),
            Call::Read(offset, len) => done(file?.read(offset, len.min(PIECE_BYTES))?),
            Call::Make { name: Name(name), kind, mode, device, link_target } => {
                done(self.keep(file?.make(&name, New { kind, mode, device, link_target: &link_target })?)?)
            }
            Call::MakeUnnamed(mode) => done(file?.make_unnamed(mode)?.map(|made| self.keep(made)).transpose()?),
            Call::Link(Name(name), linked) => file?.link(&name, self.file(linked)?).map(done)?,
            Call::Rename(Name(from), Name(to)) => file?.rename(&from, &to).map(done)?,
            Call::Remove(Name(name)) => file?.remove(&name).map(done)?,
            Call::Write(offset, data) => file?.write(offset, &data).map(done)?,
            Call::SetSize(size) => file?.set_size(size).map(done)?,
            Call::Flush(will_replace) => file?.flush(will_replace).map(done)?,
            Call::SetOwner(uid, gid) => file?.set_owner(uid, gid).map(done)?,
            Call::SetXattr(name, value) => file?.set_xattr(&name, &value).map(done)?,
            Call::SetMode(mode) => file?.set_mode(mode).map(done)?,
            Call::SetTimes(accessed, modified) => file?.set_times(accessed, modified).map(done)?,
            Call::DropCachedPages => file?.drop_cached_pages().map(done)?,
            Call::RenameNew(Name(from), dir, Name(to)) => file?.rename_new(&from, self.file(dir)?, &to).map(done)?,
            Call::RemoveDirectory(Name(name)) => file?.remove_directory(&name).map(done)?,
            Call::RemoveXattr(name) => file?.remove_xattr(&name).map(done)?,
            Call::SetFlags(flags) => self.file_to_open(number)?.set_flags(flags).map(done)?,
            Call::Commit => self.file_to_open(number)?.commit().map(done)?,
            Call::BootId => done(boot_id()?),
            Call::IsReadOnly => done(rustix::fs::statvfs(file?.path())?.f_flag.contains(StatVfsMountFlags::RDONLY)),
        })
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::{MetadataExt, symlink};

    use mendfs_core::fs::Timestamp;
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};
    use serde::de::DeserializeOwned;

    use super::*;

    fn request(file: Number, call: Call) -> Vec<u8> {
        encode(&Request { closed: Vec::new(), file, call }).split_off(4)
    }

    fn ask<T: DeserializeOwned>(files: &mut Files, file: Number, call: Call) -> io::Result<T> {
        Ok(decode::<Result<T, Refusal>>(&files.answer(&request(file, call))[4..])??)
    }

    /// A folder with `outside` and `root`, in which a link points at `outside`.
    fn served() -> (tempfile::TempDir, Files) {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("root")).unwrap();
        fs::write(folder.path().join("outside"), "kept").unwrap();
        symlink("../outside", folder.path().join("root/link")).unwrap();
        let root = KernelFile::mount_root(fs::File::open(folder.path().join("root")).unwrap().into());
        (folder, Files::new(root))
    }

    #[test]
    fn no_name_link_or_special_file_leads_out_of_the_root() {
        let (folder, mut files) = served();
        for name in ["..", "../outside", "", "link/"] {
            assert!(ask::<Number>(&mut files, ROOT, Call::Child(Name(name.into()))).is_err());
            assert!(ask::<()>(&mut files, ROOT, Call::Remove(Name(name.into()))).is_err());
            assert!(decode::<Vec<Name>>(&encode(&vec![name.as_bytes()])[4..]).is_err());
        }
        let link = ask(&mut files, ROOT, Call::Child(Name("link".into()))).unwrap();
        let make =
            Call::Make { name: Name("pipe".into()), kind: FileKind::Fifo, mode: 0o600, device: 0, link_target: vec![] };
        for special in [link, ask(&mut files, ROOT, make).unwrap()] {
            for call in [Call::ForReading, Call::List, Call::Commit, Call::SetSize(0), Call::Write(0, "x".into())] {
                assert!(ask::<()>(&mut files, special, call).is_err());
            }
        }
        let outside = || fs::metadata(folder.path().join("outside")).map(|it| (it.mode(), it.mtime())).unwrap();
        let before = outside();
        for call in [Call::SetMode(0o4777), Call::SetTimes(Timestamp(1), Timestamp(1))] {
            ask::<()>(&mut files, link, call).ok();
        }
        assert_eq!(outside(), before);
        assert_eq!(fs::read_to_string(folder.path().join("outside")).unwrap(), "kept");
    }

    #[test]
    fn mangled_requests_are_answered_and_an_endless_one_is_refused_unread() {
        let ((folder, mut files), mut random) = (served(), StdRng::seed_from_u64(1));
        let sound = [Call::Child(Name("link".into())), Call::Read(0, usize::MAX), Call::NextData(7), Call::List];
        let sound = sound.map(|call| request(ROOT, call));
        for round in 0..2000 {
            let mut mangled = sound[round % sound.len()].clone();
            let at = random.random_range(1..mangled.len());
            mangled[at] = random.random_range(0..9);
            assert!(decode::<Result<(), Refusal>>(&files.answer(&mangled)[4..]).is_ok());
        }
        assert_eq!(fs::read_to_string(folder.path().join("outside")).unwrap(), "kept");
        assert_eq!(receive(&mut io::repeat(0xff)).unwrap_err().raw_os_error(), Some(Errno::MSGSIZE.raw_os_error()));
    }
}
