//! Calls between machines: one message each way, over HTTP/2 and TLS 1.3, between holders of one secret.
//!
//! Nothing here knows what the messages mean. The two traits are all that the rest depends on, so the simulation puts a
//! network of its own between them.

mod channel;
mod inline;
mod listener;
mod pipe;
mod resolver;
mod secret;
mod stream;
#[cfg(test)]
mod tests;
mod tls;
mod wire;

pub use self::channel::Channel;
pub use self::inline::{InlineWire, with_inline_call};
pub use self::listener::{listen, listen_for_each};
pub use self::pipe::Pipe;
pub use self::resolver::Resolver;
pub use self::secret::{Secret, SecretError};
pub use self::wire::{
    Caller, Dial, MOST_BODY_BYTES, MOST_HEAD_BYTES, Message, NetError, Progress, Responder, VERSION, Wire, stall,
};
