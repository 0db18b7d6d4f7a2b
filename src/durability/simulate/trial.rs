//! One history of a pool: faults come, repairs start when they are due, and data is lost or is not.

use std::rc::Rc;

use super::faults::Fault;
use super::links::LinkLedger;
use crate::model::{Job, Model};
use crate::nodes::Nodes;
use crate::{Scenario, years};

#[derive(Default)]
pub(super) struct Totals {
    pub losses: u64,
    pub lost_bytes: f64,
    pub rebuilt_bytes: f64,
    pub sent_bytes: f64,
    pub wire_bytes: f64,
    /// Of the bytes sent: those for nodes that were only away, and those for which a decode stands in.
    pub needless_bytes: f64,
    pub bounded_bytes: f64,
    pub degraded_years: f64,
    pub unavailable_years: f64,
    /// Nodes whose repair began, and those of them that shared it with another.
    pub repairs: u64,
    pub shared_repairs: u64,
}

/// A node whose data is not all there.
struct Absence {
    node: usize,
    since: f64,
    /// `None` if its data is destroyed.
    back_at: Option<f64>,
    phase: Phase,
}

enum Phase {
    Waiting,
    /// Its repair is due, and too many helpers are away.
    Stalled,
    /// It is one of `among` nodes that `job` rebuilds.
    Rebuilding {
        job: Rc<Job>,
        among: usize,
        began: f64,
        until: f64,
    },
}

pub(super) struct Player<'a> {
    model: &'a Model<'a>,
    /// Any this many nodes may be away.
    tolerates: usize,
    wait: f64,
    repair_time: Option<f64>,
    /// The repair of each node while all the others are there, which is nearly every repair.
    alone: Vec<Option<Rc<Job>>>,
    pub links: LinkLedger,
    /// The oldest first.
    absences: Vec<Absence>,
    now: f64,
    totals: Totals,
}

impl<'a> Player<'a> {
    pub fn new(model: &'a Model<'a>, tolerates: usize, scenario: &Scenario) -> Self {
        Self {
            model,
            tolerates,
            wait: years(scenario.wait(model.pool)),
            repair_time: scenario.repair_time.map(years),
            alone: vec![None; model.pool.nodes.len()],
            links: LinkLedger::new(model),
            absences: Vec::new(),
            now: 0.0,
            totals: Totals::default(),
        }
    }

    /// Repairs that the faults call for are played to their end, but time counts only within `span_years`.
    pub fn play(&mut self, faults: impl Iterator<Item = Fault>, span_years: f64) -> Totals {
        let mut faults = faults.peekable();
        self.now = 0.0;
        loop {
            let next_fault = faults.peek().map(|fault| fault.at_years);
            let changes = self.absences.iter().map(|absence| self.next_change(absence));
            let Some(next) = changes.chain(next_fault).reduce(f64::min) else { break };
            let next = next.max(self.now);
            let passed = next.min(span_years) - self.now.min(span_years);
            if passed > 0.0 && !self.absences.is_empty() {
                self.totals.degraded_years += passed;
                if self.bytes_lost_without(self.absent(|_| true)) > 0.0 {
                    self.totals.unavailable_years += passed;
                }
            }
            self.now = next;
            self.end_absences();
            let mut is_hit = false;
            while let Some(fault) = faults.next_if(|fault| fault.at_years <= next) {
                (fault.nodes & self.model.used).iter().for_each(|node| self.strike(node, fault.away_years));
                is_hit |= fault.away_years.is_none();
            }
            if is_hit {
                self.check_for_loss();
            }
            self.start_repairs();
        }
        std::mem::take(&mut self.totals)
    }

    fn next_change(&self, absence: &Absence) -> f64 {
        let of_repair = match absence.phase {
            Phase::Waiting => absence.since + self.wait,
            Phase::Stalled => f64::INFINITY,
            Phase::Rebuilding { until, .. } => until,
        };
        absence.back_at.map_or(of_repair, |back_at| back_at.min(of_repair))
    }

    fn absent(&self, test: impl Fn(&Absence) -> bool) -> Nodes {
        self.absences.iter().filter(|absence| test(absence)).map(|absence| absence.node).collect()
    }

