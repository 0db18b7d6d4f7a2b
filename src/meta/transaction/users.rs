//! The extents that point into a stripe. Copies can make them any number, so they are read a few at a time.

use mendfs_base::file::Inode;
use mendfs_stripe::StripeId;

use super::subjects::Users;
use super::{Extent, Life, Transaction};
use crate::error::IndexError;
use crate::records::{ExtentKey, PastExtentKey, PastUserKey, UserKey};

type Found = Result<Extent, IndexError>;

/// A walk over the users of one stripe, which holds no lock between its steps.
pub struct UserWalk {
    stripe: StripeId,
    last: Option<Extent>,
}

impl UserWalk {
    pub fn new(stripe: StripeId) -> Self {
        Self { stripe, last: None }
    }

    /// Leaves out the extents that files still have.
    pub fn of_past(stripe: StripeId) -> Self {
        let life = Life { born: 0, died: Some(0) };
        Self { stripe, last: Some(Extent { inode: Inode(0), start: 0, len: 0, stripe, offset: 0, life }) }
    }

    /// Up to `limit` more users; `None` at the end.
    pub fn step(&mut self, seen: &Transaction, limit: usize) -> Result<Option<Vec<Extent>>, IndexError> {
        let users = seen.users().of(self.stripe, self.last).take(limit).collect::<Result<Vec<_>, _>>()?;
        self.last = users.last().copied().or(self.last);
        Ok(Some(users).filter(|users| !users.is_empty()))
    }
}

impl<'t> Users<'t> {
    /// The extents that point into a stripe, by file, and then the past ones; those `after` one of them, if it is
    /// given.
    pub fn of(self, stripe: StripeId, after: Option<Extent>) -> impl Iterator<Item = Found> + use<'t> {
        let (inode, end) = after.map_or((Inode(0), 0), |last| (last.inode, last.end() + 1));
        let (present, past) = match after.and_then(|last| last.life.died) {
            None => (Some(UserKey { stripe, inode, end }), PastUserKey { stripe, inode: Inode(0), died: 0, end: 0 }),
            Some(died) => (None, PastUserKey { stripe, inode, died, end }),
        };
        let present = present.into_iter().flat_map(|start| self.txn.onward(&start)).map(|row| {
            let (UserKey { inode, end, .. }, ()) = row?;
            Ok(Extent::stored(inode, None, end, self.txn.require(&ExtentKey { inode, end })?))
        });
        present.chain(self.txn.onward(&past).map(|row| {
            let (PastUserKey { inode, died, end, .. }, ()) = row?;
            Ok(Extent::stored(inode, Some(died), end, self.txn.require(&PastExtentKey { inode, died, end })?))
        }))
    }

    /// Whether more than `count` extents point into a stripe.
    pub fn are_more_than(self, stripe: StripeId, count: usize) -> bool {
        self.txn
            .under::<UserKey>(&stripe)
            .map(drop)
            .chain(self.txn.under::<PastUserKey>(&stripe).map(drop))
            .nth(count)
            .is_some()
    }

    /// Whether any extent still points to some of the data that `extent` did.
    pub fn is_in_use(self, extent: Extent) -> Result<bool, IndexError> {
        let overlaps = |user: &Found| user.as_ref().map_or(true, |user| user.within_stripe(extent.in_stripe()).len > 0);
        Ok(!self.txn.extents().unchanged_parts(extent)?.is_empty()
            || self.of(extent.stripe, None).find(overlaps).transpose()?.is_some())
    }

    /// The first stripe from `stripe` on that past extents point into.
    pub fn next_past_stripe(self, stripe: StripeId) -> Result<Option<StripeId>, IndexError> {
        let row = self.txn.all(Some(&PastUserKey { stripe, inode: Inode(0), died: 0, end: 0 })).next().transpose()?;
        Ok(row.map(|(key, ())| key.stripe))
    }
}
