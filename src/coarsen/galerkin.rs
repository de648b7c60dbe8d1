//! `Pᵀ A P` in one pass over the panels of `A`.
//!
//! `P` is block diagonal, so each column of a panel adds to `A P` for just one *neighbour*, the
//! agglomerate that owns the column; and each panel then adds a dense block for each neighbour.

use super::Prolongation;
use crate::error::Result;
use crate::matrix::simd::{Lanes, Simd, WIDTH};
use crate::matrix::{Aligned, Csr, CsrBuilder, Index, Layout, Operator, Panel, span};
use crate::parallel::{Address, Communicator, Words};
use std::collections::HashMap;
use std::ops::Range;

const ABSENT: u32 = u32::MAX;

/// The rows of `P` that belong to this rank's ghosts.
pub(crate) struct GhostRows {
    /// For each ghost: its agglomerate, counted in `agglomerates`, and where its values start.
    rows: Vec<(u32, usize)>,
    values: Vec<f64>,
    /// Each foreign agglomerate's range of `coarse_ghosts`.
    agglomerates: Vec<Range<u32>>,
    pub coarse_ghosts: Vec<Address>,
}

impl GhostRows {
    pub fn fetch(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        layout: &Layout,
        prolongation: &Prolongation,
    ) -> Self {
        let records = operator.halo.fetch(comm, |row, words| {
            let slot = layout.slots[row] as usize;
            if layout.slots[row] == layout.spare_slot() {
                return words.extend([0, 0]);
            }
            let agglomerate =
                layout.agglomerates.partition_point(|&start| start as usize <= slot / WIDTH) - 1;
            let (panels, rows, block) = prolongation.block(layout, agglomerate);
            words.extend([rows.start as u64, rows.len() as u64]);
            let values =
                block.chunks(panels.len()).map(|function| function[slot / WIDTH - panels.start]);
            words.extend(values.map(|lanes| lanes[slot % WIDTH].to_bits()));
        });
        let (rows, values, agglomerates, coarse_ghosts) = Default::default();
        let mut all = Self { rows, values, agglomerates, coarse_ghosts };
        let (mut words, mut known) = (Words(&records), HashMap::new());
        for ghost in &operator.ghosts {
            let (first, count) = (words.count(), words.count());
            let agglomerate = *known.entry((ghost.rank, first, count)).or_insert_with(|| {
                let start = all.coarse_ghosts.len() as u32;
                all.coarse_ghosts.extend(
                    (first..first + count).map(|row| Address::new(ghost.rank as usize, row)),
                );
                all.agglomerates.push(start..start + count as u32);
                all.agglomerates.len() as u32 - 1
            });
            all.rows.push((agglomerate, all.values.len()));
            all.values.extend((0..count).map(|_| words.real()));
        }
        all
    }
}

/// An agglomerate of this rank or, after those, of another.
#[derive(Clone, Copy)]
struct Neighbour {
    /// Its first coarse row, or first coarse ghost.
    first: u32,
    functions: u32,
    /// Its place in `product`, if the current panel has met it.
    in_panel: u32,
    /// Its place in `sums`, in columns, if the current agglomerate has met it.
    in_agglomerate: u32,
}

/// Where a panel's part of `P` is.
#[derive(Clone, Copy)]
struct Source {
    offset: usize,
    stride: u32,
    agglomerate: u32,
}

pub(crate) struct Galerkin<'a> {
    prolongation: &'a Prolongation,
    ghosts: &'a GhostRows,
    sources: Vec<Source>,
    neighbours: Vec<Neighbour>,
    /// The current panel of `A P`, zero between panels, and the neighbours in it.
    product: Aligned<f64>,
    product_columns: usize,
    met_in_panel: Vec<u32>,
    /// The current agglomerate's rows of the result by columns, and the neighbours in them.
    sums: Vec<[f64; 4]>,
    met_in_agglomerate: Vec<u32>,

    local: CsrBuilder,
    remote: CsrBuilder,
    pub flops: usize,
}

