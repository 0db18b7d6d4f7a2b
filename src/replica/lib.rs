//! Snapshots as streams: sending one, receiving one, and choosing which a second site lacks.
//!
//! A stream carries files and not stripes, so the two pools may differ in their nodes, codes and keys. Files keep their
//! numbers. So either pool can send the changes since any snapshot that both have, and needs no map of the other's.

mod framing;
mod receiver;
mod record;
mod sender;
mod site;

pub use self::receiver::{ReceiveOptions, Received, Receiver};
pub use self::sender::{SendOptions, Sender};
pub use self::site::{Partial, Site, SiteSnapshot, Transfer};

/// What the simulation and the fuzzer need to read streams, and to write unsound ones.
#[cfg(feature = "test-support")]
pub mod raw {
    pub use super::framing::{decode_stream, encode_stream};
    pub use super::receiver::fuzzing::receive_untrusted;
    pub use super::record::{Header, Record, Source};
}
