//! Writing one stripe of moved data, and turning extents to it.

use std::sync::Arc;

use bytes::Bytes;
use mendfs_base::buffer::Buffer;
use mendfs_codes::Positions;
use mendfs_error::Error;
use mendfs_meta::Extent;
use mendfs_store::StripeReservation;
use mendfs_stripe::Layout;
use parking_lot::Mutex;

use crate::ledger::{Entry, RE_ENCODE};
use crate::mover::{Mover, Reason};
use crate::repointing::{Copied, Repointing};

/// Writes one stripe and turns the extents to it. Returns why some could not be read, if so.
pub(crate) async fn relocate(
    mover: Arc<Mover>,
    reservation: StripeReservation,
    lanes: Vec<Vec<Extent>>,
    reason: Option<Reason>,
) -> Result<Option<Error>, Error> {
    let memory = mover.memory.take(reservation.data_bytes()).await;
    let (layout, tap) = (&reservation.layout().clone(), Mutex::default());
    let mut fetched = mover.reader.read_extents(&lanes.concat(), Some(&tap)).await.into_iter();
    let (mut readable, mut unreadable) = (vec![Vec::new(); lanes.len()], None);
    for (lane, extents) in lanes.iter().enumerate() {
        for (&extent, outcome) in extents.iter().zip(&mut fetched) {
            match outcome {
                Ok(pieces) => readable[lane].push((extent, pieces)),
                Err(error) if mover.metadata.read().users().is_in_use(extent)? => unreadable = Some(error),
                Err(_) => {}
            }
        }
    }
    let Some(Joined { data, data_bytes, offsets }) = join(layout, readable) else { return Ok(unreadable) };

    let id = mover.metadata.change(|change| change.stripes_mut().new_id())?;
    let (stripe, bytes) = mover.stripe_writer.draft(id, layout, data, data_bytes).await;
    let (written, all) = (mover.stripe_writer.write(&stripe, bytes).await, Positions::all(layout.nodes.len()));
    mover.gate.admit().await?;
    if written.put.stored & stripe.online() != all {
        return Err(written.give_up().await);
    }
    let (_, mut repointing) = written.record(&mut mover.metadata.begin(), reservation, |change| {
        if let Some(reason) = reason {
            let (mut entry, roster) = (Entry { helpers: tap.into_inner(), ..Entry::default() }, mover.members.roster());
            entry.count_stored(&roster, &stripe, all);
            change.ledger_mut().add(&entry.account(&roster, &layout.policy, RE_ENCODE, reason == Reason::Loss))?;
        }
        Repointing::begin(&mover, &stripe, change, offsets)
    })?;
    drop(memory);
    while !repointing.is_done() {
        mover.gate.admit().await?;
        mover.metadata.change(|change| {
            let needs_room = repointing.parts_from_snapshots(change);
            repointing.resume(change)?;
            if needs_room && !change.fits()? { Err(Error::NoSpace) } else { Ok(()) }
        })?;
        tokio::task::yield_now().await;
    }
    Ok(unreadable)
}

struct Joined {
    data: Bytes,
    data_bytes: usize,
    offsets: Vec<Copied>,
}

/// Lays the extents of each lane side by side. Several lanes each start at a data symbol of their own.
fn join(layout: &Layout, lanes: Vec<Vec<(Extent, Vec<Bytes>)>>) -> Option<Joined> {
    let lengths = lanes.iter().map(|lane| lane.iter().map(|(extent, _)| extent.len as usize).sum::<usize>());
    let longest = lengths.max().filter(|&bytes| bytes > 0)?;
    // Frames have padding of their own.
    let padded_bytes =
        if layout.is_always_framed() { longest * lanes.len() } else { layout.padded_bytes(longest * lanes.len()) };
    let data_bytes = if lanes.len() == 1 { longest } else { padded_bytes };
    let (mut buffer, mut offsets) = (Buffer::for_overwrite(padded_bytes), Vec::new());
    let lane_bytes = padded_bytes / lanes.len();
    for (start, lane) in (0..).step_by(lane_bytes).zip(lanes) {
        let mut filled = start;
        for (extent, pieces) in lane {
            offsets.push((extent, filled as u32));
            for piece in pieces {
                buffer[filled..filled + piece.len()].copy_from_slice(&piece);
                filled += piece.len();
            }
        }
        buffer[filled..start + lane_bytes].fill(0);
    }
    Some(Joined { data: buffer.freeze(), data_bytes, offsets })
}
