//! The lower block triangle of a level's local matrix: all that a symmetric matrix needs stored.

use super::simd::{Batch, Fixed, Lanes, Real, Simd, Stored, WIDTH};
use super::{Aligned, Block, Layout, Panels, Parts, dense};
use crate::memory::Prefetch;

/// The form in which a [`Triangle`] keeps its diagonal blocks.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Diagonal {
    Plain,
    Inverted,
}

pub(crate) struct Triangle<T: Stored> {
    /// The columns to the left of each panel's block.
    pub lower: Panels<T>,
    /// The diagonal blocks or their inverses, one after another, by columns.
    pub diagonal: Aligned<T::Floating>,
}

impl<T: Stored> Triangle<T> {
    /// An empty triangle with room for a matrix of about this many `entries`.
    pub fn reserved(layout: &Layout, entries: usize) -> Self {
        let lower = Panels::new(layout.panels() * WIDTH, entries / 4);
        let diagonal = Aligned::reserved(layout.blocks.iter().map(|block| block.storage()).sum());
        Self { lower, diagonal }
    }

    pub fn stored(&self) -> usize {
        2 * self.lower.stored() + self.diagonal.len() * WIDTH
    }

    pub fn bytes(&self) -> usize {
        self.lower.bytes() + size_of_val(&*self.diagonal)
    }
}

impl Block {
    /// The number of vectors that the block takes in [`Triangle::diagonal`].
    #[inline(always)]
    pub fn storage(self) -> usize {
        self.rows() * self.panels().len()
    }

    /// Panel `panel`, counted within the block, of the product of the block's `entries` with `x`.
    #[inline(always)]
    pub fn multiply<V: Real, T: Real, S: Simd<T>, const N: usize>(
        self,
        simd: S,
        entries: &[Lanes<V>],
        panel: usize,
        x: &[[T; N]],
        ahead: Prefetch,
    ) -> [S::Vector; N] {
        ahead.of(&entries[panel * self.rows()..][..self.rows()]);
        let height = self.panels().len();
        let mut sums = [[simd.zero(); N]; 4];
        let (groups, rest) = x[..self.rows()].as_chunks::<4>();
        for (columns, x) in entries.chunks_exact(4 * height).zip(groups) {
            for k in 0..4 {
                let sum = &mut sums[if N == 1 { k } else { 0 }];
                *sum = simd.outer(&columns[k * height + panel], &x[k], *sum);
            }
        }
        for (column, x) in (4 * groups.len()..).zip(rest) {
            sums[0] = simd.outer(&entries[column * height + panel], x, sums[0]);
        }
        simd.join_panels(sums)
    }
}

/// Collects a [`Triangle`] from panels.
pub(crate) struct TriangleBuilder<T: Stored> {
    triangle: Triangle<T>,
    form: Diagonal,
    block: Aligned<f64>,
    work: Aligned<f64>,

    /// The smallest pivot met or, if blocks are not inverted, the smallest diagonal entry.
    pub smallest_pivot: f64,
    /// Whether an entry may have been too large for its format.
    pub overflowed: bool,
}

impl<T: Stored> TriangleBuilder<T> {
    /// Overwrites `triangle`, which must be for the same layout.
    pub fn new(mut triangle: Triangle<T>, form: Diagonal) -> Self {
        triangle.lower.clear();
        triangle.diagonal.resize(0);
        let (block, work) = Default::default();
        Self { triangle, form, block, work, smallest_pivot: 1.0, overflowed: false }
    }

    /// Takes panel `index` of `block`. Panels must come in order, and each block be ended.
    #[inline(always)]
    pub fn add(&mut self, simd: impl Simd<f64>, block: Block, index: usize, parts: Parts<'_>) {
        self.triangle.lower.push(parts.left);
        let (height, within) = (block.panels().len(), index - block.panels().start);
        self.block.resize(block.storage());
        for (column, values) in self.block.chunks_exact_mut(height).zip(parts.inside) {
            column[within] = *values;
        }
        if T::UNIT == Fixed::UNIT {
            self.keep_row_sums(simd, block, within, parts);
        }
    }

    /// Adds to the diagonal what rounding takes from the rest of each row, so that the unscaled
    /// matrix still annihilates constants. The entries on the right are stored by later panels.
    #[inline(always)]
    fn keep_row_sums(
        &mut self,
        simd: impl Simd<f64>,
        block: Block,
        within: usize,
        parts: Parts<'_>,
    ) {
        let [left, inside, right] = parts.scales;
        let (shifter, mut lost, mut squares) =
            (simd.splat(Fixed::SHIFTER), simd.zero(), simd.zero());
        for (panel, scales) in [(parts.left, left), (parts.right, right)] {
            for (values, scale) in panel.values.iter().zip(scales) {
                let values = simd.load(values);
                let error = simd.sub(values, simd.sub(simd.add(values, shifter), shifter));
                lost = simd.mul_add(error, simd.splat(scale.recip()), lost);
                squares = simd.mul_add(values, values, squares);
            }
        }
        self.overflowed |= simd.lanes(squares).iter().any(|&sum| sum >= Fixed::LIMIT.powi(2));
        for (row, lost) in (within * WIDTH..block.rows()).zip(simd.lanes(lost)) {
            self.block[row * block.panels().len() + within][row % WIDTH] += lost * inside[row];
        }
    }

    /// Stores the current block.
    #[inline(always)]
    pub fn end_block(&mut self, simd: impl Simd<f64>, block: Block) {
        let height = block.panels().len();
        if self.form == Diagonal::Plain {
            let entries =
                (0..block.rows()).map(|row| self.block[row * height + row / WIDTH][row % WIDTH]);
            self.smallest_pivot = entries.fold(self.smallest_pivot, f64::min);
        } else {
            self.work.resize(height);
            let pivot = dense::invert(simd, &mut self.block, block.rows(), &mut self.work);
            self.smallest_pivot = self.smallest_pivot.min(pivot);
        }
        self.triangle.diagonal.append(&self.block, 0);
    }

    pub fn finish(self) -> Triangle<T> {
        self.triangle
    }
}
