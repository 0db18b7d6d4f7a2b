//! The parsers of stored and received bytes, as `cargo fuzz` calls them. Each says whether it accepted its input.
//!
//! A checksum would stop nearly every input, so each also wraps its input in checks that hold.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::file::Inode;
use mendfs_base::format;
use mendfs_cipher::Cipher;
use mendfs_codes::Recipe;
use mendfs_error::Error;
use mendfs_membership::{Offer, View};
use mendfs_meta::raw::{self, Key};
use mendfs_meta::{Catalog, Changes, Checkpoint, Index, IndexError, Transaction};
use mendfs_node::protocol::Call;
use mendfs_planner::config::Compression;
use mendfs_stripe::orders::Order;
use mendfs_stripe::{ChunkId, Framing, Layout, LayoutRecord, Packing, StripeId};
use serde::de::DeserializeOwned;

/// One frame of a journal, or the name of a segment.
pub fn journal(bytes: &[u8]) -> bool {
    raw::parse_frame(bytes).iter().any(Result::is_ok)
        | mendfs_meta::Segment::parse(&String::from_utf8_lossy(bytes)).is_some()
}

/// A stream from `mendfs send`, or the records of several.
pub fn stream(bytes: &[u8]) -> bool {
    mendfs_replica::raw::receive_untrusted(bytes)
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
        CounterKey RepairedKey HelpedKey DamageKey KindKey LiveTotalKey LostKey PreallocationKey PreallocatedTotalKey QuotaKey JoiningKey
        SnapshotKey PastExtentKey PastUserKey ShareKey NodeSizeKey PoolRecordKey ChangedKey StagedKey
        ClientKey SlotKey
    )
}

fn is_row_of<K: Key>(key: &[u8], value: &[u8]) -> bool {
    K::from_bytes(key).is_some_and(|parsed| {
        assert_eq!(parsed.to_bytes(), key);
        parse::<K::Value>(value).is_some()
    })
}

/// Rows of any tables together, the past rows of snapshots among them, read as a mount would read them. Each is a byte
/// that gives the key's length, a byte that gives the value's, the key, and the value.
pub fn rows(mut bytes: &[u8]) -> bool {
    let mut changes = Changes::new();
    while let Some((&[key_bytes, value_bytes], rest)) = bytes.split_first_chunk() {
        bytes = rest;
        let mut take = |len: u8| bytes.split_off(..usize::from(len)).map(Bytes::copy_from_slice);
        let Some((key, value)) = take(key_bytes).zip(take(value_bytes)) else { return false };
        changes.insert(key, Some(value));
    }
    let index = Index::new(Checkpoint::default());
    index.apply(&changes).is_ok()
        && Catalog::open::<Error>(index, |_| true, &mut BTreeMap::new(), true)
            .is_ok_and(|catalog| read_rows(&catalog.read()).is_ok())
}

fn read_rows(seen: &Transaction) -> Result<(), IndexError> {
    let snapshots = seen.snapshots().all().iter().map(|(number, _)| Inode::ROOT.in_snapshot(*number));
    for root in snapshots.chain([Inode::ROOT]) {
        for inode in (1..4).map(|serial| Inode(serial).beside(root)) {
            if let Some(record) = seen.files().get(inode)? {
                seen.quotas().chain(record.quota)?;
                seen.preallocations().bytes_within(inode, &record, 0..record.size)?;
            }
            seen.directories().listing(inode, 0).try_for_each(|listed| listed.map(drop))?;
            seen.directories().entry(inode, b"name")?;
            seen.files().target(inode)?;
            seen.files().xattr_names(inode)?.iter().try_for_each(|name| seen.files().xattr(inode, name).map(drop))?;
            seen.extents().overlapping(inode, 0..u64::MAX).try_for_each(|extent| extent.map(drop))?;
        }
    }
    seen.extents().past(None).try_for_each(|extent| extent.map(drop))?;
    seen.users().of(StripeId(1), None).try_for_each(|user| user.map(drop))?;
    seen.node_sizes().all()?;
    seen.ledger().accounts().map(drop)
}

