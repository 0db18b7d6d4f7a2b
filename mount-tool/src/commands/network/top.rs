//! `top`: the difference between the owner's counters at two moments.

use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use mendfs_core::clients::ClientStatus;
use mendfs_core::config::PoolFile;
use mendfs_core::report::{Activity, NodeActivity, Progress};
use serde::Serialize;

use crate::control::{MachineRequest, Request, find_daemon};
use crate::output::{self, Table, size, text};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Serialize)]
struct Sample {
    time: String,
    seconds: f64,
    nodes: BTreeMap<String, NodeRates>,
    jobs: Vec<JobRate>,
    clients: Vec<ClientRates>,
}

#[derive(Debug, PartialEq, Serialize)]
struct NodeRates {
    is_online: bool,
    read_bytes_per_second: f64,
    written_bytes_per_second: f64,
    reads_per_second: f64,
    writes_per_second: f64,
    /// The mean. `None` if no such call has ended.
    read_wait_seconds: Option<f64>,
    write_wait_seconds: Option<f64>,
    calls_under_way: u64,
    /// Since the pool was mounted.
    errors: u64,
    last_error: Option<String>,
}

#[derive(Serialize)]
struct ClientRates {
    id: String,
    machine: String,
    state: String,
    read_bytes_per_second: f64,
    written_bytes_per_second: f64,
    through_owner_bytes_per_second: f64,
}

#[derive(Serialize)]
struct JobRate {
    #[serde(flatten)]
    progress: Progress,
    /// `None` for a job that has only just begun.
    bytes_per_second: Option<f64>,
}

impl NodeRates {
    fn between(before: &NodeActivity, now: &NodeActivity, seconds: f64) -> Self {
        // The counters start again with each mount.
        let is_same_mount = before.reads <= now.reads && before.writes <= now.writes;
        let gain = |counter: fn(&NodeActivity) -> u64| {
            counter(now).saturating_sub(if is_same_mount { counter(before) } else { 0 }) as f64
        };
        let (reads, writes) = (gain(|node| node.reads), gain(|node| node.writes));
        let mean_seconds = |micros: f64, calls: f64| (calls > 0.0).then(|| micros / calls / 1e6);
        Self {
            is_online: now.is_online,
            read_bytes_per_second: gain(|node| node.read_bytes) / seconds,
            written_bytes_per_second: gain(|node| node.written_bytes) / seconds,
            reads_per_second: reads / seconds,
            writes_per_second: writes / seconds,
            read_wait_seconds: mean_seconds(gain(|node| node.read_wait_micros), reads),
            write_wait_seconds: mean_seconds(gain(|node| node.write_wait_micros), writes),
            calls_under_way: now.calls_under_way,
            errors: now.errors,
            last_error: now.last_error.clone(),
        }
    }
}

impl Sample {
    fn between(before: &Activity, now: &Activity, seconds: f64) -> Self {
        let rates = |(name, node): (&String, &NodeActivity)| {
            (name.clone(), NodeRates::between(before.nodes.get(name).unwrap_or(node), node, seconds))
        };
        let rate = |progress: &Progress| {
            let earlier = before.jobs.iter().find(|earlier| earlier.job == progress.job);
            let gain = earlier.and_then(|earlier| progress.done_bytes.checked_sub(earlier.done_bytes));
            JobRate { progress: progress.clone(), bytes_per_second: gain.map(|bytes| bytes as f64 / seconds) }
        };
        let client = |now: &ClientStatus| {
            let before = before.clients.iter().find(|earlier| earlier.id == now.id).unwrap_or(now);
            let rate =
                |counter: fn(&ClientStatus) -> u64| counter(now).saturating_sub(counter(before)) as f64 / seconds;
            ClientRates {
                id: now.id.clone(),
                machine: now.machine.clone(),
                state: now.state.clone(),
                read_bytes_per_second: rate(|client| client.read_bytes),
                written_bytes_per_second: rate(|client| client.written_bytes),
                through_owner_bytes_per_second: rate(|client| client.through_owner_bytes),
            }
        };
        Self {
            clients: now.clients.iter().map(client).collect(),
            time: humantime::format_rfc3339_seconds(SystemTime::now()).to_string(),
            seconds,
            nodes: now.nodes.iter().map(rates).collect(),
            jobs: now.jobs.iter().map(rate).collect(),
        }
    }

