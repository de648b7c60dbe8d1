//! Overlapping blocks: multiplicative Schwarz on the few places that need it.
//!
//! Where basis functions are nearly dependent, or a penalty ties rows together, some errors of very
//! little energy span a few rows. Neither a coarse level nor a block that holds only part of such an
//! error reduces it. A *patch* is a block with the rows that are strongly coupled to it.

use super::borders::{self, Stages};
use super::{Figures, OffRankBlock, Source, Vectors};
use crate::matrix::simd::{Batch, Isa, Real, Simd, WIDTH, panels, slots, slots_mut, vectorized};
use crate::matrix::{Aligned, Block, Csr, Groups, dense, span};
use crate::memory::{self, Collect, Grow, Prefetch};
use crate::parallel::Side;
use crate::presets::Overlap;
use crate::survey::is_tied;

/// The most rows that a patch takes in.
const MOST_OVERLAP_ROWS: usize = 128;

const ABSENT: u32 = u32::MAX;

impl Overlap {
    /// The rows of each patch, in the order of the blocks.
    fn patches(self, level: &Source<'_>) -> Groups {
        let Source { operator, layout, factor, .. } = *level;
        let mut patches = Groups { items: Vec::new(), starts: vec![0] };
        let mut taken: Vec<(u32, f64)> = Vec::new();
        for &block in &layout.blocks {
            taken.clear();
            for row in layout.rows_of(block) {
                let unit = factor * layout.scale[row];
                let scale = |column: usize| layout.scale.get(column).copied().unwrap_or(0.0);
                if !self.around_ties || is_tied(operator, row, scale) {
                    let couplings =
                        operator.local.entries(row).map(|(j, a)| (j, unit * a * scale(j)));
                    let strong = couplings.filter(|&(column, coupling)| {
                        coupling.abs() > self.threshold
                            && !block.slots().contains(&layout.slots[column])
                    });
                    taken.add_all(strong.map(|(column, coupling)| (column as u32, coupling.abs())));
                }
            }
            if !taken.is_empty() {
                taken.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(b.1.total_cmp(&a.1)));
                taken.dedup_by_key(|entry| entry.0);
                taken.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
                patches.items.add_all(layout.rows_of(block).map(|row| row as u32));
                patches.items.add_all(taken.iter().take(MOST_OVERLAP_ROWS).map(|entry| entry.0));
                patches.starts.add(patches.items.len() as u32);
            }
        }
        patches
    }
}

pub(super) struct Patches<V> {
    isa: Isa,
    /// The slots of each patch, in the order of the sweep.
    pub slots: Groups,
    stages: Stages,
    matrix: PatchMatrix<V>,
    /// The same of the transpose, if that differs.
    transpose: Option<PatchMatrix<V>>,
    smallest_pivot: f64,
}

/// What the patches need of the scaled matrix.
struct PatchMatrix<V> {
    /// The row of each slot that is in a patch, as the panels that it touches and its entries on them.
    starts: Vec<u32>,
    panels: Vec<u32>,
    values: Aligned<V>,
    /// Each patch's inverse by columns, and where it starts.
    inverses: Aligned<V>,
    offsets: Vec<usize>,
}

impl<V: Real> Patches<V> {
    /// `None` if no rank has any. Collective.
    pub fn new(isa: Isa, level: &Source<'_>, overlap: Overlap, is_symmetric: bool) -> Option<Self> {
        let rows = overlap.patches(level);
        if !level.comm.any(rows.count() > 0) {
            return None;
        }
        let sides = rows
            .iter()
            .map(|rows| level.borders.of_rows(rows.iter().map(|&row| row as usize)))
            .to_vec();
        let order = borders::order_by_stage(&sides);
        let mut slots = Groups { items: memory::populated(rows.items.len()), starts: vec![0] };
        for &patch in &order {
            slots.items.extend(
                rows.group(patch as usize).iter().map(|&row| level.layout.slots[row as usize]),
            );
            slots.starts.add(slots.items.len() as u32);
        }
        let read = |matrix: &Csr<'_>| {
            let mut rows = PatchMatrix::read(level, matrix, &slots);
            let pivot = rows.invert(isa, &slots);
            (rows, pivot)
        };
        let (matrix, smallest_pivot) = read(&level.operator.local);
        Some(Self {
            isa,
            stages: borders::stages(&order.iter().map(|&patch| sides[patch as usize]).to_vec()),
            transpose: (!is_symmetric).then(|| read(&level.operator.local.transpose()).0),
            slots,
            matrix,
            smallest_pivot,
        })
    }

    /// Solves for each patch in turn: forward if the sweep comes `from` the earlier ranks.
    #[inline(never)]
    pub fn sweep<T: Real, const N: usize>(
        &self,
        from: Side,
        transposed: bool,
        off_rank: &OffRankBlock,
        vectors: &mut Vectors<T, N>,
    ) {
        let matrix = self.transpose.as_ref().filter(|_| transposed).unwrap_or(&self.matrix);
        off_rank.update(&[from.opposite()], transposed, vectors, false);
        off_rank.sweep(from, transposed, &self.stages, vectors, &mut |patches, vectors| {
            vectorized!(self.isa, T, |simd| for step in 0..patches.len() {
                let patch = if from == Side::Earlier {
                    patches.start + step
                } else {
                    patches.end - 1 - step
                };
                matrix.relax(simd, patch, self.slots.group(patch), vectors);
            });
        });
    }

    pub fn figures(&self) -> Figures {
        let PatchMatrix { starts, inverses, .. } = &self.matrix;
        let read: usize =
            self.slots.items.iter().map(|&slot| span(starts, slot as usize).len()).sum();
        Figures {
            bytes: self.matrix.bytes() + self.transpose.as_ref().map_or(0, PatchMatrix::bytes),
            flops: 2 * WIDTH * (read + inverses.len()),
            bytes_read: size_of::<[V; WIDTH]>() * (read + inverses.len()),
            scratch_panels: self
                .slots
                .iter()
                .map(|slots| slots.len().div_ceil(WIDTH))
                .max()
                .unwrap_or(0),
            overlapping: self.slots.count(),
            smallest_pivot: Some(self.smallest_pivot),
        }
    }
}

