//! The daemon's end of the control socket. It takes commands only from its own user and root, and reads a bounded
//! request. Where root has mounted a user's pool, that user may make the requests that change nothing.

use std::fs::{self, Permissions};
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use mendfs_core::report::Progress;
use mendfs_fuse::owner;
use mendfs_fuse::runtime::RUNTIME;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{UnixListener, UnixStream};
use tokio::sync::mpsc;

use super::Frame;
use super::address::SocketPath;
use super::message::{LONGEST_REQUEST_BYTES, Request, parse};
use super::request::Answer;
use super::streams::widen;
use crate::output::one_line;

pub(super) const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// Accepting fails when descriptors run out, and would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(100);

type Sink = dyn AsyncWrite + Send + Unpin;

/// What answers requests.
pub trait Host: Send + Sync + 'static {
    fn answer(
        &self,
        request: &Request,
        report: impl FnMut(Progress) + Send,
    ) -> impl Future<Output = Result<Answer>> + Send;

    /// The outcome of `request` has been sent, or nobody is left to hear it.
    fn answered(&self, request: &Request);
}

pub struct Server {
    listener: UnixListener,
    socket: SocketPath,
}

impl Server {
    /// The caller has the pool open, so a socket that is already there is a dead daemon's.
    pub fn bind(index: &Path) -> Result<Self> {
        let bind = || -> io::Result<Self> {
            let _context = RUNTIME.enter();
            let socket = SocketPath::new(index)?;
            fs::remove_file(socket.path()).ok();
            let listener = UnixListener::bind(socket.path())?;
            fs::set_permissions(socket.path(), Permissions::from_mode(0o600))?;
            Ok(Self { listener, socket })
        };
        bind().with_context(|| format!("cannot make the control socket in {}", index.display()))
    }

    /// Never returns.
    pub async fn serve(&self, host: Arc<impl Host>) {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(serve_connection(stream, host.clone()))),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a command");
                    tokio::time::sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        fs::remove_file(self.socket.path()).ok();
    }
}

async fn serve_connection(mut stream: UnixStream, host: Arc<impl Host>) {
    let request = match receive(&mut stream).await {
        Ok(request) => request,
        Err(error) => return send(&mut stream, &Frame::Failed(one_line(&error))).await,
    };
    match carry_out(&mut stream, &*host, &request).await {
        Ok(Answer::Descriptor(fd)) => send_descriptor(&stream, &fd),
        Ok(Answer::Stream(streaming)) => {
            widen(&stream);
            streaming.serve(&mut stream).await;
        }
        Ok(answer) => send(&mut stream, &Frame::Done(answer)).await,
        Err(error) => send(&mut stream, &Frame::Failed(one_line(&error))).await,
    }
    host.answered(&request);
}

/// Sends the progress, and returns the outcome.
///
/// Work goes on when its asker leaves: an interrupted `mendfs repair` does not stop the repair.
pub(super) async fn carry_out(stream: &mut Sink, host: &impl Host, request: &Request) -> Result<Answer> {
    // Progress is dropped when the asker is slow to read it, so that it can never hold the work up.
    let (reporter, mut reports) = mpsc::channel(1);
    let work = host.answer(request, move |progress| drop(reporter.try_send(progress)));
    let relay = async {
        while let Some(progress) = reports.recv().await {
            send(stream, &Frame::Progress(progress)).await;
        }
    };
    tokio::join!(work, relay).0
}

async fn receive(stream: &mut UnixStream) -> Result<Request> {
    const NOT_AUTHORIZED: &str = "only the daemon's user and root command it";
    let asker = stream.peer_cred()?.uid();
    let is_authorized = asker == 0 || asker == rustix::process::geteuid().as_raw();
    ensure!(is_authorized || asker == owner::acted_for(), NOT_AUTHORIZED);
    let mut line = Vec::new();
    let mut reader = BufReader::new(stream.take(LONGEST_REQUEST_BYTES));
    tokio::time::timeout(REQUEST_TIMEOUT, reader.read_until(b'\n', &mut line)).await.context("no request came")??;
    let request = parse(&line)?;
    // A dry run of `apply` reads whatever file it is given, and a stream has the files of all users.
    let is_read_only = request.is_read_only() && !matches!(request, Request::Apply { .. } | Request::Replication(_));
    // The kernel decides what a user may do under the mount's root.
    ensure!(is_authorized || is_read_only || request == Request::OpenRoot, NOT_AUTHORIZED);
    Ok(request)
}

fn line(frame: &Frame<Answer>) -> Vec<u8> {
    let mut line = serde_json::to_vec(frame).expect("answers have only text keys");
    line.push(b'\n');
    line
}

/// Nothing has been sent before, so the socket's buffer has space.
fn send_descriptor(stream: &UnixStream, fd: &OwnedFd) {
    let (fds, mut space) = ([fd.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
    let (mut control, done) = (SendAncillaryBuffer::new(&mut space), line(&Frame::Done(Answer::Nothing(()))));
    control.push(SendAncillaryMessage::ScmRights(&fds));
    if let Err(error) = sendmsg(stream, &[IoSlice::new(&done)], &mut control, SendFlags::NOSIGNAL) {
        tracing::debug!(%error, "the command left before its answer");
    }
}

pub(super) async fn send(stream: &mut Sink, frame: &Frame<Answer>) {
    if let Err(error) = stream.write_all(&line(frame)).await.and(stream.flush().await) {
        tracing::debug!(%error, "the command left before its answer");
    }
}
