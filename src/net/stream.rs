//! What both ends do with a connection: sending and receiving a message, and noticing silence.
//!
//! A message is one HTTP/2 stream. Its headers give its version, the newest that its sender knows, and two lengths.
//! Its data is the head and the body.

use std::future::poll_fn;
use std::io;
use std::time::Duration;

use bytes::Bytes;
use h2::{Ping, PingPong, Reason, RecvStream, SendStream};
use http::HeaderMap;
use mendfs_base::buffer::Buffer;
use tokio::io::BufReader;
use tokio::net::TcpStream;

use super::wire::{Message, NetError, OLDEST_VERSION, Progress, VERSION, stall};

/// For the connection, TLS and HTTP/2 together. It begins once the name has been looked up.
pub(super) const HANDSHAKE_DEADLINE: Duration = Duration::from_secs(5);
/// A connection is given up when the other end has shown no sign of life for this long.
pub(super) const SILENCE: Duration = Duration::from_secs(10);
const PING_PERIOD: Duration = Duration::from_secs(2);

/// The calls that one connection carries at once. A mount has fewer, so that its surveys never wait for a turn.
pub(super) const MOST_STREAMS: u32 = 96;
/// What a server takes in of a request before it has reserved memory for it.
pub(super) const REQUEST_WINDOW_BYTES: u32 = 256 << 10;
/// With its header of 9 bytes, a frame fills seven TLS records. It is allocated, and from 128 KiB on glibc would map it.
pub(super) const FRAME_BYTES: u32 = 7 * (16 << 10) - 9;
/// What TLS encrypts before it writes. A frame that did not fit would take two system calls, and two packets.
pub(super) const TLS_BUFFER_BYTES: usize = 128 << 10;
pub(super) const MOST_HEADER_BYTES: u32 = 1 << 10;
/// No more waits in the kernel, so that a short call does not queue behind seconds of bulk.
const MOST_UNSENT_BYTES: u32 = 256 << 10;
const READ_BUFFER_BYTES: usize = 64 << 10;
/// Such a message is queued at once. A new stream has no window until its headers have left, in a packet of their own.
const SHORT_MESSAGE_BYTES: usize = 16 << 10;

/// Shorter heads are those of surveys and the like, which say nothing about the flow of data.
const BULK_HEAD_BYTES: usize = 64 << 10;

const VERSION_FIELD: &str = "mendfs-version";
const NEWEST_FIELD: &str = "mendfs-newest";
const LENGTH_FIELDS: [&str; 2] = ["mendfs-head", "mendfs-body"];

fn number(headers: &HeaderMap, name: &str) -> Option<u32> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}

/// The version that a message is in, if this end knows that.
pub(super) fn version_of(headers: &HeaderMap) -> Result<u32, NetError> {
    let version = number(headers, VERSION_FIELD).ok_or(NetError::Garbled)?;
    if (OLDEST_VERSION..=VERSION).contains(&version) { Ok(version) } else { Err(NetError::OtherVersion(version)) }
}

/// The newest version that both this end and the sender of a message know.
pub(super) fn common_version(headers: &HeaderMap) -> u32 {
    number(headers, NEWEST_FIELD).unwrap_or(OLDEST_VERSION).clamp(OLDEST_VERSION, VERSION)
}

pub(super) fn tuned(socket: TcpStream) -> io::Result<BufReader<TcpStream>> {
    socket.set_nodelay(true)?;
    socket2::SockRef::from(&socket).set_tcp_notsent_lowat(MOST_UNSENT_BYTES)?;
    Ok(BufReader::with_capacity(READ_BUFFER_BYTES, socket))
}

#[derive(Clone, Copy)]
pub(super) struct Lengths {
    pub head_bytes: usize,
    pub body_bytes: usize,
}

impl Lengths {
    pub(super) fn of(message: &Message) -> Self {
        Self { head_bytes: message.head.len(), body_bytes: message.body_bytes() }
    }

