//! Row panels: eight rows that share one list of columns.
//!
//! A column costs one broadcast and one multiply-add, with no gather instruction, and the same
//! storage multiplies by the transpose.

use super::simd::{Batch, Lanes, Real, Simd, Stored, WIDTH};
use super::{Aligned, Panel};
use crate::memory::{self, Grow, Prefetch};

/// Columns are stored in tiles of this many, the number of sums that one reduction yields.
const TILE: usize = 4;

pub(crate) struct Panels<T> {
    /// The first tile of each panel, and the end of the last. Invariant: they ascend, within bounds.
    starts: Vec<usize>,
    /// Invariant: every column is less than `width`.
    columns: Vec<u32>,
    values: Aligned<T>,
    width: usize,
}

impl<T: Stored> Panels<T> {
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

    /// Appends a panel.
    #[inline(always)]
    pub fn push(&mut self, panel: Panel<'_>) {
        assert!(panel.slots.iter().fold(true, |all, &slot| all & ((slot as usize) < self.width)));
        let padding = panel.slots.len().wrapping_neg() % TILE;
        self.columns.make_room(panel.slots.len() + padding);
        self.columns.extend_from_slice(panel.slots);
        self.columns.extend((0..padding).map(|_| panel.slots[0]));
        memory::grown(&self.columns, self.columns.capacity(), panel.slots.len() + padding);
        self.values.append(panel.values, padding);
        assert_eq!(self.values.len(), self.columns.len());
        self.starts.add(self.columns.len() / TILE);
    }

    /// The matrix as plain slices, which a kernel can keep in registers.
    #[inline(always)]
    pub fn view(&self) -> PanelsView<'_, T> {
        let (columns, values) = (self.columns.as_chunks().0, self.values.as_chunks().0);
        PanelsView { starts: &self.starts, columns, values, width: self.width }
    }

    /// The number of values stored, the zeros that fill panels included.
    pub fn stored(&self) -> usize {
        self.values.len() * WIDTH
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.starts) + size_of_val(&*self.columns) + size_of_val(&*self.values)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct PanelsView<'a, T> {
    starts: &'a [usize],
    columns: &'a [[u32; TILE]],
    values: &'a [[Lanes<T>; TILE]],
    width: usize,
}

impl<'a, V: Stored> PanelsView<'a, V> {
    #[inline(always)]
    fn tiles(
        self,
        panel: usize,
    ) -> impl DoubleEndedIterator<Item = (&'a [u32; TILE], &'a [Lanes<V>; TILE])> {
        let (end, start) = (self.starts[panel + 1], self.starts[panel]);
        // SAFETY: the invariant of `starts`.
        unsafe {
            self.columns.get_unchecked(start..end).iter().zip(self.values.get_unchecked(start..end))
        }
    }

    /// One panel's rows of the product with `x`.
    #[inline(always)]
    pub fn gather<T: Real, S: Simd<T>, const N: usize>(
        self,
        simd: S,
        panel: usize,
        x: &[[T; N]],
        ahead: Prefetch,
    ) -> [S::Vector; N] {
        assert!(x.len() >= self.width);
        let mut sums = [[simd.zero(); N]; TILE];
        let mut tiles = self.tiles(panel);
        while let Some((columns, values)) =
            if ahead.is_backward() { tiles.next_back() } else { tiles.next() }
        {
            ahead.of(columns);
            ahead.of(&values[..TILE / 2]);
            for k in 0..TILE {
                // SAFETY: columns are less than `width`, which `x` was just checked to cover.
                let x = unsafe { x.get_unchecked(columns[k] as usize) };
                let sum = &mut sums[if N == 1 { k } else { 0 }];
                *sum = simd.outer(&values[k], x, *sum);
            }
        }
        simd.scale_panel(simd.join_panels(sums), V::UNIT)
    }

    /// Adds the product of one panel's transpose with `x` to `y`.
    #[inline(always)]
    pub fn scatter<T: Real, S: Simd<T>, const N: usize>(
        self,
        simd: S,
        panel: usize,
        x: [S::Vector; N],
        y: &mut [[T; N]],
        ahead: Prefetch,
    ) {
        assert!(y.len() >= self.width);
        let x = simd.scale_panel(x, V::UNIT);
        for (&columns, values) in self.tiles(panel) {
            ahead.of(&values[TILE / 2..]);
            if N > 1 {
                for k in 0..TILE {
                    // SAFETY: columns are less than `width`, which `y` was just checked to cover.
                    let y = unsafe { y.get_unchecked_mut(columns[k] as usize) };
                    *y = simd.end_inner(simd.inner(&values[k], &x, simd.load_slot(y)));
                }
                continue;
            }
            let values = [
                simd.load_as(&values[0]),
                simd.load_as(&values[1]),
                simd.load_as(&values[2]),
                simd.load_as(&values[3]),
            ];
            for (column, sum) in columns.into_iter().zip(simd.dots(values, x[0])) {
                // SAFETY: as above.
                unsafe { y.get_unchecked_mut(column as usize)[0] += sum };
            }
        }
    }
}