impl<'a> Galerkin<'a> {
    pub fn new(layout: &Layout, prolongation: &'a Prolongation, ghosts: &'a GhostRows) -> Self {
        let own = (0..layout.agglomerate_count())
            .map(|index| prolongation.starts[index]..prolongation.starts[index + 1]);
        let neighbours: Vec<_> = (own.chain(ghosts.agglomerates.iter().cloned()))
            .map(|rows| Neighbour {
                first: rows.start,
                functions: rows.len() as u32,
                in_panel: ABSENT,
                in_agglomerate: ABSENT,
            })
            .collect();
        let mut sources = Vec::with_capacity(layout.panels());
        for (index, offset) in prolongation.offsets[..layout.agglomerate_count()].iter().enumerate()
        {
            let stride = span(&layout.agglomerates, index).len();
            let source = |panel| Source {
                offset: offset + panel,
                stride: stride as u32,
                agglomerate: index as u32,
            };
            sources.extend((0..stride).map(source));
        }
        // Room that stays untouched costs nothing, and growing would copy.
        let room =
            |power: u32| neighbours.iter().map(|n| 27 * n.functions.pow(power) as usize).sum();
        let (local, remote) = (CsrBuilder::new(room(1), room(2)), CsrBuilder::new(0, 0));
        let (product, met_in_panel, sums, met_in_agglomerate) = Default::default();
        Self {
            prolongation,
            ghosts,
            sources,
            neighbours,
            product,
            product_columns: 0,
            met_in_panel,
            sums,
            met_in_agglomerate,
            local,
            remote,
            flops: 0,
        }
    }

    /// Adds panel `index` of `A`, whose `remote` part has ghosts for slots. Panels must come in order.
    #[inline(always)]
    pub fn add(&mut self, simd: impl Simd<f64>, index: usize, local: Panel<'_>, remote: Panel<'_>) {
        let (values, ghosts) = (&self.prolongation.values[..], self.ghosts);
        let own = self.sources[index];
        // The agglomerate's own block comes first, which puts the diagonal near the start of its rows.
        self.product_of(own.agglomerate);
        for (slot, column) in local.columns() {
            let source = self.sources[slot as usize / WIDTH];
            let weights = &values.as_flattened()[source.offset * WIDTH + slot as usize % WIDTH..];
            let (column, stride) = (simd.load(column), source.stride as usize * WIDTH);
            // The usual numbers of functions get loops of a known length.
            match self.product_of(source.agglomerate) {
                product @ [_, _, _, _] => spread(simd, column, weights, stride, product),
                product @ [_, _, _, _, _, _] => spread(simd, column, weights, stride, product),
                product @ [_, _, _] => spread(simd, column, weights, stride, product),
                product => spread(simd, column, weights, stride, product),
            }
        }
        let own_agglomerates = self.prolongation.starts.len() as u32 - 1;
        for (ghost, column) in remote.columns() {
            let (agglomerate, offset) = ghosts.rows[ghost as usize];
            let product = self.product_of(own_agglomerates + agglomerate);
            spread(simd, simd.load(column), &ghosts.values[offset..], 1, product);
        }
        let functions = self.neighbours[own.agglomerate as usize].functions as usize;
        self.flops +=
            2 * WIDTH * functions * (local.slots.len() + remote.slots.len() + self.product_columns);
        self.restrict_product(simd, own, functions);
        if self.sources.get(index + 1).is_none_or(|next| next.agglomerate != own.agglomerate) {
            self.emit_rows(functions);
        }
    }

