//! Rebuilding chunks from helpers, and checking a whole stripe against its code.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::join_all;

use super::read::run;
use super::write::encode;
use super::{PutOutcome, Stripe};
use crate::code::{Positions, Repair};
use crate::tasks::offload;

impl Stripe {
    /// Has every helper read, combine and send its share, all at once. `None` if one of them could not.
    pub(crate) async fn hear_helpers(&self, repair: &Arc<Repair>) -> Option<Vec<Bytes>> {
        let width = self.symbol_bytes();
        let shares = (0..repair.transmissions.len()).map(|turn| async move {
            let transmission = &repair.transmissions[turn];
            let mut symbols =
                self.fetch_symbols(transmission.helper, &transmission.reads, &(0..width), false).await.ok()?;
            if transmission.combine.is_some() {
                let repair = repair.clone();
                let combined = offload(symbols.len() * width, move || {
                    let transmission = &repair.transmissions[turn];
                    transmission.combine.as_ref().map(|recipe| run(recipe, &symbols, transmission.sent, width))
                });
                let combined = combined.await?;
                symbols = combined.chunks(width).map(|symbol| combined.slice_ref(symbol)).collect();
            }
            self.transmit(transmission.helper, &symbols).await;
            Some(symbols)
        });
        let heard: Option<Vec<Vec<Bytes>>> = join_all(shares).await.into_iter().collect();
        heard.map(|shares| shares.concat())
    }

    /// Computes the chunks at `lost` from what the helpers sent, and stores them.
    pub(crate) async fn store_rebuilt(&self, repair: Arc<Repair>, heard: Vec<Bytes>, lost: Positions) -> PutOutcome {
        let width = self.symbol_bytes();
        let lengths: Vec<usize> = lost.iter().map(|position| self.geometry(position).payload_bytes()).collect();
        self.put(lost, heard.len() * width, move || {
            let mut rebuilt = run(&repair.rebuild, &heard, lengths.iter().sum::<usize>() / width, width);
            lengths.iter().map(|&len| vec![rebuilt.split_to(len)]).collect()
        })
        .await
    }

    /// Reads every chunk that is online, and notes as damaged each that fails its tags or disagrees with the data.
    pub(crate) async fn verify(&self) {
        let (code, width) = (self.layout.code.clone(), self.symbol_bytes());
        let reads = self.online().iter().map(|position| async move {
            let symbols: Vec<usize> = (0..self.geometry(position).symbols).collect();
            let symbols = self.fetch_symbols(position, &symbols, &(0..width), false).await.ok()?;
            self.transmit(position, &symbols).await;
            Some((position, symbols))
        });
        let mut chunks = vec![Vec::new(); code.width()];
        for (position, symbols) in join_all(reads).await.into_iter().flatten() {
            chunks[position] = symbols;
        }
        let disagreeing = offload(self.padded_bytes(), move || {
            let sound: Vec<usize> = (0..code.width()).filter(|&position| !chunks[position].is_empty()).collect();
            let reader = code.reader(&sound, &(0..code.data_symbols()).collect::<Vec<_>>())?;
            let inputs: Vec<Bytes> = reader.reads.iter().map(|at| chunks[at.position][at.index].clone()).collect();
            let expected = encode(&code, run(&reader.recipe, &inputs, code.data_symbols(), width), width);
            let agrees = |position: usize| {
                expected[position]
                    .iter()
                    .flat_map(|part| part.chunks(width))
                    .eq(chunks[position].iter().map(|symbol| &symbol[..]))
            };
            Some(sound.into_iter().filter(|&position| !agrees(position)).collect::<Positions>())
        });
        let disagreeing = disagreeing.await.unwrap_or_default();
        let mut meter = self.meter.lock();
        meter.damaged = meter.damaged | disagreeing;
    }
}
