//! What one filesystem would answer, and the check that a history of overlapping calls has an order in which it does.
//!
//! The checker is that of Wing, Gong and Lowe, from the crate `todc-utils`.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use todc_utils::linearizability::WGLChecker;
use todc_utils::linearizability::history::{Action, History};
use todc_utils::specifications::Specification;

/// The names in one directory, or the one file that a history is about. Each holds a number, or nothing.
pub(super) const PLACES: usize = 3;

type Places = [Option<u32>; PLACES];
type Event = Action<(Call, Outcome)>;

#[derive(Clone, Copy, Debug)]
pub(super) enum Call {
    Look(usize),
    /// Only where there is nothing.
    Create(usize, u32),
    Remove(usize),
    Rename(usize, usize),
    Set(usize, u32),
    /// Looks and sets under a lock.
    Swap(usize, u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Outcome {
    Saw(Option<u32>),
    Done,
    Refused,
    /// Its lease ran out, so it took effect before it returned, or never.
    Unknown,
}

impl Call {
    fn on(self, mut places: Places) -> (Outcome, Places) {
        let outcome = match self {
            Self::Look(at) => Outcome::Saw(places[at]),
            Self::Create(at, _) if places[at].is_some() => Outcome::Refused,
            Self::Remove(at) | Self::Rename(at, _) if places[at].is_none() => Outcome::Refused,
            Self::Swap(at, value) => Outcome::Saw(places[at].replace(value)),
            change => {
                match change {
                    Self::Create(at, value) | Self::Set(at, value) => places[at] = Some(value),
                    Self::Rename(from, to) => places[to] = places[from].take(),
                    Self::Remove(at) => places[at] = None,
                    Self::Look(_) | Self::Swap(..) => unreachable!("these answer with what they saw"),
                }
                Outcome::Done
            }
        };
        (outcome, places)
    }
}

struct Model;

impl Specification for Model {
    /// All that it may be.
    type State = BTreeSet<Places>;
    type Operation = (Call, Outcome);

    fn init() -> Self::State {
        [Places::default()].into()
    }

    fn apply(&(call, outcome): &Self::Operation, before: &Self::State) -> (bool, Self::State) {
        let is_unknown = outcome == Outcome::Unknown;
        let outcomes = before.iter().map(|&places| call.on(places));
        let mut after: Self::State =
            outcomes.filter(|(own, _)| is_unknown || *own == outcome).map(|(_, it)| it).collect();
        after.extend(before.iter().filter(|_| is_unknown));
        (!after.is_empty(), after)
    }
}

/// The calls on one directory or file, in the order in which they began and returned.
#[derive(Default)]
pub(super) struct Record(Mutex<Vec<(usize, Event)>>);

impl Record {
    pub async fn note(&self, mount: usize, call: Call, work: impl Future<Output = Outcome>) -> Outcome {
        self.0.lock().push((mount, Action::Call((call, Outcome::Unknown))));
        let outcome = work.await;
        tracing::info!("m{mount}: {call:?} gives {outcome:?}");
        self.0.lock().push((mount, Action::Response((call, outcome))));
        outcome
    }

    /// `None` if some order of the calls explains them all. Otherwise the calls up to the first that none does.
    pub fn contradiction(&self) -> Option<String> {
        let actions = self.0.lock();
        let is_linearizable = |len: usize| {
            let last_of = |mount| actions[..len].iter().rfind(|(own, _)| *own == mount);
            let mounts: BTreeSet<usize> = actions.iter().map(|(mount, _)| *mount).collect();
            let unanswered = mounts.into_iter().filter_map(|mount| match last_of(mount)? {
                (_, Action::Call(call)) => Some((mount, Action::Response(*call))),
                _ => None,
            });
            let history = actions[..len].iter().cloned().chain(unanswered).collect();
            len == 0 || WGLChecker::<Model>::is_linearizable(History::from_actions(history))
        };
        let first_bad = || Vec::from_iter(0..=actions.len()).partition_point(|&len| is_linearizable(len));
        let len = (!is_linearizable(actions.len())).then(first_bad)?;
        Some(
            actions[len.saturating_sub(20)..len]
                .iter()
                .map(|(mount, action)| format!("\nm{mount}: {action:?}"))
                .collect(),
        )
    }

    /// How many calls have had a known outcome.
    pub fn answered(&self) -> usize {
        let is_known =
            |(_, action): &&(_, _)| matches!(action, Action::Response((_, outcome)) if *outcome != Outcome::Unknown);
        self.0.lock().iter().filter(is_known).count()
    }
}

#[test]
fn the_check_refuses_a_stale_read_and_a_change_that_lands_after_its_call_has_failed() {
    let passes = |calls: &[(Call, Outcome)]| {
        let actions = calls.iter().flat_map(|&call| [(0, Action::Call(call)), (0, Action::Response(call))]);
        Record(Mutex::new(actions.collect())).contradiction().is_none()
    };
    let (saw, doubtful) = (|value| (Call::Look(0), Outcome::Saw(value)), (Call::Set(0, 1), Outcome::Unknown));
    assert!(passes(&[doubtful, saw(None)]) && passes(&[doubtful, saw(Some(1))]));
    assert!(!passes(&[(Call::Set(0, 1), Outcome::Done), saw(None)]) && !passes(&[doubtful, saw(None), saw(Some(1))]));
}
