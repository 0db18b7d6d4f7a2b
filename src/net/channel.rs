//! The calling end: one connection to one server, made when it is needed.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use h2::client::{Builder, SendRequest};
use tokio::net::TcpStream;
use tokio::task::AbortHandle;
use tokio::time::{Instant, timeout};
use tokio_rustls::TlsConnector;

use super::resolver::Resolver;
use super::secret::Secret;
use super::stream::{self, FRAME_BYTES, HANDSHAKE_DEADLINE, Lengths, MOST_HEADER_BYTES, MOST_STREAMS, SILENCE};
use super::tls;
use super::wire::{Dial, MOST_BODY_BYTES, MOST_HEAD_BYTES, Message, NetError, OLDEST_VERSION, Progress, Wire};

pub(super) const LONGEST_REQUEST: Lengths = Lengths { head_bytes: MOST_HEAD_BYTES, body_bytes: MOST_BODY_BYTES };
/// The head of an answer may list a folder of millions of chunks.
const LONGEST_ANSWER: Lengths = Lengths { head_bytes: 256 << 20, body_bytes: MOST_BODY_BYTES };
/// An answer is taken in as it arrives, so these cost no memory, and only have to fill a long link.
const ANSWER_WINDOW_BYTES: u32 = 4 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 16 << 20;
/// How long one of a host's addresses is tried alone, as RFC 8305 advises.
const ATTEMPT_DELAY: Duration = Duration::from_millis(250);

type Connected = Result<Arc<Line>, NetError>;

pub struct Channel {
    address: String,
    tls: TlsConnector,
    secret_name: &'static str,
    resolver: Arc<Resolver>,
    /// That of the latest connection.
    version: AtomicU32,
    /// How the last attempt to connect ended, and when.
    attempt: tokio::sync::Mutex<Option<(Instant, Connected)>>,
    progress: Arc<Progress>,
}

/// A connection, which ends when this is dropped.
struct Line {
    requests: SendRequest<Bytes>,
    driver: AbortHandle,
    fell_silent: Arc<AtomicBool>,
    has_broken: AtomicBool,
}

impl Drop for Line {
    fn drop(&mut self) {
        self.driver.abort();
    }
}

impl Channel {
    pub fn dial(secret: &Secret) -> Dial {
        Self::dial_with(secret, Resolver::system())
    }

    pub(super) fn dial_with(secret: &Secret, resolver: Arc<Resolver>) -> Dial {
        let (tls, secret_name) = (tls::connector(secret), secret.name.unwrap_or("node"));
        Arc::new(move |address| {
            let (attempt, progress) = Default::default();
            let (tls, resolver, version) = (tls.clone(), resolver.clone(), OLDEST_VERSION.into());
            Arc::new(Self { address: address.to_owned(), tls, secret_name, resolver, version, attempt, progress })
        })
    }

    async fn line(&self) -> Result<Arc<Line>, NetError> {
        let (asked, mut attempt) = (Instant::now(), self.attempt.lock().await);
        match &*attempt {
            Some((_, Ok(line))) if !line.driver.is_finished() && !line.has_broken.load(SeqCst) => Ok(line.clone()),
            // Those who waited for an attempt share its failure.
            Some((ended, Err(error))) if *ended >= asked => Err(error.clone()),
            _ => {
                *attempt = None;
                self.version.store(OLDEST_VERSION, SeqCst);
                let outcome = Box::pin(self.connect()).await;
                attempt.insert((Instant::now(), outcome)).1.clone()
            }
        }
    }

    fn host_and_port(&self) -> Option<(&str, u16)> {
        let (host, port) = self.address.rsplit_once(':')?;
        Some((host.trim_matches(['[', ']']), port.parse().ok()?))
    }

    async fn connect(&self) -> Connected {
        let malformed = || NetError::Connect(Arc::new(io::ErrorKind::InvalidInput.into()));
        let (host, port) = self.host_and_port().ok_or_else(malformed)?;
        let mut addresses = self.resolver.addresses(host).await.map_err(NetError::Connect)?;
        addresses.iter_mut().for_each(|address| address.set_port(port));
        let connected = timeout(HANDSHAKE_DEADLINE, self.connect_to(addresses)).await;
        connected.unwrap_or(Err(NetError::Silent(HANDSHAKE_DEADLINE)))
    }

