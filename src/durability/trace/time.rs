//! Moments and lengths of time, as people write them. What could mean two things is refused.

use std::time::Duration;

use chrono::{NaiveDate, NaiveTime};
use mendfs_planner::config::quoted;

use crate::YEAR_SECONDS;

/// Such as `30s`, `1.5 h` or `2 days 3h`. A bare `0` needs no unit.
pub fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let text = text.trim();
    if text.split(|character: char| !character.is_alphabetic()).any(|unit| unit == "M") {
        return Err(r#""M" could be minutes or months; write "min" or "months""#);
    }
    humantime::parse_duration(&text.to_lowercase()).map_err(|_| "give a time with its unit, such as 30s, 5m, 12h or 7d")
}

/// The seconds in the unit that a word of a heading names.
pub(super) fn unit_seconds(word: &str) -> Option<f64> {
    match word.strip_suffix('s').filter(|rest| !rest.is_empty() && *rest != "m").unwrap_or(word) {
        "s" | "sec" | "second" => Some(1.0),
        "min" | "minute" => Some(60.0),
        "h" | "hr" | "hour" => Some(3600.0),
        "d" | "day" => Some(86_400.0),
        "week" => Some(7.0 * 86_400.0),
        "year" => Some(YEAR_SECONDS),
        _ => None,
    }
}

pub(super) fn may_mark_thousands(text: &str, mark: char) -> bool {
    text.split_once(mark).is_some_and(|(before, after)| {
        matches!(before.parse(), Ok(1..=999)) && after.bytes().take_while(u8::is_ascii_digit).count() == 3
    })
}

pub(super) fn unclear_mark(text: &str) -> String {
    format!("the mark in {} could separate thousands or decimals; leave it out, or add a decimal", quoted(text))
}

/// In seconds: a time with its unit, `h:mm:ss`, or a number in the `unit` of its column.
pub(super) fn length(text: &str, unit: Option<f64>) -> Result<f64, String> {
    let shown = quoted(text);
    if may_mark_thousands(text, ',') {
        return Err(unclear_mark(text));
    }
    let text = text.replace(',', ".");
    let number = |text: &str| text.parse::<f64>().ok().filter(|number| number.is_finite() && *number >= 0.0);
    match (number(&text), unit, &text.split(':').map(number).collect::<Vec<_>>()[..]) {
        (Some(number), Some(unit), _) => Ok(number * unit),
        (Some(0.0), ..) => Ok(0.0),
        (Some(_), None, _) => {
            Err(format!(r#"{shown} has no unit; write it as "{text}d" or "{text}h", or add "(days)" to the heading"#))
        }
        (.., &[Some(hours), Some(minutes), Some(seconds)]) => Ok(3600.0 * hours + 60.0 * minutes + seconds),
        _ => parse_duration(&text).map(|time| time.as_secs_f64()).map_err(|advice| format!("{shown}: {advice}")),
    }
}

/// In seconds.
#[derive(Clone, Copy)]
pub(super) enum Moment {
    SinceStart(f64),
    Since1970(f64),
}

/// The three parts of a date as they are written, and what follows them.
fn split_date(text: &str) -> Option<([&str; 3], &str)> {
    let mut rest = text;
    let parts = [(); 3].map(|()| {
        rest = rest.trim_start_matches(['-', '/', '.', ' ', ',']);
        let is_word = rest.starts_with(char::is_alphabetic);
        let ends = |character: char| if is_word { !character.is_alphabetic() } else { !character.is_ascii_digit() };
        let part;
        (part, rest) = rest.split_at(rest.find(ends).unwrap_or(rest.len()));
        part
    });
    let is_number = |part: &str| part.parse::<u32>().is_ok();
    let is_date = parts[..2].iter().all(|part| is_number(part) || month_named(part).is_some()) && is_number(parts[2]);
    is_date.then_some((parts, rest))
}

fn month_named(word: &str) -> Option<u32> {
    const MONTHS: [&str; 12] = [
        "january",
        "february",
        "march",
        "april",
        "may",
        "june",
        "july",
        "august",
        "september",
        "october",
        "november",
        "december",
    ];
    let word = word.to_lowercase();
    (1..).zip(MONTHS).find(|(_, month)| word.len() >= 3 && month.starts_with(&word)).map(|(number, _)| number)
}

/// Whether the dates among `cells` that end in their year begin with the day, if any of them shows it.
pub(super) fn is_day_first<'a>(cells: impl Iterator<Item = &'a str>) -> Option<bool> {
    let mut dates = cells.filter_map(split_date).filter(|(parts, _)| parts[0].len() <= 2);
    dates.find_map(|(parts, _)| match (parts[0].parse::<u32>().ok()?, parts[1].parse::<u32>().ok()?) {
        (13.., _) => Some(true),
        (_, 13..) => Some(false),
        _ => None,
    })
}

pub(super) fn moment(text: &str, unit: Option<f64>, is_day_first: Option<bool>) -> Result<Moment, String> {
    let Some((parts, rest)) = split_date(text) else {
        // Ten digits are a Unix time, which as a time since the start would be decades.
        let unix = text.parse::<f64>().ok().filter(|seconds| unit.is_none() && (1e9..1e10).contains(seconds));
        return unix
            .map_or_else(|| length(text, unit).map(Moment::SinceStart), |seconds| Ok(Moment::Since1970(seconds)));
    };
    let refuse = |problem: &str| format!("{} {problem}; write dates as 2024-03-31 or 2024-03-31 14:05", quoted(text));
    let [first, second, third] = parts.map(|part| month_named(part).or(part.parse().ok()).unwrap_or(0));
    let day_first = match parts.map(|part| month_named(part).is_some()) {
        [true, ..] => Some(false),
        [_, true, _] => Some(true),
        // Nobody writes the month first with points.
        _ if first == second || text[parts[0].len()..].starts_with('.') => Some(true),
        _ => is_day_first,
    };
    let (year, month, day) = match day_first {
        _ if parts[0].len() == 4 && month_named(parts[0]).is_none() => (first, second, third),
        _ if parts[2].len() != 4 => return Err(refuse("has no year of four digits")),
        Some(true) => (third, second, first),
        Some(false) => (third, first, second),
        None => return Err(refuse("could begin with the day or with the month")),
    };
    let date = NaiveDate::from_ymd_opt(year as i32, month, day).ok_or_else(|| refuse("is no date"))?;
    let (time, offset_seconds) = time_of_day(rest).ok_or_else(|| refuse("has a time of day that cannot be read"))?;
    let utc = date.and_time(time).and_utc();
    Ok(Moment::Since1970(utc.timestamp_millis() as f64 / 1e3 - f64::from(offset_seconds)))
}

/// With how far it is ahead of UTC.
fn time_of_day(text: &str) -> Option<(NaiveTime, i32)> {
    let text = text.to_uppercase();
    let text = text.trim_start_matches(['T', ' ', ',']).trim_end_matches("UTC").trim_end_matches('Z');
    let (clock, zone) = text.split_at(text.find(['+', '-']).unwrap_or(text.len()));
    let offset = if zone.is_empty() { 0 } else { format!("{:0<5}", zone.replace(':', "")).parse::<i32>().ok()? };
    let formats = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];
    let time = match clock.trim() {
        "" => NaiveTime::MIN,
        clock => formats.iter().find_map(|format| NaiveTime::parse_from_str(clock, format).ok())?,
    };
    (offset.abs() < 2400).then(|| (time, offset / 100 * 3600 + offset % 100 * 60))
}
