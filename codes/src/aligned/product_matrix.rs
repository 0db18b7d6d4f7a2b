//! Candidates from the product-matrix MSR code of Rashmi, Shah and Kumar, which suits stripes with little data.
//!
//! Its helpers all send alike, and any of them will do. Where a shape asks a helper for more, that is padding.

use super::identity;
use super::shape::Shape;
use crate::CodeSpec;
use crate::gf::{self, Matrix};

pub(super) fn find(shape: &Shape) -> Option<CodeSpec> {
    let least_sent = shape.sent.iter().flatten().copied().filter(|&sent| sent > 0).min()?;
    let divides = |parts: &usize| shape.stored.is_multiple_of(*parts);
    (1..=least_sent).filter(divides).find_map(|parts| with_parts(shape, parts))
}

/// The code in which a helper sends one symbol, applied to symbols that are cut into `parts`.
fn with_parts(shape: &Shape, parts: usize) -> Option<CodeSpec> {
    let stored = shape.stored / parts;
    // The code has one data chunk more than a chunk has symbols. Those too many hold zeros, and are left out.
    let zeros = (stored + 1).checked_sub(shape.needed)?;
    let helpers = shape.sent.iter().map(|row| row.iter().filter(|&&sent| sent > 0).count()).min()?;
    if helpers + zeros < 2 * stored {
        return None;
    }
    let mut points: Vec<u8> = (1..=u8::MAX).collect();
    points.sort_by_key(|&point| gf::power(point, stored));
    points.dedup_by_key(|point| gf::power(*point, stored));
    let points = points.get(..zeros + shape.width())?;

    let generator = generator(points, stored);
    let (data_symbols, left_out) = (generator.columns(), zeros * stored);
    let parity = generator.select(0..data_symbols).express(&generator.select(data_symbols..generator.rows()))?;
    let parity = parity.transposed().select(left_out..data_symbols).transposed().on_parts(parts);
    shape.checked(&parity, |lost, helper| match shape.sent[lost][helper] {
        sent if sent == shape.stored => identity(sent),
        sent => {
            let mut rows = Matrix::from_fn(1, stored, |_, at| gf::power(points[zeros + lost], at)).on_parts(parts);
            rows.append(&identity(shape.stored).select(parts..shape.stored));
            rows.select(0..sent)
        }
    })
}

/// The message is two symmetric matrices, one above the other. A chunk is the powers of its point times the message.
fn generator(points: &[u8], stored: usize) -> Matrix {
    let in_one = stored * (stored + 1) / 2;
    let mut generator = Matrix::zero(points.len() * stored, 2 * in_one);
    for row in 0..generator.rows() {
        let (point, column) = (points[row / stored], row % stored);
        for exponent in 0..2 * stored {
            let (low, high) = ((exponent % stored).min(column), (exponent % stored).max(column));
            generator.row_mut(row)[exponent / stored * in_one + high * (high + 1) / 2 + low] =
                gf::power(point, exponent);
        }
    }
    generator
}
