//! Where nodes keep their files, and the rule that no place lies inside another.
//!
//! Two nodes at one place would fail together while counting as two, and whatever clears one place would clear the
//! place inside it.

use std::fmt;
use std::net::Ipv6Addr;
use std::num::NonZeroU16;
use std::path::{Component, Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use super::walk::{Field, Table};
use super::{BucketAddress, ConfigError, Location, Origin, PoolFile, quoted};

/// How long to wait for links to resolve. A hung disk must not keep a command from saying that it hangs.
const PATIENCE: Duration = Duration::from_secs(2);

/// As many links as Linux follows in one path.
const MAX_LINKS: usize = 40;

/// Where a node keeps its files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Place {
    /// A directory, by its absolute path.
    Directory(PathBuf),
    /// A prefix in an S3-compatible store. A node that `mendfs serve` offers has its URL as the endpoint, and no
    /// bucket; [`NodeConfig::server`](super::NodeConfig::server) describes it.
    Bucket {
        /// The bucket's name.
        bucket: String,
        /// The prefix, with no slash at either end. May be empty.
        prefix: String,
        /// The server, where it is not the one that the environment names.
        endpoint: Option<String>,
        /// The region, where it is not the one that the environment names.
        region: Option<String>,
    },
}

impl fmt::Display for Place {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(formatter),
            Self::Bucket { bucket, endpoint: Some(url), .. } if bucket.is_empty() => url.fmt(formatter),
            Self::Bucket { bucket, prefix, .. } if prefix.is_empty() => write!(formatter, "s3://{bucket}"),
            Self::Bucket { bucket, prefix, .. } => write!(formatter, "s3://{bucket}/{prefix}"),
        }
    }
}

/// A node that `mendfs serve` offers.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Server {
    /// Its host and port.
    pub address: String,
    /// The file with the secret that it shares with the pool. Absolute.
    pub secret_file: PathBuf,
}

/// The server that a node's table names, if it names one.
pub(super) fn read_server(node: &Table, secret_file: Option<&Path>) -> Result<Option<Server>, ConfigError> {
    let Some(url) = node.get("url") else { return Ok(None) };
    let (scheme, rest) = url.text()?.trim().split_once("://").unwrap_or_default();
    if !scheme.eq_ignore_ascii_case("mendfs") {
        return Ok(None);
    }
    let (host, port) = rest.trim_end_matches('/').rsplit_once(':').unwrap_or_default();
    let port = port.parse::<NonZeroU16>().ok().filter(|_| is_host(host));
    let port = port.ok_or_else(|| url.error("expected mendfs://host:port, with an IPv6 address in brackets"))?;
    let secret_file = secret_file.ok_or_else(|| {
        url.error("a served node needs secret_file, above the first table; `mendfs secret` writes such a file")
    })?;
    Ok(Some(Server { address: format!("{}:{port}", host.to_ascii_lowercase()), secret_file: secret_file.to_owned() }))
}

pub(super) fn is_host(host: &str) -> bool {
    match host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')) {
        Some(inside) => inside.parse::<Ipv6Addr>().is_ok(),
        None => !host.is_empty() && host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte)),
    }
}