    fn bytes_lost_without(&self, nodes: Nodes) -> f64 {
        if nodes.len() > self.tolerates { self.model.bytes_lost_without(nodes) } else { 0.0 }
    }

    fn end_absences(&mut self) {
        let is_over = |absence: &Absence| {
            absence.back_at.is_some_and(|back_at| back_at <= self.now)
                || matches!(absence.phase, Phase::Rebuilding { until, .. } if until <= self.now)
        };
        self.end(self.absent(is_over));
    }

    /// Counts what the repairs of `nodes` have moved so far, and takes the nodes for whole.
    fn end(&mut self, nodes: Nodes) {
        if nodes.is_empty() {
            return;
        }
        for absence in self.absences.extract_if(.., |absence| nodes.contains(absence.node)) {
            let Phase::Rebuilding { job, among, began, until } = absence.phase else { continue };
            let done = if until <= self.now { 1.0 } else { (self.now - began) / (until - began) };
            let (part, totals) = (done / among as f64, &mut self.totals);
            totals.rebuilt_bytes += part * job.rebuilt_bytes;
            totals.sent_bytes += part * job.sent_bytes;
            totals.wire_bytes += part * job.wire_bytes;
            totals.bounded_bytes += part * job.bounded_bytes;
            totals.needless_bytes += absence.back_at.map_or(0.0, |_| part * job.sent_bytes);
            self.links.add(self.model, &job, part);
        }
        for absence in self.absences.iter_mut().filter(|absence| matches!(absence.phase, Phase::Stalled)) {
            absence.phase = Phase::Waiting;
        }
    }

    fn strike(&mut self, node: usize, away_years: Option<f64>) {
        let back_at = away_years.map(|away| self.now + away);
        match self.absences.iter_mut().find(|absence| absence.node == node) {
            // The new disk fails too, and the repair begins again.
            Some(Absence { back_at: None, phase: Phase::Rebuilding { .. }, .. }) if back_at.is_none() => {
                self.end(Nodes::only(node));
            }
            Some(absence) => {
                absence.back_at = absence.back_at.zip(back_at).map(|(one, other)| one.max(other));
                return;
            }
            None => {}
        }
        self.absences.push(Absence { node, since: self.now, back_at, phase: Phase::Waiting });
    }

    /// After a loss the pool goes on as if restored from a backup, so that every trial covers all its years.
    fn check_for_loss(&mut self) {
        let destroyed = self.absent(|absence| absence.back_at.is_none());
        let lost_bytes = self.bytes_lost_without(destroyed);
        if lost_bytes > 0.0 {
            self.totals.losses += 1;
            self.totals.lost_bytes += lost_bytes;
            self.end(destroyed);
        }
    }

    /// As in a mount: nothing starts until the oldest loss is due, and then younger ones fill up its batch.
    fn start_repairs(&mut self) {
        loop {
            let waiting = || self.absences.iter().filter(|absence| matches!(absence.phase, Phase::Waiting));
            let due = waiting().filter(|absence| absence.since + self.wait <= self.now).count();
            if due == 0 {
                return;
            }
            let lost: Nodes = waiting().take(due.max(self.model.batch)).map(|absence| absence.node).collect();
            let (job, among, began) = (self.job(lost), lost.len(), self.now);
            for absence in self.absences.iter_mut().filter(|absence| lost.contains(absence.node)) {
                if job.undecodable_bytes > 0.0 {
                    absence.phase = Phase::Stalled;
                    continue;
                }
                let until = self.repair_time.map_or(began + job.years, |time| began.max(absence.since + time));
                absence.phase = Phase::Rebuilding { job: job.clone(), among, began, until };
                self.totals.repairs += 1;
                self.totals.shared_repairs += u64::from(among > 1);
            }
        }
    }

    fn job(&mut self, lost: Nodes) -> Rc<Job> {
        match self.absences[..] {
            [Absence { node, .. }] => self.alone[node].get_or_insert_with(|| self.model.job(lost, lost).into()).clone(),
            _ => self.model.job(lost, self.absent(|_| true)).into(),
        }
    }
}
