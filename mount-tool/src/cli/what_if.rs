//! The commands that ask what would happen, and touch no node. Doc comments here are the help text.

use std::ops::RangeInclusive;
use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{ArgGroup, Args, Subcommand};
use mendfs_core::config::PoolFile;
use mendfs_core::what_if::{Ranking, Rebuild, Scenario, parse_duration};

use super::Pool;
use super::placement::rate;
use crate::output::sheet::Export;

const LONGEST_TIME: Duration = Duration::from_secs(100 * 366 * 24 * 60 * 60);
const ASSUMPTIONS: &str = "Assumptions";

#[derive(Debug, Subcommand)]
pub enum WhatIfCommand {
    /// Show what a policy would store and repair, and how safe it is; touches nothing
    Plan(Box<PlanArguments>),
    /// Play years of failures against a pool file; touches nothing
    Simulate(Box<SimulateArguments>),
}

#[derive(Debug, Args)]
#[command(group = ArgGroup::new("question").args(["compare", "lose", "goal", "nodes"]))]
pub struct PlanArguments {
    /// The pool file
    #[arg(required_unless_present = "nodes")]
    pub pool: Option<PathBuf>,
    /// The policy to plan
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub policy: String,
    /// Rank the code families that fit this pool, the safest first
    #[arg(long, conflicts_with = "policy")]
    pub compare: bool,
    /// Compare at equal space: each family's best keys among those that store at most X bytes a byte
    #[arg(long, value_name = "X", requires = "compare", value_parser = stored_ratio)]
    #[arg(conflicts_with_all = ["lose", "goal", "nodes", "policy"])]
    pub max_stored: Option<f64>,
    /// What comes first in a comparison [default: loss, or with --max-stored, repair]
    #[arg(long, value_name = "FIGURE", requires = "compare", conflicts_with_all = ["lose", "goal", "nodes", "policy"])]
    #[arg(value_parser = choice(&[("loss", Ranking::Loss), ("storage", Ranking::Storage), ("repair", Ranking::Repair)]))]
    pub rank_by: Option<Ranking>,
    /// Show the repair of these nodes, lost together
    #[arg(long, value_name = "NAME,NAME", value_delimiter = ',')]
    pub lose: Vec<String>,
    /// Name the cheapest policy with at most this chance of loss in a year, such as 1e-6
    #[arg(long, value_name = "CHANCE", value_parser = chance)]
    pub goal: Option<f64>,
    /// Plan a stripe of each of these widths, such as 6..20
    #[arg(long, value_name = "RANGE", value_parser = range, conflicts_with_all = ["pool", "policy"])]
    #[arg(help_heading = "Sweeps, with no pool file")]
    pub nodes: Option<RangeInclusive<usize>>,
    /// The losses that those stripes survive, such as 2..4
    #[arg(long, value_name = "RANGE", value_parser = range, default_value = "2", conflicts_with = "pool")]
    #[arg(help_heading = "Sweeps, with no pool file")]
    pub tolerate: RangeInclusive<usize>,
    /// Their codes: rs, msr, lrc, broadcast, cluster or two-valued
    #[arg(long, value_name = "NAME", value_delimiter = ',', default_value = "rs,msr", conflicts_with = "pool")]
    #[arg(help_heading = "Sweeps, with no pool file")]
    pub code: Vec<String>,
    /// The racks that a cluster stripe lies in
    #[arg(long, value_name = "N", default_value = "2", conflicts_with = "pool")]
    #[arg(help_heading = "Sweeps, with no pool file")]
    pub racks: usize,
    /// The wait before a repair starts [default: the pool file's]
    #[arg(long, value_name = "TIME", value_parser = wait, help_heading = ASSUMPTIONS)]
    pub repair_after: Option<Duration>,
    #[command(flatten)]
    pub assumed: Assumed,
    #[command(flatten)]
    pub export: Export,
}

#[derive(Debug, Args)]
pub struct SimulateArguments {
    #[command(flatten)]
    pub pool: Pool,
    /// The policy to play against
    #[arg(long, value_name = "NAME", default_value = "default")]
    pub policy: String,
    /// The length of a trial [default: 10, or the whole years that a trace covers]
    #[arg(long, value_name = "N")]
    pub years: Option<f64>,
    /// How many histories are played
    #[arg(long, value_name = "N", default_value = "1000")]
    pub trials: u64,
    /// The same seed gives the same run [default: a new one, which is printed]
    #[arg(long, value_name = "N")]
    pub seed: Option<u64>,
    /// Play the failures and outages in this CSV file once, in place of random ones
    #[arg(long, value_name = "FILE")]
    #[arg(conflicts_with_all = ["failure_rate", "rack_failure_rate", "outage_rate", "rack_outage_rate"])]
    pub trace: Option<PathBuf>,
    /// The wait before a repair starts; several, such as 1m,1h,1d, are compared [default: the pool file's]
    #[arg(long, value_name = "TIME", value_parser = wait, value_delimiter = ',', help_heading = ASSUMPTIONS)]
    pub repair_after: Vec<Duration>,
    /// How often in a year each node is away for a while, with its data intact
    #[arg(long, value_name = "RATE", value_parser = yearly, default_value = "0", help_heading = ASSUMPTIONS)]
    pub outage_rate: f64,
    /// The same for each whole rack
    #[arg(long, value_name = "RATE", value_parser = yearly, default_value = "0", help_heading = ASSUMPTIONS)]
    pub rack_outage_rate: f64,
    /// The mean length of an outage
    #[arg(long, value_name = "TIME", value_parser = length, default_value = "15m", help_heading = ASSUMPTIONS)]
    pub outage_time: Duration,
    #[command(flatten)]
    pub assumed: Assumed,
    #[command(flatten)]
    pub export: Export,
}

