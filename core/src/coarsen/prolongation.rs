//! The prolongation: one dense block for each agglomerate.

use crate::matrix::simd::{Batch, Lanes, Portable, Real, Simd, WIDTH, convert};
use crate::matrix::{Aligned, Layout, NO_ROW, dense, span};
use crate::memory::{self, Prefetch};
use std::ops::Range;

/// Maps the coarse level's rows to this level's scaled slots: it holds `S⁻¹ P`.
///
/// Its values are rounded to single precision before anything uses them, so the Galerkin product is
/// exact for what is stored. The energy that rounding adds to a polynomial is of second order, and
/// no more than the product's own rounding in double precision.
pub(crate) struct Prolongation {
    /// Agglomerate by agglomerate, panel by panel, one vector for each function.
    pub(super) values: Aligned<f32>,
    /// Where each agglomerate's values start.
    pub(super) offsets: Vec<usize>,
    /// Each agglomerate's first coarse row.
    pub(super) starts: Vec<u32>,
}

impl Prolongation {
    pub fn coarse_rows(&self) -> usize {
        self.starts[self.starts.len() - 1] as usize
    }

    /// An agglomerate's first coarse row.
    pub fn first_row(&self, agglomerate: usize) -> usize {
        self.starts[agglomerate] as usize
    }

    /// An agglomerate's panels, its coarse rows, and its block.
    #[inline(always)]
    pub fn block(
        &self,
        layout: &Layout,
        agglomerate: usize,
    ) -> (Range<usize>, Range<usize>, &[Lanes<f32>]) {
        let values = &self.values[self.offsets[agglomerate]..self.offsets[agglomerate + 1]];
        (span(&layout.agglomerates, agglomerate), span(&self.starts, agglomerate), values)
    }

    /// `coarse = Pᵀ residual`.
    #[inline(always)]
    pub fn restrict<T: Real, const N: usize>(
        &self,
        simd: impl Simd<T>,
        layout: &Layout,
        residual: &[[Lanes<T>; N]],
        coarse: &mut [[f64; N]],
    ) {
        for agglomerate in 0..layout.agglomerate_count() {
            let (panels, rows, block) = self.block(layout, agglomerate);
            Prefetch::FORWARD.of(block);
            let (residual, functions) = (&residual[panels], rows.len());
            for (group, coarse) in coarse[rows].chunks_mut(4).enumerate() {
                let mut sums = [simd.zero(); 4];
                for (panel, residual) in residual.iter().enumerate() {
                    let residual = simd.load_panel(residual);
                    for (k, sum) in sums.iter_mut().enumerate() {
                        let function =
                            &block[panel * functions + (4 * group + k).min(functions - 1)];
                        *sum = simd.inner(function, &residual, *sum);
                    }
                }
                let across = simd.sums(sums);
                for k in 0..4 {
                    let sum = if N == 1 { [across[k]; N] } else { simd.end_inner(sums[k]) };
                    if let Some(coarse) = coarse.get_mut(k) {
                        (0..N).for_each(|column| coarse[column] = sum[column].to_f64());
                    }
                }
            }
        }
    }

    /// `x += factor P coarse`.
    #[inline(always)]
    pub fn prolong<T: Real, const N: usize>(
        &self,
        simd: impl Simd<T>,
        layout: &Layout,
        factor: f64,
        coarse: &[[f64; N]],
        x: &mut [[Lanes<T>; N]],
    ) {
        for agglomerate in 0..layout.agglomerate_count() {
            let (panels, rows, block) = self.block(layout, agglomerate);
            Prefetch::FORWARD.of(block);
            let coarse = &coarse[rows];
            for (panel, x) in x[panels].iter_mut().enumerate() {
                let mut sum = simd.load_panel(x);
                for (function, coarse) in block[panel * coarse.len()..].iter().zip(coarse) {
                    let mut weights = [T::ZERO; N];
                    (0..N).for_each(|k| weights[k] = T::from_f64(factor * coarse[k]));
                    sum = simd.outer(function, &weights, sum);
                }
                simd.store_panel(sum, x);
            }
        }
    }

    /// The coarse vector whose prolongation is nearest to `fine`, which goes by rows.
    pub fn fit(&self, layout: &Layout, fine: &[f64]) -> Vec<f64> {
        let mut coarse = memory::filled(0.0, self.coarse_rows());
        for agglomerate in 0..layout.agglomerate_count() {
            let (panels, rows, block) = self.block(layout, agglomerate);
            let (size, height) = (rows.len(), rows.len().div_ceil(WIDTH));
            let (mut gram, mut moments) = (Aligned::<f64>::zeros(size * height), vec![0.0; size]);
            for (rows, functions) in layout.rows[panels].iter().zip(block.chunks(size)) {
                let scaled = |row: usize| fine[row] / layout.scale[row];
                let values = rows.map(|row| if row == NO_ROW { 0.0 } else { scaled(row as usize) });
                for (j, function) in functions.iter().enumerate() {
                    let dot = |other: Lanes<f64>| Portable.dot(&[convert(function)], &[other]);
                    moments[j] += dot(values);
                    for (i, other) in functions.iter().enumerate() {
                        gram[j * height + i / WIDTH][i % WIDTH] += dot(convert(other));
                    }
                }
            }
            // Lagrange polynomials have any size, and a pivot is judged against one.
            let unit = gram.as_flattened().iter().fold(0.0, |most, entry| entry.abs().max(most));
            gram.as_flattened_mut().iter_mut().for_each(|entry| *entry /= unit);
            dense::invert(Portable, &mut gram, size, &mut Aligned::zeros(height));
            for (coarse, column) in coarse[rows].iter_mut().zip(gram.chunks(height)) {
                let terms = column.as_flattened().iter().zip(&moments);
                *coarse = terms.map(|(entry, moment)| entry * moment).sum::<f64>() / unit;
            }
        }
        coarse
    }

    /// The number of values stored.
    pub fn stored(&self) -> usize {
        self.values.as_flattened().len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.values) + size_of_val(&*self.offsets) + size_of_val(&*self.starts)
    }
}
