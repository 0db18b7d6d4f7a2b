//! An S3 server for tests: `s3s-fs` on a loopback port, with a count of requests and a switch for faults.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper::{Request, Response, StatusCode};
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use s3s::auth::SimpleAuth;
use s3s::service::{S3Service, S3ServiceBuilder};
use tempfile::TempDir;
use tokio::net::TcpListener;

pub(crate) const DUMMY_KEY: &str = "dummy";

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Mood {
    #[default]
    Well,
    /// Connections are closed with no answer.
    Down,
    Slow(Duration),
    /// This many more requests are answered with 503.
    Busy(usize),
    /// A quoted entity tag matches nothing, as in Ceph's gateway.
    BareTagsOnly,
    /// The keys may only read.
    ReadOnly,
    /// There are no conditional writes and no bulk delete.
    Basic,
}

#[derive(Default)]
struct Controls {
    mood: Mood,
    requests: BTreeMap<String, usize>,
    sent_bytes: u64,
}

/// It serves until its runtime ends.
pub(crate) struct Server {
    pub endpoint: String,
    root: TempDir,
    controls: Arc<Mutex<Controls>>,
}

impl Server {
    pub(crate) async fn start() -> Self {
        let root = TempDir::new().unwrap();
        let mut builder = S3ServiceBuilder::new(s3s_fs::FileSystem::new(root.path()).unwrap());
        builder.set_auth(SimpleAuth::from_single(DUMMY_KEY, DUMMY_KEY));
        let (service, controls) = (builder.build(), Arc::default());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server = Self { endpoint: format!("http://{}", listener.local_addr().unwrap()), root, controls };
        let controls = Arc::clone(&server.controls);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                socket.set_nodelay(true).unwrap();
                let (service, controls) = (service.clone(), Arc::clone(&controls));
                let serve = service_fn(move |request| answer(service.clone(), Arc::clone(&controls), request));
                tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(socket), serve));
            }
        });
        server
    }

    /// The directory in which the server keeps a bucket or a key.
    pub(crate) fn path(&self, bucket_and_key: &str) -> PathBuf {
        self.root.path().join(bucket_and_key)
    }

    pub(crate) fn make_bucket(&self, bucket: &str) {
        std::fs::create_dir(self.path(bucket)).unwrap();
    }

    pub(crate) fn set_mood(&self, mood: Mood) {
        self.controls.lock().mood = mood;
    }

    /// The requests by kind, and the object bytes sent, since the last call.
    pub(crate) fn take_counts(&self) -> (String, u64) {
        let mut controls = self.controls.lock();
        let requests = std::mem::take(&mut controls.requests);
        let requests: Vec<_> = requests.iter().map(|(kind, count)| format!("{count} {kind}")).collect();
        (requests.join(", "), std::mem::take(&mut controls.sent_bytes))
    }
}

fn refusal(status: StatusCode) -> s3s::HttpResponse {
    Response::builder().status(status).body(s3s::Body::empty()).unwrap()
}

async fn answer(
    service: S3Service,
    controls: Arc<Mutex<Controls>>,
    request: Request<Incoming>,
) -> Result<s3s::HttpResponse, &'static str> {
    let kind = match (request.method().as_str(), request.uri().query()) {
        ("GET", Some(_)) => "LIST",
        ("POST", _) => "DELETE",
        (method, _) => method,
    };
    *controls.lock().requests.entry(kind.to_owned()).or_default() += 1;
    let (is_get, mood) = (kind == "GET", controls.lock().mood);
    match mood {
        Mood::Down => return Err("down"),
        Mood::Slow(delay) => tokio::time::sleep(delay).await,
        Mood::Busy(left @ 1..) => {
            controls.lock().mood = Mood::Busy(left - 1);
            return Ok(refusal(StatusCode::SERVICE_UNAVAILABLE));
        }
        Mood::BareTagsOnly
            if request.headers().get("if-match").is_some_and(|tag| tag.as_bytes().starts_with(b"\"")) =>
        {
            return Ok(refusal(StatusCode::PRECONDITION_FAILED));
        }
        Mood::ReadOnly if matches!(kind, "PUT" | "DELETE") => return Ok(refusal(StatusCode::FORBIDDEN)),
        Mood::Basic if request.method() == "POST" => return Ok(refusal(StatusCode::BAD_REQUEST)),
        Mood::Basic if ["if-match", "if-none-match"].iter().any(|name| request.headers().contains_key(*name)) => {
            return Ok(refusal(StatusCode::NOT_IMPLEMENTED));
        }
        Mood::Well | Mood::Basic | Mood::Busy(0) | Mood::BareTagsOnly | Mood::ReadOnly => {}
    }
    let response = Service::call(&service, request).await.map_err(|_| "the service failed")?;
    if is_get && response.status().is_success() {
        controls.lock().sent_bytes += response.headers()["content-length"].to_str().unwrap().parse::<u64>().unwrap();
    }
    Ok(response)
}
