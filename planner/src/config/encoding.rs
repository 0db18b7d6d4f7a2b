//! From the bytes that an editor saved to text. UTF-8 and UTF-16 are read; a legacy code page is never guessed.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{ConfigError, MAX_FILE_BYTES, Origin};

pub fn read_text(path: &Path) -> Result<String, ConfigError> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut bytes))
        .map_err(|cause| ConfigError::unreadable(path, cause))?;
    check_size(bytes.len(), path)?;
    decode(&bytes).map_err(|readable| {
        Origin::at_line(1 + readable.matches('\n').count())
            .error(path, "this line is neither UTF-8 nor UTF-16; save the file as UTF-8")
    })
}

pub fn check_size(bytes: usize, path: &Path) -> Result<(), ConfigError> {
    if bytes > MAX_FILE_BYTES {
        return Err(Origin::default().error(path, "a pool file may be at most 1 MiB"));
    }
    Ok(())
}

/// The text, or on failure as much of it as comes before the fault.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    // TOML starts with an ASCII character, so a zero byte gives away UTF-16 that has no byte-order mark.
    match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => Err(String::new()),
        [0xFF, 0xFE, ..] | [_, 0, ..] => decode_utf16(bytes, u16::from_le_bytes),
        [0xFE, 0xFF, ..] | [0, ..] => decode_utf16(bytes, u16::from_be_bytes),
        _ => match str::from_utf8(bytes) {
            Ok(text) => Ok(text.to_owned()),
            Err(fault) => Err(String::from_utf8_lossy(&bytes[..fault.valid_up_to()]).into_owned()),
        },
    }
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, String> {
    let (pairs, odd_byte) = bytes.as_chunks();
    let mut text = String::new();
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let Ok(character) = character else { return Err(text) };
        text.push(character);
    }
    if odd_byte.is_empty() { Ok(text) } else { Err(text) }
}

/// Drops byte-order marks and the end-of-file mark of DOS, and makes every line end in a line feed.
pub fn tidy(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}