    /// The columns of the current panel of `A P` that belong to a neighbour.
    #[inline(always)]
    fn product_of(&mut self, index: u32) -> &mut [Lanes<f64>] {
        let neighbour = &mut self.neighbours[index as usize];
        if neighbour.in_panel == ABSENT {
            neighbour.in_panel = self.product_columns as u32;
            self.product_columns += neighbour.functions as usize;
            self.met_in_panel.push(index);
            if self.product.len() < self.product_columns {
                self.product.resize(self.product_columns);
            }
        }
        &mut self.product[neighbour.in_panel as usize..][..neighbour.functions as usize]
    }

    /// Adds `Pᵀ` times the panel of `A P` to the agglomerate's rows, four rows at a time.
    #[inline(always)]
    fn restrict_product<S: Simd<f64>>(&mut self, simd: S, own: Source, functions: usize) {
        let groups = functions.div_ceil(4).max(1);
        for index in self.met_in_panel.drain(..) {
            let neighbour = &mut self.neighbours[index as usize];
            let width = neighbour.functions as usize;
            if neighbour.in_agglomerate == ABSENT {
                neighbour.in_agglomerate = (self.sums.len() / groups) as u32;
                self.sums.resize(self.sums.len() + width * groups, [0.0; 4]);
                self.met_in_agglomerate.push(index);
            }
            let product = &mut self.product
                [std::mem::replace(&mut neighbour.in_panel, ABSENT) as usize..][..width];
            let sums =
                &mut self.sums[neighbour.in_agglomerate as usize * groups..][..width * groups];
            for group in 0..functions.div_ceil(4) {
                let mut basis = [simd.zero(); 4];
                for (k, basis) in basis.iter_mut().enumerate() {
                    let function = (4 * group + k).min(functions - 1);
                    *basis = simd.load(
                        &self.prolongation.values[own.offset + function * own.stride as usize],
                    );
                }
                for (column, product) in product.iter().enumerate() {
                    let mut terms = basis;
                    for term in &mut terms {
                        *term = simd.mul(*term, simd.load(product));
                    }
                    let (sum, added) = (&mut sums[column * groups + group], simd.sums(terms));
                    *sum = std::array::from_fn(|k| sum[k] + added[k]);
                }
            }
            product.fill([0.0; WIDTH]);
        }
        self.product_columns = 0;
    }

    /// Moves the finished agglomerate's rows to the result.
    fn emit_rows(&mut self, functions: usize) {
        let height = 4 * functions.div_ceil(4).max(1);
        let own_agglomerates = self.prolongation.starts.len() as u32 - 1;
        let sums = self.sums.as_flattened();
        for (result, foreign) in [(&mut self.local, false), (&mut self.remote, true)] {
            let met = self
                .met_in_agglomerate
                .iter()
                .filter(|&&index| (index >= own_agglomerates) == foreign);
            let met = met.map(|&index| self.neighbours[index as usize]);

            met.clone().for_each(|n| {
                result.columns.extend((n.first..n.first + n.functions).map(|j| j as Index))
            });
            for row in 0..functions {
                for n in met.clone() {
                    let block = &sums[n.in_agglomerate as usize * height..]
                        [..n.functions as usize * height];
                    result.values.extend(block.chunks_exact(height).map(|column| column[row]));
                }
                result.end_row();
            }
        }
        for index in self.met_in_agglomerate.drain(..) {
            self.neighbours[index as usize].in_agglomerate = ABSENT;
        }
        self.sums.clear();
    }

    /// The local and remote parts of the coarse matrix.
    pub fn finish(self) -> Result<(Csr<'static>, Csr<'static>)> {
        Ok((self.local.finish()?, self.remote.finish()?))
    }
}

/// Adds `column` times every `stride`-th of the `weights` to the columns of `product`.
#[inline(always)]
fn spread<S: Simd<f64>>(
    simd: S,
    column: S::Vector,
    weights: &[f64],
    stride: usize,
    product: &mut [Lanes<f64>],
) {
    for (function, product) in product.iter_mut().enumerate() {
        let weight = simd.splat(weights[function * stride]);
        *product = simd.lanes(simd.mul_add(column, weight, simd.load(product)));
    }
}
