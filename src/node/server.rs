//! What is known of the process behind a served node, and which mendfs a process is.

use std::fmt;

use serde::{Deserialize, Serialize};

/// Which mendfs a process runs. The default stands for a release that is too old to say.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Version {
    /// The newest version of the protocol that it speaks.
    pub protocol: Option<u32>,
    /// As `mendfs --version` prints it. Releases before protocol 3 do not say.
    pub release: Option<String>,
}

impl Version {
    /// That of this process.
    pub fn this() -> Self {
        Self { protocol: Some(mendfs_net::VERSION), release: Some(env!("CARGO_PKG_VERSION").into()) }
    }
}

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.release.as_deref().unwrap_or("an earlier release"))?;
        self.protocol.map_or(Ok(()), |protocol| write!(formatter, " (protocol {protocol})"))
    }
}

/// What a server said of itself in the latest survey that it answered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerReport {
    /// Its machine's name. On the wire it is empty if unknown, and the host of its address then stands in.
    pub host: String,
    pub version: Version,
    /// Whether it has been told to stop, as before a reboot.
    pub is_stopping: bool,
}

impl ServerReport {
    /// As long as a host name may be.
    const LONGEST_TEXT_CHARS: usize = 253;

    /// Bounds what a server has said, and fills in what it has not.
    pub(super) fn complete(said: Option<Self>, address: &str, agreed_protocol: u32) -> Self {
        let bounded = |text: &str| text.chars().take(Self::LONGEST_TEXT_CHARS).collect::<String>();
        let said = said.unwrap_or(Self { host: String::new(), version: Version::default(), is_stopping: false });
        let by_address = address.rsplit_once(':').map_or(address, |(host, _)| host);
        Self {
            host: bounded(if said.host.is_empty() { by_address } else { &said.host }),
            version: Version {
                protocol: said.version.protocol.or(Some(agreed_protocol)),
                release: said.version.release.as_deref().map(bounded),
            },
            is_stopping: said.is_stopping,
        }
    }
}