#[derive(Clone, Copy, Debug, Args)]
#[command(next_help_heading = ASSUMPTIONS)]
pub struct Assumed {
    /// Failures a year of each node with no failure_rate, such as 0.015 or 1.5% [default: 2%]
    #[arg(long, value_name = "RATE", value_parser = yearly)]
    failure_rate: Option<f64>,
    /// How often in a year each rack loses all its nodes [default: never]
    #[arg(long, value_name = "RATE", value_parser = yearly)]
    rack_failure_rate: Option<f64>,
    /// What each node with no bandwidth sends and receives [default: 100MB/s]
    #[arg(long, value_name = "RATE", value_parser = rate)]
    link_rate: Option<u64>,
    /// The data in the pool [default: what fits before a node is full, at 4TB for one with no capacity]
    #[arg(long, value_name = "SIZE", value_parser = size)]
    data: Option<u64>,
    /// The time from a loss until that node's data is whole again [default: worked out]
    #[arg(long, value_name = "TIME", value_parser = length)]
    repair_time: Option<Duration>,
    /// Where chunks are rebuilt [default: spread, unless there is a spare or a stripe uses every node]
    #[arg(long, value_name = "WHERE", value_parser = choice(&[("in-place", Rebuild::InPlace), ("spread", Rebuild::Spread)]))]
    rebuild: Option<Rebuild>,
}

impl Assumed {
    pub fn scenario(self, repair_after: Option<Duration>) -> Scenario {
        let Self { failure_rate, link_rate, data: data_bytes, repair_time, rebuild, .. } = self;
        let rack_failure_rate = self.rack_failure_rate.unwrap_or(0.0);
        Scenario { failure_rate, rack_failure_rate, link_rate, data_bytes, repair_after, repair_time, rebuild }
    }
}

fn choice<T: Copy + Send + Sync>(choices: &'static [(&'static str, T)]) -> impl TypedValueParser<Value = T> {
    PossibleValuesParser::new(choices.iter().map(|&(word, _)| word))
        .map(|word| choices.iter().find(|(own, _)| *own == word).expect("clap has checked it").1)
}

fn stored_ratio(word: &str) -> Result<f64, &'static str> {
    word.parse().ok().filter(|ratio| *ratio >= 1.0).ok_or("give a number of at least 1, such as 1.5")
}

/// Such as `0.015`, `1.5%` or `1/1000`.
fn fraction(word: &str) -> Option<f64> {
    let (above, below) =
        word.trim().strip_suffix('%').map(|part| (part, "100")).or(word.split_once('/')).unwrap_or((word, "1"));
    Some(above.trim().parse::<f64>().ok()? / below.trim().parse::<f64>().ok()?).filter(|share| share.is_finite())
}

fn yearly(word: &str) -> Result<f64, &'static str> {
    fraction(word).filter(|rate| *rate >= 0.0).ok_or("give times a year, such as 0.015 or 1.5%")
}

fn chance(word: &str) -> Result<f64, &'static str> {
    let chance = fraction(word).filter(|&chance| chance > 0.0 && chance < 1.0);
    chance.ok_or("give a chance above 0 and below 1, such as 1e-6, 0.01% or 1/1000000")
}

fn size(word: &str) -> Result<u64, &'static str> {
    word.parse().ok().map(|ByteSize(bytes)| bytes).filter(|&bytes| bytes > 0).ok_or("give a size above 0, such as 20TB")
}

fn wait(word: &str) -> Result<Duration, &'static str> {
    if word == "never" {
        return Ok(PoolFile::NEVER);
    }
    Some(parse_duration(word)?).filter(|time| *time <= LONGEST_TIME).ok_or("give a time of at most 100 years")
}

fn length(word: &str) -> Result<Duration, &'static str> {
    let time = Some(parse_duration(word)?).filter(|time| !time.is_zero() && *time <= LONGEST_TIME);
    time.ok_or("give a time above 0 and of at most 100 years")
}

fn range(word: &str) -> Result<RangeInclusive<usize>, &'static str> {
    let (first, last) = ["..=", "..", "-"].iter().find_map(|dots| word.split_once(dots)).unwrap_or((word, word));
    let range = first.trim().parse().ok().zip(last.trim().parse().ok()).map(|(first, last)| first..=last);
    range.filter(|range| !range.is_empty()).ok_or("give a number of at most 64, or a rising range of such, as in 6..20")
}
