//! The order in which a level's kernels see its rows.
//!
//! Rows go to *slots*. [`WIDTH`] slots make a *panel*, whole panels make a smoother *block*, and
//! whole blocks make an *agglomerate*. A block's last panel is padded with slots that stay zero.
//! Rows that are left out of the level all share the one *spare* slot, in a panel of its own.

use super::Aligned;
use super::simd::{Lanes, Real, WIDTH, slots, slots_mut};
use crate::error::{Error, Result};
use crate::memory::{self, Collect, Grow};
use std::ops::Range;

/// The row of a padding slot.
pub(crate) const NO_ROW: u32 = u32::MAX;

/// Rows that the smoother solves for together.
#[derive(Clone, Copy)]
pub(crate) struct Block {
    first_panel: u32,
    rows: u32,
}

impl Block {
    /// A dense matrix of this size that is stored like a block, but is on no level's diagonal.
    #[inline(always)]
    pub fn detached(rows: usize) -> Self {
        Self { first_panel: 0, rows: rows as u32 }
    }

    #[inline(always)]
    pub fn rows(self) -> usize {
        self.rows as usize
    }

    #[inline(always)]
    pub fn panels(self) -> Range<usize> {
        self.first_panel as usize..self.first_panel as usize + self.rows().div_ceil(WIDTH)
    }

    /// The slots that have rows.
    #[inline(always)]
    pub fn slots(self) -> Range<u32> {
        let start = self.first_panel * WIDTH as u32;
        start..start + self.rows
    }
}

pub(crate) struct Layout {
    /// The row in each slot.
    pub rows: Vec<Lanes<u32>>,
    /// The slot of each row.
    pub slots: Vec<u32>,
    /// The kernels work on `S A S`, where `S` is this diagonal, by row. Zero for a row left out.
    pub scale: Vec<f64>,
    pub blocks: Vec<Block>,
    /// The first panel of each agglomerate, and the end of the last.
    pub agglomerates: Vec<u32>,
}

impl Layout {
    /// Lays out `agglomerates`, each a sequence of runs of rows. A block takes whole runs, as
    /// many as fit in `block_size` rows and at least one.
    pub fn new(
        scale: Vec<f64>,
        block_size: usize,
        agglomerates: impl Iterator<Item = impl Iterator<Item = Range<usize>>>,
    ) -> Result<Self> {
        let mut rows: Vec<u32> = memory::reserved(scale.len() * 3 / 2);
        let (mut blocks, mut starts) = (Vec::<Block>::new(), vec![0]);
        let pad = |rows: &mut Vec<u32>| rows.resize_to(rows.len().next_multiple_of(WIDTH), NO_ROW);
        for runs in agglomerates {
            let mut room = 0;
            for run in runs {
                if run.len() > room {
                    pad(&mut rows);
                    blocks.add(Block { first_panel: (rows.len() / WIDTH) as u32, rows: 0 });
                    room = block_size.max(run.len());
                }
                room -= run.len();
                blocks.last_mut().expect("a block is open").rows += run.len() as u32;
                rows.add_all(run.map(|row| row as u32));
            }
            pad(&mut rows);
            starts.add((rows.len() / WIDTH) as u32);
        }
        if rows.len() > i32::MAX as usize {
            return Err(Error::TooLarge("rows"));
        }
        let mut slots = memory::filled(rows.len() as u32, scale.len());
        for (slot, &row) in rows.iter().enumerate().filter(|&(_, &row)| row != NO_ROW) {
            slots[row as usize] = slot as u32;
        }
        let rows = rows.as_chunks().0.iter().copied().to_vec();
        Ok(Self { rows, slots, scale, blocks, agglomerates: starts })
    }

    /// The rows in `order` as one block. They must be those with a non-zero `scale`.
    pub fn one_block(scale: Vec<f64>, order: &[u32]) -> Result<Self> {
        let runs = order.iter().map(|&row| row as usize..row as usize + 1);
        Self::new(scale, order.len(), [runs].into_iter())
    }

    pub fn panels(&self) -> usize {
        self.rows.len()
    }

    pub fn rows_of(&self, block: Block) -> impl Iterator<Item = usize> {
        block.slots().map(|slot| self.rows.as_flattened()[slot as usize] as usize)
    }

    /// The number of rows that are not left out.
    pub fn active_rows(&self) -> usize {
        self.blocks.iter().map(|block| block.rows()).sum()
    }

    pub fn spare_slot(&self) -> u32 {
        (self.panels() * WIDTH) as u32
    }

    pub fn agglomerate_count(&self) -> usize {
        self.agglomerates.len() - 1
    }

    /// The most panels in a block.
    pub fn largest_block(&self) -> usize {
        self.blocks.iter().map(|block| block.panels().len()).max().unwrap_or(0)
    }

    /// A batch of `N` zero vectors over the slots, the spare one included.
    pub fn batch<T: Real, const N: usize>(&self) -> Aligned<T> {
        Aligned::zeros(N * (self.panels() + 1))
    }

    /// Puts `S b`, each vector times its factor, into the slots. Returns their largest magnitudes.
    #[inline(always)]
    pub fn load<T: Real, const N: usize>(
        &self,
        b: &[[f64; N]],
        factors: [f64; N],
        into: &mut [Lanes<T>],
    ) -> [f64; N] {
        let (into, mut largest) = (slots_mut::<T, N>(into), [0.0; N]);
        for ((&slot, scale), b) in self.slots.iter().zip(&self.scale).zip(b) {
            let into = &mut into[slot as usize];
            for k in 0..N {
                let value = b[k] * scale * factors[k];
                into[k] = T::from_f64(value);
                largest[k] = if largest[k] > value.abs() { largest[k] } else { value.abs() };
            }
        }
        largest
    }

    /// Takes `x = S from`, each vector times its factor, out of the slots.
    #[inline(always)]
    pub fn store<T: Real, const N: usize>(
        &self,
        from: &[Lanes<T>],
        factors: [f64; N],
        x: &mut [[f64; N]],
    ) {
        let from = slots::<T, N>(from);
        for ((&slot, scale), x) in self.slots.iter().zip(&self.scale).zip(x) {
            let from = from[slot as usize];
            for k in 0..N {
                x[k] = from[k].to_f64() * factors[k] * scale;
            }
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.rows)
            + size_of_val(&*self.slots)
            + size_of_val(&*self.scale)
            + size_of_val(&*self.blocks)
    }
}
