//! The durability of the stripes that a pool really holds.
//!
//! A large pool has thousands of layouts, so this asks no code for a repair, and estimates each from its parameters.

use std::collections::HashMap;
use std::rc::Rc;
use std::sync::Arc;

use mendfs_codes::{Code, Positions};
use mendfs_planner::config::PoolFile;

use crate::model::{Coding, Kind, Model};
use crate::nodes::Nodes;
use crate::schemes::{Amounts, chunks_of};
use crate::{Durability, Scenario};

/// The stripes of one layout that lack the same chunks.
pub struct StoredStripes {
    pub code: Arc<Code>,
    /// The pool-file node at each position; `None` for one that has left the file.
    pub nodes: Vec<Option<usize>>,
    pub intact: Positions,
    pub data_bytes: u64,
}

impl StoredStripes {
    /// A node that holds two positions counts for one of them, which errs on the safe side.
    fn kind(&self, coding: Rc<Coding>) -> Option<Kind> {
        let (mut seen, mut available) = (Nodes::default(), Positions::NONE);
        for (position, node) in self.intact.iter().filter_map(|position| Some((position, self.nodes[position]?))) {
            if !seen.contains(node) {
                seen = seen | Nodes::only(node);
                available.insert(position);
            }
        }
        // A chunk with no node is never available, so which node stands for it does not matter.
        let nodes = self.nodes.iter().map(|node| node.unwrap_or(0)).collect();
        Kind::new(coding, nodes, available, self.data_bytes as f64)
    }

    /// With the missing chunks taken to stay missing. `None` if there are no stripes.
    pub fn durability(pool: &PoolFile, all: &[Self], has_spare: bool) -> Option<Durability> {
        let (mut codings, mut kinds, mut lost_bytes) = (HashMap::new(), Vec::new(), 0);
        for stripes in all {
            let (code, width) = (stripes.code.spec(), stripes.nodes.len());
            let coding = codings.entry(code).or_insert_with(|| {
                let chunks = chunks_of(code, width);
                let repairs = (0..width).map(|lost| Amounts::estimate(code, &chunks, lost).into()).collect();
                Rc::new(Coding { code: code.clone(), chunks, repairs, planned_helpers: Vec::new(), turns: Vec::new() })
            });
            match stripes.kind(coding.clone()) {
                Some(kind) => kinds.push(kind),
                None => lost_bytes += stripes.data_bytes,
            }
        }
        let data_bytes = all.iter().map(|stripes| stripes.data_bytes).reduce(|sum, more| sum + more)?;
        let scenario = Scenario { data_bytes: Some(data_bytes), ..Scenario::default() };
        let model = Model::new(pool, scenario, kinds, has_spare);
        let mut durability = Durability::of(&model, &scenario, &model.hazards(&scenario));
        durability.assumptions.data_bytes = data_bytes;
        if lost_bytes > 0 {
            durability.loss_per_year = 1.0;
            durability.lost_bytes_per_year += lost_bytes as f64;
        }
        Some(durability)
    }
}
