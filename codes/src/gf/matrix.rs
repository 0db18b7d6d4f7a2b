//! Dense matrices over GF(2^8). Row operations run on the SIMD kernel.

use std::ops::Range;

use super::{Multiplier, ORDER, invert, multiply};

/// Rows are padded to whole vectors, which keeps the kernels out of their byte-at-a-time tails.
const VECTOR_BYTES: usize = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Matrix {
    rows: usize,
    columns: usize,
    stride: usize,
    cells: Vec<u8>,
}

impl Matrix {
    pub(crate) fn zero(rows: usize, columns: usize) -> Self {
        let stride = columns.max(1).next_multiple_of(VECTOR_BYTES);
        Self { rows, columns, stride, cells: vec![0; rows * stride] }
    }

    pub(crate) fn from_fn(rows: usize, columns: usize, mut cell: impl FnMut(usize, usize) -> u8) -> Self {
        let mut matrix = Self::zero(rows, columns);
        for row in 0..rows {
            for (column, value) in matrix.row_mut(row).iter_mut().enumerate() {
                *value = cell(row, column);
            }
        }
        matrix
    }

    /// The rows of the identity matrix that have their ones in the given columns.
    pub(crate) fn unit_rows(ones: &[usize], columns: usize) -> Self {
        let mut matrix = Self::zero(ones.len(), columns);
        for (row, &column) in ones.iter().enumerate() {
            matrix.row_mut(row)[column] = 1;
        }
        matrix
    }

    /// The identity on top of a Cauchy matrix. Any `columns` of its rows are independent.
    pub(crate) fn systematic_cauchy(rows: usize, columns: usize) -> Self {
        assert!(rows <= ORDER, "the field has too few points");
        let cell = |row, column| if row < columns { u8::from(row == column) } else { invert((row ^ column) as u8) };
        Self::from_fn(rows, columns, cell)
    }

    pub(crate) fn rows(&self) -> usize {
        self.rows
    }

    pub(crate) fn columns(&self) -> usize {
        self.columns
    }

    pub(crate) fn row(&self, row: usize) -> &[u8] {
        &self.cells[row * self.stride..row * self.stride + self.columns]
    }

    pub(crate) fn row_mut(&mut self, row: usize) -> &mut [u8] {
        &mut self.cells[row * self.stride..row * self.stride + self.columns]
    }

    fn padded_row(&self, row: usize) -> &[u8] {
        &self.cells[row * self.stride..(row + 1) * self.stride]
    }

