//! The keys that name a second site, and the form of a target.

use std::fmt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::walk::Table;
use super::{ConfigError, place, units};

const SCHEME: &str = "ssh://";
const FORM: &str = "a pool file, or one on another machine as ssh://[user@]host[:port]/path/pool.toml";

/// Where a pool is replicated to, and how.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Replication {
    /// The second site.
    pub to: Target,
    /// `None` if only a command replicates.
    pub every: Option<Duration>,
    /// The most bytes a second.
    pub rate: Option<u64>,
    /// The shell command that takes the place of `ssh`.
    pub ssh: Option<String>,
}

/// The pool file of another pool.
#[derive(Clone, Debug, PartialEq, Eq)]
#[allow(missing_docs)]
pub enum Target {
    /// Absolute.
    File(PathBuf),
    /// `login` is a host with any user before it. A path that is not absolute starts at that user's home.
    Ssh { login: String, port: Option<u16>, path: String },
}

impl Target {
    /// Fails with the form that is expected. A relative path starts at the working directory.
    pub fn parse(word: &Path) -> Result<Self, &'static str> {
        match word.to_str().filter(|text| has_scheme(text)) {
            Some(text) => Self::of_url(text).ok_or(FORM),
            None => std::path::absolute(word).map(|path| Self::File(place::with_real_folder(&path))).or(Err(FORM)),
        }
    }

    /// Nothing in it is decoded, so the path is the one that was typed.
    fn of_url(text: &str) -> Option<Self> {
        let (scheme, rest) = text.split_at_checked(SCHEME.len())?;
        let (authority, path) = rest.split_at(rest.find('/').filter(|_| scheme.eq_ignore_ascii_case(SCHEME))?);
        let (login, port) = match authority.rsplit_once(':').filter(|_| !authority.ends_with(']')) {
            Some((login, port)) => (login, Some(port.parse().ok().filter(|&port| port > 0)?)),
            None => (authority, None),
        };
        let (user, host) = login.rsplit_once('@').map_or((None, login), |(user, host)| (Some(user), host));
        // ssh would take a leading dash for an option, and may hand these words to a shell.
        let is_plain = |word: &str, more: &str| {
            let is_allowed = |character: char| character.is_ascii_alphanumeric() || more.contains(character);
            !word.is_empty() && !word.starts_with('-') && word.chars().all(is_allowed)
        };
        let address = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let is_sound = address.map_or(is_plain(host, "._-"), |address| is_plain(address, ":.%"))
            && user.is_none_or(|user| is_plain(user, "._-@"))
            && !path.ends_with('/')
            && !path.contains('\0');
        is_sound.then(|| Self::Ssh { login: login.into(), port, path: path.strip_prefix("/~/").unwrap_or(path).into() })
    }
}

fn has_scheme(text: &str) -> bool {
    text.split_once("://").is_some_and(|(scheme, _)| !scheme.contains('/'))
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::File(path) => path.display().fmt(out),
            Self::Ssh { login, port, path } => {
                let port = port.map(|port| format!(":{port}")).unwrap_or_default();
                write!(out, "{SCHEME}{login}{port}{}{path}", if path.starts_with('/') { "" } else { "/~/" })
            }
        }
    }
}

pub fn read(top: &Table, own_path: &Path) -> Result<Option<Replication>, ConfigError> {
    let every = top.optional("replicate_every", units::period)?.flatten();
    let rate = top.optional("replicate_rate", units::rate)?;
    let ssh = top.optional("replicate_ssh", |field| field.text().map(str::to_owned))?;
    if top.get("replicate_to").is_none() && (every, rate, &ssh) == (None, None, &None) {
        return Ok(None);
    }
    let field = top.required("replicate_to", "name the pool file of the second site")?;
    let text = field.text()?.trim();
    let to = match has_scheme(text) {
        true => Target::of_url(text).ok_or_else(|| field.expected(FORM))?,
        false => Target::File(place::local_path(field)?),
    };
    if to == Target::File(own_path.into()) {
        return Err(field.error("that is this pool file; name the one of the second site"));
    }
    Ok(Some(Replication { to, every, rate, ssh }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_shown_as_it_was_typed() {
        for url in
            ["ssh://far/srv/pool.toml", "ssh://me@far:22/~/a b/$(c)'%20.toml", "ssh://[::1]:2/p", "ssh://[::1]/p"]
        {
            assert_eq!(Target::parse(Path::new(url)).unwrap().to_string(), url);
        }
    }

    #[test]
    fn nothing_that_ssh_or_a_shell_would_read_is_a_host_or_a_user() {
        let unsound =
            ["-oProxyCommand=x/p", "-l@far/p", "a b/p", "$(x)/p", "far", "far/", "/p", "far:0/p", "far:x/p", "@far/p"];
        for rest in unsound {
            assert_eq!(Target::parse(Path::new(&format!("ssh://{rest}"))), Err(FORM), "{rest}");
        }
        assert_eq!(Target::parse(Path::new("s3://bucket/pool.toml")), Err(FORM));
    }
}