/// A lane of a stripe that is cut into frames, after a byte that says how, and three that give the length of its data.
pub fn frames(bytes: &[u8]) -> bool {
    let Some((&[kind, low, middle, high], stored)) = bytes.split_first_chunk() else { return false };
    let compression = [Compression::None, Compression::Lz4, Compression::Zstd][usize::from(kind >> 2) % 3];
    let packing = Packing { compression, is_encrypted: kind & 1 != 0 };
    let framing = Framing { hides_lengths: kind & 2 != 0, ..Framing::default() };
    let data_bytes = u32::from_le_bytes([low, middle, high % 4, 0]) as usize;
    mendfs_stripe::parse_untrusted_frames(packing, framing, data_bytes, stored)
}

fn parse<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}

/// The list of members that every node keeps.
pub fn view(bytes: &[u8]) -> bool {
    let checked = |version| format::wrap_encoded(format::versioned_preamble(b"mendview", version), bytes);
    let is_view = |bytes: &[u8]| {
        Offer::decode(bytes).is_ok_and(|offer| {
            let (name, cipher) = (View::name(), Arc::new(Cipher::new([1; 32], [2; 32])));
            assert!(!offer.is_authentic(&name, &cipher));
            let again = Offer::decode(&offer.view.encode(&name, &Some(cipher.clone()))).expect("it was just encoded");
            assert!(again.view == offer.view && again.is_authentic(&name, &cipher) != offer.view.is_legacy);
            assert!(!again.is_authentic(&View::proposal_name(), &cipher));
            offer.view.is_coherent()
        })
    };
    (1..=format::VERSION).fold(is_view(bytes), |is_any, version| is_any | is_view(&checked(version)))
}

/// A block or the directory of a part of the checkpoint.
pub fn part(bytes: &[u8]) -> bool {
    raw::parse_part(bytes)
}

/// A chunk's name, or two bytes that give a shape and then a chunk of that shape.
pub fn chunk_header(bytes: &[u8]) -> bool {
    ChunkId::parse(&String::from_utf8_lossy(bytes)).is_some() | mendfs_stripe::parse_untrusted_chunk(bytes)
}

/// The files that say which node a directory is, and who may write to it.
pub fn marker(bytes: &[u8]) -> bool {
    matches!(mendfs_node::marker::decode(bytes), Ok(Some(_))) | mendfs_node::parse_untrusted_owner(bytes)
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
        Order::Run(run) => run.into_rebuilds().map(|rebuild| rebuild.work_bytes()).sum(),
        _ => 0,
    };
    parse::<Call>(bytes).is_some() | Order::decode(bytes).map(measure).is_some() | parse(bytes).map(runs).is_some()
}

