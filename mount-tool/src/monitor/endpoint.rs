//! The HTTP server behind `/metrics`. Its connections are few and short, so that no client can tie the daemon up.

use std::convert::Infallible;
use std::sync::{Arc, Once};
use std::time::Duration;

use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use mendfs_core::Volume;
use mendfs_core::config::PoolFile;
use mendfs_fuse::runtime::RUNTIME;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio::sync::{Semaphore, watch};
use tokio::time::{sleep, timeout};

use super::metrics::{MEDIA_TYPE, Snapshot};
use crate::cluster::Observation;
use crate::output;

const MOST_CONNECTIONS: usize = 32;
const LONGEST_CONNECTION: Duration = Duration::from_secs(10);
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(1);

/// A daemon's metrics. A standby has no volume yet, and a pool with no coordinator has no election.
pub struct Metrics {
    volume: Mutex<Option<Volume>>,
    election: Mutex<Option<watch::Receiver<Observation>>>,
    listening: Once,
}

impl Metrics {
    pub fn new() -> Arc<Self> {
        Arc::new(Self { volume: Mutex::default(), election: Mutex::default(), listening: Once::new() })
    }

    pub fn show_volume(&self, volume: Option<&Volume>) {
        *self.volume.lock() = volume.cloned();
    }

    pub fn show_election(&self, observation: watch::Receiver<Observation>) {
        *self.election.lock() = Some(observation);
    }

    /// Does nothing once it has succeeded. A port that is taken is only a warning, since files matter more than figures
    /// about them.
    pub fn listen(self: &Arc<Self>, pool: &PoolFile) {
        let Some(address) = pool.metrics.filter(|_| !self.listening.is_completed()) else { return };
        match RUNTIME.block_on(TcpListener::bind(address)) {
            Ok(listener) => {
                let metrics = self.clone();
                self.listening.call_once(|| drop(RUNTIME.spawn(serve(listener, move || metrics.clone().text()))));
            }
            Err(error) => output::complain("warning", &format!("serving no metrics on {address}: {error}")),
        }
    }

    async fn text(self: Arc<Self>) -> String {
        let observation = self.election.lock().as_ref().map(|observation| observation.borrow().clone());
        let volume = self.volume.lock().clone();
        Snapshot::of(volume.as_ref(), observation).await.text()
    }
}

pub async fn serve<F: Future<Output = String> + Send>(
    listener: TcpListener,
    metrics: impl Fn() -> F + Clone + Send + Sync + 'static,
) {
    let seats = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    while let Ok(participant) = seats.clone().acquire_owned().await {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept a connection for metrics");
                sleep(PAUSE_AFTER_FAILURE).await;
                continue;
            }
        };
        let metrics = metrics.clone();
        tokio::spawn(async move {
            let service = service_fn(|request| {
                let metrics = metrics.clone();
                async move { Ok::<_, Infallible>(answer(request.method(), request.uri().path(), &metrics).await) }
            });
            let connection = http1::Builder::new().keep_alive(false).serve_connection(TokioIo::new(stream), service);
            timeout(LONGEST_CONNECTION, connection).await.ok();
            drop(participant);
        });
    }
}

async fn answer<F: Future<Output = String>>(method: &Method, path: &str, metrics: &impl Fn() -> F) -> Response<String> {
    const PLAIN: &str = "text/plain; charset=utf-8";
    let (code, media_type, body) = match (method, path) {
        (&Method::GET | &Method::HEAD, "/metrics") => (StatusCode::OK, MEDIA_TYPE, metrics().await),
        (_, "/metrics") => (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "Metrics can only be read.\n".into()),
        _ => (StatusCode::NOT_FOUND, PLAIN, "The metrics are at /metrics.\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = code;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(media_type));
    response
}
