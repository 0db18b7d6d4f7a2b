//! Encoding, decoding and repair for every code family of mendfs. Pure: nothing here does I/O.
//!
//! A stripe has one chunk at each *position*, and a chunk is cut into *symbols*. All symbols of a stripe have one
//! length, a multiple of 64 bytes, and the stripe's data is its data symbols in order. A [`CodeSpec`] names a code, and
//! can be stored beside the data. A [`Code`] answers each question about a stripe with the symbols to read and a
//! [`Recipe`] to run on them: [`Code::encoder`] to write, [`Code::reader`] to read round a loss, and [`Code::repair`]
//! to rebuild chunks with the least traffic.
//!
//! ```
//! use mendfs_codes::{Code, CodeSpec};
//!
//! let code = Code::new(&CodeSpec::ReedSolomon { data: 2, parity: 1 })?;
//! let (data, mut parity) = ([[1; 64], [2; 64]], [0; 64]);
//! code.encoder().recipe.run(&[&data[0], &data[1]], &mut [&mut parity]);
//!
//! // Position 0 is lost, and data symbol 0 is wanted.
//! let chunks = [None, Some(data[1]), Some(parity)];
//! let reader = code.reader(&[1, 2], &[0]).ok_or("too many chunks are lost")?;
//! let read: Vec<&[u8]> = reader.reads.iter().flat_map(|symbol| &chunks[symbol.position]).map(|chunk| &chunk[..]).collect();
//! let mut decoded = [0; 64];
//! reader.recipe.run(&read, &mut [&mut decoded]);
//! assert_eq!(decoded, data[0]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod aligned;
mod block;
mod cache;
mod circuit;
mod cost;
mod coupled;
mod error;
mod family;
mod gf;
mod layout;
mod local_groups;
mod positions;
mod recipe;
mod reed_solomon;
mod regenerating;
mod repair;
mod spec;
mod stripe_code;
#[cfg(test)]
mod tests;
mod wide_field;
mod xor;

pub use cost::Objective;
pub use error::CodeError;
pub use gf::ORDER as FIELD_ORDER;
pub use layout::Symbol;
pub use positions::{MAX_WIDTH, Positions};
pub use recipe::Recipe;
pub use repair::{Repair, RepairRequest, Scheme, Transmission};
pub use spec::{CodeSpec, Digit, DigitMember, Group, MAX_SUB_CHUNKS, RepairRule, Section};
pub use stripe_code::{Code, Encoder, Reader};
pub use xor::MAX_RECOVERY_SET;
