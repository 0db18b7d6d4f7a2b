//! Running seeds. `MENDFS_SEEDS=first..end` chooses them, and a single seed is run with its log.

use std::cell::Cell;
use std::ops::Range;
use std::panic::{self, catch_unwind};
use std::sync::Once;
use std::thread;

use super::run::simulate;

const USUAL_SEEDS: Range<u64> = 0..300;

thread_local! {
    static PANICS: Cell<usize> = const { Cell::new(0) };
}

/// Whether `run` ends with no panic, in the tasks that it spawns too.
pub(super) fn passes<T>(run: impl FnOnce() -> T + panic::UnwindSafe) -> bool {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let report = panic::take_hook();
        panic::set_hook(Box::new(move |panic| {
            PANICS.set(PANICS.get() + 1);
            report(panic);
        }));
    });
    let before = PANICS.get();
    catch_unwind(run).is_ok() && PANICS.get() == before
}

fn chosen_seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("MENDFS_SEEDS") else { return usual };
    let number = |text: &str| text.parse().expect("MENDFS_SEEDS is a number, or a range such as 100..200");
    text.split_once("..").map_or_else(|| number(&text)..number(&text) + 1, |(first, end)| number(first)..number(end))
}

/// Simulated time, which is the same in every replay.
struct Clock;

impl tracing_subscriber::fmt::time::FormatTime for Clock {
    fn format_time(&self, writer: &mut tracing_subscriber::fmt::format::Writer<'_>) -> std::fmt::Result {
        thread_local! {
            static START: std::time::Instant = std::time::Instant::now();
        }
        let elapsed = START.with(|start| tokio::time::Instant::now().into_std().saturating_duration_since(*start));
        write!(writer, "{:8.3}", elapsed.as_secs_f64())
    }
}

fn seed_fails(simulate: fn(u64), seed: u64, with_log: bool) -> bool {
    let log = tracing_subscriber::fmt().with_test_writer().with_max_level(tracing::Level::DEBUG).with_ansi(false);
    let _log = with_log.then(|| tracing::subscriber::set_default(log.with_timer(Clock).finish()));
    let failed = !passes(|| simulate(seed));
    if failed {
        eprintln!("seed {seed} failed");
    }
    failed
}

/// Deals the seeds out to all cores. Each seed stays on one thread, so it replays.
fn failing_seeds(simulate: fn(u64), seeds: &Range<u64>) -> Vec<u64> {
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let with_log = seeds.end == seeds.start + 1;
    let run_share = |core| -> Vec<u64> {
        seeds.clone().skip(core).step_by(cores).filter(|&seed| seed_fails(simulate, seed, with_log)).collect()
    };
    thread::scope(|scope| {
        let shares: Vec<_> = (0..cores).map(|core| scope.spawn(move || run_share(core))).collect();
        shares.into_iter().flat_map(|share| share.join().expect("a seed's panic is caught")).collect()
    })
}

/// `replay` is the option of `scripts/simulate` that runs one.
pub(super) fn check_seeds(usual: Range<u64>, replay: &str, simulate: fn(u64)) {
    let seeds = chosen_seeds(usual);
    let failed = failing_seeds(simulate, &seeds);
    eprintln!("\n{} seeds passed", seeds.count() - failed.len());
    assert!(failed.is_empty(), "seeds {failed:?} failed; replay one with `scripts/simulate {replay} SEED`");
}

#[test]
fn every_seed_keeps_the_promises() {
    check_seeds(USUAL_SEEDS, "--seed", |seed| _ = simulate(seed));
}

#[test]
fn a_seed_replays_call_for_call() {
    for seed in 0..20 {
        assert_eq!(simulate(seed), simulate(seed), "seed {seed}");
    }
    assert_ne!(simulate(0), simulate(10));
}
