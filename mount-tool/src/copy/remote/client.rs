//! The command's end.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_core::fs::{FileFlags, Timestamp};
use parking_lot::Mutex;
use rustix::io::Errno;
use serde::de::DeserializeOwned;

use super::{Call, Name, Number, PIECE_BYTES, ROOT, Refusal, Request, boot_id, decode, encode, receive, send};
use crate::control::Tunnel;
use crate::copy::handle::{Handle, Metadata, Names, New, Xattr};

struct Session {
    /// `None` once it has broken.
    tunnel: Mutex<Option<Tunnel>>,
    closed: Mutex<Vec<Number>>,
}

pub struct RemoteFile {
    session: Arc<Session>,
    number: Number,
    /// Whether the owner runs under this kernel after all, as in another container. Its device numbers then hold here,
    /// and keep a copy from taking the pool's own mount for its source.
    shares_devices: bool,
}

fn name(bytes: &[u8]) -> io::Result<Name> {
    Ok(bytes.to_vec().try_into()?)
}

impl Session {
    /// Fails as a mount does whose daemon has died, which ends a copy.
    fn exchange(&self, file: Number, call: Call) -> io::Result<Vec<u8>> {
        let mut place = self.tunnel.lock();
        let mut tunnel = place.take().ok_or(Errno::NOTCONN)?;
        let request = encode(&Request { closed: std::mem::take(&mut self.closed.lock()), file, call });
        let answer = send(&mut tunnel, &request).and_then(|()| receive(&mut tunnel)).or(Err(Errno::NOTCONN))?;
        *place = Some(tunnel);
        Ok(answer)
    }
}

impl RemoteFile {
    pub fn mount_root(tunnel: Tunnel) -> io::Result<Self> {
        let session = Session { tunnel: Some(tunnel).into(), closed: Mutex::default() }.into();
        let mut root = Self { session, number: ROOT, shares_devices: false };
        root.shares_devices = root.ask::<Vec<u8>>(Call::BootId)? == boot_id()?;
        Ok(root)
    }

    /// Makes every change to the pool so far durable.
    pub fn commit(&self) -> io::Result<()> {
        self.ask(Call::Commit)
    }

    pub fn is_read_only(&self) -> io::Result<bool> {
        self.ask(Call::IsReadOnly)
    }

    fn ask<T: DeserializeOwned>(&self, call: Call) -> io::Result<T> {
        Ok(decode::<Result<T, Refusal>>(&self.session.exchange(self.number, call)?)??)
    }

    fn beside(&self, number: Number) -> Self {
        Self { session: self.session.clone(), number, shares_devices: self.shares_devices }
    }

    fn open(&self, call: Call) -> io::Result<Self> {
        Ok(self.beside(self.ask(call)?))
    }
}

impl Drop for RemoteFile {
    fn drop(&mut self) {
        self.session.closed.lock().push(self.number);
    }
}

impl Handle for RemoteFile {
    fn metadata(&self) -> io::Result<Metadata> {
        let mut found: Metadata = self.ask(Call::Metadata)?;
        found.id.device.take_if(|_| !self.shares_devices);
        Ok(found)
    }

    fn link_target(&self) -> io::Result<Vec<u8>> {
        self.ask(Call::LinkTarget)
    }

    fn xattrs(&self) -> io::Result<Vec<Xattr>> {
        self.ask(Call::Xattrs)
    }

    fn child(&self, child: &[u8]) -> io::Result<Self> {
        self.open(Call::Child(name(child)?))
    }

    fn names(&self) -> io::Result<Names> {
        let (mut listing, mut batch) = (Some(self.open(Call::List)?), Vec::new().into_iter());
        Ok(Box::new(std::iter::from_fn(move || {
            if batch.len() == 0 {
                let asked = listing.take()?;
                match asked.ask::<Vec<Name>>(Call::NextNames) {
                    Ok(names) => (batch, listing) = (names.into_iter(), Some(asked)),
                    Err(error) => return Some(Err(error)),
                }
            }
            batch.next().map(|Name(name)| Ok(name))
        })))
    }

    fn for_reading(&self) -> io::Result<Self> {
        self.open(Call::ForReading)
    }

    fn next_data(&self, offset: u64) -> io::Result<Option<Range<u64>>> {
        self.ask(Call::NextData(offset))
    }

    fn read(&self, offset: u64, len: usize) -> io::Result<Bytes> {
        self.ask(Call::Read(offset, len))
    }

    fn drop_cached_pages(&self) -> io::Result<()> {
        self.ask(Call::DropCachedPages)
    }

    fn make(&self, child: &[u8], New { kind, mode, device, link_target }: New) -> io::Result<Self> {
        self.open(Call::Make { name: name(child)?, kind, mode, device, link_target: link_target.to_vec() })
    }

    fn make_unnamed(&self, mode: u16) -> io::Result<Option<Self>> {
        Ok(self.ask::<Option<_>>(Call::MakeUnnamed(mode))?.map(|number| self.beside(number)))
    }

    fn link(&self, child: &[u8], file: &Self) -> io::Result<()> {
        self.ask(Call::Link(name(child)?, file.number))
    }

    fn rename(&self, from: &[u8], to: &[u8]) -> io::Result<()> {
        self.ask(Call::Rename(name(from)?, name(to)?))
    }

    fn remove(&self, child: &[u8]) -> io::Result<()> {
        self.ask(Call::Remove(name(child)?))
    }

    fn rename_new(&self, from: &[u8], to_dir: &Self, to: &[u8]) -> io::Result<()> {
        self.ask(Call::RenameNew(name(from)?, to_dir.number, name(to)?))
    }

    fn remove_directory(&self, child: &[u8]) -> io::Result<()> {
        self.ask(Call::RemoveDirectory(name(child)?))
    }

    fn write(&self, offset: u64, data: &[u8]) -> io::Result<()> {
        let mut pieces = data.chunks(PIECE_BYTES).zip((offset..).step_by(PIECE_BYTES));
        pieces.try_for_each(|(piece, offset)| self.ask(Call::Write(offset, Bytes::copy_from_slice(piece))))
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        self.ask(Call::SetSize(size))
    }

    fn flush(&self, will_replace: bool) -> io::Result<()> {
        self.ask(Call::Flush(will_replace))
    }

    fn set_owner(&self, uid: Option<u32>, gid: u32) -> io::Result<()> {
        self.ask(Call::SetOwner(uid, gid))
    }

    fn set_xattr(&self, name: &[u8], value: &[u8]) -> io::Result<()> {
        self.ask(Call::SetXattr(name.to_vec(), value.to_vec()))
    }

    fn remove_xattr(&self, name: &[u8]) -> io::Result<()> {
        self.ask(Call::RemoveXattr(name.to_vec()))
    }

    fn set_flags(&self, flags: FileFlags) -> io::Result<()> {
        self.ask(Call::SetFlags(flags))
    }

    fn set_mode(&self, mode: u16) -> io::Result<()> {
        self.ask(Call::SetMode(mode))
    }

    fn set_times(&self, accessed: Timestamp, modified: Timestamp) -> io::Result<()> {
        self.ask(Call::SetTimes(accessed, modified))
    }
}
