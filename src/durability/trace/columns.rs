//! Which column of a trace says what.

use csv::StringRecord;
use mendfs_planner::config::quoted;

use super::time::unit_seconds;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Field {
    Time,
    Node,
    Rack,
    Duration,
    End,
    Event,
}

/// The headings of each field, in lower case and with no unit.
const HEADINGS: [(Field, &[&str]); 6] = [
    (Field::Time, &["time", "date", "timestamp", "datetime", "date time", "when", "start", "start time", "failed at"]),
    (Field::Node, &["node", "node name", "name", "disk", "drive", "host", "server"]),
    (Field::Rack, &["rack"]),
    (Field::Duration, &["duration", "length", "downtime", "down for", "away", "outage"]),
    (Field::End, &["end", "end time", "until", "back", "back at"]),
    (Field::Event, &["event", "kind", "type"]),
];

/// Each field's column, and the seconds in the unit that its heading names.
pub(super) struct Columns(Vec<(Field, usize, Option<f64>)>);

impl Columns {
    /// `None` unless `row` has a heading for the time, and one for the node or the rack.
    pub fn of(row: &StringRecord) -> Option<Result<Self, String>> {
        let mut columns = Self(Vec::new());
        let mut doubled = None;
        for (column, heading) in row.iter().enumerate() {
            let lower = heading.to_lowercase();
            let mut words: Vec<&str> = lower.split(|character: char| !character.is_alphanumeric()).collect();
            words.retain(|word| !word.is_empty() && !["in", "utc"].contains(word));
            let unit = words.last().copied().and_then(unit_seconds);
            let name = words[..words.len() - usize::from(unit.is_some())].join(" ");
            // A heading such as "day" is a time in that unit.
            let name = if name.is_empty() && unit.is_some() { "time" } else { &name };
            if let Some(&(field, _)) = HEADINGS.iter().find(|(_, headings)| headings.contains(&name)) {
                doubled = doubled.or(columns.find(field).map(|(earlier, _)| (earlier, column)));
                columns.0.push((field, column, unit));
            }
        }
        columns.find(Field::Time).and(columns.find(Field::Node).or(columns.find(Field::Rack)))?;
        Some(doubled.map_or(Ok(columns), |(one, other)| {
            let (one, other) = (quoted(&row[one]), quoted(&row[other]));
            Err(format!("the columns {one} and {other} would mean the same; join them, or rename one"))
        }))
    }

    pub fn find(&self, field: Field) -> Option<(usize, Option<f64>)> {
        self.0.iter().find(|known| known.0 == field).map(|&(_, column, unit)| (column, unit))
    }

    /// The text of a field and the unit of its column, unless it is blank.
    pub fn cell<'a>(&self, row: &'a StringRecord, field: Field) -> Option<(&'a str, Option<f64>)> {
        let (column, unit) = self.find(field)?;
        let is_blank = |text: &str| ["", "-", "n/a", "na", "null"].iter().any(|blank| text.eq_ignore_ascii_case(blank));
        let is_name = matches!(field, Field::Node | Field::Rack);
        row.get(column).filter(|text| !text.is_empty() && (is_name || !is_blank(text))).map(|text| (text, unit))
    }
}
