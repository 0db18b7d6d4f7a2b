//! The names at the top of a node and the text of its marker, which all back ends share.
//!
//! ```text
//! mendfs node, format 1
//! pool 000000000000000000000000000000ab
//! node 7
//! check <the first 16 hex digits of the BLAKE3 hash of the lines above>
//! ```

use std::ffi::OsStr;

use super::backend::{Folder, Identity, NodeError, NodeId, Occupant, PoolId};

pub(super) const MARKER_NAME: &str = "mendfs-node";
/// No more than this is read of a marker.
pub(super) const MOST_MARKER_BYTES: usize = 512;
/// A node has fewer names than this at its top, so no more are needed to tell what a place holds.
pub(super) const MOST_TOP_NAMES: usize = 4;

const HEADING: &str = "mendfs node, format ";
const VERSION: u32 = 1;

pub fn encode(identity: Identity) -> String {
    with_check(&format!("{HEADING}{VERSION}\npool {:032x}\nnode {}\n", identity.pool.0, identity.node.0))
}

pub(super) fn with_check(body: &str) -> String {
    format!("{body}check {}\n", &blake3::hash(body.as_bytes()).to_hex()[..16])
}

/// The identity in a marker, or `None` if it is damaged.
pub fn decode(marker: &[u8]) -> Result<Option<Identity>, NodeError> {
    let text = String::from_utf8_lossy(marker);
    let mut lines = text.lines();
    let mut field = |label| lines.next()?.strip_prefix(label);
    // Every format has this first line and this last one, so that a flipped bit is never taken for a later format.
    let is_whole = text.rsplit_once("check ").is_some_and(|(body, _)| with_check(body).as_bytes() == marker);
    match field(HEADING).and_then(|version| version.parse().ok()) {
        Some(version) if is_whole && version > VERSION => return Err(NodeError::UnknownVersion(version)),
        _ => {}
    }
    let identity = field("pool ").zip(field("node ")).and_then(|(pool, node)| parse_identity(pool, node));
    Ok(identity.filter(|&identity| encode(identity).as_bytes() == marker))
}

fn parse_identity(pool: &str, node: &str) -> Option<Identity> {
    Some(Identity { pool: PoolId(u128::from_str_radix(pool, 16).ok()?), node: NodeId(node.parse().ok()?) })
}

pub(super) fn home_name(identity: Identity) -> String {
    format!("{:032x}-{}", identity.pool.0, identity.node.0)
}

fn parse_home_name(name: &str) -> Option<Identity> {
    let (pool, node) = name.split_once('-')?;
    parse_identity(pool, node).filter(|&identity| home_name(identity) == name)
}

pub(super) fn folder_name(folder: Folder) -> String {
    match folder {
        Folder::Meta => "meta".to_owned(),
        Folder::Chunks(number) => format!("chunks-{number:02x}"),
    }
}

/// The numbers of the folders of chunks among the names in a home folder.
pub(super) fn chunk_folders(names: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Vec<u8> {
    let number = |name: &OsStr| u8::from_str_radix(name.to_str()?.strip_prefix("chunks-")?, 16).ok();
    names.into_iter().filter_map(|name| number(name.as_ref())).collect()
}

/// Whether `file` can name an object. Such a name cannot lead out of its folder.
pub(super) fn is_object_name(file: &str) -> bool {
    !file.is_empty() && file.bytes().all(|byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-'))
}

/// Who is at a place that is not a whole node, given what its marker says and its top-level names.
pub(super) fn occupant_of_parts(marked: Option<Identity>, names: &[String]) -> Occupant {
    let mut others = names.iter().filter(|name| *name != MARKER_NAME && *name != "lost+found");
    match (marked, others.next(), others.next()) {
        (Some(identity), None, _) => Occupant::Remains(identity),
        (None, None, _) if names.iter().all(|name| name != MARKER_NAME) => Occupant::Vacant,
        (None, Some(name), None) => parse_home_name(name).map_or(Occupant::Foreign, Occupant::Remains),
        _ => Occupant::Foreign,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SEVEN: Identity = Identity { pool: PoolId(0xab), node: NodeId(7) };

    #[test]
    fn a_marker_reads_back() {
        assert!(encode(SEVEN).starts_with("mendfs node, format 1\npool 000000000000000000000000000000ab\nnode 7\n"));
        assert_eq!(decode(encode(SEVEN).as_bytes()).unwrap(), Some(SEVEN));
    }

    #[test]
    fn no_flipped_bit_or_cut_leaves_a_sound_marker() {
        let sound = encode(SEVEN).into_bytes();
        for bit in 0..sound.len() * 8 {
            let mut damaged = sound.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(matches!(decode(&damaged), Ok(None)), "bit {bit}");
            assert!(matches!(decode(&sound[..bit / 8]), Ok(None)));
        }
    }

    #[test]
    fn a_later_format_is_refused() {
        assert!(matches!(
            decode(with_check("mendfs node, format 2\nnews\n").as_bytes()),
            Err(NodeError::UnknownVersion(2))
        ));
    }
}