    async fn connect_to(&self, addresses: Vec<SocketAddr>) -> Connected {
        let failed = |error: io::Error| {
            if tls::is_other_key(&error) { NetError::WrongSecret } else { NetError::Connect(error.into()) }
        };
        let socket = first_to_answer(addresses).await.and_then(stream::tuned).map_err(failed)?;
        let unchecked_name = self.secret_name.try_into().expect("it is a host name");
        let mut socket = self.tls.connect(unchecked_name, socket).await.map_err(failed)?;
        socket.get_mut().1.set_buffer_limit(Some(stream::TLS_BUFFER_BYTES));
        let (requests, mut connection) = Builder::new()
            .initial_window_size(ANSWER_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_frame_size(FRAME_BYTES)
            .max_header_list_size(MOST_HEADER_BYTES)
            .initial_max_send_streams(MOST_STREAMS as usize)
            .enable_push(false)
            // Late frames of cancelled calls count towards this for the connection's whole life.
            .max_local_error_reset_streams(None)
            .handshake(socket)
            .await
            .map_err(NetError::broken)?;
        let pings = connection.ping_pong().expect("it is taken once");
        let (progress, fell_silent) = (self.progress.clone(), Arc::new(AtomicBool::new(false)));
        let verdict = fell_silent.clone();
        let driver = tokio::spawn(async move {
            tokio::select! {
                biased;
                _ended = &mut connection => {}
                () = stream::silence(pings, &progress) => verdict.store(true, SeqCst),
            }
        });
        Ok(Arc::new(Line { requests, driver: driver.abort_handle(), fell_silent, has_broken: false.into() }))
    }

    async fn exchange(&self, line: &Line, message: Message) -> Result<Message, NetError> {
        let mut request = http::Request::post("https://node/").body(()).expect("the parts are valid");
        *request.headers_mut() = Lengths::of(&message).within(LONGEST_REQUEST)?.headers(self.version());
        let mut requests = line.requests.clone().ready().await.map_err(NetError::broken)?;
        let (response, mut outgoing) =
            requests.send_request(request, message.bytes() == 0).map_err(NetError::broken)?;
        // A server that refuses a request stops reading it, and its answer says why.
        let _refused = stream::send(&mut outgoing, message, &self.progress).await;
        let (response, mut incoming) = response.await.map_err(NetError::broken)?.into_parts();
        let lengths = Lengths::parse(&response.headers, LONGEST_ANSWER)?;
        self.version.store(stream::common_version(&response.headers), SeqCst);
        match response.status {
            http::StatusCode::OK => stream::receive(&mut incoming, lengths, &self.progress).await,
            http::StatusCode::PAYLOAD_TOO_LARGE => Err(NetError::TooLong),
            _ => Err(NetError::Garbled),
        }
    }
}

/// Tries the addresses in their order, without letting a silent one use up the time of the others.
async fn first_to_answer(addresses: Vec<SocketAddr>) -> io::Result<TcpStream> {
    let (mut untried, mut attempts) = (addresses.into_iter(), FuturesUnordered::new());
    let mut failure = io::Error::new(io::ErrorKind::NotFound, "the name has no address");
    loop {
        attempts.extend(untried.next().map(TcpStream::connect));
        match timeout(ATTEMPT_DELAY, attempts.next()).await {
            Ok(Some(Ok(socket))) => return Ok(socket),
            Ok(Some(Err(error))) => failure = error,
            Ok(None) => return Err(failure),
            Err(_slow) => {}
        }
    }
}

#[async_trait]
impl Wire for Channel {
    async fn call(&self, request: Message) -> Result<Message, NetError> {
        let line = self.line().await?;
        match self.exchange(&line, request).await {
            Err(error @ NetError::Broken(_)) => {
                line.has_broken.store(true, SeqCst);
                Err(if line.fell_silent.load(SeqCst) { NetError::Silent(SILENCE) } else { error })
            }
            outcome => outcome,
        }
    }

    fn progress(&self) -> Option<Instant> {
        self.progress.last()
    }

    async fn prepare(&self) {
        if let Some((host, _)) = self.host_and_port() {
            self.resolver.prepare(host).await;
        }
    }

    fn version(&self) -> u32 {
        self.version.load(SeqCst)
    }
}
