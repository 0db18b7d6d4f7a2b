//! POSIX access control lists: keeping them in step with the mode, and handing them down. The caller enforces them.
//!
//! They are stored as the extended attributes that Linux passes them in. A list that says no more than a mode is not
//! stored.

use mendfs_meta::{IndexError, InodeRecord, Transaction};

use super::{FileKind, FsError, Inode};

/// Holds the list that decides who may use a file.
pub const ACCESS_LIST_XATTR: &str = "system.posix_acl_access";
/// Holds the list that new files in a directory start from.
pub const DEFAULT_LIST_XATTR: &str = "system.posix_acl_default";

const VERSION: [u8; 4] = 2u32.to_le_bytes();
/// Each entry is a tag, permissions and an id: 16, 16 and 32 bits, little-endian.
const ENTRY_BYTES: usize = 8;
const PERMISSIONS_AT: usize = 2;
const OWNER: u8 = 0x01;
const NAMED_USER: u8 = 0x02;
const GROUP: u8 = 0x04;
const NAMED_GROUP: u8 = 0x08;
const MASK: u8 = 0x10;
const OTHERS: u8 = 0x20;
const PERMISSION_BITS: u16 = 0o777;

/// Entries in the order of their tags: one each for the owner, the group and others, and a mask if any is named.
#[derive(Clone)]
struct List(Vec<[u8; ENTRY_BYTES]>);

impl List {
    fn parse(value: &[u8]) -> Option<Self> {
        let (entries, rest) = value.strip_prefix(&VERSION)?.as_chunks::<ENTRY_BYTES>();
        let count = |tag| entries.iter().filter(|entry| entry[0] == tag).count();
        let named = count(NAMED_USER) + count(NAMED_GROUP);
        let is_sound = rest.is_empty()
            && entries.iter().all(|entry| matches!(entry, [_, 0, 0..=7, 0, ..]))
            && entries.is_sorted_by_key(|entry| entry[0])
            && [OWNER, GROUP, OTHERS].map(count) == [1; 3]
            && (usize::from(named > 0)..=1).contains(&count(MASK))
            && entries.len() == 3 + named + count(MASK);
        is_sound.then(|| Self(entries.to_vec()))
    }

    fn load(txn: &Transaction, inode: Inode, name: &str) -> Result<Option<Self>, IndexError> {
        Ok(txn.files().xattr(inode, name.as_bytes())?.and_then(|value| Self::parse(&value)))
    }

    fn store(&self, txn: &mut Transaction, inode: Inode, name: &str) -> Result<(), IndexError> {
        if name == ACCESS_LIST_XATTR && self.0.len() == 3 {
            txn.files_mut().delete_xattr(inode, name.as_bytes())
        } else {
            txn.files_mut().put_xattr(inode, name.as_bytes(), &[&VERSION, self.0.as_flattened()].concat())
        }
    }

    /// The entries that a mode's three digits stand for, each with that digit's shift. The last but one is the mask
    /// if there is one, and the group otherwise.
    fn classes(&self) -> [(usize, u16); 3] {
        [(0, 6), (self.0.len() - 2, 3), (self.0.len() - 1, 0)]
    }

    fn mode(&self) -> u16 {
        self.classes().into_iter().map(|(entry, shift)| u16::from(self.0[entry][PERMISSIONS_AT]) << shift).sum()
    }

    fn with_mode(mut self, mode: u16) -> Self {
        for (entry, shift) in self.classes() {
            self.0[entry][PERMISSIONS_AT] = (mode >> shift & 0o7) as u8;
        }
        self
    }
}

/// The attribute's name as text, if it holds a list.
pub(super) fn named(name: &[u8]) -> Option<&'static str> {
    [ACCESS_LIST_XATTR, DEFAULT_LIST_XATTR].into_iter().find(|known| known.as_bytes() == name)
}

/// Stores a list. An access list sets the mode as well.
pub(super) fn set(
    txn: &mut Transaction,
    inode: Inode,
    record: &mut InodeRecord,
    name: &str,
    value: &[u8],
) -> Result<(), FsError> {
    let is_access = name == ACCESS_LIST_XATTR;
    let fits = if is_access { record.kind != FileKind::Symlink } else { record.kind == FileKind::Directory };
    let list = List::parse(value).filter(|_| fits).ok_or(FsError::Invalid)?;
    if is_access {
        record.mode = record.mode & !PERMISSION_BITS | list.mode();
    }
    Ok(list.store(txn, inode, name)?)
}

/// Carries a new mode over to the file's access list.
pub(super) fn follow_mode(txn: &mut Transaction, inode: Inode, mode: u16) -> Result<(), IndexError> {
    let list = List::load(txn, inode, ACCESS_LIST_XATTR)?;
    list.map_or(Ok(()), |list| list.with_mode(mode).store(txn, inode, ACCESS_LIST_XATTR))
}

/// Narrows a new file's mode by its directory's default list, which it inherits, or failing that by the umask.
pub(super) fn inherit(
    txn: &mut Transaction,
    dir: Inode,
    inode: Inode,
    record: &mut InodeRecord,
    umask: u16,
) -> Result<(), IndexError> {
    if record.kind == FileKind::Symlink {
        return Ok(());
    }
    let Some(default) = List::load(txn, dir, DEFAULT_LIST_XATTR)? else {
        record.mode &= !(umask & PERMISSION_BITS);
        return Ok(());
    };
    if record.kind == FileKind::Directory {
        default.store(txn, inode, DEFAULT_LIST_XATTR)?;
    }
    record.mode &= default.mode() | !PERMISSION_BITS;
    default.with_mode(record.mode).store(txn, inode, ACCESS_LIST_XATTR)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn value(tags: &[u8]) -> Vec<u8> {
        VERSION.into_iter().chain(tags.iter().flat_map(|&tag| [tag, 0, 6, 0, 0, 0, 0, 0])).collect()
    }

    #[test]
    fn only_a_whole_ordered_list_is_taken() {
        let sound = value(&[OWNER, NAMED_USER, GROUP, NAMED_GROUP, MASK, OTHERS]);
        assert_eq!(List::parse(&sound).unwrap().with_mode(0o751).mode(), 0o751);
        assert!((0..sound.len()).all(|len| List::parse(&sound[..len]).is_none()));
        let unsound: [&[u8]; 4] = [
            &[OWNER, NAMED_USER, GROUP, OTHERS],
            &[GROUP, OWNER, OTHERS],
            &[OWNER, GROUP, MASK, MASK, OTHERS],
            &[OWNER, GROUP, OTHERS, 0x40],
        ];
        assert!(unsound.into_iter().all(|tags| List::parse(&value(tags)).is_none()));
    }
}
