//! What every back end must do, as one check that the tests of each run.

use bytes::Bytes;
use mendfs_base::buffer::Buffer;

use super::backend::{Backend, Folder, Identity, NodeError, NodeId, ObjectName, Occupant, PoolId};

pub const OURS: Identity = Identity { pool: PoolId(0xfeed), node: NodeId(3) };
pub(crate) const THEIRS: Identity = Identity { pool: PoolId(0xbeef), node: NodeId(3) };

pub fn chunk(file: &str) -> ObjectName {
    ObjectName { folder: Folder::Chunks(5), file: file.to_owned() }
}

pub fn log() -> ObjectName {
    ObjectName { folder: Folder::Meta, file: "log".to_owned() }
}

/// Page-aligned bytes that differ from place to place.
pub fn pattern(len: usize) -> Bytes {
    let mut buffer = Buffer::for_overwrite(len);
    blake3::Hasher::new().update(&len.to_le_bytes()).finalize_xof().fill(&mut buffer);
    buffer.freeze()
}

pub async fn occupant(node: &dyn Backend) -> Occupant {
    node.survey().await.unwrap().occupant
}

pub async fn claim(node: &dyn Backend, identity: Identity) -> Result<(), NodeError> {
    node.claim(identity, node.survey().await?.medium).await
}

pub async fn read_whole(node: &dyn Backend, name: &ObjectName) -> Result<Bytes, NodeError> {
    Ok(node.read(OURS, name, std::slice::from_ref(&(0..u64::MAX))).await?.remove(0))
}

/// Takes a vacant place through every call.
pub async fn check(node: &dyn Backend) {
    assert_eq!(occupant(node).await, Occupant::Vacant);
    check_absent(node, OURS).await;
    assert_eq!(occupant(node).await, Occupant::Vacant);
    claim(node, OURS).await.unwrap();
    claim(node, OURS).await.unwrap();
    assert!(matches!(claim(node, THEIRS).await, Err(NodeError::Occupied)));
    check_absent(node, THEIRS).await;
    assert_eq!(occupant(node).await, Occupant::Marked(OURS));
    node.lock(OURS).await.unwrap();
    node.lock(OURS).await.unwrap();
    node.own(OURS).await.unwrap();
    check_absent(node, THEIRS).await;
    check_objects(node).await;
    check_log(node).await;
}

/// Checks that every call on behalf of `identity` says that the node is gone.
pub(crate) async fn check_absent(node: &dyn Backend, identity: Identity) {
    let outcomes = [
        node.put(identity, &chunk("a"), vec![pattern(10)]).await,
        node.append(identity, &log(), 0, pattern(10)).await,
        node.read(identity, &chunk("a"), &[0..1, 2..3]).await.map(drop),
        node.list(identity, Folder::Meta).await.map(drop),
        node.remove(identity, &[chunk("a")]).await,
        node.lock(identity).await,
    ];
    // A served node that nobody has taken refuses a change before it looks.
    let is_unowned = node.worker().is_some_and(|worker| worker.epoch().is_none());
    let is_refused =
        |outcome: &_| matches!((outcome, is_unowned), (Err(NodeError::Gone), _) | (Err(NodeError::Fenced), true));
    assert!(outcomes.iter().all(is_refused), "{outcomes:?}");
}

async fn check_objects(node: &dyn Backend) {
    let name = chunk("a-1");
    assert!(matches!(read_whole(node, &name).await, Err(NodeError::NoSuchObject(_))));
    assert_eq!(node.list(OURS, name.folder).await.unwrap(), []);
    for lens in [&[4096, 16384][..], &[8192, 100, 4096], &[7, 0, 9000], &[]] {
        let parts: Vec<_> = lens.iter().map(|&len| pattern(len)).collect();
        let whole = parts.concat();
        node.put(OURS, &name, parts).await.unwrap();
        assert_eq!(node.list(OURS, name.folder).await.unwrap(), [(name.file.clone(), whole.len() as u64)]);
        for ranges in [[0..4096, 8192..12288], [5..5, 4090..4100], [4096..u64::MAX, 1 << 40..1 << 41]] {
            let pieces = node.read(OURS, &name, &ranges).await.unwrap();
            let within = |offset: u64| offset.min(whole.len() as u64) as usize;
            assert_eq!(pieces, ranges.map(|range| &whole[within(range.start)..within(range.end)]));
        }
    }
    assert_eq!(node.chunk_folders(OURS).await.unwrap(), [5]);
    assert!(node.put(OURS, &chunk("../escape"), vec![pattern(1)]).await.is_err());
    node.remove(OURS, &[name.clone(), chunk("never-was")]).await.unwrap();
    assert_eq!(node.list(OURS, name.folder).await.unwrap(), []);
}

async fn check_log(node: &dyn Backend) {
    assert!(matches!(node.append(OURS, &log(), 3, "def".into()).await, Err(NodeError::NoSuchObject(_))));
    node.append(OURS, &log(), 0, "abc".into()).await.unwrap();
    node.append(OURS, &log(), 3, "defg".into()).await.unwrap();
    node.append(OURS, &log(), 7, "h".into()).await.unwrap();
    for offset in [0, 3, 9] {
        let refused = node.append(OURS, &log(), offset, "x".into()).await;
        assert!(matches!(refused, Err(NodeError::LogLength { found: 8, .. })), "{refused:?}");
    }
    assert_eq!(node.read(OURS, &log(), &[2..5, 6..20]).await.unwrap(), ["cde", "gh"]);
    assert_eq!(node.list(OURS, Folder::Meta).await.unwrap(), [("log".to_owned(), 8)]);
    node.remove(OURS, &[log()]).await.unwrap();
    assert_eq!(node.list(OURS, Folder::Meta).await.unwrap(), []);
}
