//! The fields GF((2^8)^t). A symbol is cut into t parts, and an element acts on them as a t by t matrix.
//!
//! An element is a polynomial of degree below t, lowest coefficient first. The choice of modulus is part of the
//! stored format.

use super::{Matrix, invert, multiply};

const MODULUS_STREAM: &[u8] = b"mendfs extension field";

pub(crate) struct Extension {
    /// The coefficients of the monic modulus, without the leading one.
    modulus: Vec<u8>,
}

impl Extension {
    /// The field whose modulus is the first irreducible one in a fixed pseudo-random stream.
    /// About one candidate in `degree` is irreducible; counting upwards meets long runs that are not.
    pub(crate) fn new(degree: usize) -> Self {
        let mut stream = blake3::Hasher::new().update(MODULUS_STREAM).finalize_xof();
        let mut candidate = Self { modulus: vec![0; degree] };
        loop {
            stream.fill(&mut candidate.modulus);
            if candidate.is_field() {
                return candidate;
            }
        }
    }

    pub(crate) fn degree(&self) -> usize {
        self.modulus.len()
    }

    /// Ben-Or's test: no factor of degree i shows in x^(256^i) - x, for i up to half the degree.
    fn is_field(&self) -> bool {
        let variable = self.variable_plus(0);
        let mut conjugate = variable.clone();
        (0..self.degree() / 2).all(|_| {
            conjugate = self.frobenius(&conjugate);
            let difference = conjugate.iter().zip(&variable).map(|(left, right)| left ^ right).collect();
            are_coprime([self.modulus.as_slice(), &[1]].concat(), difference)
        })
    }

    /// The element x^`exponent`, for an exponent below the degree.
    pub(crate) fn basis(&self, exponent: usize) -> Vec<u8> {
        (0..self.degree()).map(|at| u8::from(at == exponent)).collect()
    }

    fn variable_plus(&self, constant: u8) -> Vec<u8> {
        let mut element = self.basis(0);
        self.shift(&mut element);
        element[0] ^= constant;
        element
    }

    /// Non-zero elements x + c, for rising c, leaving out each whose norm came before.
    pub(crate) fn with_distinct_norms(&self) -> impl Iterator<Item = Vec<u8>> {
        let mut norms = vec![0];
        (0..=u8::MAX).filter_map(move |constant| {
            // The norm of x + c is the modulus evaluated at c.
            let norm = self.modulus.iter().rev().fold(1, |value, term| multiply(value, constant) ^ term);
            (!norms.contains(&norm)).then(|| {
                norms.push(norm);
                self.variable_plus(constant)
            })
        })
    }

    /// Multiplies by x.
    fn shift(&self, element: &mut [u8]) {
        element.rotate_right(1);
        let overflow = std::mem::take(&mut element[0]);
        add_multiple(element, overflow, &self.modulus);
    }

    pub(crate) fn multiply(&self, left: &[u8], right: &[u8]) -> Vec<u8> {
        let mut product = vec![0; self.degree()];
        for &factor in left.iter().rev() {
            self.shift(&mut product);
            add_multiple(&mut product, factor, right);
        }
        product
    }

    /// Raises to the power 256, which fixes GF(2^8).
    pub(crate) fn frobenius(&self, element: &[u8]) -> Vec<u8> {
        (0..8).fold(element.to_vec(), |power, _| self.multiply(&power, &power))
    }

    /// Turns a matrix over this field, given row by row, into the one over GF(2^8) that acts on the parts.
    pub(crate) fn expand(&self, elements: &[u8], columns: usize) -> Matrix {
        let degree = self.degree();
        let mut matrix = Matrix::zero(elements.len() / columns, columns * degree);
        for (at, element) in elements.chunks(degree).enumerate() {
            let (top, left) = (at / columns * degree, at % columns * degree);
            let mut image = element.to_vec();
            for column in left..left + degree {
                for (part, &value) in image.iter().enumerate() {
                    matrix.row_mut(top + part)[column] = value;
                }
                self.shift(&mut image);
            }
        }
        matrix
    }

    /// The inverse of [`Self::expand`].
    pub(crate) fn contract(&self, matrix: &Matrix) -> Vec<u8> {
        let degree = self.degree();
        let mut elements = Vec::with_capacity(matrix.rows() * matrix.columns() / degree);
        for top in (0..matrix.rows()).step_by(degree) {
            for left in (0..matrix.columns()).step_by(degree) {
                elements.extend((top..top + degree).map(|row| matrix.row(row)[left]));
            }
        }
        elements
    }
}

fn add_multiple(sum: &mut [u8], factor: u8, term: &[u8]) {
    for (sum, &term) in sum.iter_mut().zip(term) {
        *sum ^= multiply(factor, term);
    }
}

/// Euclid's algorithm on polynomials.
fn are_coprime(mut dividend: Vec<u8>, mut divisor: Vec<u8>) -> bool {
    loop {
        while divisor.pop_if(|leading| *leading == 0).is_some() {}
        let Some(&leading) = divisor.last() else {
            return dividend.len() == 1;
        };
        while dividend.len() >= divisor.len() {
            let factor = multiply(dividend[dividend.len() - 1], invert(leading));
            let offset = dividend.len() - divisor.len();
            add_multiple(&mut dividend[offset..], factor, &divisor);
            dividend.pop();
        }
        std::mem::swap(&mut dividend, &mut divisor);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::MAX_WIDTH;

    #[test]
    fn every_quadratic_is_judged_by_whether_it_has_a_root() {
        for (constant, linear) in (0..=255).flat_map(|constant| [0, 1, 77].map(|linear| (constant, linear))) {
            let has_root = (0..=255).any(|point| multiply(point, point ^ linear) == constant);
            assert_eq!(Extension { modulus: vec![constant, linear] }.is_field(), !has_root);
        }
    }

    #[test]
    fn frobenius_has_the_order_of_the_degree_and_norms_suffice_for_any_stripe() {
        for degree in 1..=12 {
            let field = Extension::new(degree);
            let variable = field.variable_plus(0);
            let conjugates = std::iter::successors(Some(variable.clone()), |last| Some(field.frobenius(last)));
            assert_eq!(conjugates.skip(1).take(degree).position(|other| other == variable), Some(degree - 1));
            assert!(field.with_distinct_norms().count() >= MAX_WIDTH);
        }
    }

    #[test]
    fn expanded_matrices_multiply_as_their_elements_do() {
        let field = Extension::new(3);
        let (left, right) = ([9, 0, 200], [31, 77, 5]);
        let product = field.expand(&left, 1).times(&field.expand(&right, 1));
        assert_eq!(field.contract(&product), field.multiply(&left, &right));
        assert_eq!(field.expand(&field.contract(&product), 1), product);
    }
}
