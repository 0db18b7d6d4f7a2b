//! The `ioctl`s behind `chattr` and `lsattr`. The kernel has checked that the caller may make the change.

use std::ffi::c_long;

use bytes::Bytes;
use fuser::Errno;
use mendfs_core::fs::{FileFlags, Inode};
use rustix::ioctl::{Opcode, opcode};

use super::call::Call;
use super::convert::Outcome;
use super::durability::Subject;

/// The flags, and then hints and a project id that mean nothing here.
type Extended = [u32; 7];

/// One of the two pairs of `ioctl`s, with its bits for immutable, append-only and no-dump.
struct FlagFormat {
    get: Opcode,
    set: Opcode,
    bits: [u32; 3],
}

const FLAG_FORMATS: [FlagFormat; 2] = [
    FlagFormat {
        get: opcode::read::<c_long>(b'f', 1),
        set: opcode::write::<c_long>(b'f', 2),
        bits: [0x10, 0x20, 0x40],
    },
    FlagFormat {
        get: opcode::read::<Extended>(b'X', 31),
        set: opcode::write::<Extended>(b'X', 32),
        bits: [0x08, 0x10, 0x80],
    },
];

impl FlagFormat {
    fn encode(&self, flags: FileFlags, len: usize) -> Bytes {
        let set = [flags.immutable, flags.append_only, flags.no_dump];
        let word: u32 = self.bits.into_iter().zip(set).map(|(bit, is_set)| if is_set { bit } else { 0 }).sum();
        word.to_ne_bytes().into_iter().chain(std::iter::repeat(0)).take(len).collect()
    }

    fn decode(&self, input: &[u8]) -> Result<FileFlags, Errno> {
        let (word, rest) = input.split_first_chunk().ok_or(Errno::EINVAL)?;
        let (word, mut flags) = (u32::from_ne_bytes(*word), FileFlags::default());
        [flags.immutable, flags.append_only, flags.no_dump] = self.bits.map(|bit| word & bit != 0);
        let is_all_known = word & !self.bits.iter().sum::<u32>() == 0 && rest.iter().all(|&byte| byte == 0);
        if is_all_known { Ok(flags) } else { Err(Errno::EOPNOTSUPP) }
    }
}

/// What an `ioctl` asks for.
pub enum FlagCall {
    /// The flags, as this makes them into the reply.
    Get(Box<dyn Fn(FileFlags) -> Bytes + Send + Sync>),
    Set(FileFlags),
}

impl FlagCall {
    pub fn of(command: u32, input: &[u8], buffer_bytes: usize) -> Result<Self, Errno> {
        let command = command as Opcode;
        let format =
            FLAG_FORMATS.iter().find(|format| [format.get, format.set].contains(&command)).ok_or(Errno::ENOTTY)?;
        if command == format.get {
            Ok(Self::Get(Box::new(move |flags| format.encode(flags, buffer_bytes))))
        } else {
            format.decode(input).map(Self::Set)
        }
    }
}

impl Call {
    pub async fn ioctl(&self, inode: Inode, command: u32, input: &[u8], buffer_bytes: usize) -> Outcome<Bytes> {
        let flags = match FlagCall::of(command, input, buffer_bytes)? {
            FlagCall::Get(encode) => return Ok(encode(self.fs.attributes(inode)?.flags)),
            FlagCall::Set(flags) => flags,
        };
        // What has been written already must not be refused.
        if (flags.immutable || flags.append_only) && self.files.may_have_dirty_pages(inode) {
            self.flush_pages().await?;
        }
        self.change(Subject::File, self.fs.set_flags(inode, flags)).await?;
        self.kernel.forget_attributes(inode)?;
        Ok(Bytes::new())
    }
}
