//! Repair traffic by link.

use std::collections::BTreeMap;

use serde::Serialize;

use super::estimate::Mean;
use crate::model::{Job, Model};

/// What one node sends to another, by the code's count. A node that is rebuilt in place keeps its name.
#[derive(Clone, Debug, Serialize)]
pub struct Link {
    pub from: String,
    pub to: String,
    pub bytes_per_year: f64,
    /// With 95% confidence; `None` after one trial.
    pub interval: Option<[f64; 2]>,
}

/// A repair is noted by the positions of its stripes, which is quick, and turned into links once for a batch of trials.
pub(super) struct LinkLedger {
    /// As `[kind][newcomer][helper]`.
    pending: Vec<Vec<Vec<f64>>>,
    batches: usize,
    by_link: BTreeMap<(usize, usize), Mean>,
}

impl LinkLedger {
    pub fn new(model: &Model) -> Self {
        let pending = model.kinds.iter().map(|kind| vec![vec![0.0; kind.nodes.len()]; kind.nodes.len()]).collect();
        Self { pending, batches: 0, by_link: BTreeMap::new() }
    }

    pub fn add(&mut self, model: &Model, job: &Job, share: f64) {
        for part in &job.parts {
            let data_bytes = share * model.kinds[part.kind].data_bytes;
            let amounts = self.pending[part.kind][part.newcomer].iter_mut().zip(&part.amounts.sent);
            amounts.for_each(|(bytes, sent)| *bytes += data_bytes * sent);
        }
    }

    /// `batch_years` is the length of all the batch's trials together.
    pub fn end_batch(&mut self, model: &Model, batch_years: f64) {
        let count = model.pool.nodes.len();
        let mut sent = vec![vec![0.0; count]; count];
        for (kind, by_newcomer) in model.kinds.iter().zip(&mut self.pending) {
            for (&lost, by_helper) in kind.nodes.iter().zip(by_newcomer) {
                let newcomers = model.newcomers(kind, lost);
                for (&helper, bytes) in kind.nodes.iter().zip(by_helper).filter(|(_, bytes)| **bytes > 0.0) {
                    let bytes = std::mem::take(bytes);
                    newcomers.iter().for_each(|&(newcomer, share)| sent[helper][newcomer] += share * bytes);
                }
            }
        }
        for (from, row) in sent.iter().enumerate() {
            for (to, bytes) in row.iter().enumerate().filter(|(_, bytes)| **bytes > 0.0) {
                self.by_link.entry((from, to)).or_default().add(bytes / batch_years);
            }
        }
        self.batches += 1;
    }

    pub fn links(&self, model: &Model) -> Vec<Link> {
        let link = |(&(from, to), mean): (&(usize, usize), &Mean)| {
            let (bytes_per_year, interval) = mean.over(self.batches as u64);
            let [from, to] = [from, to].map(|node| model.pool.nodes[node].name.clone());
            Link { from, to, bytes_per_year, interval }
        };
        self.by_link.iter().map(link).collect()
    }
}
