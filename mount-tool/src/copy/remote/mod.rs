//! The files of a pool that another machine has mounted.
//!
//! Each call on a [`RemoteFile`] goes through a tunnel to a [`FileServer`], which makes it on the owner's mount. So the
//! kernel's caches there stay right. Neither end takes a name from the other that could lead out of a directory.

mod client;
mod server;

use std::io::{self, Read, Write};

use bytes::Bytes;
use mendfs_core::fs::{FileFlags, FileKind, Timestamp};
use rustix::io::Errno;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub use self::client::RemoteFile;
pub use self::server::{FileServer, run_as_file_server};

/// The most that one call reads or writes.
const PIECE_BYTES: usize = 1 << 20;
/// Enough for all extended attributes of a file.
const LONGEST_MESSAGE_BYTES: u32 = 32 << 20;

/// Names an open file, or a listing under way.
type Number = u64;
const ROOT: Number = 0;

#[derive(Serialize, Deserialize)]
struct Request {
    /// Those that have been dropped since the last request.
    closed: Vec<Number>,
    file: Number,
    call: Call,
}

/// A method of [`super::Handle`], answered with its outcome. A [`Number`] stands for each handle. The two ends may be of
/// different releases, so a new call goes at the end.
#[derive(Serialize, Deserialize)]
enum Call {
    Metadata,
    LinkTarget,
    Xattrs,
    Child(Name),
    /// Answered with the number of a listing.
    List,
    /// On a listing. Answered with none at its end.
    NextNames,
    ForReading,
    NextData(u64),
    Read(u64, usize),
    Make {
        name: Name,
        kind: FileKind,
        mode: u16,
        device: u64,
        link_target: Vec<u8>,
    },
    MakeUnnamed(u16),
    Link(Name, Number),
    Rename(Name, Name),
    Remove(Name),
    Write(u64, Bytes),
    SetSize(u64),
    Flush(bool),
    SetOwner(Option<u32>, u32),
    SetXattr(Vec<u8>, Vec<u8>),
    SetMode(u16),
    SetTimes(Timestamp, Timestamp),
    DropCachedPages,
    RenameNew(Name, Number, Name),
    RemoveDirectory(Name),
    RemoveXattr(Vec<u8>),
    SetFlags(FileFlags),
    /// Makes every change to the pool so far durable.
    Commit,
    IsReadOnly,
    BootId,
}

/// An entry of a directory, or `.`. No other bytes can be decoded as one.
#[derive(Serialize, Deserialize)]
#[serde(try_from = "Vec<u8>")]
struct Name(Vec<u8>);

impl TryFrom<Vec<u8>> for Name {
    type Error = Errno;

    fn try_from(name: Vec<u8>) -> Result<Self, Errno> {
        if name.is_empty() || name == b".." || name.contains(&b'/') { Err(Errno::INVAL) } else { Ok(Self(name)) }
    }
}

/// An error as it crosses the tunnel.
#[derive(Serialize, Deserialize)]
enum Refusal {
    Errno(i32),
    Other(String),
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        error.raw_os_error().map_or_else(|| Self::Other(error.to_string()), Self::Errno)
    }
}

impl From<Refusal> for io::Error {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Errno(number) => Self::from_raw_os_error(number),
            Refusal::Other(said) => Self::other(said),
        }
    }
}

/// The same for all processes under one kernel.
fn boot_id() -> io::Result<Vec<u8>> {
    std::fs::read("/proc/sys/kernel/random/boot_id")
}

/// A message is its length in four bytes, and its value in postcard.
fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut message = postcard::to_extend(value, vec![0; 4]).expect("a vector takes any value");
    let len = u32::try_from(message.len() - 4).unwrap_or(u32::MAX);
    message[..4].copy_from_slice(&len.to_le_bytes());
    message
}

fn send(stream: &mut dyn Write, message: &[u8]) -> io::Result<()> {
    stream.write_all(message).and_then(|()| stream.flush())
}

fn receive(stream: &mut dyn Read) -> io::Result<Vec<u8>> {
    let mut len = [0; 4];
    stream.read_exact(&mut len)?;
    let len = Some(u32::from_le_bytes(len)).filter(|&len| len <= LONGEST_MESSAGE_BYTES).ok_or(Errno::MSGSIZE)?;
    let mut message = vec![0; len as usize];
    stream.read_exact(&mut message).map(|()| message)
}

fn decode<T: DeserializeOwned>(message: &[u8]) -> io::Result<T> {
    postcard::from_bytes(message).map_err(|_| io::Error::other("the two machines do not understand each other"))
}