impl<V: Real> PatchMatrix<V> {
    /// The rows of `matrix` that are in `patches`, with no inverses yet.
    fn read(level: &Source<'_>, matrix: &Csr<'_>, patches: &Groups) -> Self {
        let layout = level.layout;
        let mut wanted = memory::filled(false, layout.panels() * WIDTH);
        patches.items.iter().for_each(|&slot| wanted[slot as usize] = true);
        let (mut starts, mut panels) = (memory::populated(wanted.len() + 1), Vec::new());
        let mut values = Aligned::reserved(matrix.entry_count() / 3);
        let (mut places, mut row_values) =
            (memory::filled(ABSENT, layout.panels() + 1), Vec::new());
        starts.push(0);
        for (&row, wanted) in layout.rows.as_flattened().iter().zip(wanted) {
            if wanted {
                let (row, first) = (row as usize, panels.len());
                let unit = level.factor * layout.scale[row];
                for (column, value) in matrix.entries(row) {
                    let slot = layout.slots[column] as usize;
                    let place = &mut places[slot / WIDTH];
                    if *place == ABSENT {
                        *place = row_values.len() as u32;
                        row_values.add([0.0; WIDTH]);
                        panels.add((slot / WIDTH) as u32);
                    }
                    row_values[*place as usize][slot % WIDTH] = unit * value * layout.scale[column];
                }
                panels[first..].iter().for_each(|&panel| places[panel as usize] = ABSENT);
                values.append(&row_values, 0);
                row_values.clear();
            }
            starts.push(panels.len() as u32);
        }
        let storage = patches.iter().map(|slots| Block::detached(slots.len()).storage()).sum();
        Self { starts, panels, values, inverses: Aligned::reserved(storage), offsets: vec![0] }
    }

    /// Inverts the matrix on each of `patches`, and returns the smallest pivot.
    fn invert(&mut self, isa: Isa, patches: &Groups) -> f64 {
        let mut places = memory::filled([ABSENT; WIDTH], self.starts.len() / WIDTH + 1);
        let (mut entries, mut work, mut smallest) = (Aligned::default(), Aligned::default(), 1.0);
        for slots in patches.iter() {
            let height = slots.len().div_ceil(WIDTH);
            entries.resize(0);
            entries.resize(slots.len() * height);
            work.resize(height);
            slots
                .iter()
                .zip(0..)
                .for_each(|(&slot, at)| places.as_flattened_mut()[slot as usize] = at);
            for (row, &slot) in slots.iter().enumerate() {
                let stored = span(&self.starts, slot as usize);
                for (&panel, values) in self.panels[stored.clone()].iter().zip(&self.values[stored])
                {
                    let columns = &places[panel as usize];
                    if *columns != [ABSENT; WIDTH] {
                        for (&column, value) in
                            columns.iter().zip(values).filter(|entry| *entry.0 != ABSENT)
                        {
                            entries[column as usize * height + row / WIDTH][row % WIDTH] =
                                value.to_f64();
                        }
                    }
                }
            }
            slots.iter().for_each(|&slot| places.as_flattened_mut()[slot as usize] = ABSENT);
            let pivot = vectorized!(isa, f64, |simd| dense::invert(
                simd,
                &mut entries,
                slots.len(),
                &mut work
            ));
            smallest = pivot.min(smallest);
            self.inverses.append(&entries, 0);
            self.offsets.add(self.inverses.len());
        }
        smallest
    }

    /// Adds to `x` the correction that makes the residual zero on the `members` of a `patch`.
    #[inline(always)]
    fn relax<T: Real, const N: usize>(
        &self,
        simd: impl Simd<T>,
        patch: usize,
        members: &[u32],
        vectors: &mut Vectors<T, N>,
    ) {
        let (b, x) = (slots::<T, N>(&vectors.b), panels::<T, N>(&vectors.x));
        let residual = slots_mut::<T, N>(&mut vectors.scratch);
        for (residual, &slot) in residual.iter_mut().zip(members) {
            let (stored, mut sums) = (span(&self.starts, slot as usize), [simd.zero(); 2]);
            for (&panel, values) in self.panels[stored.clone()].iter().zip(&self.values[stored]) {
                sums = [sums[1], simd.inner(values, &simd.load_panel(&x[panel as usize]), sums[0])];
            }
            let product = simd.end_inner::<N>(simd.add(sums[0], sums[1]));
            (0..N).for_each(|k| residual[k] = b[slot as usize][k] - product[k]);
        }
        let (block, inverse) =
            (Block::detached(members.len()), &self.inverses[self.offsets[patch]..]);
        let (x, mut correction) = (slots_mut::<T, N>(&mut vectors.x), [[T::ZERO; WIDTH]; N]);
        for (panel, members) in members.chunks(WIDTH).enumerate() {
            simd.store_panel(
                block.multiply(simd, inverse, panel, residual, Prefetch::FORWARD),
                &mut correction,
            );
            for (&slot, correction) in members.iter().zip(slots::<T, N>(&correction)) {
                (0..N).for_each(|k| x[slot as usize][k] += correction[k]);
            }
        }
    }

    fn bytes(&self) -> usize {
        size_of_val(&*self.starts)
            + size_of_val(&*self.panels)
            + size_of_val(&*self.values)
            + size_of_val(&*self.inverses)
    }
}