/// What a mount on another machine sends to the owner, or gets from it.
pub fn client_call(bytes: &[u8]) -> bool {
    use mendfs_clients::protocol::{Answer, Fact, Greeting, Request};

    let lay_out = |answer: Answer| {
        let maps = answer.facts.iter().filter_map(|fact| if let Fact::Map(_, map) = fact { Some(map) } else { None });
        maps.flat_map(|map| &map.stripes).filter_map(|stripe| stripe.layout()).count()
    };
    Request::decode(bytes).is_some() | parse(bytes).map(lay_out).is_some() | parse::<Greeting>(bytes).is_some()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use mendfs_base::file::FileKind;
    use mendfs_base::file::NewFile;
    use mendfs_base::file::Timestamp;
    use mendfs_codes::{CodeSpec, Group, RepairRule, Section};
    use mendfs_membership::{JournalPlace, Lineage, Member, Role};
    use mendfs_meta::raw::{EntryKey, LayoutKey};
    use mendfs_meta::{Entry, InodeRecord, JournalId, Piece};
    use mendfs_node::{Identity, Medium, NodeId, PoolId};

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
    fn mangled_streams() {
        use futures::FutureExt;
        use mendfs_replica::raw::{Record, decode_stream};

        let stored = ["full", "changes"].map(|name| {
            std::fs::read(format!("{}/../../tests/stored_pool/format-3-{name}.stream", env!("CARGO_MANIFEST_DIR")))
                .unwrap()
        });
        mangle(stream, &stored[1]);
        let pieces = stored.into_iter().flat_map(|bytes| decode_stream(bytes.into()).now_or_never().unwrap().unwrap());
        let as_piece = |record: Record| {
            // The fuzzer's pieces are short, so the data is too.
            let record = match record {
                Record::Content { start, end, source } => Record::Content { start, end: end.min(start + 200), source },
                record => record,
            };
            let data_bytes = match record {
                Record::Content { start, end, source: mendfs_replica::raw::Source::Data } => (end - start) as u8,
                _ => 0,
            };
            let record = format::encode(&record);
            [&[record.len() as u8, data_bytes][..], &record].concat()
        };
        let records = pieces.flat_map(|(records, _)| records).filter(|record| !matches!(record, Record::Begin(..)));
        mangle(stream, &records.flat_map(as_piece).collect::<Vec<u8>>());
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
    fn mangled_rows_of_a_tree_with_a_snapshot() {
        let index = Index::new(Checkpoint::default());
        let catalog = Catalog::open::<Error>(index, |_| true, &mut BTreeMap::new(), true).unwrap();
        let root = NewFile { kind: FileKind::Directory, mode: 0o755, uid: 0, gid: 0, device: 0, target: &[] };
        let mut change = catalog.begin();
        change.files_mut().create_root(&InodeRecord::new(&root, Timestamp(1)));
        change.files_mut().put_xattr(Inode::ROOT, b"user.a", b"before").unwrap();
        change.snapshots_mut().take("kept", Timestamp(2), false).unwrap();
        change.files_mut().put_xattr(Inode::ROOT, b"user.a", b"after").unwrap();
        change.directories_mut().insert(Inode::ROOT, b"name", Entry { inode: Inode(3), cookie: 3 });
        change.publish();
        change.cut(|_| false).unwrap();
        drop(change);
        let changes = catalog.cut_changes(Changes::new());
        assert!(changes.keys().any(|key| key[0] == 28), "there is no past row");
        let stored = changes.iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        let stored = stored.flat_map(|(key, value)| [&[key.len() as u8, value.len() as u8], &key[..], value].concat());
        mangle(rows, &stored.collect::<Vec<_>>());
    }

    #[test]
    fn mangled_frames_and_their_table() {
        type Compress = fn(&[u8]) -> Vec<u8>;
        let squeezers: [(u8, Compress); 2] =
            [(1, lz4_flex::block::compress), (2, |frame| zstd::bulk::compress(frame, 1).unwrap())];
        for (compression, squeeze) in squeezers {
            let squeezed = [squeeze(&[7; 32 << 10]), squeeze(&[8; 256])];
            let table = squeezed.each_ref().map(|frame| (frame.len() as u16).to_le_bytes());
            let head = [compression << 2, 0, 0x81, 0];
            mangle(frames, &[&head[..], &squeezed.concat(), &[0; 3], table.as_flattened()].concat());
        }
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
            let code = mendfs_codes::Code::new(&spec).unwrap();
            mangle(request, &format::encode(&code.encoder().recipe));
            mangle(request, &format::encode(&code.reader(&[2, 3], &[0, 1]).unwrap().recipe));
        }
        let home = Identity { pool: PoolId(1), node: NodeId(1) };
        let chunk = ChunkId { stripe: StripeId(1), position: 0, generation: 1 };
        let (geometry, treatment) =
            (mendfs_stripe::Geometry { symbols: 4, symbol_bytes: 64 }, mendfs_stripe::orders::Treatment::Fold(1));
        mangle(
            request,
            &Order::Send(mendfs_stripe::orders::Share { home, chunk, geometry, reads: vec![0, 3], treatment }).encode(),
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
        let record = format::encode(&View::new(pool, Lineage::new(2), members, place));
        mangle(view, &record);
        mangle(view, &[&[7; 32], &record[..]].concat());
        mangle(part, &format::encode(&(0, "key", Some("value"))));
        mangle(marker, mendfs_node::marker::encode(Identity { pool, node: NodeId(1) }).as_bytes());
        mangle(chunk_header, &[&[1, 0][..], &[7; 2 * (16 + 128)]].concat());
    }
}
