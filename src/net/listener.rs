//! The answering end. Until a caller has proved the secret it costs one handshake, for a few seconds at most.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use h2::RecvStream;
use h2::server::{Builder, SendResponse};
use http::{Request, Response, StatusCode};
use mendfs_base::boxed;
use tokio::io::BufReader;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::{Instant, sleep, timeout};
use tokio_rustls::server::TlsStream;
use tokio_rustls::{LazyConfigAcceptor, TlsAcceptor};

use super::channel::LONGEST_REQUEST;
use super::secret::Secret;
use super::stream::{
    self, FRAME_BYTES, HANDSHAKE_DEADLINE, Lengths, MOST_HEADER_BYTES, MOST_STREAMS, REQUEST_WINDOW_BYTES,
};
use super::tls;
use super::wire::{Caller, Message, NetError, Progress, Responder, VERSION};

/// One more ends the oldest, so that idle strangers cannot keep a mount out.
pub(super) const MOST_HANDSHAKES: usize = 64;
/// Twice the nodes of the largest pool.
const MOST_CONNECTIONS: usize = 512;
/// The bodies of all requests that are being received or carried out. A longer one has it all to itself.
const INTAKE_BYTES: usize = 12 << 20;
/// Shorter bodies do not queue behind the long ones.
const SMALL_BODY_BYTES: usize = 64 << 10;
/// h2 hangs up when more calls than this are cancelled before they are accepted, and its default is 20. A repair
/// cancels dozens at once, and goes on doing so while a server is held up.
const MOST_CANCELLED_UNREAD: usize = 8192;
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);
const COMPLAINT_PERIOD: Duration = Duration::from_secs(10);

type Connection = h2::server::Connection<TlsStream<BufReader<TcpStream>>, Bytes>;

struct Host {
    secret_name: Option<&'static str>,
    tls: TlsAcceptor,
    responder: Arc<dyn Responder>,
    intake: Semaphore,
}

/// Answers whoever holds the secret, until the future is dropped.
#[boxed]
pub async fn listen(listener: TcpListener, secret: Secret, responder: Arc<dyn Responder>) -> Infallible {
    listen_for_each(listener, vec![(secret, responder)]).await
}

/// The same for secrets of different names, each with a responder of its own.
#[boxed]
pub async fn listen_for_each(listener: TcpListener, secrets: Vec<(Secret, Arc<dyn Responder>)>) -> Infallible {
    let host = |(secret, responder): (Secret, _)| {
        let (tls, intake) = (tls::acceptor(&secret), Semaphore::new(INTAKE_BYTES));
        Arc::new(Host { secret_name: secret.name, tls, responder, intake })
    };
    let hosts: Arc<[Arc<Host>]> = secrets.into_iter().map(host).collect();
    let (mut handshakes, mut connections) = (JoinSet::new(), JoinSet::new());
    let (mut oldest_first, mut callers) = (VecDeque::<AbortHandle>::new(), 0);
    let mut next_complaint = Instant::now();
    let mut complain = |from: SocketAddr, why: &dyn std::fmt::Display| {
        if Instant::now() >= next_complaint {
            tracing::warn!("refused a connection from {from}: {why}");
            next_complaint = Instant::now() + COMPLAINT_PERIOD;
        }
    };
    loop {
        tokio::select! {
            biased;
            Some(_ended) = connections.join_next() => {}
            Some(ended) = handshakes.join_next() => match ended {
                Ok((_, Ok((host, connection)))) if connections.len() < MOST_CONNECTIONS => {
                    callers += 1;
                    connections.spawn(Host::attend(host, Caller(callers), connection));
                }
                Ok((from, Ok(_))) => complain(from, &"there are too many"),
                Ok((from, Err(error))) => complain(from, &format_args!("it did not prove the secret ({error})")),
                Err(_ousted) => {}
            },
            accepted = listener.accept() => match accepted {
                Ok((socket, from)) => {
                    oldest_first.retain(|handshake| !handshake.is_finished());
                    let greeting = timeout(HANDSHAKE_DEADLINE, greet(hosts.clone(), socket));
                    let greeting = async move { (from, greeting.await.unwrap_or_else(|late| Err(late.into()))) };
                    oldest_first.push_back(handshakes.spawn(greeting));
                    let excess = oldest_first.len().saturating_sub(MOST_HANDSHAKES);
                    oldest_first.drain(..excess).for_each(|handshake| handshake.abort());
                }
                Err(error) => {
                    tracing::debug!(%error, "cannot accept a connection");
                    sleep(ACCEPT_PAUSE).await;
                }
            },
        }
    }
}

