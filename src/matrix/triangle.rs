//! The lower block triangle of a level's local matrix: all that a symmetric matrix needs stored.

use super::simd::{Lanes, Real, Simd, WIDTH, convert};
use super::{Aligned, Block, Layout, Lookahead, Panel, Panels, dense, noise};

pub(crate) struct Triangle<T> {
    /// The columns to the left of each panel's block.
    pub lower: Panels<T>,
    /// The diagonal blocks or their inverses, one after another, by columns.
    pub diagonal: Aligned<T>,
}

impl<T: Real> Triangle<T> {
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
    pub fn multiply<T: Real, S: Simd<T>>(
        self,
        simd: S,
        entries: &[Lanes<T>],
        panel: usize,
        x: &[T],
        ahead: Lookahead,
    ) -> S::Vector {
        ahead.of(&entries[panel * self.rows()..][..self.rows()]);
        let height = self.panels().len();
        let mut sums = [simd.zero(); 2];
        for (column, &x) in x[..self.rows()].iter().enumerate() {
            let entries = simd.load(&entries[column * height + panel]);
            sums = [sums[1], simd.mul_add(entries, simd.splat(x), sums[0])];
        }
        simd.add(sums[0], sums[1])
    }
}

/// Collects a [`Triangle`] from panels, and examines the matrix as it passes.
pub(crate) struct TriangleBuilder<T> {
    triangle: Triangle<T>,
    invert: bool,
    block: Aligned<f64>,
    work: Aligned<f64>,
    picks: Vec<u32>,
    /// `gᵀ (L - U) g` for a random `g`: zero if the matrix is symmetric, NaN if an entry is.
    pub skew: f64,
    /// The smallest pivot met or, if blocks are not inverted, the smallest diagonal entry.
    pub smallest_pivot: f64,
}

impl<T: Real> TriangleBuilder<T> {
    /// Overwrites `triangle`, which must be for the same layout.
    pub fn new(mut triangle: Triangle<T>, invert: bool) -> Self {
        triangle.lower.clear();
        triangle.diagonal.resize(0);
        let (block, work, picks) = Default::default();
        Self { triangle, invert, block, work, picks, skew: 0.0, smallest_pivot: 1.0 }
    }

    /// Takes panel `index` of `block`. Panels must come in order, and each block be ended.
    #[inline(always)]
    pub fn add<S: Simd<f64>>(&mut self, simd: S, block: Block, index: usize, panel: Panel<'_>) {
        let (height, within) = (block.panels().len(), index - block.panels().start);
        let (start, end) =
            ((block.panels().start * WIDTH) as u32, (block.panels().end * WIDTH) as u32);
        if within == 0 {
            self.block.resize(0);
            self.block.resize(block.storage());
        }
        // The side of the diagonal is unpredictable, so columns are picked out without branches.
        self.picks.resize(self.picks.len().max(2 * panel.slots.len()), 0);
        let (left, inside) = self.picks.split_at_mut(panel.slots.len());
        let (mut lefts, mut insides) = (0, 0);
        let mut skew = [simd.zero(); 2];
        for (at, (slot, values)) in panel.columns().enumerate() {
            (left[lefts], inside[insides]) = (at as u32, at as u32);
            lefts += usize::from(slot < start);
            insides += usize::from(slot.wrapping_sub(start) < end - start);
            let side = f64::from(i32::from(slot < start) - i32::from(slot >= end));
            skew =
                [skew[1], simd.mul_add(simd.load(values), simd.splat(side * noise(slot)), skew[0])];
        }
        for &at in &left[..lefts] {
            self.triangle.lower.push(panel.slots[at as usize], &panel.values[at as usize]);
        }
        self.triangle.lower.end_panel();
        for &at in &inside[..insides] {
            let column = (panel.slots[at as usize] - start) as usize;
            self.block[column * height + within] = panel.values[at as usize];
        }
        let weights = std::array::from_fn(|lane| noise((index * WIDTH + lane) as u32));
        self.skew += simd.sum(simd.mul(simd.add(skew[0], skew[1]), simd.load(&weights)));
    }

    /// The current diagonal block, by columns.
    pub fn block(&self) -> &[Lanes<f64>] {
        &self.block
    }

    /// Stores the current block, with `shift(panel)` added to its diagonal.
    #[inline(always)]
    pub fn end_block(
        &mut self,
        simd: impl Simd<f64>,
        block: Block,
        shift: impl Fn(usize) -> Lanes<f64>,
    ) {
        let height = block.panels().len();
        for (within, shift) in block.panels().map(shift).enumerate() {
            for (row, lane) in (within * WIDTH..block.rows()).zip(0..WIDTH) {
                let entry = &mut self.block[row * height + within][lane];
                self.smallest_pivot = self.smallest_pivot.min(*entry);
                *entry += shift[lane];
            }
        }
        // Within the block the probe is the cheaper `1ᵀ (B - Bᵀ) g`.
        let first = (block.panels().start * WIDTH) as u32;
        for panel in 0..height {
            let weights = simd
                .load(&std::array::from_fn(|lane| noise(first + (panel * WIDTH + lane) as u32)));
            let mut skew = simd.zero();
            for column in 0..block.rows() {
                let difference = simd.sub(weights, simd.splat(noise(first + column as u32)));
                skew =
                    simd.mul_add(simd.load(&self.block[column * height + panel]), difference, skew);
            }
            self.skew += simd.sum(skew);
        }
        if self.invert {
            self.work.resize(height);
            let pivot = dense::invert(simd, &mut self.block, block.rows(), &mut self.work);
            self.smallest_pivot = self.smallest_pivot.min(pivot);
        }
        for lanes in self.block.iter() {
            self.triangle.diagonal.push(convert(lanes));
        }
    }

    pub fn finish(self) -> Triangle<T> {
        self.triangle
    }
}
