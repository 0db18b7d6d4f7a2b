//! A new stripe, from its data to the bytes that are coded.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::tasks::offload;
use mendfs_membership::Members;
use mendfs_node::environment::World;
use mendfs_stripe::{Layout, Packed, Stripe, StripeId, pack};

/// The stripe that would hold `data_bytes` of `data`, and what to write to it.
pub async fn draft(
    (world, members): (&World, &Members),
    id: StripeId,
    layout: &Arc<Layout>,
    data: Bytes,
    data_bytes: usize,
) -> (Stripe, Bytes) {
    let (own, cipher, work_bytes) =
        (layout.clone(), members.cipher(), if layout.packing.is_plain() { 0 } else { data_bytes });
    let Packed { bytes, symbol_bytes, salt } =
        offload(work_bytes, move || pack(&own, &cipher, id, data, data_bytes)).await;
    let mut stripe = members.roster().draft(id, layout, data_bytes, world.entropy.next());
    (stripe.record.symbol_bytes, stripe.record.salt) = (symbol_bytes as u32, salt);
    (stripe, bytes)
}
