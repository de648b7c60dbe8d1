//! Row panels: eight rows that share one list of columns.
//!
//! A column costs one broadcast and one multiply-add, with no gather instruction, and the same
//! storage multiplies by the transpose.

use super::simd::{Lanes, Real, Simd, WIDTH, convert};
use super::{Aligned, Lookahead, memory};

/// Columns are stored in tiles of this many, the number of sums that one reduction yields.
const TILE: usize = 4;

pub(crate) struct Panels<T> {
    /// The first column of each panel, and the end of the last. All are multiples of `TILE`.
    starts: Vec<usize>,
    /// Invariant: every column is less than `width`.
    columns: Vec<u32>,
    values: Aligned<T>,
    width: usize,
}

impl<T: Real> Panels<T> {
    /// An empty matrix that multiplies vectors of `width` entries.
    pub fn new(width: usize, expected_columns: usize) -> Self {
        let (columns, values) =
            (memory::reserved(expected_columns), Aligned::reserved(expected_columns));
        Self { starts: vec![0], columns, values, width }
    }

    /// Removes all panels, and keeps their room.
    pub fn clear(&mut self) {
        self.starts.truncate(1);
        self.columns.clear();
        self.values.resize(0);
    }

    /// Adds a column to the last panel.
    #[inline(always)]
    pub fn push(&mut self, column: u32, values: &Lanes<f64>) {
        assert!((column as usize) < self.width);
        self.columns.push(column);
        memory::grown(&self.columns, 1);
        self.values.push(convert(values));
    }

    #[inline(always)]
    pub fn end_panel(&mut self) {
        while !self.columns.len().is_multiple_of(TILE) {
            self.columns.push(self.columns[self.columns.len() - 1]);
            self.values.push([T::ZERO; WIDTH]);
        }
        self.starts.push(self.columns.len());
    }

    #[inline(always)]
    fn tiles(&self, panel: usize) -> impl Iterator<Item = (&[u32; TILE], &[Lanes<T>; TILE])> {
        let range = self.starts[panel]..self.starts[panel + 1];
        self.columns[range.clone()].as_chunks().0.iter().zip(self.values[range].as_chunks().0)
    }

    /// One panel's rows of the product with `x`.
    #[inline(always)]
    pub fn gather<S: Simd<T>>(
        &self,
        simd: S,
        panel: usize,
        x: &[T],
        ahead: Lookahead,
    ) -> S::Vector {
        assert!(x.len() >= self.width);
        let mut sums = [simd.zero(); TILE];
        for (columns, values) in self.tiles(panel) {
            ahead.of(columns);
            ahead.of(values);
            for k in 0..TILE {
                // SAFETY: columns are less than `width`, which `x` was just checked to cover.
                let x = unsafe { *x.get_unchecked(columns[k] as usize) };
                sums[k] = simd.mul_add(simd.load(&values[k]), simd.splat(x), sums[k]);
            }
        }
        simd.add(simd.add(sums[0], sums[1]), simd.add(sums[2], sums[3]))
    }

    /// Adds the product of one panel's transpose with `x` to `y`.
    #[inline(always)]
    pub fn scatter<S: Simd<T>>(&self, simd: S, panel: usize, x: S::Vector, y: &mut [T]) {
        assert!(y.len() >= self.width);
        for (columns, values) in self.tiles(panel) {
            let mut products = [x; TILE];
            for k in 0..TILE {
                products[k] = simd.mul(simd.load(&values[k]), x);
            }
            for (&column, sum) in columns.iter().zip(simd.sums(products)) {
                // SAFETY: columns are less than `width`, which `y` was just checked to cover.
                unsafe { *y.get_unchecked_mut(column as usize) += sum };
            }
        }
    }

    /// The number of values stored, the zeros that fill panels included.
    pub fn stored(&self) -> usize {
        self.values.len() * WIDTH
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.starts) + size_of_val(&*self.columns) + size_of_val(&*self.values)
    }
}
