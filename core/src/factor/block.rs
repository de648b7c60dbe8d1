//! The dense kernels of a substitution.

use crate::matrix::simd::{Isa, Simd, WIDTH, vectorized};
use std::array::from_fn;

/// The columns that are read side by side.
pub(super) const GROUP: usize = 4;

/// A dense matrix `B` by columns, which are `height` apart.
#[derive(Clone, Copy)]
pub(super) struct Block<'a> {
    pub values: &'a [f64],
    pub height: usize,
}

impl Block<'_> {
    /// The part from this `row` and `column` on.
    #[inline(always)]
    pub fn from(self, row: usize, column: usize) -> Self {
        Self { values: &self.values[column * self.height + row..], ..self }
    }

    /// `y -= B x`, for the first `COLUMNS` columns.
    #[inline(always)]
    pub fn subtract<const N: usize, const COLUMNS: usize>(
        self,
        x: &[[f64; N]],
        y: &mut [[f64; N]],
    ) {
        let columns: [&[f64]; COLUMNS] = from_fn(|j| &self.values[j * self.height..][..y.len()]);
        let x: [[f64; N]; COLUMNS] = from_fn(|j| x[j]);
        for (row, y) in y.iter_mut().enumerate() {
            let mut sum = *y;
            for j in 0..COLUMNS {
                for k in 0..N {
                    sum[k] -= columns[j][row] * x[j][k];
                }
            }
            *y = sum;
        }
    }

    /// `y -= Bᵀ x`, likewise.
    #[inline(always)]
    pub fn subtract_transposed<const N: usize, const COLUMNS: usize>(
        self,
        simd: impl Simd<f64>,
        x: &[[f64; N]],
        y: &mut [[f64; N]],
    ) {
        let columns: [&[f64]; COLUMNS] = from_fn(|j| &self.values[j * self.height..][..x.len()]);
        // A batch fills the lanes of a sum. One vector fills them with consecutive rows.
        let (mut sums, (lanes, rest)) =
            ([simd.zero(); COLUMNS], x.as_flattened().as_chunks::<WIDTH>());
        for (at, x) in lanes.iter().enumerate() {
            for j in 0..COLUMNS {
                let values = match N {
                    1 => simd.load(&columns[j].as_chunks().0[at]),
                    _ => simd.splat(columns[j][at]),
                };
                sums[j] = simd.mul_add(values, simd.load(x), sums[j]);
            }
        }
        for j in 0..COLUMNS {
            if N == 1 {
                let mut sum = simd.sum(sums[j]);
                for (x, value) in rest.iter().zip(&columns[j][x.len() - rest.len()..]) {
                    sum += value * x;
                }
                y[j][0] -= sum;
            } else {
                for (y, sum) in y[j].iter_mut().zip(simd.lanes(sums[j])) {
                    *y -= sum;
                }
            }
        }
    }

    /// `y -= B x`.
    #[inline(always)]
    pub fn subtract_all<const N: usize>(self, x: &[[f64; N]], y: &mut [[f64; N]]) {
        let grouped = x.len() - x.len() % GROUP;
        for j in (0..grouped).step_by(GROUP) {
            self.from(0, j).subtract::<N, GROUP>(&x[j..], y);
        }
        for j in grouped..x.len() {
            self.from(0, j).subtract::<N, 1>(&x[j..], y);
        }
    }

    /// `y -= Bᵀ x`.
    #[inline(always)]
    pub fn subtract_transposed_all<const N: usize>(
        self,
        simd: impl Simd<f64>,
        x: &[[f64; N]],
        y: &mut [[f64; N]],
    ) {
        let grouped = y.len() - y.len() % GROUP;
        for j in (0..grouped).step_by(GROUP) {
            self.from(0, j).subtract_transposed::<N, GROUP>(simd, x, &mut y[j..]);
        }
        for j in grouped..y.len() {
            self.from(0, j).subtract_transposed::<N, 1>(simd, x, &mut y[j..]);
        }
    }

    /// These two are for another thread, whose closure would lack the instruction set.
    pub fn subtract_apart<const N: usize>(self, isa: Isa, x: &[[f64; N]], y: &mut [[f64; N]]) {
        vectorized!(isa, f64, |_simd| self.subtract_all(x, y));
    }

    pub fn subtract_transposed_apart<const N: usize>(
        self,
        isa: Isa,
        x: &[[f64; N]],
        y: &mut [[f64; N]],
    ) {
        vectorized!(isa, f64, |simd| self.subtract_transposed_all(simd, x, y));
    }
}
