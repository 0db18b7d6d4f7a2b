//! What deleting each snapshot would free: the bytes that nothing else points to, however often it does.

use std::collections::BTreeMap;

use mendfs_jobs::walk::users_in_steps;
use mendfs_meta::{IndexError, SnapshotRecord, Transaction, UserWalk};
use mendfs_store::MetadataStore;
use mendfs_stripe::StripeId;

/// For one snapshot and one stripe: by how many its own extents go up or down at each offset.
type Edges = BTreeMap<u32, i64>;

/// By the snapshots' numbers.
pub(crate) async fn own_bytes(
    metadata: &MetadataStore,
    snapshots: &[(u32, SnapshotRecord)],
) -> Result<BTreeMap<u32, u64>, IndexError> {
    let (mut totals, mut next) = (BTreeMap::new(), StripeId(0));
    loop {
        let Some(stripe) = metadata.read().users().next_past_stripe(next)? else { return Ok(totals) };
        let mut edges = BTreeMap::<u32, Edges>::new();
        for users in users_in_steps(metadata, UserWalk::of_past(stripe)) {
            for user in users? {
                if let [(only, _)] = user.holders(snapshots, |(_, snapshot)| snapshot.era) {
                    let own = edges.entry(*only).or_default();
                    *own.entry(user.offset).or_default() += 1;
                    *own.entry(user.offset + user.len).or_default() -= 1;
                }
            }
            tokio::task::coop::consume_budget().await;
        }
        for (number, edges) in edges {
            *totals.entry(number).or_default() += sole_bytes(&metadata.read(), stripe, &edges)?;
        }
        next = StripeId(stripe.0 + 1);
    }
}

/// The bytes of a stripe whose extents are all among those that `edges` counts.
fn sole_bytes(seen: &Transaction, stripe: StripeId, edges: &Edges) -> Result<u64, IndexError> {
    let (mut own_extents, mut bytes) = (0, 0);
    for ((&start, step), &end) in edges.iter().zip(edges.keys().skip(1)) {
        own_extents += step;
        if own_extents > 0 {
            let shares = seen.users().shares(stripe, &(start..end))?.into_iter();
            let with_others = shares.filter(|&(_, further)| i64::from(further) >= own_extents);
            let shared_bytes: u32 = with_others.map(|(range, _)| range.end.min(end) - range.start.max(start)).sum();
            bytes += u64::from(end - start - shared_bytes);
        }
    }
    Ok(bytes)
}
