//! The requests that a node in a bucket is made of.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use mendfs_base::buffer::Buffer;
use mendfs_net::{Progress, Resolver};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::client::{HttpConnector, ReqwestConnector};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{
    BackoffConfig, ClientOptions, GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
    UpdateVersion,
};
use tokio::time::timeout;

use super::keys::Keys;
use super::transport::{PATIENCE, SystemNames, Transport, Unsupported};
use crate::backend::{MOST_READ_BYTES, NodeError};
use crate::long_calls::LongCalls;

/// A request that has been going for longer is not made again.
const LONGEST_UPLOAD: Duration = Duration::from_secs(300);
/// Shorter objects are markers and leases, which say nothing about the flow of data.
const BULK_BYTES: u64 = 4 << 10;
const PROXY_VARIABLES: [&str; 6] = ["HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy", "ALL_PROXY", "all_proxy"];

/// Each pause is drawn at random, from 200 ms up to three times the last.
fn retries(max_backoff: Duration, max_retries: usize, retry_timeout: Duration) -> RetryConfig {
    let backoff = BackoffConfig { init_backoff: Duration::from_millis(200), max_backoff, base: 3.0 };
    RetryConfig { backoff, max_retries, retry_timeout }
}

/// Where a node is.
#[derive(Clone, Copy)]
pub(crate) struct Address<'a> {
    pub bucket: &'a str,
    pub prefix: &'a str,
    pub endpoint: Option<&'a str>,
    pub region: Option<&'a str>,
    pub profile: Option<&'a str>,
}

/// A prefix in a bucket. Keys are relative to it.
pub(super) struct Client {
    store: AmazonS3,
    /// Gives up before a survey's deadline, so that its error is heard. It deletes one object at a time.
    plain_store: AmazonS3,
    lacks_conditions: AtomicBool,
    lacks_bulk_delete: AtomicBool,
    pub progress: Arc<Progress>,
    pub long_calls: LongCalls,
    /// `None` if requests may go through a proxy.
    host: Option<String>,
    url: String,
    /// Empty, or ending in a slash.
    prefix: String,
    pub medium_id: u64,
}

impl Client {
    /// Sends no request. `variable` looks up the environment.
    pub(super) fn new(address: Address, variable: impl Fn(&str) -> Option<String>) -> Result<Self, NodeError> {
        let variable = |name: &str| variable(name).filter(|value| !value.is_empty());
        let setting = |given: Option<&str>, names: &[&str]| {
            given.map(str::to_owned).or_else(|| names.iter().find_map(|name| variable(name)))
        };
        let keys = Keys::find(address.profile, variable)?;
        let endpoint = setting(address.endpoint, &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]);
        let is_plain = endpoint.as_ref().is_some_and(|endpoint| endpoint.starts_with("http://"));
        let options = ClientOptions::new()
            .with_allow_http(is_plain)
            .with_no_system_certificates(is_plain)
            .with_timeout_disabled()
            .with_dns_resolver(Arc::new(SystemNames))
            .with_connect_timeout(Duration::from_secs(3));
        // With explicit keys, object_store never asks a cloud's metadata service for any.
        let mut builder = AmazonS3Builder::new()
            .with_access_key_id(keys.id)
            .with_secret_access_key(keys.secret)
            .with_bucket_name(address.bucket)
            .with_client_options(options.clone());
        if let Some(token) = keys.token {
            builder = builder.with_token(token);
        }
        let region = setting(address.region.or(keys.region.as_deref()), &["AWS_REGION", "AWS_DEFAULT_REGION"]);
        let host = match &endpoint {
            _ if setting(None, &PROXY_VARIABLES).is_some() => None,
            Some(endpoint) => endpoint.parse::<http::Uri>().ok().and_then(|uri| uri.host().map(str::to_owned)),
            None => Some(format!("s3.{}.amazonaws.com", region.as_deref().unwrap_or("us-east-1"))),
        };
        if let Some(region) = region {
            builder = builder.with_region(region);
        }
        if let Some(endpoint) = &endpoint {
            builder = builder.with_endpoint(endpoint);
        }
        // It is no error that a provider is installed already.
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, and builds wherever a C compiler does")]
        rustls::crypto::ring::default_provider().install_default().ok();