/// The place in a node's table.
pub(super) fn read(node: &Table, server: Option<&Server>) -> Result<(Place, Origin), ConfigError> {
    node.refuse_both("path", "url")?;
    if let Some(url) = node.get("url").filter(|_| server.is_none()) {
        let (bucket, prefix) = bucket_and_prefix(url)?;
        let endpoint = node.optional("endpoint", endpoint)?;
        let region = node.optional("region", Field::name)?;
        return Ok((Place::Bucket { bucket, prefix, endpoint, region }, url.origin.clone()));
    }
    if let Some(field) = ["endpoint", "region", "profile"].into_iter().find_map(|key| node.get(key)) {
        return Err(field.error(r#"this key goes with url = "s3://bucket/prefix""#));
    }
    if let Some(Server { address, .. }) = server {
        let (bucket, prefix, endpoint) = (String::new(), String::new(), Some(format!("mendfs://{address}")));
        return Ok((Place::Bucket { bucket, prefix, endpoint, region: None }, node.origin_of("url")));
    }
    let path = node.required("path", r#"give the node a directory, or url = "s3://bucket/prefix""#)?;
    Ok((Place::Directory(local_path(path)?), path.origin.clone()))
}

/// The messages do not repeat the address, which may hold a secret.
fn bucket_and_prefix(field: &Field) -> Result<(String, String), ConfigError> {
    let malformed = || {
        field.error("expected s3://bucket/prefix, with any credentials in the AWS_* variables, or mendfs://host:port")
    };
    let (scheme, rest) = field.text()?.trim().split_once("://").ok_or_else(malformed)?;
    let (bucket, prefix) = rest.split_once('/').unwrap_or((rest, ""));
    let bucket_is_plain = bucket.starts_with(|first: char| first.is_ascii_alphanumeric())
        && bucket.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte));
    if !scheme.eq_ignore_ascii_case("s3") || !bucket_is_plain {
        return Err(malformed());
    }
    let parts: Vec<&str> = prefix.split('/').filter(|part| !part.is_empty()).collect();
    if parts.iter().any(|part| matches!(*part, "." | "..") || part.contains(char::is_control)) {
        return Err(field.error(r#"a prefix cannot hold ".", ".." or control characters"#));
    }
    Ok((bucket.to_owned(), parts.join("/")))
}

pub(super) fn endpoint(field: &Field) -> Result<String, ConfigError> {
    let (scheme, server) = field.text()?.trim().trim_end_matches('/').split_once("://").unwrap_or_default();
    let scheme = scheme.to_ascii_lowercase();
    let plain = server.bytes().all(|byte| byte.is_ascii_graphic() && !b"@?#".contains(&byte));
    if !matches!(scheme.as_str(), "http" | "https") || !plain {
        return Err(field.error("expected http://host:port or https://host, with no credentials"));
    }
    Ok(format!("{scheme}://{server}"))
}

/// An absolute path. `~` is the home directory, and a relative path starts at the pool file's folder.
pub(super) fn local_path(field: &Field) -> Result<PathBuf, ConfigError> {
    let written = field.text()?;
    if written.contains("://") {
        return Err(field.error("expected a directory; a node in a bucket or on a server takes the key url"));
    }
    let path = match Path::new(written).strip_prefix("~") {
        Ok(rest) => std::env::home_dir().ok_or_else(|| field.error("~ is used, but HOME is not set"))?.join(rest),
        Err(_) if written.starts_with('~') => {
            return Err(field.error(r#"only "~/" is expanded; write the path in full, or start it with "./""#));
        }
        Err(_) => PathBuf::from(written),
    };
    Ok(field.source.path.parent().unwrap_or(Path::new("/")).join(path).components().collect())
}

/// `file` under the real path of its folder, so that every way to name a pool file gives the same places.
pub(super) fn with_real_folder(file: &Path) -> PathBuf {
    let real = || Some(std::path::absolute(file).ok()?.parent()?.canonicalize().ok()?.join(file.file_name()?));
    real().unwrap_or_else(|| file.to_owned())
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Links {
    Ignore,
    Follow,
}

/// The path with no `..` and, if asked, no links. Unlike `canonicalize`, it need not exist yet.
fn resolve(path: &Path, links_left: &mut usize) -> PathBuf {
    let mut resolved = PathBuf::new();
    for component in path.components() {
        if component == Component::ParentDir {
            resolved.pop();
            continue;
        }
        resolved.push(component);
        if *links_left > 0
            && let Ok(target) = resolved.read_link()
        {
            *links_left -= 1;
            resolved.pop();
            resolved = resolve(&resolved.join(target), links_left);
        }
    }
    resolved
}

/// Something of the pool's that takes up a place.
struct Claim {
    what: String,
    /// `None` for the local filesystem.
    server: Option<String>,
    path: PathBuf,
    origin: Origin,
}

fn claims(pool: &PoolFile, mount_point: Option<&Path>) -> Vec<Claim> {
    let local =
        |what: &str, path: &Path, origin| Claim { what: what.to_owned(), server: None, path: path.into(), origin };
    let mut claims = vec![local("the pool file", &pool.path, Origin::default())];
    claims.push(local("the index", &pool.index, pool.index_origin.clone()));
    for node in &pool.nodes {
        let (server, path) = match node.location() {
            Location::Directory(path) => (None, path.to_owned()),
            Location::Served(server) => (Some(format!("mendfs://{}", server.address)), PathBuf::new()),
            Location::Bucket(BucketAddress { bucket, prefix, endpoint, .. }) => {
                (Some(endpoint.unwrap_or_default().to_lowercase()), Path::new(bucket).join(prefix))
            }
        };
        claims.push(Claim {
            what: format!("node {}", quoted(&node.name)),
            server,
            path,
            origin: node.place_origin.clone(),
        });
    }
    claims.extend(mount_point.map(|dir| local("the mount point", dir, Origin::default())));
    claims
}

/// Resolves the local paths on a thread that can be left behind. What it does not reach stays as written.
fn follow_links(claims: &mut [Claim]) {
    let mut local: Vec<&mut Claim> = claims.iter_mut().filter(|claim| claim.server.is_none()).collect();
    let paths: Vec<PathBuf> = local.iter().map(|claim| claim.path.clone()).collect();
    let (sender, receiver) = mpsc::channel();
    std::thread::spawn(move || paths.iter().try_for_each(|path| sender.send(resolve(path, &mut { MAX_LINKS }))));
    for claim in &mut local {
        let Ok(resolved) = receiver.recv_timeout(PATIENCE) else {
            tracing::warn!("{} does not answer, so links from there on are not checked for overlap", claim.what);
            return;
        };
        claim.path = resolved;
    }
}

/// Refuses a pool in which any two of the pool file, the index, the nodes and `mount_point` overlap.
pub(super) fn check_apart(pool: &PoolFile, mount_point: Option<&Path>, links: Links) -> Result<(), ConfigError> {
    let mut claims = claims(pool, mount_point);
    if links == Links::Follow {
        follow_links(&mut claims);
    }
    for claim in &mut claims {
        claim.path = resolve(&claim.path, &mut 0);
    }
    // Sorted by components, a path is followed at once by those inside it.
    claims.sort_by(|a, b| (&a.server, &a.path).cmp(&(&b.server, &b.path)));
    for [outer, inner] in claims.array_windows() {
        if outer.server == inner.server && inner.path.starts_with(&outer.path) {
            let relation = if inner.path == outer.path { "at the same place as" } else { "inside" };
            let is_server = outer.path.as_os_str().is_empty();
            let place = outer.server.clone().filter(|_| is_server).unwrap_or_else(|| outer.path.display().to_string());
            let problem = format!("{} is {relation} {} ({place}); each needs its own", inner.what, outer.what);
            let origin = if outer.origin.line > inner.origin.line { &outer.origin } else { &inner.origin };
            return Err(origin.error(&pool.path, problem));
        }
    }
    Ok(())
}
