//! Runs the tests as the built-in runner does, and reports one that cannot run here as ignored, with the reason.

use std::any::Any;
use std::cell::RefCell;
use std::process::ExitCode;
use std::{env, panic, thread};

use clap::Parser;
use libtest_mimic::{Completion, Failed, Trial};

/// When this is set, a test that cannot run fails.
const NO_SKIPS: &str = "MENDFS_NO_SKIPS";

/// `#[test]` registers one of these.
pub struct Test {
    /// From the crate's name on.
    pub path: &'static str,
    pub run: fn(),
}

inventory::collect!(Test);

#[derive(Parser)]
struct CommandLine {
    #[command(flatten)]
    usual: libtest_mimic::Arguments,
    /// Tests that match any of these are run too
    more_filters: Vec<String>,
}

thread_local! {
    static TRACE: RefCell<String> = const { RefCell::new(String::new()) };
}

/// Keeps a line that is shown only if this thread's test fails, since this runner captures no output.
pub fn trace(line: &str) {
    TRACE.with_borrow_mut(|lines| lines.extend([line, "\n"]));
}

struct Skipped(String);

/// Ends the test that runs on this thread. What it has made is dropped, as after a failure.
pub fn skip(reason: String) -> ! {
    panic::resume_unwind(Box::new(Skipped(reason)))
}

pub fn run_tests() -> ExitCode {
    let CommandLine { usual: mut arguments, more_filters: mut filters } = CommandLine::parse();
    arguments.test_threads = arguments.test_threads.or_else(|| env::var("RUST_TEST_THREADS").ok()?.parse().ok());
    let name = |test: &Test| test.path.split_once("::").unwrap().1;
    let mut tests: Vec<_> = inventory::iter::<Test>().map(|test| (name(test), test.run)).collect();
    assert!(!tests.is_empty(), "no test has registered itself");
    tests.sort_by_key(|(name, _)| *name);
    if !filters.is_empty() {
        filters.extend(arguments.filter.take());
        let matches = |name: &str, filter: &str| if arguments.exact { name == filter } else { name.contains(filter) };
        tests.retain(|(name, _)| filters.iter().any(|filter| matches(name, filter)));
    }
    let may_skip = env::var_os(NO_SKIPS).is_none_or(|value| value.is_empty());
    let trial = |(name, test)| Trial::ignorable_test(name, move || outcome(name, test, may_skip));
    libtest_mimic::run(&arguments, tests.into_iter().map(trial).collect()).exit_code()
}

/// Each test has a thread of its own, so that a panic's message names it.
fn outcome(name: &str, test: fn(), may_skip: bool) -> Result<Completion, Failed> {
    let thread = thread::Builder::new().name(name.into()).spawn(move || (panic::catch_unwind(test), TRACE.take()))?;
    let (Err(payload), lines) = thread.join().unwrap() else { return Ok(Completion::Completed) };
    match payload.downcast_ref() {
        Some(Skipped(reason)) if may_skip => Ok(Completion::ignored_with(reason)),
        Some(Skipped(reason)) => Err(format!("{NO_SKIPS} is set, and it {reason}").into()),
        None => Err((lines + message(&*payload)).into()),
    }
}

fn message(payload: &dyn Any) -> &str {
    let text = payload.downcast_ref::<String>().map(String::as_str);
    text.or(payload.downcast_ref().copied()).unwrap_or("it panicked")
}

#[test]
fn a_skip_is_reported_with_its_reason_or_fails_where_none_is_allowed() {
    let skips = || skip("needs a tape drive".into());
    let ignored = outcome("skips", skips, true).unwrap();
    assert!(matches!(ignored, Completion::Ignored { reason: Some(reason) } if reason == "needs a tape drive"));
    assert!(outcome("skips", skips, false).err().unwrap().message().unwrap().ends_with("it needs a tape drive"));
    let fails = || {
        trace("a step");
        panic::resume_unwind(Box::new("wrong"))
    };
    assert_eq!(outcome("fails", fails, true).err().unwrap().message(), Some("a step\nwrong"));
}