    fn view(&self) -> String {
        let mut table = Table::new(&[
            "NODE",
            "STATE",
            ">READ/S",
            ">READS/S",
            ">WAIT",
            ">WRITTEN/S",
            ">WRITES/S",
            ">WAIT",
            ">QUEUE",
            ">ERRORS",
        ]);
        let wait = |seconds: Option<f64>| seconds.map_or("-".into(), |seconds| format!("{:.1} ms", seconds * 1e3));
        let mut errors = String::new();
        for (name, node) in &self.nodes {
            table.row([
                name.clone(),
                if node.is_online { "online" } else { "away" }.into(),
                size(node.read_bytes_per_second as u64),
                format!("{:.0}", node.reads_per_second),
                wait(node.read_wait_seconds),
                size(node.written_bytes_per_second as u64),
                format!("{:.0}", node.writes_per_second),
                wait(node.write_wait_seconds),
                node.calls_under_way.to_string(),
                node.errors.to_string(),
            ]);
            errors.extend(node.last_error.iter().map(|why| format!("\nLast error of {}: {}", text(name), text(why))));
        }
        let jobs: Vec<String> = self.jobs.iter().map(JobRate::view).collect();
        let jobs = if jobs.is_empty() { "No job is under way.".into() } else { jobs.join("\n") };
        format!("{}, over {:.1} s\n\n{table}\n\n{}{jobs}{errors}", self.time, self.seconds, self.view_of_clients())
    }

    fn view_of_clients(&self) -> String {
        let mut table = Table::new(&["CLIENT", "STATE", ">READ/S", ">WRITTEN/S", ">THROUGH OWNER/S"]);
        for it in &self.clients {
            let rates = [it.read_bytes_per_second, it.written_bytes_per_second, it.through_owner_bytes_per_second];
            let [read, written, through_owner] = rates.map(|rate| size(rate as u64));
            table.row([it.machine.clone(), it.state.clone(), read, written, through_owner]);
        }
        if self.clients.is_empty() { String::new() } else { format!("{table}\n\n") }
    }
}

impl JobRate {
    fn view(&self) -> String {
        let Progress { job, done_bytes, total_bytes, .. } = &self.progress;
        let pace = self.bytes_per_second.map(|rate| format!(", {}/s", size(rate as u64))).unwrap_or_default();
        format!("{}: {} of {}{pace}", text(job), size(*done_bytes), size(*total_bytes))
    }
}

fn look(pool: &PoolFile) -> Result<(Instant, Activity)> {
    let unreached = "no mount of the pool can be reached from here, and only a mount keeps these figures";
    let activity = find_daemon(pool)?.context(unreached)?.ask(&Request::Machines(MachineRequest::Activity))?;
    Ok((Instant::now(), activity))
}

pub fn run(pool: &PoolFile, interval: Duration, count: Option<u64>, json: bool) -> Result<()> {
    let is_terminal = io::stdout().is_terminal();
    let is_endless = is_terminal && count.is_none();
    let redraws = is_endless && !json && std::env::var_os("TERM").is_some_and(|terminal| terminal != "dumb");
    let (mut before, mut shown) = (look(pool)?, 0);
    while is_endless || shown < count.unwrap_or(1) {
        std::thread::sleep(interval);
        let now = match look(pool) {
            // As in a takeover.
            Err(error) if is_endless => {
                output::complain("warning", &output::one_line(&error));
                continue;
            }
            now => now?,
        };
        let sample = Sample::between(&before.1, &now.1, (now.0 - before.0).as_secs_f64());
        let lines = match (json, redraws) {
            (true, _) => serde_json::to_string(&sample)?,
            (false, true) => format!("{CLEAR_SCREEN}{}", sample.view()),
            (false, false) => format!("{}{}", if shown > 0 { "\n" } else { "" }, sample.view()),
        };
        match writeln!(io::stdout(), "{lines}") {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            written => written.context("cannot write the output")?,
        }
        (before, shown) = (now, shown + 1);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_reads(reads: u64) -> NodeActivity {
        let mut node = NodeActivity::default();
        (node.reads, node.read_bytes, node.read_wait_micros) = (reads, reads * 4096, reads * 5000);
        node
    }

    #[test]
    fn rates_are_gains_over_time_also_across_a_remount() {
        let rates = NodeRates::between(&after_reads(10), &after_reads(30), 2.0);
        assert_eq!((rates.reads_per_second, rates.read_bytes_per_second), (10.0, 40_960.0));
        assert_eq!((rates.read_wait_seconds, rates.write_wait_seconds), (Some(0.005), None));
        assert_eq!(NodeRates::between(&after_reads(1000), &after_reads(20), 2.0), rates);
    }

    #[test]
    fn names_and_errors_stay_text() {
        let (mut activity, mut node) = (Activity::default(), after_reads(1));
        node.last_error = Some("\x1b[2J".into());
        activity.nodes.insert("a\x1b".into(), node);
        activity.jobs.push(Progress::new("scrub", 1024, 4096));
        let view = Sample::between(&activity, &activity, 1.0).view();
        assert!(!view.contains('\x1b') && view.contains("scrub: 1.0 KiB of 4.0 KiB, 0 B/s"), "{view}");
    }
}
