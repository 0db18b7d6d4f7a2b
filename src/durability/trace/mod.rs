//! A history of failures and outages, from a CSV file as a spreadsheet or a person saves it.

mod columns;
mod time;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use csv::{ReaderBuilder, StringRecord, Trim};
use mendfs_planner::config::{NodeConfig, PoolFile, decode, quoted, suggestion, tidy};

use self::columns::{Columns, Field};
use self::time::Moment;
pub use self::time::parse_duration;
use crate::nodes::Nodes;
use crate::simulate::{Fault, MOST_YEARS};
use crate::{WhatIfError, YEAR_SECONDS};

const MOST_BYTES: u64 = 16 << 20;
const MOST_ROWS: usize = 100_000;
/// How far down the headings may be, below a title or notes.
const MOST_TITLE_ROWS: usize = 20;

const FAILURES: [&str; 8] = ["failure", "fail", "failed", "loss", "lost", "dead", "permanent", "replaced"];
const OUTAGES: [&str; 6] = ["outage", "away", "offline", "reboot", "transient", "maintenance"];

/// What went wrong, in order of time.
#[derive(Debug, PartialEq)]
pub struct Trace(Vec<Fault>);

/// What is wrong, and in which line.
type Problem = (Option<u64>, String);

impl Trace {
    /// Reads the file at `path`, whose rows name nodes and racks of `pool`.
    pub fn load(path: &Path, pool: &PoolFile) -> Result<Self, WhatIfError> {
        let mut bytes = Vec::new();
        File::open(path)
            .and_then(|file| file.take(MOST_BYTES + 1).read_to_end(&mut bytes))
            .map_err(|cause| WhatIfError::UnreadableTrace { path: path.to_owned(), cause })?;
        Self::parse(&bytes, pool).map_err(|(line, problem)| WhatIfError::InvalidTrace {
            path: path.into(),
            line,
            problem,
        })
    }

    pub(crate) fn parse(bytes: &[u8], pool: &PoolFile) -> Result<Self, Problem> {
        if bytes.len() as u64 > MOST_BYTES {
            return Err((None, format!("a trace may be at most {} MiB", MOST_BYTES >> 20)));
        }
        let text = decode(bytes).map_err(|readable| {
            let line = 1 + readable.matches('\n').count() as u64;
            (Some(line), "this line is neither UTF-8 nor UTF-16; save the file as CSV in UTF-8".to_owned())
        })?;
        let (columns, rows) = table(&tidy(&text))?;
        let times = rows.iter().flat_map(|row| [Field::Time, Field::End].map(|field| columns.cell(row, field)));
        let reader = RowReader { pool, is_day_first: time::is_day_first(times.flatten().map(|cell| cell.0)), columns };
        let events = rows.iter().map(|row| reader.event(row).map_err(|problem| (line_of(row), problem)));
        let events = events.collect::<Result<Vec<_>, _>>()?;

        // Dates count from the earliest of them.
        let date = |event: &Event| if let Moment::Since1970(seconds) = event.at { Some(seconds) } else { None };
        let earliest = events.iter().filter_map(date).reduce(f64::min);
        let mut faults = Vec::new();
        for (row, Event { at, nodes, away_seconds }) in rows.iter().zip(events) {
            let at_years = match (at, earliest) {
                (Moment::Since1970(seconds), Some(earliest)) => (seconds - earliest) / YEAR_SECONDS,
                (Moment::SinceStart(seconds), None) => seconds / YEAR_SECONDS,
                _ => return Err((line_of(row), "other rows have dates, so this one needs a date too".into())),
            };
            let away_years = away_seconds.map(|seconds| seconds / YEAR_SECONDS);
            if at_years + away_years.unwrap_or(0.0) >= MOST_YEARS {
                return Err((line_of(row), format!("a trace may cover at most {MOST_YEARS} years")));
            }
            faults.push(Fault { at_years, nodes, away_years });
        }
        faults.sort_by(|a, b| a.at_years.total_cmp(&b.at_years));
        Ok(Self(faults))
    }

    pub(crate) fn whole_years(&self) -> f64 {
        self.0.last().map_or(0.0, |last| last.at_years.floor()) + 1.0
    }

    pub(crate) fn faults_within(&self, years: f64) -> impl Iterator<Item = Fault> {
        self.0.iter().copied().take_while(move |fault| fault.at_years < years)
    }
}

fn line_of(row: &StringRecord) -> Option<u64> {
    row.position().map(csv::Position::line)
}

