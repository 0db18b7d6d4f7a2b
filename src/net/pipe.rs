//! TLS from end to end, over a stream that passes through a machine which is not trusted with its contents.

use std::io;

use mendfs_base::boxed;
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream};

use super::secret::Secret;
use super::tls;

/// A stream of bytes each way. What is written leaves for certain only with a flush.
pub trait Pipe: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Pipe for T {}

impl Secret {
    /// Shakes hands with an end that [accepts](Self::accept) under the same secret.
    #[boxed]
    pub async fn connect(&self, stream: DuplexStream) -> io::Result<Box<dyn Pipe>> {
        let unchecked_name = "owner".try_into().expect("it is a host name");
        Ok(Box::new(tls::connector(self).connect(unchecked_name, stream).await?) as Box<dyn Pipe>)
    }

    /// Each handshake is new, so what was recorded of one stream cannot be played into another.
    #[boxed]
    pub async fn accept(&self, stream: DuplexStream) -> io::Result<Box<dyn Pipe>> {
        Ok(Box::new(tls::acceptor(self).accept(stream).await?) as Box<dyn Pipe>)
    }
}