    pub(super) fn headers(self, version: u32) -> HeaderMap {
        let values = [version as usize, VERSION as usize, self.head_bytes, self.body_bytes];
        [VERSION_FIELD, NEWEST_FIELD]
            .into_iter()
            .chain(LENGTH_FIELDS)
            .zip(values)
            .map(|(name, value)| (http::HeaderName::from_static(name), value.into()))
            .collect()
    }

    pub(super) fn parse(headers: &HeaderMap, most: Self) -> Result<Self, NetError> {
        version_of(headers)?;
        match LENGTH_FIELDS.map(|name| number(headers, name)) {
            [Some(head), Some(body)] => Self { head_bytes: head as usize, body_bytes: body as usize }.within(most),
            _ => Err(NetError::Garbled),
        }
    }

    pub(super) fn within(self, most: Self) -> Result<Self, NetError> {
        if self.head_bytes <= most.head_bytes && self.body_bytes <= most.body_bytes {
            Ok(self)
        } else {
            Err(NetError::TooLong)
        }
    }
}

/// Hands a long message over no faster than the other end takes it.
pub(super) async fn send(
    stream: &mut SendStream<Bytes>,
    message: Message,
    progress: &Progress,
) -> Result<(), NetError> {
    let (all_bytes, mut sent_bytes) = (message.bytes() as usize, 0);
    let is_short = all_bytes <= SHORT_MESSAGE_BYTES;
    for mut part in [message.head].into_iter().chain(message.body) {
        while !part.is_empty() {
            stream.reserve_capacity(all_bytes - sent_bytes);
            while !is_short && stream.capacity() == 0 {
                let granted = poll_fn(|context| stream.poll_capacity(context)).await;
                granted.unwrap_or_else(|| Err(Reason::CANCEL.into())).map_err(NetError::broken)?;
                progress.note();
            }
            let piece = part.split_to(if is_short { part.len() } else { stream.capacity().min(part.len()) });
            sent_bytes += piece.len();
            stream.send_data(piece, sent_bytes == all_bytes).map_err(NetError::broken)?;
        }
    }
    drop(message.room);
    Ok(())
}

pub(super) async fn receive(
    stream: &mut RecvStream,
    lengths: Lengths,
    progress: &Progress,
) -> Result<Message, NetError> {
    let Lengths { head_bytes, body_bytes } = lengths;
    let (mut head, mut filled) = (Vec::new(), 0);
    let mut body = (body_bytes > 0).then(|| Buffer::for_overwrite(body_bytes));
    while let Some(frame) = stream.data().await {
        let frame = frame.map_err(NetError::broken)?;
        let (front, rest) = frame.split_at(frame.len().min(head_bytes - head.len()));
        head.extend_from_slice(front);
        if !rest.is_empty() {
            let room = body.as_mut().and_then(|body| body.get_mut(filled..filled + rest.len()));
            room.ok_or(NetError::TooLong)?.copy_from_slice(rest);
            filled += rest.len();
        }
        if !rest.is_empty() || head_bytes > BULK_HEAD_BYTES {
            progress.note();
        }
        stream.flow_control().release_capacity(frame.len()).map_err(NetError::broken)?;
    }
    if (head.len(), filled) != (head_bytes, body_bytes) {
        return Err(NetError::Garbled);
    }
    Ok(Message::new(head, body.map(Buffer::freeze).into_iter().collect()))
}

/// Returns when the other end answers no ping and moves no bytes, as a paused process or a half-open connection does.
pub(super) async fn silence(mut pings: PingPong, progress: &Progress) {
    loop {
        tokio::time::sleep(PING_PERIOD).await;
        tokio::select! {
            biased;
            Ok(_) = pings.ping(Ping::opaque()) => {}
            () = stall(SILENCE - PING_PERIOD, || progress.last()) => return,
        }
    }
}
