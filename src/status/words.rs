//! Sizes, times and commands as messages give them.

use std::time::{Duration, SystemTime};

use mendfs_planner::config::PoolFile;

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// In the form of RFC 3339, which has no year after 9999.
pub(crate) fn dated(seconds: u64) -> String {
    const LAST_SECOND: u64 = 253_402_300_799;
    let time = SystemTime::UNIX_EPOCH + Duration::from_secs(seconds.min(LAST_SECOND));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// Rounded down to its largest unit.
pub(crate) fn span(time: Duration) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let (seconds, unit) = units.into_iter().find(|&(seconds, _)| time.as_secs() >= seconds).unwrap_or((1, "second"));
    count(time.as_secs() / seconds, unit)
}

pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

/// A command that can be pasted into a shell, whatever the names in it.
pub(crate) fn command(verb: &str, config: &PoolFile, arguments: &[&str]) -> String {
    let path = config.path.to_string_lossy();
    let words = [&*path].into_iter().chain(arguments.iter().copied()).map(quoted);
    format!("mendfs {verb} {}", words.collect::<Vec<_>>().join(" "))
}

fn quoted(word: &str) -> String {
    let is_plain = word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/._-+:@".contains(&byte));
    if is_plain { word.to_owned() } else { format!("'{}'", word.replace('\'', r"'\''")) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_stays_one_word_of_a_command() {
        assert_eq!([quoted("/a/n1"), quoted("it's $(x)")], ["/a/n1", r"'it'\''s $(x)'"]);
    }
}
