//! Rebuilding chunks from helpers, and checking a whole stripe against its code.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures::future::join_all;
use mendfs_base::boxed;
use mendfs_base::tasks::offload;
use mendfs_cipher::Encryption;
use mendfs_codes::{Positions, Repair, Transmission};
use mendfs_node::Link;
use tokio::time::Instant;

use super::chunk::split_symbols;
use super::fetch::PATIENCE;
use super::orders::{fingerprint_bytes, fingerprints};
use super::read::run;
use super::write::encode;
use super::{PutOutcome, Stripe};

const STRAGGLER_FACTOR: u32 = 8;

impl Stripe {
    /// Has every helper read, combine and send its share, all at once. `None` if one of them could not.
    #[boxed]
    pub async fn hear_helpers(&self, repair: &Arc<Repair>) -> Option<Vec<Bytes>> {
        let began = Instant::now();
        let shares = (0..repair.transmissions.len()).map(|turn| async move {
            let transmission = &repair.transmissions[turn];
            let symbols = if transmission.combine.is_some() && self.is_served(transmission.helper) {
                self.ask_to_combine(transmission).await?
            } else {
                self.read_and_combine(repair.clone(), turn).await?
            };
            let wait = (began.elapsed(), transmission.helper);
            self.transmit(transmission.helper, &symbols).await;
            Some((symbols, wait))
        });
        let (shares, waits): (Vec<_>, Vec<_>) = join_all(shares).await.into_iter().collect::<Option<_>>()?;
        self.shun_stragglers(waits);
        Some(shares.concat())
    }

    /// The positions whose nodes have lately been slow.
    pub fn shunned(&self) -> Positions {
        self.positions_where(Link::is_shunned)
    }

    /// Judges each helper against the others, since a large share from a far node takes long by itself.
    fn shun_stragglers(&self, mut waits: Vec<(Duration, usize)>) {
        waits.sort_unstable();
        let Some(&(usual, _)) = waits.get(waits.len() / 2) else { return };
        let stragglers = waits.iter().filter(|(wait, _)| *wait > PATIENCE.max(STRAGGLER_FACTOR * usual));
        stragglers.for_each(|&(_, helper)| self.links[helper].shun());
    }

    /// Does the part of a helper that cannot compute.
    async fn read_and_combine(&self, repair: Arc<Repair>, turn: usize) -> Option<Vec<Bytes>> {
        let (Transmission { helper, reads, combine, .. }, width) = (&repair.transmissions[turn], self.symbol_bytes());
        let symbols = self.fetch_symbols(*helper, reads, &(0..width), false).await.ok()?;
        if combine.is_none() {
            return Some(symbols);
        }
        let combined = offload(symbols.len() * width, move || {
            let Transmission { combine, sent, .. } = &repair.transmissions[turn];
            combine.as_ref().map(|recipe| run(recipe, &symbols, *sent, width))
        });
        Some(split_symbols(&[combined.await?], width))
    }

    /// Computes the chunks at `lost` from what the helpers sent, and stores them.
    #[boxed]
    pub async fn store_rebuilt(&self, repair: Arc<Repair>, heard: Vec<Bytes>, lost: Positions) -> PutOutcome {
        let width = self.symbol_bytes();
        let lengths: Vec<usize> = lost.iter().map(|position| self.geometry(position).payload_bytes()).collect();
        self.put(lost, heard.len() * width, move || {
            let mut rebuilt = run(&repair.rebuild, &heard, lengths.iter().sum::<usize>() / width, width);
            lengths.iter().map(|&len| vec![rebuilt.split_to(len)]).collect()
        })
        .await
    }

    /// Reads every chunk that is online, and notes as damaged each that fails its tags or disagrees with the data.
    ///
    /// If some are served, they stay where they are, and fingerprints under `seed` stand in for all symbols.
    #[boxed]
    pub async fn verify(&self, seed: u64, cipher: &Encryption) {
        let (code, whole) = (self.layout.code.clone(), self.symbol_bytes());
        let folds = self.online().iter().any(|position| self.is_served(position));
        let width = if folds { fingerprint_bytes(whole) } else { whole };
        let reads = self.online().iter().map(|position| async move {
            if folds && self.is_served(position) {
                return Some((position, self.ask_to_fold(position, seed).await?));
            }
            let symbols: Vec<usize> = (0..self.geometry(position).symbols).collect();
            let mut symbols = self.fetch_symbols(position, &symbols, &(0..whole), false).await.ok()?;
            self.transmit(position, &symbols).await;
            if folds {
                symbols =
                    split_symbols(&[offload(symbols.len() * whole, move || fingerprints(&symbols, seed)).await], width);
            }
            Some((position, symbols))
        });
        let mut chunks = vec![Vec::new(); code.width()];
        for (position, symbols) in join_all(reads).await.into_iter().flatten() {
            chunks[position] = symbols;
        }
        let disagreeing = offload(code.data_symbols() * width, move || {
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
        let mut disagreeing = disagreeing.await.unwrap_or_default();
        if !disagreeing.is_empty() && self.layout.packing.is_encrypted {
            disagreeing = Box::pin(self.forged(cipher)).await;
        }
        let mut meter = self.meter.lock();
        meter.damaged = meter.damaged | disagreeing;
    }
}
