//! Numbers, taken exactly from their decimal text: 0.1 + 0.2 must tie with 0.3, or rounding decides a plan.

use std::ops::RangeInclusive;

use num_bigint::BigInt;
use num_rational::BigRational;
use num_traits::{One, Signed, ToPrimitive, Zero};
use toml::de::DeValue;

use super::ConfigError;
use super::walk::Field;

/// These two keep exact arithmetic quick, whatever the file holds.
const MAX_CHARACTERS: usize = 64;
const MAX_EXPONENT: i32 = 64;

const COST_RANGE: RangeInclusive<f64> = 1e-15..=1e15;

/// An exact number, with its nearest float for the sums that need not be exact.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Exact {
    value: BigRational,
    rounded: f64,
}

impl Exact {
    pub fn new(value: BigRational) -> Self {
        Self { rounded: value.to_f64().unwrap_or(f64::INFINITY), value }
    }

    pub fn one() -> Self {
        Self::new(BigRational::one())
    }

    pub fn value(&self) -> &BigRational {
        &self.value
    }

    pub fn rounded(&self) -> f64 {
        self.rounded
    }

    /// Exact order. The floats decide it whenever they differ, since rounding keeps order.
    pub fn order(&self, other: &Self) -> std::cmp::Ordering {
        self.rounded.total_cmp(&other.rounded).then_with(|| self.value.cmp(&other.value))
    }
}

/// `number` as a pool file would spell it: a decimal if it has one, else a quoted fraction.
pub(crate) fn decimal_text(number: &BigRational) -> String {
    let decimal = number.to_f64().unwrap_or(f64::INFINITY).to_string();
    if parse_decimal(&decimal).as_ref() == Some(number) { decimal } else { format!("\"{number}\"") }
}

/// Parses `12`, `-0.5`, `1_000` or `2.5e-3`.
pub fn parse_decimal(text: &str) -> Option<BigRational> {
    let text = text.trim().replace('_', "").to_ascii_lowercase();
    let (mantissa, exponent) = text.split_once('e').unwrap_or((&text, "0"));
    let exponent: i32 = exponent.parse().ok()?;
    let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
    let in_range = text.len() <= MAX_CHARACTERS && (-MAX_EXPONENT..=MAX_EXPONENT).contains(&exponent);
    if !in_range || !fraction.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let digits: BigInt = format!("{whole}{fraction}").parse().ok()?;
    Some(BigRational::from(digits) * BigRational::from(BigInt::from(10)).pow(exponent - fraction.len() as i32))
}

/// The number in `field`, bare or quoted. A quoted one may be a fraction such as `"4/3"`.
pub fn exact(field: &Field) -> Option<BigRational> {
    match field.value {
        DeValue::Integer(number) => {
            Some(BigInt::from(i128::from_str_radix(number.as_str(), number.radix()).ok()?).into())
        }
        DeValue::Float(number) => parse_decimal(number.as_str()),
        DeValue::String(text) => match text.split_once('/') {
            Some((above, below)) => {
                Some(parse_decimal(above)? / parse_decimal(below).filter(|below| !below.is_zero())?)
            }
            None => parse_decimal(text),
        },
        _ => None,
    }
}

pub fn cost(field: &Field) -> Result<Exact, ConfigError> {
    let cost = exact(field).filter(Signed::is_positive).map(Exact::new);
    match cost {
        Some(cost) if COST_RANGE.contains(&cost.rounded) => Ok(cost),
        Some(_) => Err(field.expected("a cost from 1e-15 to 1e15")),
        None => Err(field.expected("a number above 0, such as 2 or 0.25")),
    }
}

pub fn whole(field: &Field, range: RangeInclusive<usize>) -> Result<usize, ConfigError> {
    exact(field)
        .filter(BigRational::is_integer)
        .and_then(|number| number.to_usize())
        .filter(|number| range.contains(number))
        .ok_or_else(|| field.expected(&format!("a whole number from {} to {}", range.start(), range.end())))
}
