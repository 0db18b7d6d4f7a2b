//! The parsers of stored and received bytes, as `cargo fuzz` calls them. Each says whether it accepted its input.
//!
//! A checksum would stop nearly every input, so each also wraps its input in checks that hold.

use serde::de::DeserializeOwned;

use crate::code::Recipe;
use crate::membership::View;
use crate::meta::raw::{self, Key};
use crate::node::protocol::Call;
use crate::stripe::orders::Order;
use crate::stripe::{ChunkId, Layout, LayoutRecord};
use crate::{format, meta, node, stripe};

/// One frame of a journal, or the name of a segment.
pub fn journal(bytes: &[u8]) -> bool {
    raw::parse_frame(bytes).iter().any(Result::is_ok) | meta::Segment::parse(&String::from_utf8_lossy(bytes)).is_some()
}

/// One row of a checkpoint: a byte that gives the key's length, the key, and the value.
pub fn checkpoint(bytes: &[u8]) -> bool {
    let Some((key, value)) = bytes.split_first().and_then(|(&len, rest)| rest.split_at_checked(len.into())) else {
        return false;
    };
    macro_rules! is_row_of_any {
        ($($table:ident)*) => { $(is_row_of::<raw::$table>(key, value))||* };
    }
    if key.first() == Some(&raw::LayoutKey::TABLE) {
        return parse::<LayoutRecord>(value).is_some_and(|record| Layout::new(record).is_ok());
    }
    is_row_of_any!(
        InodeKey EntryKey ListingKey ExtentKey UserKey LiveKey StripeKey XattrKey TargetKey OrphanKey RecodeKey
        CounterKey RepairedKey HelpedKey DamageKey KindKey LiveTotalKey LostKey KeptKey KeptTotalKey QuotaKey JoiningKey
        SnapshotKey PastExtentKey PastUserKey ShareKey
    )
}