/// The headings, under whichever delimiter shows them, and the rows below that are not blank or comments.
fn table(text: &str) -> Result<(Columns, Vec<StringRecord>), Problem> {
    for delimiter in *b",;\t|" {
        let mut reader = ReaderBuilder::new();
        let reader = reader.delimiter(delimiter).has_headers(false).flexible(true).trim(Trim::All);
        // Text that is in memory and has rows of any length leaves the reader nothing to fail on.
        let mut rows = reader.from_reader(text.as_bytes()).into_records().flatten();
        let mut top = rows.by_ref().take(MOST_TITLE_ROWS);
        let Some((columns, headings)) = top.find_map(|row| Some((Columns::of(&row)?, row))) else { continue };
        let columns = columns.map_err(|problem| (line_of(&headings), problem))?;
        let is_comment = |row: &StringRecord| row[0].starts_with('#') && row.iter().skip(1).all(str::is_empty);
        let has_event = |row: &StringRecord| !row.iter().all(str::is_empty) && !is_comment(row) && *row != headings;
        let rows: Vec<StringRecord> = rows.filter(has_event).take(MOST_ROWS + 1).collect();
        // Those who separate cells with semicolons write 1.200 for twelve hundred.
        let unclear = |row: &StringRecord| {
            let mut times =
                [Field::Time, Field::Duration, Field::End].into_iter().filter_map(|at| columns.cell(row, at));
            let (text, _) = times.find(|(text, _)| delimiter == b';' && time::may_mark_thousands(text, '.'))?;
            Some((line_of(row), time::unclear_mark(text)))
        };
        if let Some(problem) = rows.iter().find_map(unclear) {
            return Err(problem);
        }
        let overflows = |row: &&StringRecord| row.iter().skip(headings.len()).any(|cell| !cell.is_empty());
        return match (rows.len(), rows.iter().find(overflows)) {
            (0, _) => Err((line_of(&headings), "there is no failure or outage below these headings".into())),
            (count, _) if count > MOST_ROWS => Err((None, format!("a trace may have at most {MOST_ROWS} rows"))),
            (_, Some(row)) => Err((line_of(row), "this row has more cells than there are headings".into())),
            _ => Ok((columns, rows)),
        };
    }
    Err((None, format!("none of the first {MOST_TITLE_ROWS} rows has headings such as time,node,duration")))
}

struct Event {
    at: Moment,
    nodes: Nodes,
    away_seconds: Option<f64>,
}

struct RowReader<'a> {
    pool: &'a PoolFile,
    columns: Columns,
    is_day_first: Option<bool>,
}

impl RowReader<'_> {
    fn event(&self, row: &StringRecord) -> Result<Event, String> {
        let cell = |field| self.columns.cell(row, field);
        let moment = |(text, unit)| time::moment(text, unit, self.is_day_first);
        let at = moment(cell(Field::Time).ok_or("this row has no time")?)?;
        let nodes = match (cell(Field::Node), cell(Field::Rack)) {
            (Some((name, _)), _) => self.named("node", name, |node| Some(&node.name))?,
            (None, Some((label, _))) => self.named("rack", label, |node| node.rack.as_ref())?,
            (None, None) => return Err("this row names no node and no rack".into()),
        };
        let is_among = |words: &[&str], text: &str| words.iter().any(|word| word.eq_ignore_ascii_case(text));
        let away_seconds = match (cell(Field::Duration), cell(Field::End).map(moment).transpose()?, at) {
            (Some((text, _)), ..) if is_among(&["forever", "permanent"], text) => None,
            (Some((text, unit)), ..) => Some(time::length(text, unit)?),
            (None, None, _) => None,
            (None, Some(Moment::Since1970(end)), Moment::Since1970(start))
            | (None, Some(Moment::SinceStart(end)), Moment::SinceStart(start))
                if end >= start =>
            {
                Some(end - start)
            }
            _ => return Err("the end must be written like the start, and not lie before it".into()),
        };
        let away_seconds = match cell(Field::Event) {
            None => away_seconds,
            Some((word, _)) if is_among(&FAILURES, word) => None,
            Some((word, _)) if is_among(&OUTAGES, word) => {
                Some(away_seconds.ok_or("an outage needs a duration or an end")?)
            }
            Some((word, _)) => return Err(format!(r#"{} is no event; write "failure" or "outage""#, quoted(word))),
        };
        Ok(Event { at, nodes, away_seconds })
    }

    /// The nodes whose label is `name`: exactly, or else in another case or behind a spreadsheet's apostrophe.
    fn named(&self, noun: &str, name: &str, label: fn(&NodeConfig) -> Option<&String>) -> Result<Nodes, String> {
        let labels = || self.pool.nodes.iter().enumerate().filter_map(|(at, node)| Some((at, label(node)?.as_str())));
        let exact = labels().find(|&(_, own)| own == name).map(|(_, own)| own);
        let loose = || {
            let folded = name.strip_prefix('\'').unwrap_or(name).to_lowercase();
            let mut alike = labels().map(|(_, own)| own).filter(|own| own.to_lowercase() == folded);
            alike.next().filter(|&first| alike.all(|other| other == first))
        };
        let found = exact.or_else(loose).ok_or_else(|| {
            let mut known: Vec<&str> = labels().map(|(_, own)| own).collect();
            known.dedup();
            let advice = if known.is_empty() { "it names none".into() } else { suggestion(name, known) };
            format!("the pool file has no {noun} called {}; {advice}", quoted(name))
        })?;
        Ok(labels().filter(|&(_, own)| own == found).map(|(at, _)| at).collect())
    }
}
