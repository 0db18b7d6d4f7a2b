//! The few calls of etcd's JSON gateway that an election needs. Each is safe to make twice.

use std::path::{Path, PathBuf};
use std::sync::Once;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use mendfs_core::config::Coordinator;
use mendfs_core::serve::Resolver;
use reqwest::dns::{Addrs, Name, Resolve, Resolving};
use reqwest::{Certificate, Client, Identity, Url};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Value, json};

/// Short, so that a member which hangs leaves time to renew a lease at another.
const CALL_DEADLINE: Duration = Duration::from_secs(2);
const LONGEST_ANSWER_BYTES: usize = 4 << 20;
const QUOTED_CHARACTERS: usize = 200;

#[derive(Debug, thiserror::Error)]
pub enum EtcdError {
    #[error("cannot read {0:?}")]
    File(PathBuf, #[source] std::io::Error),
    #[error("{0:?} holds no certificate in the PEM format")]
    NoCertificate(PathBuf),
    #[error("cannot use the coordinator's certificates")]
    Certificates(#[source] reqwest::Error),
    #[error("cannot reach etcd at {0}")]
    Unreachable(String, #[source] reqwest::Error),
    /// In TLS 1.3 a certificate is refused after the client's handshake has ended, and the reason may not arrive.
    #[error("etcd at {0} hung up, as it does on a certificate that it refuses")]
    HungUp(String, #[source] reqwest::Error),
    #[error("etcd at {endpoint} says: {said}")]
    Refused { endpoint: String, said: String },
    #[error("{0} does not answer as etcd's gateway does")]
    Garbled(String, #[source] serde_json::Error),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease(#[serde(deserialize_with = "number")] pub i64);

impl Lease {
    /// That of a key which never ends.
    pub const NONE: Self = Self(0);
}

#[derive(Debug, Default, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(deserialize_with = "text")]
    pub key: String,
    #[serde(deserialize_with = "text")]
    pub value: String,
    pub lease: Lease,
    #[serde(rename = "mod_revision", deserialize_with = "number")]
    pub revision: i64,
}

/// The gateway leaves out every field that is zero or empty.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Reply {
    #[serde(rename = "ID")]
    lease: Lease,
    #[serde(rename = "TTL", deserialize_with = "number")]
    seconds_left: i64,
    kvs: Vec<Entry>,
    succeeded: bool,
    /// A stream wraps each reply.
    result: Option<Box<Reply>>,
    error: Option<Value>,
}

/// The gateway writes 64-bit numbers as text.
fn number<'de, D: Deserializer<'de>>(from: D) -> Result<i64, D::Error> {
    match Value::deserialize(from)? {
        Value::String(digits) => digits.parse().map_err(serde::de::Error::custom),
        other => i64::deserialize(other).map_err(serde::de::Error::custom),
    }
}

fn text<'de, D: Deserializer<'de>>(from: D) -> Result<String, D::Error> {
    let bytes = BASE64_STANDARD.decode(String::deserialize(from)?).map_err(serde::de::Error::custom)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}

fn encoded(text: &str) -> String {
    BASE64_STANDARD.encode(text)
}

fn read(path: &Path) -> Result<Vec<u8>, EtcdError> {
    std::fs::read(path).map_err(|cause| EtcdError::File(path.to_owned(), cause))
}

/// The process's resolver, so that a slow look-up does not use up the time of each call.
struct SystemNames;

impl Resolve for SystemNames {
    fn resolve(&self, name: Name) -> Resolving {
        Box::pin(async move { Ok(Box::new(Resolver::system().addresses(name.as_str()).await?.into_iter()) as Addrs) })
    }
}

async fn await_first_look_up(endpoint: String) {
    if let Some(host) = Url::parse(&endpoint).ok().as_ref().and_then(Url::host_str) {
        Resolver::system().prepare(host).await;
    }
}

pub struct Etcd {
    http: Client,
    endpoints: Vec<String>,
    /// The endpoint that answered last.
    favourite: AtomicUsize,
    looking_up: Once,
}

impl Etcd {
    /// Reads the certificates, and connects to nothing yet.
    pub fn new(coordinator: &Coordinator) -> Result<Self, EtcdError> {
        #[expect(deprecated, reason = "ring has no post-quantum key exchange, and builds wherever a C compiler does")]
        rustls::crypto::ring::default_provider().install_default().ok();
        let mut http = Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none()).timeout(CALL_DEADLINE);
        http = http.dns_resolver(SystemNames);
        if let Some(file) = &coordinator.ca_file {
            let authorities = Certificate::from_pem_bundle(&read(file)?).map_err(EtcdError::Certificates)?;
            if authorities.is_empty() {
                return Err(EtcdError::NoCertificate(file.clone()));
            }
            http = http.tls_certs_only(authorities);
        } else if coordinator.endpoints.iter().all(|endpoint| endpoint.starts_with("http://")) {
            // A machine with no authorities installed could not make a client otherwise.
            http = http.tls_certs_only([]);
        }
        if let Some((certificate, key)) = &coordinator.identity_files {
            let both = [read(certificate)?, read(key)?].join(&b'\n');
            http = http.identity(Identity::from_pem(&both).map_err(EtcdError::Certificates)?);
        }
        let http = http.build().map_err(EtcdError::Certificates)?;
        Ok(Self {
            http,
            endpoints: coordinator.endpoints.clone(),
            favourite: AtomicUsize::new(0),
            looking_up: Once::new(),
        })
    }

    /// With the lifetime that it got. etcd grants none below one and a half of its election timeouts.
    pub async fn grant(&self, lifetime: Duration) -> Result<(Lease, Duration), EtcdError> {
        let reply = self.call("lease/grant", json!({ "TTL": lifetime.as_secs() })).await?;
        Ok((reply.lease, Duration::from_secs(u32::try_from(reply.seconds_left).unwrap_or(0).into()).max(lifetime)))
    }

    /// Returns whether the lease was still alive.
    pub async fn renew(&self, lease: Lease) -> Result<bool, EtcdError> {
        Ok(self.call("lease/keepalive", json!({ "ID": lease.0.to_string() })).await?.seconds_left > 0)
    }

    /// Ends a lease, and so deletes its keys.
    pub async fn revoke(&self, lease: Lease) -> Result<(), EtcdError> {
        self.call("lease/revoke", json!({ "ID": lease.0.to_string() })).await.map(drop)
    }

    /// The keys under `folder/`, the oldest first, as a majority of the members has them.
    pub async fn list(&self, folder: &str) -> Result<Vec<Entry>, EtcdError> {
        let (first, end) = (encoded(&format!("{folder}/")), encoded(&format!("{folder}0")));
        let range = json!({ "key": first, "range_end": end, "sort_target": "CREATE", "sort_order": "ASCEND" });
        Ok(self.call("kv/range", range).await?.kvs)
    }

    /// Sets a key for as long as a lease lasts, or with `None` deletes it, if its last change was at `revision`. That
    /// is 0 for a key that does not exist. Returns whether it was.
    ///
    /// After `false` or a failure the change may have been made all the same, by a member that did not answer in time.
    pub async fn swap(&self, key: &str, revision: i64, new: Option<(String, Lease)>) -> Result<bool, EtcdError> {
        let key = encoded(key);
        let change = match new {
            Some((value, Lease(lease))) => {
                json!({ "request_put": { "key": key, "value": encoded(&value), "lease": lease.to_string() } })
            }
            None => json!({ "request_delete_range": { "key": key } }),
        };
        let unchanged = json!({ "key": key, "target": "MOD", "result": "EQUAL", "mod_revision": revision.to_string() });
        Ok(self.call("kv/txn", json!({ "compare": [unchanged], "success": [change] })).await?.succeeded)
    }

    /// Fails if etcd would refuse to set `key`, and changes nothing. An etcd that is full still answers reads and
    /// renews leases, but it refuses a transaction that has a `put` even if its condition can never hold.
    pub async fn check_writable(&self, key: &str) -> Result<(), EtcdError> {
        self.swap(key, -1, Some((String::new(), Lease::NONE))).await.map(drop)
    }

    /// Tries each member once. If all fail, the first failure is the one told.
    async fn call(&self, method: &str, request: Value) -> Result<Reply, EtcdError> {
        // All at once and early, so that turning to another member takes no look-up out of a lease's time.
        let look_up = |endpoint: &String| drop(tokio::spawn(await_first_look_up(endpoint.clone())));
        self.looking_up.call_once(|| self.endpoints.iter().for_each(look_up));
        let (first, mut failure) = (self.favourite.load(Relaxed), None);
        for member in (first..self.endpoints.len()).chain(0..first) {
            match self.call_at(&self.endpoints[member], method, &request).await {
                Ok(reply) => {
                    self.favourite.store(member, Relaxed);
                    return Ok(reply);
                }
                Err(error) => drop(failure.get_or_insert(error)),
            }
        }
        Err(failure.expect("a coordinator has an endpoint"))
    }

    async fn call_at(&self, endpoint: &str, method: &str, request: &Value) -> Result<Reply, EtcdError> {
        let unreachable = |cause: reqwest::Error| {
            let has_hung_up = endpoint.starts_with("https://") && !cause.is_connect() && !cause.is_timeout();
            let kind = if has_hung_up { EtcdError::HungUp } else { EtcdError::Unreachable };
            kind(endpoint.to_owned(), cause.without_url())
        };
        await_first_look_up(endpoint.to_owned()).await;
        let sending = self.http.post(format!("{endpoint}/v3/{method}")).body(request.to_string()).send();
        let (mut response, mut body) = (sending.await.map_err(unreachable)?, Vec::new());
        while let Some(piece) = response.chunk().await.map_err(unreachable)?
            && body.len() < LONGEST_ANSWER_BYTES
        {
            body.extend_from_slice(&piece);
        }
        understand(endpoint, response.status().is_success(), &body)
    }
}

fn first_value<T: DeserializeOwned>(body: &[u8]) -> serde_json::Result<T> {
    T::deserialize(&mut serde_json::Deserializer::from_slice(body))
}

fn understand(endpoint: &str, is_success: bool, body: &[u8]) -> Result<Reply, EtcdError> {
    match first_value::<Reply>(body) {
        Ok(Reply { result: Some(reply), .. }) if is_success => Ok(*reply),
        Ok(reply @ Reply { error: None, .. }) if is_success => Ok(reply),
        Err(cause) if is_success => Err(EtcdError::Garbled(endpoint.to_owned(), cause)),
        _ => {
            let (whole, complaint) = (String::from_utf8_lossy(body), first_value::<Value>(body).unwrap_or_default());
            let said = complaint["message"].as_str().or(complaint["error"]["message"].as_str()).unwrap_or(&whole);
            let said = said.trim().chars().take(QUOTED_CHARACTERS).collect();
            Err(EtcdError::Refused { endpoint: endpoint.to_owned(), said })
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lease_that_has_run_out_is_told_from_a_failure() {
        let seconds = |is_success, body: &str| {
            understand("e", is_success, body.as_bytes()).map(|reply| reply.seconds_left).map_err(|why| why.to_string())
        };
        assert_eq!(seconds(true, "{\"result\":{\"ID\":\"7\",\"TTL\":\"5\"}}\n"), Ok(5));
        assert_eq!(seconds(true, r#"{"result":{"ID":"7"}}"#), Ok(0));
        let no_leader = Err("etcd at e says: no leader".to_owned());
        assert_eq!(seconds(true, r#"{"error":{"grpc_code":14,"message":"no leader"}}"#), no_leader);
        assert_eq!(seconds(false, r#"{"error":"no leader","message":"no leader","code":14}"#), no_leader);
        assert_eq!(seconds(false, "no leader\n"), no_leader);
        assert_eq!(seconds(true, "<html>"), Err("e does not answer as etcd's gateway does".to_owned()));
    }
}
