//! What the helpers of one stripe send in a repair. Amounts are for one byte of the stripe's data.

use std::collections::HashMap;
use std::rc::Rc;

use mendfs_codes::{Code, CodeSpec, Objective, Positions, RepairRequest, RepairRule};

use crate::rule::needed_chunks;

/// Bounds the time spent asking codes for repairs. It is a count, so that a seed gives the same run on any machine.
const MOST_SYMBOLS_PLANNED: usize = 1 << 20;
/// What any question to a code costs, and how much dearer a symbol is where draws must be checked.
const SYMBOLS_A_QUESTION: usize = 32;
const FUNCTIONAL_FACTOR: usize = 16;

/// By position.
#[derive(Debug)]
pub(crate) struct Amounts {
    /// By the code's own count.
    pub sent: Vec<f64>,
    /// What a helper that cannot combine its symbols sends instead.
    pub read: Vec<f64>,
    /// Whether a decode stands in for the code's own scheme, which sends no more.
    pub is_bound: bool,
}

impl Amounts {
    /// `chunks` is what each position stores.
    pub fn new(code: &CodeSpec, chunks: &[f64], sent: Vec<f64>) -> Self {
        let combines = matches!(code, CodeSpec::Regenerating { .. } | CodeSpec::Aligned { .. });
        let read = sent.iter().zip(chunks).map(|(&sent, &chunk)| if combines && sent > 0.0 { chunk } else { sent });
        Self { read: read.collect(), sent, is_bound: false }
    }

    pub fn mean(all: &[Rc<Self>]) -> Self {
        let mean = |of: fn(&Self) -> &[f64]| {
            let at_position = |at: usize| all.iter().map(|one| of(one)[at]).sum::<f64>() / all.len() as f64;
            (0..all[0].sent.len()).map(at_position).collect()
        };
        Self { sent: mean(|one| &one.sent), read: mean(|one| &one.read), is_bound: false }
    }

    /// Whole chunks from the first helpers, until they add up to the data.
    pub fn decode(chunks: &[f64], available: Positions) -> Self {
        let (mut sent, mut short) = (vec![0.0; chunks.len()], 1.0);
        for helper in available.iter() {
            sent[helper] = if short > 1e-9 { chunks[helper].min(short) } else { 0.0 };
            short -= sent[helper];
        }
        Self { read: sent.clone(), sent, is_bound: true }
    }

    /// For the loss of one position, from the code's parameters alone. Helpers that could serve alike share the work.
    ///
    /// Under `broadcast` it is a whole round, and under `service-rate` a decode; one loss takes no more.
    pub fn estimate(code: &CodeSpec, chunks: &[f64], lost: usize) -> Self {
        let (others, needed) =
            (Positions::all(chunks.len()) - Positions::only(lost), needed_chunks(code, chunks.len()));
        let mut amounts = Self::new(code, chunks, vec![0.0; chunks.len()]);
        // So many of `among` each send this part of a chunk.
        let mut share = |among: Positions, helpers: usize, part: f64| {
            let turn = (helpers as f64 / among.len() as f64).min(1.0);
            let whole = Self::new(code, chunks, chunks.iter().map(|chunk| chunk * part.min(1.0)).collect());
            for at in among.iter() {
                (amounts.sent[at], amounts.read[at]) = (turn * whole.sent[at], turn * whole.read[at]);
            }
        };
        let ratio = |above: u16, below: u16| f64::from(above) / f64::from(below);
        match code {
            CodeSpec::Coupled { sections, .. } => {
                let own = sections.iter().find(|section| section.members.contains(&(lost as u8)));
                let seats = own.map_or(1, |section| usize::from(section.seats));
                share(others, needed + seats - 1, 1.0 / seats as f64);
            }
            CodeSpec::SharedDigits { digits, .. } => {
                let mut members = digits.iter().flat_map(|digit| digit.members.iter().map(move |one| (digit, one)));
                if let Some((digit, own)) = members.find(|(_, member)| usize::from(member.position) == lost) {
                    let twins = digit.members.iter().filter(|member| member.seat == own.seat);
                    let twins = others & twins.map(|member| usize::from(member.position)).collect();
                    let seats = usize::from(digit.seats);
                    let twins = if seats > 1 { twins } else { Positions::NONE };
                    share(twins, twins.len(), 1.0);
                    share(others - twins, (needed + seats - 1).saturating_sub(twins.len()), 1.0 / seats as f64);
                }
            }
            CodeSpec::LocalGroups { groups, .. } => {
                let mut positions = 0..;
                for group in groups {
                    let members: Positions = positions.by_ref().take(group.size.into()).collect();
                    if members.contains(lost) && group.locality < group.size {
                        share(members & others, group.locality.into(), 1.0);
                    } else if members.contains(lost) {
                        share(others, needed, 1.0);
                    }
                }
            }
            CodeSpec::Regenerating { rule: RepairRule::Broadcast { helpers, stored, sent, .. }, .. } => {
                share(others, usize::from(*helpers), ratio(*sent, *stored));
            }
            CodeSpec::Regenerating {
                rule: RepairRule::Cluster { racks, cross_helpers, stored, sent_inside, sent_across },
                ..
            } => {
                let mates_of = |own: usize| -> Positions {
                    (0..racks.len()).filter(|&at| at != own && racks[at].is_some() && racks[at] == racks[own]).collect()
                };
                let (mates, most_mates) = (mates_of(lost), others.iter().map(|at| mates_of(at).len()).max());
                let in_place_of_mates = most_mates.filter(|_| racks[lost].is_none()).unwrap_or(0);
                share(mates, mates.len(), ratio(*sent_inside, *stored));
                share(others - mates, usize::from(*cross_helpers) + in_place_of_mates, ratio(*sent_across, *stored));
            }
            CodeSpec::Regenerating { rule: RepairRule::Table { stored, sent }, .. } => {
                others.iter().for_each(|at| share(Positions::only(at), 1, ratio(sent[lost][at], stored[at].max(1))));
            }
            CodeSpec::Aligned { stored, sent, .. } => {
                let part = |at: usize| sent[lost][at].len() as f64 / f64::from(*stored).powi(2);
                others.iter().for_each(|at| share(Positions::only(at), 1, part(at)));
            }
            _ => share(others, needed, 1.0),
        }
        amounts
    }
}

