//! The HTTP under a bucket's requests. It judges an upload by its progress, and tells "never" from "not now".

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::StatusCode;
use http::header::{IF_MATCH, IF_NONE_MATCH};
use http_body_util::BodyExt;
use mendfs_net::{Progress, Resolver, stall};
use object_store::client::{
    DnsFuture, DnsResolver, HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpService,
};
use object_store::{ClientOptions, PutPayload};
use rand::seq::SliceRandom;

/// Long, since the kernel takes the last megabytes of an upload at once, and says nothing while they leave.
pub(super) const PATIENCE: Duration = Duration::from_secs(60);
const PIECE_BYTES: usize = 64 << 10;

/// The store does not have what a request asks for.
#[derive(Debug, thiserror::Error)]
#[error("the store answered {0}")]
pub(super) struct Unsupported(StatusCode);

#[derive(Clone, Debug)]
pub(super) struct Transport {
    pub http: HttpClient,
    pub progress: Arc<Progress>,
}

/// The process's resolver, so that a slow look-up does not use up the time for a connection.
#[derive(Debug)]
pub(super) struct SystemNames;

impl DnsResolver for SystemNames {
    fn resolve(&self, host: &str) -> DnsFuture {
        let host = host.to_owned();
        Box::pin(async move {
            let mut addresses = Resolver::system().addresses(&host).await?;
            // A store gives many, for its clients to spread over.
            addresses.shuffle(&mut rand::rng());
            Ok(addresses.iter().map(|address| address.ip()).collect())
        })
    }
}

/// Part of an upload. It is dropped once it has been sent.
struct Piece(Bytes, Arc<Progress>);

impl AsRef<[u8]> for Piece {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Piece {
    fn drop(&mut self) {
        self.1.note();
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, mut request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let is_conditional = [IF_MATCH, IF_NONE_MATCH].iter().any(|name| request.headers().contains_key(name));
        if request.body().content_length() > PIECE_BYTES {
            let mut pieces = Vec::new();
            while let Some(frame) = request.body_mut().frame().await {
                let part = frame?.into_data().unwrap_or_default();
                let watched = |piece| Bytes::from_owner(Piece(part.slice_ref(piece), self.progress.clone()));
                pieces.extend(part.chunks(PIECE_BYTES).map(watched));
            }
            *request.body_mut() = PutPayload::from_iter(pieces).into();
        }
        let response = tokio::select! {
            biased;
            response = self.http.execute(request) => response?,
            () = stall(PATIENCE, || self.progress.last()) => {
                return Err(HttpError::new(HttpErrorKind::Unknown, std::io::Error::from(std::io::ErrorKind::TimedOut)));
            }
        };
        // The caller would try again after any status from 500 on, but not after this kind of error.
        match (response.status(), is_conditional) {
            (status @ StatusCode::NOT_IMPLEMENTED, _) | (status @ StatusCode::BAD_REQUEST, true) => {
                Err(HttpError::new(HttpErrorKind::Unknown, Unsupported(status)))
            }
            _ => Ok(response),
        }
    }
}
