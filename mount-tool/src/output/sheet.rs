//! Tables for other programs: each can be printed as CSV or JSON, and drawn as an SVG file.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use mendfs_core::plan::{Plan, Service};
use serde::Serialize;
use serde_json::Value;

use super::{Format, print_json, save, say, text};
use crate::report::charts::{self, Bars, COLOURS, Series};

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Output", group = clap::ArgGroup::new("files").args(["json", "csv", "svg"]).multiple(true))]
pub struct Export {
    #[command(flatten)]
    format: Format,
    /// Print a table as CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also draw that table into an SVG file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Which table; a wrong name lists them [default: the main one, or for --json everything]
    #[arg(long, value_name = "NAME", requires = "files")]
    table: Option<String>,
}

impl Export {
    /// The first of `sheets` is the main one. No plot overwrites one of `inputs`.
    pub fn show<'a>(
        &self,
        value: &impl Serialize,
        inputs: &[&Path],
        sheets: impl FnOnce() -> Vec<Sheet<'a>>,
        view: impl FnOnce() -> String,
    ) -> Result<()> {
        if self.csv || self.svg.is_some() || self.table.is_some() {
            let sheets = sheets();
            let wanted = self.table.as_deref().unwrap_or(sheets[0].name);
            let sheet = sheets.iter().find(|sheet| sheet.name == wanted).with_context(|| {
                let names: Vec<&str> = sheets.iter().map(|sheet| sheet.name).collect();
                format!("there is no table called {wanted:?} here; the choices are {}", names.join(", "))
            })?;
            if let Some(file) = &self.svg {
                save(file, &sheet.svg()?, inputs)?;
            }
            if self.csv {
                return say(sheet.csv()?.trim_end_matches('\n'));
            } else if self.format.json && self.table.is_some() {
                return print_json(&sheet.records());
            }
        }
        super::show(value, self.format, |_| view())
    }
}

pub struct Sheet<'a> {
    pub name: &'static str,
    pub columns: Vec<&'static str>,
    pub rows: Vec<Vec<Value>>,
    pub plot: Plot<'a>,
}

/// How a sheet is drawn. Columns are given by name.
pub enum Plot<'a> {
    /// For each row, a bar for each of `values`, in multiples of `unit`.
    Bars {
        labels: &'static [&'static str],
        values: &'static [&'static str],
        axis: &'static str,
        unit: f64,
    },
    /// A line through the rows that agree in `series`. Each of `axes` is a column and its description.
    Lines {
        series: &'static [&'static str],
        axes: [(&'static str, &'static str); 2],
    },
    TradeOff(&'a Plan),
    Region(&'a Service),
}

/// More bars than this make no picture.
const MOST_BARS: usize = 256;

impl Sheet<'_> {
    pub fn csv(&self) -> Result<String> {
        csv(&self.columns, &self.rows)
    }

    fn records(&self) -> Vec<Value> {
        self.rows.iter().map(|row| self.columns.iter().copied().zip(row.iter().cloned()).collect()).collect()
    }

    fn cell<'a>(&self, row: &'a [Value], column: &str) -> &'a Value {
        &row[self.columns.iter().position(|own| *own == column).expect("a plot names the sheet's own columns")]
    }

    fn label(&self, row: &[Value], columns: &[&str], between: &str) -> String {
        columns.iter().map(|column| plain(self.cell(row, column))).collect::<Vec<_>>().join(between)
    }

    fn svg(&self) -> Result<String> {
        match self.plot {
            Plot::Bars { labels, values, axis, unit } => {
                let rows = || self.rows.iter().take(MOST_BARS);
                let series = values.iter().zip(COLOURS).map(|(&name, colour)| {
                    let values = rows().map(|row| self.cell(row, name).as_f64().unwrap_or(0.0) / unit).collect();
                    Series { name, colour, values }
                });
                let labels = rows().map(|row| self.label(row, labels, " to ")).collect();
                charts::bars(&Bars { heading: self.name, labels, axis, series: series.collect() })
            }
            Plot::Lines { series, axes } => {
                let line = |rows: &[Vec<Value>]| {
                    let point = |row: &Vec<Value>| {
                        Some([self.cell(row, axes[0].0).as_f64()?, self.cell(row, axes[1].0).as_f64()?])
                    };
                    (self.label(&rows[0], series, " +"), rows.iter().filter_map(point).collect())
                };
                let lines = self.rows.chunk_by(|a, b| self.label(a, series, " ") == self.label(b, series, " "));
                charts::lines(&lines.map(line).collect::<Vec<_>>(), axes.map(|(_, description)| description))
            }
            Plot::TradeOff(plan) => charts::trade_off(&plan.curves, plan.point),
            Plot::Region(service) => charts::service_region(service),
        }
    }
}

fn plain(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(words) => text(words),
        other => other.to_string(),
    }
}

/// Text that a spreadsheet would take for a formula gets an apostrophe in front.
pub fn csv(columns: &[&str], rows: &[Vec<Value>]) -> Result<String> {
    let cell = |value: &Value| match plain(value) {
        words if value.is_string() && words.starts_with(['=', '+', '-', '@']) => format!("'{words}"),
        words => words,
    };
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(columns)?;
    rows.iter().try_for_each(|row| writer.write_record(row.iter().map(cell)))?;
    Ok(String::from_utf8(writer.into_inner()?)?)
}
