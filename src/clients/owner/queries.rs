//! Answering the calls that may be repeated at will.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_node::NodeError;
use mendfs_stripe::Meter;
use rustix::io::Errno;

use super::Owner;
use super::facts::Facts;
use super::session::Session;
use crate::protocol::{Query, Refusal, Reply};

/// Only what says something of the chunk is passed on as it is.
fn relayed(error: Arc<NodeError>) -> Refusal {
    let errno = match *error {
        NodeError::NoSuchObject(_) => Errno::NOENT,
        NodeError::Full(_) => Errno::NOSPC,
        _ => Errno::HOSTUNREACH,
    };
    Refusal::Errno(errno.raw_os_error())
}

impl Owner {
    /// `body` is that of the request, and becomes that of the answer.
    pub(super) async fn ask(
        &self,
        session: &Session,
        query: Query,
        facts: &mut Facts<'_>,
        body: &mut Vec<Bytes>,
    ) -> Result<Reply, Refusal> {
        let (fs, sent) = (&self.fs, std::mem::take(body));
        let mut pieces = |pieces: Vec<Bytes>| {
            *body = pieces;
            Reply::Pieces(body.iter().map(Bytes::len).collect())
        };
        match query {
            Query::Nothing => {}
            Query::File(inode) => facts.file(inode)?,
            Query::Lookup(name) => facts.name(name)?,
            Query::List { dir, after } => facts.page(dir, after)?,
            Query::Target(inode) => facts.target(inode)?,
            Query::XattrNames(inode) => facts.xattr_names(inode)?,
            Query::Xattr(inode, name) => facts.xattr(inode, name)?,
            Query::Map { inode, offset } => facts.map(inode, offset)?,
            Query::Read { inode, offset, len } => {
                facts.shown.insert(inode);
                return Ok(pieces(fs.read_pieces(inode, offset, len as usize).await?));
            }
            Query::Seek(inode, offset, wanted) => {
                facts.shown.insert(inode);
                return Ok(Reply::Number(fs.seek(inode, offset, wanted)?));
            }
            Query::Usage(inode) => return Ok(Reply::Usage(fs.usage_at(inode).unwrap_or_else(|_| fs.usage()))),
            Query::TestLock(inode, lock) => return Ok(Reply::Conflict(self.locks.test(session.id, inode, &lock))),
            Query::Sync => self.commit().await?,
            Query::Faults { stripe, generations, missing, damaged } => {
                if let Some(stripe) = self.metadata.stripe(stripe)? {
                    // A chunk that has moved or been rebuilt since is another.
                    let is_same = |&at: &usize| generations.get(at) == Some(&stripe.record.generations[at]);
                    let same = stripe.online().iter().filter(is_same).collect();
                    let meter = Meter { missing: missing & same, damaged: damaged & same, ..Meter::default() };
                    self.metadata.note_metered_faults(&stripe, &meter)?;
                }
            }
            Query::ReadChunk(node, chunk, ranges) => {
                let roster = self.roster();
                roster.view.member(node).ok_or(Refusal::Garbled)?;
                return Ok(pieces(roster.link(node).read(chunk.name(), ranges).await.map_err(relayed)?));
            }
            Query::PutChunk(chunk) => {
                let node = self.leases.relay(session.id, chunk).ok_or(Refusal::NoLease)?;
                node.put(chunk.name(), sent).await.map_err(relayed)?;
            }
        }
        Ok(Reply::Done)
    }
}
