//! Reading what one place says about the pool's history. Nothing here decides whether to believe it.

use std::sync::{Arc, Weak};

use mendfs_base::format::FormatError;
use mendfs_node::{Backend, Identity, Link, NodeError, NodeId, ObjectName};

use parking_lot::Mutex;

use super::view::{Offer, View};

/// What a node has where a view belongs.
pub(super) enum Found {
    /// No file, or one that fails its checksum.
    Nothing,
    /// A file with the right checksum that is no possible view of this pool, which no accident explains.
    Nonsense,
    Offer(Arc<Offer>),
}

impl Found {
    pub(super) fn offer(&self) -> Option<&Offer> {
        if let Self::Offer(offer) = self { Some(offer) } else { None }
    }

    pub(super) fn is(&self, view: &View) -> bool {
        self.offer().is_some_and(|offer| offer.view == *view)
    }
}

pub(super) struct ViewReport {
    pub marker: NodeId,
    pub view: Found,
    pub proposal: Found,
}

impl ViewReport {
    pub(super) async fn of(backend: &dyn Backend, identity: Identity) -> Result<Result<Self, FormatError>, NodeError> {
        let view = read_view(backend, identity, &View::name()).await?;
        let proposal = read_view(backend, identity, &View::proposal_name()).await?;
        Ok(view.and_then(|view| Ok(Self { marker: identity.node, view, proposal: proposal? })))
    }

    /// `None` unless the member answers, in a format that is known.
    pub(super) async fn through(link: &Link) -> Option<Self> {
        link.ask(|backend, identity| async move { Self::of(&*backend, identity).await }).await.ok()?.ok()
    }
}

/// Whether more than one place holds this very view, as current or as proposed.
pub(super) fn is_seconded(view: &View, reports: &[ViewReport]) -> bool {
    reports.iter().filter(|heard| heard.view.is(view) || heard.proposal.is(view)).count() > 1
}

/// Most nodes hold the same bytes, and a copy for each of a large pool's would take a good part of its memory.
fn decode_once(bytes: &[u8]) -> Result<Arc<Offer>, FormatError> {
    static IN_USE: Mutex<Vec<(blake3::Hash, Weak<Offer>)>> = Mutex::new(Vec::new());
    let (hash, mut in_use) = (blake3::hash(bytes), IN_USE.lock());
    in_use.retain(|(_, offer)| offer.strong_count() > 0);
    if let Some(offer) = in_use.iter().filter(|(own, _)| *own == hash).find_map(|(_, offer)| offer.upgrade()) {
        return Ok(offer);
    }
    let offer = Arc::new(Offer::decode(bytes)?);
    in_use.push((hash, Arc::downgrade(&offer)));
    Ok(offer)
}

/// The inner error is that of a later format.
pub(super) async fn read_view(
    backend: &dyn Backend,
    identity: Identity,
    name: &ObjectName,
) -> Result<Result<Found, FormatError>, NodeError> {
    // Views are nearly always short, and a read allocates what it asks for.
    for most_bytes in [64 << 10, View::MOST_BYTES] {
        let bytes = match backend.read(identity, name, std::slice::from_ref(&(0..most_bytes))).await {
            Ok(parts) => parts.concat(),
            Err(NodeError::NoSuchObject(_)) => break,
            Err(error) => return Err(error),
        };
        match decode_once(&bytes) {
            Ok(offer) if offer.view.pool == identity.pool && offer.view.is_coherent() => {
                return Ok(Ok(Found::Offer(offer)));
            }
            Ok(_) | Err(FormatError::Malformed(_)) => return Ok(Ok(Found::Nonsense)),
            Err(FormatError::Damaged) if bytes.len() as u64 == most_bytes => {}
            Err(FormatError::Damaged) => break,
            Err(error) => return Ok(Err(error)),
        }
    }
    Ok(Ok(Found::Nothing))
}
