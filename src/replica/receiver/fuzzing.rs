//! What the fuzzer calls: all of a receive that reads a stream's bytes, on metadata in memory and with no nodes.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures::FutureExt;
use mendfs_base::file::{FileKind, Inode, NewFile, Timestamp};
use mendfs_error::Error;
use mendfs_meta::edits::{Audit, Placing};
use mendfs_meta::{
    Catalog, Checkpoint, Extent, Index, IndexError, InodeRecord, Life, STAGING, SnapshotId, Transaction,
};
use mendfs_planner::config::{DEFAULT_POLICY, PoolFile};
use mendfs_stripe::StripeId;

use super::Incoming;
use super::translation::Translator;
use crate::framing::{Records, decode_stream, encode_stream, read_pieces};
use crate::record::Header;

/// The fuzzer's own bound. A pool is bounded by its room.
const MOST_STEPS: usize = 5000;

static CONFIG: LazyLock<Arc<PoolFile>> = LazyLock::new(|| {
    let text =
        "node = [{ name = 'a', path = 'a' }, { name = 'b', path = 'b' }]\n[policy.default]\ncode = 'rs'\ntolerate = 1";
    PoolFile::parse(text, "/pool/pool.toml".as_ref()).expect("it is sound").into()
});

struct Anywhere;

impl Placing for Anywhere {
    fn policy<'a>(&'a self, _: &'a InodeRecord) -> &'a str {
        DEFAULT_POLICY
    }

    fn suits(&self, _: &Transaction, _: &InodeRecord, _: StripeId) -> Result<bool, IndexError> {
        Ok(true)
    }
}

/// Reads `bytes` as a stream, and then as the pieces of streams that have right checksums and follow each other. Each
/// piece is a byte that gives the length of its records, one for that of its data, and the records.
///
/// Returns whether any was taken. It panics if one leaves the metadata at fault.
pub fn receive_untrusted(mut bytes: &[u8]) -> bool {
    let is_framed = decode_stream(Bytes::copy_from_slice(bytes)).now_or_never().is_some_and(|pieces| pieces.is_ok());
    let mut pieces = Vec::new();
    while let Some((&[record_bytes, data_bytes], rest)) = bytes.split_first_chunk() {
        bytes = rest;
        let Some(records) = bytes.split_off(..usize::from(record_bytes)) else { break };
        pieces.push((records.to_vec(), Bytes::from(vec![0; data_bytes.into()])));
    }
    let catalog = Catalog::open::<Error>(Index::new(Checkpoint::default()), |_| true, &mut BTreeMap::new(), true);
    let catalog = catalog.expect("it is empty");
    let (mut txn, mut taken) = (catalog.begin(), 0);
    let root = NewFile { kind: FileKind::Directory, mode: 0, uid: 0, gid: 0, device: 0, target: &[] };
    txn.files_mut().create_root(&InodeRecord::new(&root, Timestamp(0)));
    let mut pieces =
        read_pieces(encode_stream(&pieces).into()).now_or_never().and_then(Result::ok).unwrap_or_default().into_iter();
    while receive(&mut txn, &mut pieces).is_ok_and(|is_taken| is_taken) {
        txn.publish();
        taken += 1;
    }
    txn.check().expect("no stream makes the metadata inconsistent");
    is_framed || taken > 0
}

fn receive(txn: &mut Transaction, pieces: &mut dyn Iterator<Item = (Records, Bytes)>) -> Result<bool, Error> {
    txn.snapshots_mut().take("", Timestamp(0), false)?;
    let (before, id, name) = (txn.snapshots().last_number()?, SnapshotId([0; 16]), "name".into());
    let header = Header {
        id,
        name,
        created: Timestamp(0),
        is_scheduled: false,
        is_for_replication: false,
        last_serial: 100,
        base: None,
    };
    let (mut incoming, mut translator) =
        (Incoming::new(header, Some(before)), Translator::new(CONFIG.clone(), Some(before)));
    txn.staging_mut().prepare(None, Timestamp(0))?;
    while !translator.has_ended() {
        let Some((records, data)) = pieces.next() else { return Ok(false) };
        let batch = translator.translate(records, data, &mut incoming)?;
        for run in batch.runs {
            let (mut record, stripe) = (txn.files().known(STAGING)?, txn.stripes_mut().new_id()?);
            let extent = Extent {
                inode: STAGING,
                start: run.offset,
                len: run.data.len() as u32,
                stripe,
                offset: 0,
                life: Life::default(),
            };
            txn.extents_mut().write(&mut record, extent)?;
            txn.files_mut().put(STAGING, &record);
        }
        txn.staging_mut().add(incoming.batches, &batch.edits)?;
    }
    txn.edits_mut().reserve_serials(incoming.header.last_serial)?;
    let (mut next, mut steps, mut audit, mut cursor) = ((0, 0), 0..MOST_STEPS, Audit::new(before), Default::default());
    while let Some(((pass, number), edits)) = txn.staging().batch_from(next)? {
        for mut edit in edits {
            while !txn.edits_mut().make_some(&mut edit, &Anywhere)? {
                steps.next().ok_or(Error::NoSpace)?;
            }
        }
        next = (pass, number + 1);
    }
    while !audit.step(txn)? {}
    while !txn.staging_mut().discard_some(&mut cursor)? {}
    assert_eq!(count_files(txn)?, txn.files().count()?, "a file does not hang from the root");
    Ok(true)
}

/// Also follows all that each file points to.
fn count_files(seen: &Transaction) -> Result<u64, IndexError> {
    let (mut names, mut found) = (BTreeMap::<Inode, u32>::new(), vec![Inode::ROOT]);
    while let Some(inode) = found.pop() {
        let record = seen.files().known(inode)?;
        seen.quotas().chain(record.own_quota.or(record.quota))?;
        *names.entry(inode).or_default() += 1;
        assert!(names[&inode] <= if record.kind == FileKind::Directory { 1 } else { record.links });
        for listed in seen.directories().listing(inode, 0) {
            found.push(listed?.inode);
        }
    }
    Ok(names.len() as u64)
}
