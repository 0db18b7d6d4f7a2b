//! Arithmetic in GF(2^8) with the polynomial 0x11D, and in its extensions.
//!
//! Addition is XOR. The scalar functions here are also the reference that the SIMD kernels are tested against.

mod extension;
mod kernel;
mod matrix;

pub(crate) use extension::Extension;
pub(crate) use kernel::Multiplier;
pub(crate) use matrix::Matrix;

/// The number of elements in the field that the codes compute in.
pub const ORDER: usize = 256;

const UNITS: usize = ORDER - 1;
const POLYNOMIAL_LOW_BITS: u8 = 0x1D;

/// Powers of 2, twice over, so that a sum of two logarithms needs no reduction.
static POWERS: [u8; 2 * UNITS] = {
    let mut powers = [1u8; 2 * UNITS];
    let mut exponent = 1;
    while exponent < powers.len() {
        let last = powers[exponent - 1];
        powers[exponent] = (last << 1) ^ ((last >> 7) * POLYNOMIAL_LOW_BITS);
        exponent += 1;
    }
    powers
};

static LOGARITHMS: [u8; ORDER] = {
    let mut logarithms = [0; ORDER];
    let mut exponent = 0;
    while exponent < UNITS {
        logarithms[POWERS[exponent] as usize] = exponent as u8;
        exponent += 1;
    }
    logarithms
};

pub(crate) fn multiply(left: u8, right: u8) -> u8 {
    if left == 0 || right == 0 {
        return 0;
    }
    POWERS[LOGARITHMS[left as usize] as usize + LOGARITHMS[right as usize] as usize]
}

pub(crate) fn invert(element: u8) -> u8 {
    assert_ne!(element, 0, "zero has no inverse");
    POWERS[UNITS - LOGARITHMS[element as usize] as usize]
}

/// `base` to the power `exponent`, where zero to the power zero is one.
pub(crate) fn power(base: u8, exponent: usize) -> u8 {
    (0..exponent).fold(1, |product, _| multiply(product, base))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn multiply_bit_by_bit(left: u8, right: u8) -> u8 {
        let product = (0..8).filter(|bit| right >> bit & 1 == 1).fold(0u16, |sum, bit| sum ^ u16::from(left) << bit);
        (0..8).rev().fold(product, |rest, bit| if rest >> (8 + bit) & 1 == 1 { rest ^ 0x11D << bit } else { rest })
            as u8
    }

    #[test]
    fn tables_agree_with_polynomial_multiplication() {
        for left in 0..=255 {
            for right in 0..=255 {
                assert_eq!(multiply(left, right), multiply_bit_by_bit(left, right));
            }
        }
    }

    #[test]
    fn every_unit_has_its_inverse() {
        assert!((1..=255).all(|unit| multiply(unit, invert(unit)) == 1));
    }
}
