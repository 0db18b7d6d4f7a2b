//! Walks that read only a few rows at a time: over the stripes in the order of their records, and over their users.

use mendfs_meta::{Extent, IndexError, UserWalk};
use mendfs_store::MetadataStore;
use mendfs_stripe::{Layout, StripeId, StripeRecord};

const STRIPES_A_STEP: usize = 256;
const USERS_A_STEP: usize = 512;

/// The users of one stripe, a few at a time.
pub fn users_in_steps(
    metadata: &MetadataStore,
    mut walk: UserWalk,
) -> impl Iterator<Item = Result<Vec<Extent>, IndexError>> + use<'_> {
    std::iter::from_fn(move || walk.step(&metadata.read(), USERS_A_STEP).transpose())
}

pub struct Walk {
    next: Option<StripeId>,
}

impl Walk {
    pub fn all() -> Self {
        Self::starting_at(StripeId(0))
    }

    pub fn starting_at(stripe: StripeId) -> Self {
        Self { next: Some(stripe) }
    }

    /// Whether a walk comes to `one` before `other`.
    pub fn is_before(one: StripeId, other: StripeId) -> bool {
        (one.folder(), one) < (other.folder(), other)
    }

    /// Those of the next few stripes that pass `test`; `None` at the end.
    pub fn step(
        &mut self,
        metadata: &MetadataStore,
        mut test: impl FnMut(StripeId, &StripeRecord, &Layout) -> bool,
    ) -> Result<Option<Vec<(StripeId, StripeRecord)>>, IndexError> {
        let Some(start) = self.next.take() else { return Ok(None) };
        let seen = metadata.read();
        let mut stripes: Vec<_> =
            seen.stripes().records_from(start).take(STRIPES_A_STEP + 1).collect::<Result<_, _>>()?;
        if stripes.len() > STRIPES_A_STEP {
            self.next = stripes.pop().map(|(id, _)| id);
        }
        stripes.retain(|(id, record)| test(*id, record, seen.stripes().layout_of(record)));
        Ok(Some(stripes))
    }
}