async fn greet(hosts: Arc<[Arc<Host>]>, socket: TcpStream) -> io::Result<(Arc<Host>, Connection)> {
    let handshake = LazyConfigAcceptor::new(Default::default(), stream::tuned(socket)?).await?;
    let named = hosts.iter().find(|host| host.secret_name == handshake.client_hello().server_name());
    let host = named.unwrap_or(&hosts[0]).clone();
    let mut socket = handshake.into_stream(host.tls.config().clone()).await?;
    socket.get_mut().1.set_buffer_limit(Some(stream::TLS_BUFFER_BYTES));
    // Requests that wait for memory must never use up the window of those that have it.
    let greeting = Builder::new()
        .max_concurrent_streams(MOST_STREAMS)
        .max_pending_accept_reset_streams(MOST_CANCELLED_UNREAD)
        // Late frames of cancelled calls count towards this for the connection's whole life.
        .max_local_error_reset_streams(None)
        .initial_window_size(REQUEST_WINDOW_BYTES)
        .initial_connection_window_size(2 * MOST_STREAMS * REQUEST_WINDOW_BYTES)
        .max_frame_size(FRAME_BYTES)
        .max_header_list_size(MOST_HEADER_BYTES)
        .handshake(socket);
    Ok((host, greeting.await.map_err(io::Error::other)?))
}

impl Host {
    async fn attend(self: Arc<Self>, caller: Caller, mut connection: Connection) {
        let (mut calls, progress) = (JoinSet::new(), Arc::new(Progress::default()));
        let pings = connection.ping_pong().expect("it is taken once");
        let serving = async {
            while let Some(Ok((request, reply))) = connection.accept().await {
                while calls.try_join_next().is_some() {}
                calls.spawn(self.clone().take_call(caller, request, reply, progress.clone()));
            }
        };
        tokio::select! {
            biased;
            () = serving => {}
            () = stream::silence(pings, &progress) => {}
        }
        drop(connection);
        calls.shutdown().await;
        self.responder.hang_up(caller);
    }

    async fn take_call(
        self: Arc<Self>,
        caller: Caller,
        request: Request<RecvStream>,
        mut reply: SendResponse<Bytes>,
        progress: Arc<Progress>,
    ) -> Result<(), NetError> {
        let version = stream::version_of(request.headers()).unwrap_or(VERSION);
        let outcome = tokio::select! {
            biased;
            outcome = self.answer(caller, request, &progress) => outcome,
            _given_up = poll_fn(|context| reply.poll_reset(context)) => return Ok(()),
        };
        let mut response = Response::new(());
        let answer = outcome.unwrap_or_else(|error| {
            let is_long = matches!(error, NetError::TooLong);
            *response.status_mut() = if is_long { StatusCode::PAYLOAD_TOO_LARGE } else { StatusCode::BAD_REQUEST };
            Message::default()
        });
        *response.headers_mut() = Lengths::of(&answer).headers(version);
        let mut outgoing = reply.send_response(response, answer.bytes() == 0).map_err(NetError::broken)?;
        stream::send(&mut outgoing, answer, &progress).await
    }

    async fn answer(
        &self,
        caller: Caller,
        request: Request<RecvStream>,
        progress: &Progress,
    ) -> Result<Message, NetError> {
        let lengths = Lengths::parse(request.headers(), LONGEST_REQUEST)?;
        let reserved_bytes =
            if lengths.body_bytes > SMALL_BODY_BYTES { lengths.body_bytes.min(INTAKE_BYTES) } else { 0 };
        let _room = self.intake.acquire_many(reserved_bytes as u32).await;
        let request = stream::receive(&mut request.into_body(), lengths, progress).await?;
        Ok(self.responder.answer(caller, request).await)
    }
}
