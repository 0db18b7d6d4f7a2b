//! A matrix times slices of bytes, on the fastest SIMD kernel that the processor has.

use std::sync::LazyLock;

use rusty_erasure::kernel::Kernels;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

static FASTEST: LazyLock<Kernels> = LazyLock::new(rusty_erasure::best_kernels);

/// A matrix in the form that a kernel multiplies by.
pub(crate) struct Multiplier {
    kernels: &'static Kernels,
    coefficients: Vec<u8>,
    tables: Vec<u8>,
}

/// As its coefficients, since the tables differ from processor to processor.
impl Serialize for Multiplier {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.coefficients.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Multiplier {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::deserialize(deserializer).map(|coefficients| Self::new(&coefficients))
    }
}

impl Multiplier {
    /// Prepares a matrix given row by row.
    pub(crate) fn new(coefficients: &[u8]) -> Self {
        Self::on(&FASTEST, coefficients)
    }

    fn on(kernels: &'static Kernels, coefficients: &[u8]) -> Self {
        Self { kernels, coefficients: coefficients.to_vec(), tables: (kernels.init)(coefficients) }
    }

    pub(crate) fn cells(&self) -> usize {
        self.coefficients.len()
    }

    /// Overwrites each output with its row's combination of the inputs. All slices have one length.
    pub(crate) fn apply(&self, inputs: &[&[u8]], outputs: &mut [&mut [u8]]) {
        assert_eq!(self.tables.len(), inputs.len() * outputs.len() * self.kernels.table_bytes);
        if inputs.is_empty() {
            outputs.iter_mut().for_each(|output| output.fill(0));
        } else {
            (self.kernels.encode)(&self.tables, inputs, outputs);
        }
    }

    /// Adds a multiple of `input` to each output. The matrix has one column.
    pub(crate) fn accumulate(&self, input: &[u8], outputs: &mut [&mut [u8]]) {
        assert_eq!(self.tables.len(), outputs.len() * self.kernels.table_bytes);
        (self.kernels.update)(&self.tables, 1, 0, input, outputs);
    }

    pub(crate) fn memory_bytes(&self) -> usize {
        self.coefficients.len() + self.tables.len()
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;
    use crate::gf::multiply;

    static PRESENT: LazyLock<Vec<Kernels>> = LazyLock::new(|| {
        ["auto", "scalar", "ssse3", "avx2", "gfni", "neon"]
            .into_iter()
            .filter_map(rusty_erasure::kernels_named)
            .collect()
    });

    fn random_rows(random: &mut StdRng, rows: usize, len: usize) -> Vec<Vec<u8>> {
        (0..rows).map(|_| (0..len).map(|_| random.random()).collect()).collect()
    }

    fn borrowed(rows: &mut [Vec<u8>]) -> Vec<&mut [u8]> {
        rows.iter_mut().map(Vec::as_mut_slice).collect()
    }

    #[test]
    fn every_kernel_multiplies_as_the_reference_does() {
        let mut random = StdRng::seed_from_u64(1);
        assert!(PRESENT.len() >= 2);
        for (rows, columns) in (1..=10).flat_map(|rows| [0, 1, 2, 3, 4, 5, 13].map(|columns| (rows, columns))) {
            let len = random.random_range(1..400);
            let matrix = random_rows(&mut random, rows, columns);
            let inputs = random_rows(&mut random, columns, len);
            let combine = |row: &[u8], at: usize| {
                row.iter().zip(&inputs).fold(0, |sum, (&factor, input)| sum ^ multiply(factor, input[at]))
            };
            let expected: Vec<Vec<u8>> =
                matrix.iter().map(|row| (0..len).map(|at| combine(row, at)).collect()).collect();
            let inputs: Vec<&[u8]> = inputs.iter().map(Vec::as_slice).collect();
            for kernels in PRESENT.iter() {
                let mut outputs = vec![vec![0xA5; len]; rows];
                Multiplier::on(kernels, &matrix.concat()).apply(&inputs, &mut borrowed(&mut outputs));
                assert_eq!(outputs, expected, "{} at {rows} by {columns}", kernels.name);
            }
        }
    }

    #[test]
    fn every_kernel_accumulates_every_product() {
        let elements: Vec<u8> = (0..=255).collect();
        let input: Vec<u8> = elements.iter().copied().cycle().take(256 + 37).collect();
        let expected: Vec<Vec<u8>> =
            elements.iter().map(|&factor| input.iter().map(|&byte| 7 ^ multiply(factor, byte)).collect()).collect();
        for kernels in PRESENT.iter() {
            let mut outputs = vec![vec![7; input.len()]; elements.len()];
            Multiplier::on(kernels, &elements).accumulate(&input, &mut borrowed(&mut outputs));
            assert_eq!(outputs, expected, "{}", kernels.name);
        }
    }
}
