//! A bucket's keys: from the environment, or from a profile in the AWS files. Nothing else is ever asked or run.

use std::io::{self, ErrorKind};
use std::path::PathBuf;

use configparser::ini::Ini;

use crate::backend::NodeError;

pub(super) struct Keys {
    pub id: String,
    pub secret: String,
    pub token: Option<String>,
    /// The profile's, if it has one.
    pub region: Option<String>,
}

#[derive(Debug, thiserror::Error)]
enum ProfileError {
    #[error("cannot read {0:?}")]
    Unreadable(PathBuf, #[source] io::Error),
    /// The parser's own words might quote a key.
    #[error("{0:?} is not in the form of an AWS file")]
    Malformed(PathBuf),
    #[error("neither {1:?} nor {2:?} gives it {0}")]
    Lacks(&'static str, PathBuf, PathBuf),
}

impl Keys {
    /// `variable` looks up the environment.
    pub(super) fn find(profile: Option<&str>, variable: impl Fn(&str) -> Option<String>) -> Result<Self, NodeError> {
        if let Some(profile) = profile {
            let failed = |source: ProfileError| NodeError::Profile { profile: profile.into(), source: source.into() };
            return Self::of_profile(profile, variable).map_err(failed);
        }
        let required = |name| variable(name).ok_or(NodeError::NoCredentials(name));
        let (id, secret) = (required("AWS_ACCESS_KEY_ID")?, required("AWS_SECRET_ACCESS_KEY")?);
        Ok(Self { id, secret, token: variable("AWS_SESSION_TOKEN"), region: None })
    }

    fn of_profile(profile: &str, variable: impl Fn(&str) -> Option<String>) -> Result<Self, ProfileError> {
        let home = variable("HOME").map(PathBuf::from).or_else(std::env::home_dir).unwrap_or_default();
        let path = |name, usual: &str| variable(name).map_or_else(|| home.join(".aws").join(usual), PathBuf::from);
        let paths = (path("AWS_SHARED_CREDENTIALS_FILE", "credentials"), path("AWS_CONFIG_FILE", "config"));
        let (credentials, config) = (read(&paths.0)?, read(&paths.1)?);
        let section = if profile == "default" { profile.to_owned() } else { format!("profile {profile}") };
        let value =
            |key| credentials.get(profile, key).or_else(|| config.get(&section, key)).filter(|value| !value.is_empty());
        let required = |key| value(key).ok_or_else(|| ProfileError::Lacks(key, paths.0.clone(), paths.1.clone()));
        let (id, secret) = (required("aws_access_key_id")?, required("aws_secret_access_key")?);
        Ok(Self { id, secret, token: value("aws_session_token"), region: value("region") })
    }
}

fn read(path: &PathBuf) -> Result<Ini, ProfileError> {
    let text = match std::fs::read_to_string(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => String::new(),
        read => read.map_err(|source| ProfileError::Unreadable(path.clone(), source))?,
    };
    let mut file = Ini::new_cs();
    // A key may hold any character.
    file.set_inline_comment_symbols(Some(&[]));
    file.read(text.trim_start_matches('\u{feff}').to_owned()).map_err(|_| ProfileError::Malformed(path.clone()))?;
    Ok(file)
}
