//! Tunnels through a server, between any machine that has the secret and the mount that holds the node.
//!
//! The mount listens on no address, so it asks the server for arrivals. Each end of a tunnel belongs to one connection
//! and ends with it. No call is ever repeated, so bytes arrive in order and at most once.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::boxed;
use mendfs_net::Wire;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};

use super::backend::{NodeError, PoolId};
use super::protocol::{self, Call, Token};

/// The most that one call carries. It travels in the head, so that it never takes the memory that chunks wait for.
pub const PIECE_BYTES: usize = 128 << 10;

/// One end of a tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct End(pub u64);

#[derive(Debug, Serialize, Deserialize)]
pub enum RelayCall {
    /// Answered with the [`Holder`], if there is one.
    Inquire,
    /// From the holder. Answered with its end of a new tunnel, or after a while with `None`.
    Accept(Token),
    /// Answered with the caller's end of a new tunnel to the holder.
    Open(PoolId),
    /// Answered once there is room. If the other end has closed, the piece is dropped.
    Send(End, Bytes),
    /// Answered with the next piece, after a while with an empty one, or with `None` once the other end has closed.
    Receive(End),
    Close(End),
}

/// The process that has a node locked.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    pub pool: PoolId,
    /// Mounts do from protocol 3 on. A command that has opened the pool for itself does not.
    pub accepts_tunnels: bool,
}

/// A connection of its own to a server, so that its bytes never pass for a sign of life from the node's disk.
#[derive(Clone)]
pub struct Relay {
    pub(super) address: String,
    pub(super) wire: Arc<dyn Wire>,
    pub(super) token: Token,
}

impl Relay {
    async fn ask<T: DeserializeOwned>(&self, call: RelayCall) -> Result<T, NodeError> {
        Ok(protocol::ask(&*self.wire, &self.address, &Call::Relay(call), Vec::new()).await?.0)
    }

    /// A server before protocol 3 refuses this.
    #[boxed]
    pub async fn holder(&self) -> Result<Option<Holder>, NodeError> {
        self.ask(RelayCall::Inquire).await
    }

    /// Waits for the next tunnel. Fails unless the back end that this came from has the node locked.
    #[boxed]
    pub async fn accept(&self) -> Result<DuplexStream, NodeError> {
        loop {
            if let Some(end) = self.ask(RelayCall::Accept(self.token)).await? {
                return Ok(self.stream(end));
            }
        }
    }

    /// Opens a tunnel to the mount of `pool`.
    #[boxed]
    pub async fn open(&self, pool: PoolId) -> Result<DuplexStream, NodeError> {
        Ok(self.stream(self.ask(RelayCall::Open(pool)).await?))
    }

    /// What was written is still delivered after the stream is dropped. Any failure ends the stream.
    fn stream(&self, end: End) -> DuplexStream {
        let ((near, mut far), relay) = (tokio::io::duplex(PIECE_BYTES), self.clone());
        tokio::spawn(async move {
            if let Err(error) = relay.carry(end, &mut far).await {
                tracing::debug!(%error, "a tunnel broke");
            }
            drop(far);
            let _ends_with_the_connection = relay.ask::<()>(RelayCall::Close(end)).await;
        });
        near
    }

    async fn carry(&self, end: End, stream: &mut DuplexStream) -> Result<(), NodeError> {
        let (mut reader, mut writer) = tokio::io::split(stream);
        let sending = async {
            let mut piece = vec![0; PIECE_BYTES];
            while let Ok(len @ 1..) = reader.read(&mut piece).await {
                self.ask::<()>(RelayCall::Send(end, Bytes::copy_from_slice(&piece[..len]))).await?;
            }
            Ok(())
        };
        let receiving = async {
            while let Some(piece) = self.ask::<Option<Bytes>>(RelayCall::Receive(end)).await? {
                if writer.write_all(&piece).await.is_err() {
                    // The stream has been dropped, and what it wrote may not have been sent yet.
                    return std::future::pending().await;
                }
            }
            Ok(())
        };
        tokio::select! {
            biased;
            sent = sending => sent,
            received = receiving => received,
        }
    }
}