/// What each position stores.
pub(crate) fn chunks_of(code: &CodeSpec, width: usize) -> Vec<f64> {
    let CodeSpec::Regenerating { data_symbols, rule, .. } = code else {
        return vec![1.0 / needed_chunks(code, width) as f64; width];
    };
    let symbols = |position: usize| match rule {
        RepairRule::Broadcast { stored, .. } | RepairRule::Cluster { stored, .. } => *stored,
        RepairRule::Table { stored, .. } => stored[position],
        _ => *data_symbols,
    };
    (0..width).map(|position| f64::from(symbols(position)) / f64::from(*data_symbols)).collect()
}

/// A code and the costs of the links among its positions. Stripes that agree in both are repaired alike.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Setting {
    code: usize,
    costs: usize,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Question {
    pub setting: Setting,
    pub lost: Positions,
    pub available: Positions,
    pub planned: Option<Positions>,
}

/// Asks the codes themselves, as a real repair does, and remembers their answers.
#[derive(Default)]
pub(crate) struct Schemes {
    codes: Vec<(CodeSpec, Option<Code>)>,
    costs: Vec<Vec<Vec<f64>>>,
    answers: HashMap<Question, Option<Rc<Amounts>>>,
    symbols_planned: usize,
}

impl Schemes {
    pub fn setting(&mut self, spec: &CodeSpec, link_cost: Vec<Vec<f64>>) -> Setting {
        let code = self.codes.iter().position(|(known, _)| known == spec).unwrap_or_else(|| {
            self.codes.push((spec.clone(), Code::new(spec).ok()));
            self.codes.len() - 1
        });
        let costs = self.costs.iter().position(|known| *known == link_cost).unwrap_or_else(|| {
            self.costs.push(link_cost);
            self.costs.len() - 1
        });
        Setting { code, costs }
    }

    /// `None` for a code that exists only on paper, and once too much has been asked.
    pub fn answer(&mut self, question: Question, objective: Objective) -> Option<Rc<Amounts>> {
        if let Some(known) = self.answers.get(&question) {
            return known.clone();
        }
        let Question { setting, lost, available, planned } = question;
        let (spec, code) = &self.codes[setting.code];
        let code = code.as_ref().filter(|_| self.symbols_planned < MOST_SYMBOLS_PLANNED)?;
        let factor = if matches!(spec, CodeSpec::Regenerating { .. }) { FUNCTIONAL_FACTOR } else { 1 };
        self.symbols_planned += factor * (SYMBOLS_A_QUESTION + code.data_symbols());
        let link_cost = &self.costs[setting.costs];
        let repair = code.repair(&RepairRequest { lost, available, link_cost, objective, planned, load: &[], seed: 0 });
        let answer = repair.map(|repair| {
            let (mut sent, mut read) = (vec![0.0; code.width()], vec![0.0; code.width()]);
            for part in &repair.transmissions {
                [sent[part.helper], read[part.helper]] =
                    [part.sent, part.reads.len()].map(|symbols| symbols as f64 / code.data_symbols() as f64);
            }
            Rc::new(Amounts { sent, read, is_bound: false })
        });
        self.answers.insert(question, answer.clone());
        answer
    }
}