fn is_row_of<K: Key>(key: &[u8], value: &[u8]) -> bool {
    K::from_bytes(key).is_some_and(|parsed| {
        assert_eq!(parsed.to_bytes(), key);
        parse::<K::Value>(value).is_some()
    })
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// The list of members that every node keeps.
pub fn view(bytes: &[u8]) -> bool {
    let checked = |version| {
        [&format::versioned_preamble(b"mendview", version)[..], blake3::hash(bytes).as_bytes(), bytes].concat()
    };
    let is_view = |bytes: &[u8]| View::decode(bytes).is_ok_and(|view| view.is_coherent());
    (1..=format::VERSION).fold(is_view(bytes), |is_any, version| is_any | is_view(&checked(version)))
}

/// A block or the directory of a part of the checkpoint.
pub fn part(bytes: &[u8]) -> bool {
    raw::parse_part(bytes)
}

/// A chunk's name, or two bytes that give a shape and then a chunk of that shape.
pub fn chunk_header(bytes: &[u8]) -> bool {
    ChunkId::parse(&String::from_utf8_lossy(bytes)).is_some() | stripe::parse_untrusted_chunk(bytes)
}

/// The files that say which node a directory is, and who may write to it.
pub fn marker(bytes: &[u8]) -> bool {
    matches!(node::marker::decode(bytes), Ok(Some(_))) | node::parse_untrusted_owner(bytes)
}

/// The head of a request to a served node, an order in one, or a recipe in that, which is then run.
pub fn request(bytes: &[u8]) -> bool {
    let runs = |recipe: Recipe| {
        let mut outputs = vec![[0; 64]; recipe.outputs()];
        recipe.run(
            &vec![&[7; 64][..]; recipe.inputs()],
            &mut outputs.iter_mut().map(|cell| &mut cell[..]).collect::<Vec<_>>(),
        );
    };
    let measure = |order| match order {
        Order::Send(share) => share.work_bytes(),
        Order::Rebuild(rebuild) => rebuild.work_bytes(),
        _ => 0,
    };
    parse::<Call>(bytes).is_some() | Order::decode(bytes).map(measure).is_some() | parse(bytes).map(runs).is_some()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::code::{CodeSpec, Group, RepairRule, Section};
    use crate::file::Inode;
    use crate::membership::{JournalPlace, Lineage, Member, Role};
    use crate::meta::raw::{EntryKey, LayoutKey};
    use crate::meta::{Changes, Entry, JournalId, Piece};
    use crate::node::{Identity, Medium, NodeId, PoolId};
    use crate::stripe::StripeId;

    /// Gives a parser an input that it must accept, and then many that are a few edits away.
    #[track_caller]
    fn mangle(parser: fn(&[u8]) -> bool, sound: &[u8]) {
        assert!(parser(sound));
        let mut random = StdRng::seed_from_u64(1);
        let mut is_refused = || {
            let mut bytes = sound.to_vec();
            for _ in 0..random.random_range(1..4) {
                let at = random.random_range(0..bytes.len());
                match random.random_range(0..8) {
                    0 => bytes.truncate(at + 1),
                    // The longest length that can be written.
                    1 => drop(bytes.splice(at..=at, [[0xff; 9].as_slice(), &[1]].concat())),
                    2..5 => bytes[at] = random.random_range(0..8),
                    _ => bytes[at] = random.random(),
                }
            }
            !parser(&bytes)
        };
        assert!((0..1000).filter(|_| is_refused()).count() > 0);
    }

    fn row(key: &impl Key, value: &impl serde::Serialize) -> Vec<u8> {
        let key = key.to_bytes();
        [&[key.len() as u8], &key[..], &format::encode(value)].concat()
    }

    #[test]
    fn mangled_journal_frames_and_rows() {
        let changes = Changes::from([("kept".into(), Some("value".into())), ("gone".into(), None)]);
        let piece = Piece { stripe: StripeId(1), policy: "default".into(), offset: 3, bytes: "data".into() };
        mangle(journal, &format::encode(&(changes, vec![piece])));
        let entry = Entry { inode: Inode(9), cookie: 9 };
        mangle(checkpoint, &row(&EntryKey { dir: Inode::ROOT, name: "name".into() }, &entry));
    }

    #[test]
    fn mangled_layouts_of_every_code() {
        let pair = |first: u8| Section { seats: 2, members: vec![first, first + 1] };
        let all_but = |lost| (0..4).map(|helper| if helper == lost { vec![] } else { vec![1] }).collect();
        let rule = RepairRule::Broadcast { width: 4, helpers: 3, batch: 1, stored: 2, sent: 1 };
        for code in [
            CodeSpec::ReedSolomon { data: 2, parity: 2 },
            CodeSpec::Coupled { parity: 2, sections: vec![pair(0), pair(2)] },
            CodeSpec::shared_digits(2, &[vec![[0, 2].into_iter().collect(), [1, 3].into_iter().collect()]], 1).unwrap(),
            CodeSpec::Aligned { needed: 2, stored: 1, parity: vec![1, 1, 1, 2], sent: (0..4).map(all_but).collect() },
            CodeSpec::LocalGroups { data: 2, groups: vec![Group { size: 2, locality: 1 }; 2] },
            CodeSpec::Xor { files: 2, stored: vec![1, 2, 3, 3] },
            CodeSpec::Regenerating { needed: 2, data_symbols: 4, rule, generator: None },
        ] {
            let record = LayoutRecord {
                policy: "p".into(),
                code,
                nodes: (1..=4).map(NodeId).collect(),
                packing: Default::default(),
            };
            mangle(checkpoint, &row(&LayoutKey { layout: record.id(), part: 0 }, &record));
        }
    }

    #[test]
    fn mangled_requests_and_recipes() {
        let pair = |first: u8| Section { seats: 2, members: vec![first, first + 1] };
        for spec in [
            CodeSpec::ReedSolomon { data: 2, parity: 2 },
            CodeSpec::Coupled { parity: 2, sections: vec![pair(0), pair(2)] },
        ] {
            let code = crate::code::Code::new(&spec).unwrap();
            mangle(request, &format::encode(&code.encoder().recipe));
            mangle(request, &format::encode(&code.reader(&[2, 3], &[0, 1]).unwrap().recipe));
        }
        let home = Identity { pool: PoolId(1), node: NodeId(1) };
        let chunk = ChunkId { stripe: StripeId(1), position: 0, generation: 1 };
        let (geometry, treatment) =
            (stripe::Geometry { symbols: 4, symbol_bytes: 64 }, stripe::orders::Treatment::Fold(1));
        mangle(
            request,
            &Order::Send(stripe::orders::Share { home, chunk, geometry, reads: vec![0, 3], treatment }).encode(),
        );
        mangle(request, &format::encode(&Call::Read { home, name: chunk.name(), ranges: vec![0..1, 5..9] }));
    }

    #[test]
    fn mangled_views_parts_markers_and_chunks() {
        let member = |id, role| Member {
            id: NodeId(id),
            marker: NodeId(id),
            name: format!("n{id}"),
            role,
            rack: None,
            medium: Medium { id: 1, is_mount_point: false, mount_depth: Some(1) },
            stands_for: None,
            written_off: false,
            given_up: false,
        };
        let members = vec![member(1, Role::Active), member(2, Role::ReplacedBy(NodeId(1)))];
        let place = JournalPlace { id: JournalId(1), holders: vec![NodeId(1)], opening_end: 9, least_end: 9, start: 0 };
        let pool = PoolId(1);
        mangle(view, &format::encode(&View::new(pool, Lineage::new(2), members, place)));
        mangle(part, &format::encode(&(0, "key", Some("value"))));
        mangle(marker, node::marker::encode(Identity { pool, node: NodeId(1) }).as_bytes());
        mangle(chunk_header, &[&[1, 0][..], &[7; 2 * (16 + 128)]].concat());
    }
}