        let prefix: String = Path::from(address.prefix).parts().map(|part| format!("{}/", part.as_ref())).collect();
        let url = format!("s3://{}/{prefix}", address.bucket);
        let (failed, progress) = (|source| store_error("set up", url.clone(), source), Arc::<Progress>::default());
        let http = ReqwestConnector::default().connect(&options).map_err(failed)?;
        let builder = builder.with_http_connector(Transport { http, progress: progress.clone() });
        // A 503, a 429 or a broken connection is retried a dozen times, after random pauses of up to two seconds.
        let store =
            builder.clone().with_retry(retries(Duration::from_secs(2), 12, LONGEST_UPLOAD)).build().map_err(failed)?;
        let plain_store = builder.with_retry(retries(Duration::from_millis(500), 20, Duration::from_secs(3)));
        let plain_store = plain_store.with_disable_bulk_delete(true).build().map_err(failed)?;
        let medium = blake3::hash(format!("{}/{}", endpoint.unwrap_or_default(), address.bucket).as_bytes());
        let medium_id = u64::from_le_bytes(std::array::from_fn(|at| medium.as_bytes()[at]));
        let (lacks_conditions, lacks_bulk_delete, long_calls) = Default::default();
        Ok(Self {
            store,
            plain_store,
            lacks_conditions,
            lacks_bulk_delete,
            progress,
            long_calls,
            host,
            url,
            prefix,
            medium_id,
        })
    }

    pub(super) async fn prepare(&self) {
        if let Some(host) = &self.host {
            Resolver::system().prepare(host).await;
        }
    }

    fn path(&self, key: &str) -> Path {
        Path::parse(format!("{}{key}", self.prefix)).expect("the prefix is escaped and keys are plain")
    }

    pub(super) fn failed<E>(&self, action: &'static str, key: &str) -> impl FnOnce(E) -> NodeError
    where
        E: Into<Box<dyn std::error::Error + Send + Sync>>,
    {
        move |source| store_error(action, format!("{}{key}", self.url), source)
    }

    /// Fails soon, and with the cause, if the store does not answer for `key`.
    pub(super) async fn is_there(&self, key: &str) -> Result<bool, NodeError> {
        Ok(found(self.plain_store.head(&self.path(key)).await).map_err(self.failed("examine", key))?.is_some())
    }

    /// An object's length; `None` if the store says that there is none.
    pub(super) async fn len(&self, key: &str) -> Result<Option<u64>, NodeError> {
        let head = found(self.store.head(&self.path(key)).await).map_err(self.failed("examine", key))?;
        Ok(head.map(|object| object.size))
    }

    /// One range in one request. (`get_ranges` would also fetch the gaps that a repair leaves out.)
    pub(super) async fn get(&self, key: &str, range: Range<u64>) -> Result<Option<(Bytes, ObjectMeta)>, NodeError> {
        let asked = range.start..range.end.min(range.start.saturating_add(MOST_READ_BYTES + 1));
        let path = self.path(key);
        let response = match found(self.store.get_opts(&path, GetOptions::new().with_range(Some(asked))).await) {
            Ok(Some(response)) => response,
            Ok(None) => return Ok(None),
            // A range that is empty or starts past the end is an error in HTTP.
            Err(error) => {
                return match found(self.plain_store.head(&path).await) {
                    Ok(None) => Ok(None),
                    Ok(Some(object)) if range.start >= object.size.min(range.end) => Ok(Some((Bytes::new(), object))),
                    _ => Err(self.failed("read", key)(error)),
                };
            }
        };
        let len = response.range.end.saturating_sub(response.range.start);
        if len > MOST_READ_BYTES {
            return Err(NodeError::TooLarge(key.to_owned()));
        }
        let (mut buffer, mut filled) = (Buffer::for_overwrite(len as usize), 0);
        let object = response.meta.clone();
        let mut body = response.into_stream();
        loop {
            let next = timeout(PATIENCE, body.try_next()).await.map_err(|_| NodeError::TimedOut(PATIENCE))?;
            let Some(piece) = next.map_err(self.failed("read", key))? else { break };
            if len > BULK_BYTES {
                self.progress.note();
            }
            let room = buffer.get_mut(filled..filled + piece.len());
            room.ok_or("the answer is too long").map_err(self.failed("read", key))?.copy_from_slice(&piece);
            filled += piece.len();
        }
        buffer.truncate(filled);
        Ok(Some((buffer.freeze(), object)))
    }

    pub(super) async fn put(&self, key: &str, parts: Vec<Bytes>) -> Result<(), NodeError> {
        self.store.put(&self.path(key), parts.into_iter().collect()).await.map(drop).map_err(self.failed("write", key))
    }

    /// Writes only if the object is still as `seen`, and says whether it was. A store with no conditions just writes.
    pub(super) async fn replace(&self, key: &str, seen: Option<ObjectMeta>, text: String) -> Result<bool, NodeError> {
        let Some(ObjectMeta { e_tag, version, .. }) = seen else {
            return self.put_if(key, PutMode::Create, text).await;
        };
        let bare_tag = e_tag.as_ref().map(|tag| tag.trim_matches('"').to_owned());
        let unchanged = |e_tag| PutMode::Update(UpdateVersion { e_tag, version: version.clone() });
        // Ceph's gateway hands out quoted tags, and matches only bare ones.
        Ok(self.put_if(key, unchanged(e_tag), text.clone()).await?
            || self.put_if(key, unchanged(bare_tag), text).await?)
    }

    async fn put_if(&self, key: &str, mode: PutMode, text: String) -> Result<bool, NodeError> {
        use object_store::Error::{AlreadyExists, Precondition};
        if !self.lacks_conditions.load(Relaxed) {
            match self.store.put_opts(&self.path(key), text.clone().into(), mode.into()).await {
                Ok(_) => return Ok(true),
                Err(AlreadyExists { .. } | Precondition { .. }) => return Ok(false),
                Err(error) if is_unsupported(&error) => {}
                Err(error) => return Err(self.failed("write", key)(error)),
            }
        }
        self.put(key, vec![text.into()]).await?;
        if !self.lacks_conditions.swap(true, Relaxed) {
            tracing::warn!("{} has no conditional writes, so two machines must not mount at one moment", self.url);
        }
        Ok(true)
    }

    /// Every object below `folder`, by its key within it, with its length.
    pub(super) async fn list(&self, folder: &str) -> Result<Vec<(String, u64)>, NodeError> {
        let path = self.path(folder);
        let (within, progress) = (format!("{path}/"), self.long_calls.begin());
        self.store
            .list(Some(&path))
            .try_filter_map(|object| {
                progress.note();
                let key = object.location.as_ref().strip_prefix(&within).map(str::to_owned);
                std::future::ready(Ok(key.map(|key| (key, object.size))))
            })
            .try_collect()
            .await
            .map_err(self.failed("list", folder))
    }

    /// About `limit` of the names directly in `folder`, which is empty or ends in a slash; or all if there are fewer.
    pub(super) async fn names_in(&self, folder: &str, limit: usize) -> Result<Vec<String>, NodeError> {
        let (prefix, mut names, mut page_token) = (format!("{}{folder}", self.prefix), Vec::new(), None);
        loop {
            let delimiter = Some("/".into());
            let options = PaginatedListOptions { delimiter, max_keys: Some(limit), page_token, ..Default::default() };
            let page = self.store.list_paginated(Some(&prefix), options).await.map_err(self.failed("list", folder))?;
            let paths = page.result.objects.iter().map(|object| &object.location).chain(&page.result.common_prefixes);
            // Consoles show an empty "folder" by storing an object under the prefix itself, which is left out here.
            names.extend(paths.filter_map(|path| path.as_ref().strip_prefix(&prefix)).map(str::to_owned));
            page_token = page.page_token;
            if page_token.is_none() || names.len() >= limit {
                return Ok(names);
            }
        }
    }

    pub(super) async fn delete(&self, keys: &[String]) -> Result<(), NodeError> {
        if keys.len() > 1 && !self.lacks_bulk_delete.load(Relaxed) {
            if self.delete_from(&self.store, keys).await.is_ok() {
                return Ok(());
            }
            // Stores refuse a bulk delete in many ways, and all that they have in common is that single ones work.
            return self
                .delete_from(&self.plain_store, keys)
                .await
                .map(|()| self.lacks_bulk_delete.store(true, Relaxed));
        }
        self.delete_from(&self.plain_store, keys).await
    }

    async fn delete_from(&self, store: &AmazonS3, keys: &[String]) -> Result<(), NodeError> {
        let paths: Vec<_> = keys.iter().map(|key| Ok(self.path(key))).collect();
        let deleted = store.delete_stream(stream::iter(paths).boxed());
        let progress = self.long_calls.begin();
        deleted
            .inspect(|_| progress.note())
            .map(found)
            .try_for_each(async |_| Ok(()))
            .await
            .map_err(self.failed("delete from", ""))
    }
}

fn is_unsupported(error: &(dyn std::error::Error + 'static)) -> bool {
    std::iter::successors(Some(error), |error| error.source()).any(<dyn std::error::Error>::is::<Unsupported>)
}

fn found<T>(result: object_store::Result<T>) -> object_store::Result<Option<T>> {
    match result {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        other => other.map(Some),
    }
}

fn store_error(
    action: &'static str,
    url: String,
    source: impl Into<Box<dyn std::error::Error + Send + Sync>>,
) -> NodeError {
    let source = source.into();
    match source.downcast_ref() {
        Some(object_store::Error::PermissionDenied { .. }) => NodeError::Denied { action, url, source },
        _ => NodeError::Store { action, url, source },
    }
}
