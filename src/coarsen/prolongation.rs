//! The prolongation: one dense block for each agglomerate.

use crate::matrix::simd::{Lanes, Real, Simd, convert};
use crate::matrix::{Aligned, Layout, Lookahead, span};
use std::ops::Range;

/// Maps the coarse level's rows to this level's scaled slots: it holds `S⁻¹ P`.
pub(crate) struct Prolongation {
    /// Agglomerate by agglomerate, panel by panel, one vector for each function.
    pub(super) values: Aligned<f64>,
    /// Where each agglomerate's values start.
    pub(super) offsets: Vec<usize>,
    /// Each agglomerate's first coarse row.
    pub(super) starts: Vec<u32>,
}

impl Prolongation {
    pub fn coarse_rows(&self) -> usize {
        self.starts[self.starts.len() - 1] as usize
    }

    /// An agglomerate's panels, its coarse rows, and its block.
    #[inline(always)]
    pub fn block(
        &self,
        layout: &Layout,
        agglomerate: usize,
    ) -> (Range<usize>, Range<usize>, &[Lanes<f64>]) {
        let values = &self.values[self.offsets[agglomerate]..self.offsets[agglomerate + 1]];
        (span(&layout.agglomerates, agglomerate), span(&self.starts, agglomerate), values)
    }

    /// `coarse = Pᵀ (a - b)` on the given agglomerates.
    #[inline(always)]
    pub fn restrict<T: Real>(
        &self,
        simd: impl Simd<f64>,
        layout: &Layout,
        agglomerates: &[u32],
        [a, b]: [&[Lanes<T>]; 2],
        coarse: &mut [f64],
    ) {
        for &agglomerate in agglomerates {
            let (panels, rows, block) = self.block(layout, agglomerate as usize);
            Lookahead::FORWARD.of(block);
            let (height, functions) = (panels.len(), rows.len());
            let (a, b) = (&a[panels.clone()], &b[panels]);
            for (group, coarse) in coarse[rows].chunks_mut(4).enumerate() {
                let mut sums = [simd.zero(); 4];
                for panel in 0..height {
                    let difference =
                        simd.sub(simd.load(&convert(&a[panel])), simd.load(&convert(&b[panel])));
                    for (k, sum) in sums.iter_mut().enumerate() {
                        let function =
                            &block[panel * functions + (4 * group + k).min(functions - 1)];
                        *sum = simd.mul_add(simd.load(function), difference, *sum);
                    }
                }
                match (coarse, simd.sums(sums)) {
                    ([a, b, c, d], sums) => [*a, *b, *c, *d] = sums,
                    ([a, b, c], [x, y, z, _]) => [*a, *b, *c] = [x, y, z],
                    ([a, b], [x, y, ..]) => [*a, *b] = [x, y],
                    (rest, [x, ..]) => rest[0] = x,
                }
            }
        }
    }

    /// `x += P coarse` on the given agglomerates.
    #[inline(always)]
    pub fn prolong<T: Real>(
        &self,
        simd: impl Simd<f64>,
        layout: &Layout,
        agglomerates: &[u32],
        coarse: &[f64],
        x: &mut [Lanes<T>],
    ) {
        for &agglomerate in agglomerates {
            let (panels, rows, block) = self.block(layout, agglomerate as usize);
            Lookahead::FORWARD.of(block);
            let coarse = &coarse[rows];
            for (panel, x) in x[panels].iter_mut().enumerate() {
                let mut sum = simd.load(&convert(x));
                for (function, &weight) in block[panel * coarse.len()..].iter().zip(coarse) {
                    sum = simd.mul_add(simd.load(function), simd.splat(weight), sum);
                }
                *x = convert(&simd.lanes(sum));
            }
        }
    }

    /// The number of values stored.
    pub fn stored(&self) -> usize {
        self.values.as_flattened().len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.values) + size_of_val(&*self.offsets) + size_of_val(&*self.starts)
    }
}
