//! Values with units: sizes, rates, durations and listen addresses. What could mean two things is refused.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use bytesize::ByteSize;
use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{ToPrimitive, Zero};

use super::walk::Field;
use super::{ConfigError, MAX_FAILURE_RATE, PoolFile, number};

/// Far enough off to mean never, and near enough to add to a clock.
pub const MAX_DURATION: Duration = Duration::from_secs(100 * 366 * 24 * 60 * 60);

pub fn size(field: &Field) -> Result<u64, ConfigError> {
    bytes(field, "").ok_or_else(|| field.expected(r#"a size above 0 and below 16 EiB, such as "10 GiB" or "500MB""#))
}

pub fn size_or_zero(field: &Field) -> Result<u64, ConfigError> {
    if number::exact(field).is_some_and(|number| number.is_zero()) { Ok(0) } else { size(field) }
}

pub fn memory(field: &Field) -> Result<u64, ConfigError> {
    let enough = bytes(field, "").filter(|&bytes| bytes >= 96 << 20);
    enough.ok_or_else(|| field.expected(r#"a size of at least 96 MiB, such as "256 MiB" or "2 GiB""#))
}

/// Bytes a second.
pub fn rate(field: &Field) -> Result<u64, ConfigError> {
    let in_bits = |text: &str| ["Kb", "Mb", "Gb", "bit", "bps"].iter().any(|unit| text.contains(unit));
    if field.text().is_ok_and(in_bits) {
        return Err(field.expected(r#"bytes a second, not bits (1 Gbit/s is "125 MB/s")"#));
    }
    bytes(field, "/s").ok_or_else(|| field.expected(r#"a rate above 0, such as "20 MiB/s""#))
}

/// Times a year, as a number or a percentage.
pub fn yearly_rate(field: &Field) -> Result<f64, ConfigError> {
    let percentage = || Some(number::parse_decimal(field.text().ok()?.trim().strip_suffix('%')?)? / BigInt::from(100));
    let rate = number::exact(field).or_else(percentage).and_then(|rate| rate.to_f64());
    rate.filter(|rate| (0.0..=MAX_FAILURE_RATE).contains(rate)).ok_or_else(|| {
        field.expected(&format!(r#"failures a year, from 0 to {MAX_FAILURE_RATE}, such as 0.015 or "1.5%""#))
    })
}

fn bytes(field: &Field, suffix: &str) -> Option<u64> {
    let with_unit = || {
        let text: String = field.text().ok()?.to_lowercase().split_whitespace().collect();
        let text = text.strip_suffix(suffix).unwrap_or(&text);
        let (amount, unit) = text.split_at(text.trim_end_matches(char::is_alphabetic).len());
        let ByteSize(unit_bytes) = format!("1{unit}").parse().ok()?;
        Some(number::parse_decimal(amount)? * BigRational::from(BigInt::from(unit_bytes)))
    };
    number::exact(field).or_else(with_unit)?.to_integer().to_u64().filter(|&bytes| bytes > 0)
}

pub fn duration(field: &Field) -> Result<Duration, ConfigError> {
    if number::exact(field).is_some_and(|number| number.is_zero()) {
        return Ok(Duration::ZERO);
    }
    let text = field.text().unwrap_or_default().trim();
    if text.split(|character: char| !character.is_alphabetic()).any(|unit| unit == "M") {
        return Err(field.error(r#""M" could be minutes or months; write "min" or "months""#));
    }
    humantime::parse_duration(&text.to_lowercase())
        .ok()
        .filter(|duration| *duration <= MAX_DURATION)
        .ok_or_else(|| field.expected(r#"a time with its unit, such as "30s", "5m" or "7d", of at most 100 years"#))
}

pub fn duration_or_never(field: &Field) -> Result<Duration, ConfigError> {
    field.choice(&[("never", PoolFile::NEVER)]).or_else(|_| duration(field))
}

/// The time between runs of something that may also never run.
pub fn period(field: &Field) -> Result<Option<Duration>, ConfigError> {
    if field.choice(&[("never", ())]).is_ok() {
        return Ok(None);
    }
    match duration(field)? {
        Duration::ZERO => Err(field.expected(r#"a time above 0, or "never""#)),
        period => Ok(Some(period)),
    }
}

/// An address to listen on. A bare port stays on loopback.
pub fn listen_address(field: &Field) -> Result<SocketAddr, ConfigError> {
    let text = field.name().unwrap_or_default().to_lowercase();
    let on_loopback = |port: u16| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    let port = text.strip_prefix("localhost:").unwrap_or(&text);
    (port.parse().map(on_loopback).ok())
        .or_else(|| text.parse().ok())
        .ok_or_else(|| field.expected(r#"a port, or an address and a port such as "0.0.0.0:9633""#))
}