    /// The given rows, in the given order.
    pub(crate) fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let mut selection = Self::zero(0, self.columns);
        for row in rows {
            selection.cells.extend_from_slice(self.padded_row(row));
            selection.rows += 1;
        }
        selection
    }

    /// Puts the rows of `lower` below these.
    pub(crate) fn append(&mut self, lower: &Self) {
        assert_eq!(self.columns, lower.columns);
        self.cells.extend_from_slice(&lower.cells);
        self.rows += lower.rows;
    }

    pub(crate) fn transposed(&self) -> Self {
        Self::from_fn(self.columns, self.rows, |row, column| self.cells[column * self.stride + row])
    }

    /// The same map on symbols cut into `parts` parts each: the Kronecker product with the identity.
    pub(crate) fn on_parts(&self, parts: usize) -> Self {
        let mut spread = Self::zero(self.rows * parts, self.columns * parts);
        for row in 0..spread.rows {
            let cells = spread.row_mut(row).iter_mut().skip(row % parts).step_by(parts);
            cells.zip(self.row(row / parts)).for_each(|(cell, &value)| *cell = value);
        }
        spread
    }

    pub(crate) fn times(&self, right: &Self) -> Self {
        assert_eq!(self.columns, right.rows);
        let mut product = Self::zero(self.rows, right.columns);
        let coefficients = (0..self.rows).map(|row| self.row(row)).collect::<Vec<_>>().concat();
        let inputs: Vec<&[u8]> = right.cells.chunks(right.stride).collect();
        let mut outputs: Vec<&mut [u8]> = product.cells.chunks_mut(right.stride).collect();
        Multiplier::new(&coefficients).apply(&inputs, &mut outputs);
        product
    }

    /// The matrix that turns these rows into those of `targets`, if the targets lie in their span.
    ///
    /// A row that depends on earlier ones is never used, so the order of the rows is an order of preference.
    pub(crate) fn express(&self, targets: &Self) -> Option<Self> {
        let mut system = self.clone();
        system.append(targets);
        let mut system = system.transposed();
        let mut basis = Vec::new();
        for column in 0..self.rows {
            if system.eliminate(column, basis.len()..system.rows, basis.len()) {
                basis.push(column);
            }
        }
        if (basis.len()..system.rows).any(|row| system.row(row)[self.rows..].iter().any(|&rest| rest != 0)) {
            return None;
        }
        let mut solution = Self::zero(targets.rows, self.rows);
        for (row, &source) in basis.iter().enumerate() {
            for (target, &factor) in system.row(row)[self.rows..].iter().enumerate() {
                solution.cells[target * solution.stride + source] = factor;
            }
        }
        Some(solution)
    }

    /// Takes the columns as vectors, and divides their space by the span of those in `columns`.
    /// The matrix loses as many rows as that span has dimensions.
    pub(crate) fn divide_by_columns(&mut self, columns: Range<usize>) {
        for column in columns {
            if self.rows > 0 && self.eliminate(column, 0..self.rows, self.rows - 1) {
                self.rows -= 1;
                self.cells.truncate(self.rows * self.stride);
            }
        }
    }

    /// Makes `column` one in row `pivot` and zero elsewhere, if it is not zero in all the `candidates` rows.
    fn eliminate(&mut self, column: usize, mut candidates: Range<usize>, pivot: usize) -> bool {
        let stride = self.stride;
        let Some(found) = candidates.find(|row| self.cells[row * stride + column] != 0) else {
            return false;
        };
        let source = self.padded_row(found).to_vec();
        self.cells.copy_within(pivot * stride..(pivot + 1) * stride, found * stride);
        self.cells[pivot * stride..(pivot + 1) * stride].fill(0);
        self.cells[pivot * stride + column] = 1;

        let scale = invert(source[column]);
        let mut factors = Vec::with_capacity(self.rows);
        let mut changed = Vec::with_capacity(self.rows);
        for row in self.cells.chunks_mut(stride) {
            if row[column] != 0 {
                factors.push(multiply(row[column], scale));
                changed.push(row);
            }
        }
        Multiplier::new(&factors).accumulate(&source, &mut changed);
        // The one placed there made the emptied pivot row take the source times `scale`, and has now cancelled.
        self.cells[pivot * stride + column] = 1;
        true
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn combinations_of_rows_are_expressed_in_them() {
        let mut random = StdRng::seed_from_u64(2);
        for _ in 0..200 {
            let [rows, columns, targets] = [(); 3].map(|()| random.random_range(1..12));
            let sparse = Matrix::from_fn(rows, columns, |_, _| random.random::<u8>() * random.random_range(0..2));
            let targets = Matrix::from_fn(targets, rows, |_, _| random.random()).times(&sparse);
            assert_eq!(sparse.express(&targets).unwrap().times(&sparse), targets);
        }
    }

    #[test]
    fn earlier_rows_are_preferred_and_other_spans_refused() {
        let rows = Matrix::unit_rows(&[1, 1, 0, 0], 3);
        assert_eq!(rows.express(&Matrix::unit_rows(&[0, 1], 3)), Some(Matrix::unit_rows(&[2, 0], 4)));
        assert_eq!(rows.express(&Matrix::unit_rows(&[2], 3)), None);
    }

    #[test]
    fn dividing_by_columns_takes_away_their_rank() {
        let mut vectors = Matrix::systematic_cauchy(256, 5).select([0, 255, 0, 17, 255, 9, 3, 4]).transposed();
        vectors.divide_by_columns(0..5);
        assert_eq!(vectors.rows(), 2);
        vectors.divide_by_columns(5..8);
        assert_eq!(vectors.rows(), 0);
    }
}
