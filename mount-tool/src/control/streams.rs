//! A snapshot's stream on a control connection. It travels in chunks that each begin with their length, and ends with
//! an empty one. An outcome follows, so a sender can say why it stopped, and a receiver why it refused.

use std::fs::File;
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;

use anyhow::Result;
use bytes::{Bytes, BytesMut};
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use mendfs_core::replication::ReceiveOptions;
use mendfs_core::report::remote::Pipe;
use mendfs_core::{Error, Volume};
use nix::fcntl::{FcntlArg, fcntl};
use parking_lot::Mutex;
use rustix::net::sockopt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::request::explained;
use super::server::send;
use super::{Answer, Frame, Tunnel};
use crate::output::one_line;

const MOST_READ_BYTES: usize = 1 << 20;
/// Shorter parts of a piece are joined, so that each does not take a system call.
const SHORT_BYTES: usize = 64 << 10;

type Pieces = BoxStream<'static, Result<Vec<Bytes>, Error>>;

/// The pool's end.
pub enum Streaming {
    /// The lock only lets an answer be shared between threads.
    Out(Mutex<Pieces>),
    In(Volume, ReceiveOptions),
}

impl Streaming {
    /// Returns when the stream has ended, or the other end has left.
    pub(super) async fn serve(self, pipe: &mut (impl Pipe + 'static)) {
        send(pipe, &Frame::Done(Answer::Nothing(()))).await;
        let outcome = match self {
            Self::Out(pieces) => match write_pieces(pipe, pieces.into_inner()).await {
                Ok(sent) => sent.map(Answer::Nothing).map_err(anyhow::Error::from),
                Err(error) => return tracing::debug!(%error, "the command left before its stream had ended"),
            },
            Self::In(volume, options) => match volume.replication().stage(read_chunks(pipe), options).await {
                Ok(id) => serde_json::to_value(id).map(Answer::Other).map_err(anyhow::Error::from),
                Err(error) => Err(explained(error.into(), &volume)),
            },
        };
        send(pipe, &outcome.map_or_else(|error| Frame::Failed(one_line(&error)), Frame::Done)).await;
    }
}

async fn write_pieces(pipe: &mut dyn Pipe, mut pieces: Pieces) -> io::Result<Result<(), Error>> {
    let outcome = loop {
        let parts = match pieces.next().await {
            Some(Ok(parts)) => parts,
            ended => break ended.transpose().map(drop),
        };
        let mut joined = (parts.iter().map(Bytes::len).sum::<usize>() as u32).to_le_bytes().to_vec();
        for part in parts {
            if part.len() < SHORT_BYTES {
                joined.extend_from_slice(&part);
            } else {
                pipe.write_all(&std::mem::take(&mut joined)).await?;
                pipe.write_all(&part).await?;
            }
        }
        pipe.write_all(&joined).await?;
    };
    pipe.write_all(&0u32.to_le_bytes()).await.map(|()| outcome)
}

/// A connection that breaks ends the stream, which its reader then finds cut short.
fn read_chunks(pipe: &mut dyn Pipe) -> BoxStream<'_, Bytes> {
    let next = |(pipe, mut left)| async move {
        let pipe: &mut dyn Pipe = pipe;
        if left == 0 {
            left = pipe.read_u32_le().await.ok().filter(|&len| len > 0)? as usize;
        }
        let mut bytes = BytesMut::with_capacity(left.min(MOST_READ_BYTES));
        let len =
            pipe.take(bytes.capacity().min(left) as u64).read_buf(&mut bytes).await.ok().filter(|&len| len > 0)?;
        Some((bytes.freeze(), (pipe, left - len)))
    };
    stream::unfold((pipe, 0usize), next).fuse().boxed()
}

/// A command's end of a connection.
pub(super) enum Duplex {
    Socket(UnixStream),
    Tunnel(Tunnel),
}

impl Duplex {
    /// Passes the chunks on, and tells `count` of each.
    pub fn copy_chunks(&mut self, output: &mut File, count: impl Fn(u64)) -> io::Result<()> {
        loop {
            let len = read_length(self)?.into();
            let copied = match self {
                _ if len == 0 => return Ok(()),
                // Given these very types, the kernel moves the pages into a pipe and copies nothing.
                Self::Socket(socket) => io::copy(&mut socket.take(len), output)?,
                Self::Tunnel(tunnel) => io::copy(&mut BufReader::with_capacity(SHORT_BYTES, tunnel.take(len)), output)?,
            };
            count(copied);
        }
    }
}

impl Read for Duplex {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Socket(socket) => socket.read(buffer),
            Self::Tunnel(tunnel) => tunnel.read(buffer),
        }
    }
}

impl Write for Duplex {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        match self {
            Self::Socket(socket) => socket.write(bytes),
            Self::Tunnel(tunnel) => tunnel.write(bytes),
        }
    }

    fn flush(&mut self) -> io::Result<()> {
        if let Self::Tunnel(tunnel) = self { tunnel.flush() } else { Ok(()) }
    }
}

/// Lets a socket or a pipe hold whole pieces, so that its two ends seldom wait for each other. The system may allow
/// less.
pub fn widen(end: impl AsFd) {
    let _is_a_socket = sockopt::set_socket_send_buffer_size_force(&end, 2 * MOST_READ_BYTES)
        .or_else(|_| sockopt::set_socket_send_buffer_size(&end, 2 * MOST_READ_BYTES));
    let _is_a_pipe = fcntl(&end, FcntlArg::F_SETPIPE_SZ(MOST_READ_BYTES as i32));
}

fn read_length(input: &mut impl Read) -> io::Result<u32> {
    let mut len = [0; 4];
    input.read_exact(&mut len).map(|()| u32::from_le_bytes(len))
}

/// Gives a byte at a time, so that a reader of lines takes nothing of what follows them.
pub(super) struct Bytewise<R>(pub R);

impl<R: Read> Read for Bytewise<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = buffer.len().min(1);
        self.0.read(&mut buffer[..len])
    }
}

/// The bytes of the chunks that `R` carries.
pub(super) struct Chunks<R> {
    input: R,
    /// What is left of the current chunk; `None` after the last.
    left: Option<usize>,
}

impl<R: Read> Chunks<R> {
    pub fn new(input: R) -> Self {
        Self { input, left: Some(0) }
    }
}

impl<R: Read> Read for Chunks<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.left == Some(0) {
            self.left = Some(read_length(&mut self.input)? as usize).filter(|&len| len > 0);
        }
        let Some(left) = &mut self.left else { return Ok(0) };
        let most = buffer.len().min(*left);
        match self.input.read(&mut buffer[..most])? {
            0 if most > 0 => Err(ErrorKind::UnexpectedEof.into()),
            len => {
                *left -= len;
                Ok(len)
            }
        }
    }
}

/// Writes all of `input` in chunks, and then the empty one, even if `input` fails. It stops early if the other end no
/// longer takes any, whose outcome then says why.
pub(super) fn write_chunks(input: &mut dyn Read, output: &mut dyn Write) -> io::Result<()> {
    let mut buffer = vec![0; 4 + MOST_READ_BYTES];
    loop {
        let read = match input.read(&mut buffer[4..]) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read,
        };
        let len = read.as_ref().map_or(0, |&len| len);
        buffer[..4].copy_from_slice(&(len as u32).to_le_bytes());
        if output.write_all(&buffer[..4 + len]).and_then(|()| output.flush()).is_err() || len == 0 {
            return read.map(drop);
        }
    }
}
