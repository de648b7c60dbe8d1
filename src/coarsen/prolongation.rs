//! The prolongation: one dense block for each agglomerate.

use crate::matrix::simd::{Lanes, Real, Simd, convert};
use crate::matrix::{Aligned, Layout, Lookahead, span};
use std::ops::Range;

/// Maps the coarse level's rows to this level's scaled slots: it holds `S⁻¹ P`.
pub(crate) struct Prolongation {
    /// Agglomerate by agglomerate, function by function, one vector for each panel.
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
            let (height, last) = (panels.len(), rows.len().saturating_sub(1));
            let (a, b) = (&a[panels.clone()], &b[panels]);
            for (group, coarse) in coarse[rows].chunks_mut(4).enumerate() {
                let mut sums = [simd.zero(); 4];
                for panel in 0..height {
                    let difference =
                        simd.sub(simd.load(&convert(&a[panel])), simd.load(&convert(&b[panel])));
                    for (k, sum) in sums.iter_mut().enumerate() {
                        let function = &block[(4 * group + k).min(last) * height + panel];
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
            let (height, coarse) = (panels.len(), &coarse[rows]);
            for (panel, x) in x[panels].iter_mut().enumerate() {
                let mut sum = simd.load(&convert(x));
                for (function, &weight) in coarse.iter().enumerate() {
                    sum = simd.mul_add(
                        simd.load(&block[function * height + panel]),
                        simd.splat(weight),
                        sum,
                    );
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
