//! Keys as bytes whose order is the order of their fields.

use bytes::Bytes;
use mendfs_base::file::Inode;
use mendfs_base::format;
use mendfs_codes::Positions;
use mendfs_stripe::{LayoutId, StripeId};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::IndexError;
use super::rows::Changes;

/// Long values are cut into pieces of this length, so that no block is much longer than another.
pub(super) const LONG_VALUE_PIECE_BYTES: usize = 2048;

/// A key of one table. Its bytes are the table's number and then its fields.
pub trait Key: Sized {
    const TABLE: u8;
    /// The field that groups the keys.
    type First: Field;
    type Value: Serialize + DeserializeOwned;

    fn first(&self) -> &Self::First;
    fn to_bytes(&self) -> Vec<u8>;
    fn from_bytes(bytes: &[u8]) -> Option<Self>;
}

pub trait Field: Sized {
    fn write(&self, out: &mut Vec<u8>);
    fn read(bytes: &mut &[u8]) -> Option<Self>;
}

/// What all keys with this first field begin with.
pub(super) fn prefix<K: Key>(first: &K::First) -> Vec<u8> {
    let mut prefix = Vec::with_capacity(32);
    prefix.push(K::TABLE);
    first.write(&mut prefix);
    prefix
}

/// The change that stores `value` under `key`.
pub(super) fn row<K: Key>(key: &K, value: &K::Value) -> (Bytes, Option<Bytes>) {
    (key.to_bytes().into(), Some(format::encode(value).into()))
}

/// The changes that store a long value. The last piece is short, so that a reader knows where to stop.
pub(super) fn long_rows<K: Key<Value = Bytes>>(key: impl Fn(u16) -> K, value: &[u8]) -> Changes {
    let last = value.len().is_multiple_of(LONG_VALUE_PIECE_BYTES).then_some(&[][..]);
    let pieces = (0..).zip(value.chunks(LONG_VALUE_PIECE_BYTES).chain(last));
    pieces.map(|(number, piece)| row(&key(number), &Bytes::copy_from_slice(piece))).collect()
}

pub(super) fn decode<K: Key>(key: &[u8], value: &[u8]) -> Result<(K, K::Value), IndexError> {
    let key = K::from_bytes(key).ok_or(IndexError::Inconsistent { table: K::TABLE })?;
    Ok((key, postcard::from_bytes(value).map_err(IndexError::Malformed)?))
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (field, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*field)
}

macro_rules! fixed_fields {
    ($($kind:ty: $to_bytes:expr, $from_bytes:expr;)*) => {$(
        impl Field for $kind {
            fn write(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&$to_bytes(*self));
            }
            fn read(bytes: &mut &[u8]) -> Option<Self> {
                take(bytes).map($from_bytes)
            }
        }
    )*};
}

fixed_fields! {
    u8: u8::to_be_bytes, u8::from_be_bytes;
    u16: u16::to_be_bytes, u16::from_be_bytes;
    u32: u32::to_be_bytes, u32::from_be_bytes;
    Positions: |set: Positions| set.iter().map(|at| 1u64 << at).sum::<u64>().to_be_bytes(),
        |bytes| (0..64).filter(|at| u64::from_be_bytes(bytes) >> at & 1 == 1).collect();
    u64: u64::to_be_bytes, u64::from_be_bytes;
    Inode: |inode: Inode| inode.0.to_be_bytes(), |bytes| Inode(u64::from_be_bytes(bytes));
    StripeId: |id: StripeId| id.0.to_be_bytes(), |bytes| StripeId(u64::from_be_bytes(bytes));
    LayoutId: |id: LayoutId| id.0, LayoutId;
}

/// A name, which its length keeps apart from the fields after it.
impl Field for Vec<u8> {
    fn write(&self, out: &mut Vec<u8>) {
        u16::try_from(self.len()).expect("names are checked for length").write(out);
        out.extend_from_slice(self);
    }

    fn read(bytes: &mut &[u8]) -> Option<Self> {
        let len = u16::read(bytes)?;
        bytes.split_off(..usize::from(len)).map(<[u8]>::to_vec)
    }
}

/// Declares a table: its number, the fields of its key, and its value.
macro_rules! table {
    ($(#[$doc:meta])* $number:literal $name:ident { $first:ident: $first_kind:ty $(, $field:ident: $kind:ty)* } => $value:ty) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            pub $first: $first_kind,
            $(pub $field: $kind,)*
        }

        impl $crate::keys::Key for $name {
            const TABLE: u8 = $number;
            type First = $first_kind;
            type Value = $value;

            fn first(&self) -> &Self::First {
                &self.$first
            }

            fn to_bytes(&self) -> Vec<u8> {
                let mut out = Vec::with_capacity(32);
                out.push($number);
                $crate::keys::Field::write(&self.$first, &mut out);
                $($crate::keys::Field::write(&self.$field, &mut out);)*
                out
            }

            fn from_bytes(bytes: &[u8]) -> Option<Self> {
                let mut rest = bytes.strip_prefix(&[$number])?;
                let key = Self {
                    $first: $crate::keys::Field::read(&mut rest)?,
                    $($field: $crate::keys::Field::read(&mut rest)?,)*
                };
                rest.is_empty().then_some(key)
            }
        }
    };
}

pub(super) use table;
