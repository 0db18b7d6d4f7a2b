//! The etcd cluster that says which machine owns a pool.

use std::path::PathBuf;

use super::walk::{Field, Table};
use super::{ConfigError, place};

const TLS_KEYS: [&str; 3] = ["coordinator_ca_file", "coordinator_cert_file", "coordinator_key_file"];

/// How to reach the etcd cluster that says which machine owns a pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Coordinator {
    /// Its members' URLs, with no slash at the end. There is at least one.
    pub endpoints: Vec<String>,
    /// The authorities that may vouch for them, in place of the system's. Absolute.
    pub ca_file: Option<PathBuf>,
    /// The files with this machine's certificate and with its key. Absolute.
    pub identity_files: Option<(PathBuf, PathBuf)>,
}

pub(super) fn read(top: &Table) -> Result<Option<Coordinator>, ConfigError> {
    let tls_field = TLS_KEYS.into_iter().find_map(|key| top.get(key));
    let Some(list) = top.get("coordinator") else {
        return tls_field.map_or(Ok(None), |field| Err(field.error("this key goes with coordinator")));
    };
    let items = match list.text() {
        Ok(_) => vec![list.clone()],
        Err(_) => list.items(r#"a list of etcd's endpoints, such as ["http://127.0.0.1:2379"]"#)?,
    };
    let endpoints: Vec<String> = items.iter().map(endpoint).collect::<Result<_, _>>()?;
    if tls_field.is_some() && endpoints.iter().any(|endpoint| endpoint.starts_with("http://")) {
        return Err(list.error("certificates are given, so every endpoint must begin with https://"));
    }
    let [ca_file, cert_file, key_file] = TLS_KEYS.map(|key| top.optional(key, place::local_path));
    let identity_files = match (cert_file?, key_file?) {
        (None, None) => None,
        files => {
            top.required("coordinator_cert_file", "a key needs its certificate")?;
            top.required("coordinator_key_file", "a certificate needs its key")?;
            files.0.zip(files.1)
        }
    };
    Ok(Some(Coordinator { endpoints, ca_file: ca_file?, identity_files }))
}

fn endpoint(field: &Field) -> Result<String, ConfigError> {
    let url = place::endpoint(field)?;
    let (_, server) = url.split_once("://").unwrap_or_default();
    let (host, port) = server.rsplit_once(':').filter(|_| !server.ends_with(']')).unwrap_or((server, "1"));
    if place::is_host(host) && port.parse::<std::num::NonZeroU16>().is_ok() {
        Ok(url)
    } else {
        Err(field.error("expected one endpoint, such as http://127.0.0.1:2379, with no path"))
    }
}
