//! One line of progress on standard error. It is drawn only on a terminal, and is cleared when dropped.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mendfs_core::report::Progress;

use super::text;

const AMOUNT: &str = "{msg} [{bar:30}] {binary_bytes} of {binary_total_bytes}";
/// Added once the job has been seen to move.
const PACE: &str = ", {binary_bytes_per_sec}, {eta} left";

fn style(template: &str) -> ProgressStyle {
    ProgressStyle::with_template(template).expect("the template is valid").progress_chars("=> ")
}

/// For work of unknown length, done by several threads.
pub struct ByteCounter(ProgressBar);

impl ByteCounter {
    pub fn new(verb: &'static str) -> Self {
        let bar = ProgressBar::no_length().with_style(style("{msg} {binary_bytes}, {binary_bytes_per_sec}"));
        Self(bar.with_message(verb).with_finish(ProgressFinish::AndClear))
    }

    pub fn add(&self, bytes: u64) {
        self.0.inc(bytes);
    }

    /// As [`super::complain`], above the line.
    pub fn complain(&self, label: &str, message: &str) {
        self.0.suspend(|| super::complain(label, message));
    }

    pub fn clear(&self) {
        self.0.finish_and_clear();
    }
}

/// For a known number of like steps.
pub struct StepCounter(ProgressBar);

impl StepCounter {
    pub fn new(verb: &str, steps: &str) -> Self {
        let style = style(&format!("{verb} [{{bar:30}}] {{human_pos}} of {{human_len}} {steps}, {{eta}} left"));
        Self(ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear))
    }

    pub fn show(&self, done: u64, total: u64) {
        if done == 0 {
            self.0.set_length(total);
        }
        self.0.set_position(done);
    }
}

#[derive(Default)]
pub struct ProgressLine {
    bar: Option<ProgressBar>,
}

impl ProgressLine {
    pub fn follow(&mut self, progress: &Progress) {
        self.show(&text(&progress.job), progress.done_bytes, progress.total_bytes);
    }

    pub fn show(&mut self, job: &str, done_bytes: u64, total_bytes: u64) {
        // Another job starts its rate and its estimate afresh.
        self.bar.take_if(|bar| bar.message() != job || bar.position() > done_bytes);
        let bar = self.bar.get_or_insert_with(|| {
            let bar = ProgressBar::new(total_bytes).with_style(style(AMOUNT)).with_finish(ProgressFinish::AndClear);
            let bar = bar.with_message(job.to_owned()).with_position(done_bytes);
            // What was done before this command looked must not count towards the rate.
            bar.reset_eta();
            bar
        });
        if bar.position() < done_bytes {
            bar.set_style(style(&[AMOUNT, PACE].concat()));
        }
        bar.set_length(total_bytes);
        bar.set_position(done_bytes);
    }
}
