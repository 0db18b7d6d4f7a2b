//! Copying one chunk to another node. It is verified on its way, and gets the tags of its new name.

use bytes::Bytes;
use mendfs_base::{boxed, format};
use mendfs_codes::Positions;

use super::dispatch::takes_runs;
use super::orders::{Rebuild, Treatment};
use super::{DelegationError, Dispatcher, PutOutcome, Stripe};

impl Stripe {
    /// Has the node that `next` has at `position` pull the chunk from this stripe's.
    #[boxed]
    pub async fn copy_directly(
        &self,
        position: usize,
        next: &Stripe,
        dispatcher: &Dispatcher,
    ) -> Result<(), DelegationError> {
        let (source, target, geometry) = (&self.links[position], &next.links[position], self.geometry(position));
        let (hop, payload_bytes) = ((source.id(), target.id()), geometry.payload_bytes() as u64);
        let contacts = source.contact().zip(target.contact()).filter(|_| takes_runs(target) && !dispatcher.is_cut(hop));
        let (from, to) = contacts.ok_or(DelegationError::Unfit)?;
        let rebuild = Rebuild {
            helpers: vec![(from.address, self.share(position, (0..geometry.symbols).collect(), Treatment::AsRead))],
            recipe: Bytes::new(),
            newcomers: vec![(to, next.chunk(position), geometry)],
            lead: 0,
        };
        let encoded_bytes = format::encode(&rebuild).len();
        source.throttle.pass(payload_bytes).await;
        let report = tokio::select! {
            biased;
            report = dispatcher.order(target, rebuild, encoded_bytes) => report.unwrap_or_default(),
            () = source.departure() => return Err(DelegationError::Failed),
        };
        if let Some(pull) = report.pulls.first().copied().flatten() {
            self.note_sent(position, pull.sent, pull.wire_bytes);
            match pull.sent.flaw {
                Some(flaw) if self.believes(position, flaw) => return Err(DelegationError::BadHelper),
                Some(_) => {}
                None => self.meter.lock().moved[position].sent_bytes += payload_bytes,
            }
        }
        if report.stored != [true] {
            dispatcher.note_cuts(&[hop]);
            return Err(DelegationError::Failed);
        }
        target.note_stored(geometry.file_bytes());
        Ok(())
    }

    /// The same through this process. `None` if the chunk cannot be read.
    #[boxed]
    pub async fn copy_through_mount(&self, position: usize, next: &Stripe) -> Option<PutOutcome> {
        let payload_bytes = self.geometry(position).payload_bytes();
        let whole = 0..payload_bytes;
        let payload = self.fetch(position, Vec::from([whole]), false).await.ok()?;
        self.transmit(position, &payload).await;
        Some(next.put(Positions::from_iter([position]), payload_bytes, || vec![payload]).await)
    }
}
