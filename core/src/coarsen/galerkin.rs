//! `Pᵀ A P` in one pass over the panels of `A`.
//!
//! `P` is block diagonal, so each column of a panel adds to `A P` for just one *neighbour*, the
//! agglomerate that owns the column; and each panel then adds a dense block for each neighbour.
//! If `A` is symmetric, the product is `M + Mᵀ` for `M = Pᵀ (D / 2 + U) P`, at half the work.

use super::coarse_rows::{ABSENT, CoarseRows, GROUP};
use super::{GhostRows, Prolongation};
use crate::matrix::simd::{Lanes, Simd, WIDTH, convert};
use crate::matrix::{Aligned, Block, Csr, Layout, Panel, Parts};
use crate::memory::{self, Grow};

/// Where a panel's part of `P` is.
#[derive(Clone, Copy)]
struct Source {
    offset: usize,
    functions: u32,
    agglomerate: u32,
}

pub(crate) struct Galerkin<'a> {
    basis: &'a [Lanes<f32>],
    ghosts: &'a GhostRows,
    own_count: u32,
    symmetric: bool,
    sources: Vec<Source>,
    product: Product,
    result: CoarseRows,
    pub flops: usize,
}

/// One panel of `A P`.
struct Product {
    /// Zero beyond the `used` ones. There is room for all coarse columns that a panel could have.
    columns: Aligned<f64>,
    used: usize,
    /// The first column of each neighbour, if the panel has met it.
    places: Vec<u32>,
    met: Vec<u32>,
    most_functions: usize,
    coarse_columns: usize,
}

impl<'a> Galerkin<'a> {
    /// Only the local part of `A` need be `symmetric`.
    pub fn new(
        layout: &Layout,
        prolongation: &'a Prolongation,
        ghosts: &'a GhostRows,
        symmetric: bool,
    ) -> Self {
        let own_count = layout.agglomerate_count();
        let mut sources = memory::populated(layout.panels());
        let mut most_functions =
            ghosts.agglomerates.iter().map(|rows| rows.len()).max().unwrap_or(0);
        for index in 0..own_count {
            let (panels, rows, _) = prolongation.block(layout, index);
            most_functions = most_functions.max(rows.len());
            sources.extend((0..panels.len()).map(|panel| Source {
                offset: prolongation.offsets[index] + panel * rows.len(),
                functions: rows.len() as u32,
                agglomerate: index as u32,
            }));
        }
        let product = Product {
            columns: Aligned::default(),
            used: 0,
            places: memory::filled(ABSENT, own_count + ghosts.agglomerates.len()),
            met: Vec::new(),
            most_functions,
            coarse_columns: prolongation.coarse_rows() + ghosts.coarse_ghosts.len(),
        };
        let result = CoarseRows::new(&prolongation.starts, &ghosts.agglomerates, symmetric);
        Self {
            basis: &prolongation.values,
            ghosts,
            own_count: own_count as u32,
            symmetric,
            sources,
            product,
            result,
            flops: 0,
        }
    }

    /// Adds panel `index` of `block`, whose `remote` part has ghosts for slots. Panels must come in order.
    #[inline(always)]
    pub fn add(
        &mut self,
        simd: impl Simd<f64>,
        block: Block,
        index: usize,
        local: Parts<'_>,
        remote: Panel<'_>,
    ) {
        let left = if self.symmetric { 0 } else { local.left.slots.len() };
        let columns = left + local.inside.len() + local.right.slots.len() + remote.slots.len();
        self.product.make_room(columns);
        // The agglomerate's own block comes first, which puts the diagonal near the start of its rows.
        self.multiply_inside(simd, block, local.inside);
        for panel in [local.right, local.left].into_iter().take(if self.symmetric { 1 } else { 2 })
        {
            self.multiply_local(simd, panel);
        }
        self.multiply_remote(simd, remote);
        let own = self.sources[index];
        self.flops += 2 * WIDTH * own.functions as usize * (columns + self.product.used);
        self.restrict(simd, own);
        if self.sources.get(index + 1).is_none_or(|next| next.agglomerate != own.agglomerate) {
            self.result.end_agglomerate();
        }
    }

    #[inline(always)]
    fn multiply_inside(&mut self, simd: impl Simd<f64>, block: Block, columns: &[Lanes<f64>]) {
        let Source { offset, functions, agglomerate } = self.sources[block.panels().start];
        let (functions, share) =
            (functions as usize, simd.splat(if self.symmetric { 0.5 } else { 1.0 }));
        let product = self.product.view().of(agglomerate, functions);
        for (panel, columns) in columns.chunks(WIDTH).enumerate() {
            for (product, weights) in
                product.iter_mut().zip(&self.basis[offset + panel * functions..])
            {
                let sum = simd.combine(columns, &convert(weights));
                *product = simd.lanes(simd.mul_add(sum, share, simd.load(product)));
            }
        }
    }

    #[inline(always)]
    fn multiply_local(&mut self, simd: impl Simd<f64>, panel: Panel<'_>) {
        let (sources, basis, mut product) = (&self.sources[..], self.basis, self.product.view());
        for (slot, column) in panel.columns() {
            let Source { offset, functions, agglomerate } = sources[slot as usize / WIDTH];
            let functions = functions as usize;
            let weights = basis[offset..offset + functions]
                .iter()
                .map(|lanes| lanes[slot as usize % WIDTH].into());
            // The usual numbers of functions get loops of a known length.
            match product.reborrow().of(agglomerate, functions) {
                product @ [_, _, _, _] => spread(simd, column, weights, product),
                product @ [_, _, _, _, _, _] => spread(simd, column, weights, product),
                product @ [_, _, _] => spread(simd, column, weights, product),
                product => spread(simd, column, weights, product),
            }
        }
    }

    #[inline(always)]
    fn multiply_remote(&mut self, simd: impl Simd<f64>, panel: Panel<'_>) {
        for (ghost, column) in panel.columns() {
            let (agglomerate, offset) = self.ghosts.rows[ghost as usize];
            let functions = self.ghosts.agglomerates[agglomerate as usize].len();
            let product = self.product.view().of(self.own_count + agglomerate, functions);
            spread(simd, column, self.ghosts.values[offset..].iter().copied(), product);
        }
    }

    /// Adds `Pᵀ` times the panel of `A P` to the agglomerate's rows, and clears the panel.
    #[inline(always)]
    fn restrict<S: Simd<f64>>(&mut self, simd: S, own: Source) {
        let basis = &self.basis[own.offset..][..own.functions as usize];
        let groups = basis.len().div_ceil(GROUP);
        let Product { columns, used, places, met, .. } = &mut self.product;
        let product = &mut columns[..std::mem::take(used)];
        for neighbour in met.drain(..) {
            let product =
                &product[std::mem::replace(&mut places[neighbour as usize], ABSENT) as usize..];
            let sums = self.result.block(neighbour, groups);
            for group in 0..groups {
                let mut functions = [simd.zero(); GROUP];
                for (k, function) in functions.iter_mut().enumerate() {
                    *function = simd.load_as(&basis[(GROUP * group + k).min(basis.len() - 1)]);
                }
                for (sum, product) in sums[group..].iter_mut().step_by(groups).zip(product) {
                    let added = simd.dots(functions, simd.load(product));
                    *sum = std::array::from_fn(|k| sum[k] + added[k]);
                }
            }
        }
        product.fill([0.0; WIDTH]);
    }

    /// The local and remote parts of the coarse matrix.
    pub fn finish(self) -> (Csr<'static>, Csr<'static>) {
        self.result.finish()
    }
}

impl Product {
    /// Prepares for a panel of `A` with this many `columns`.
    #[inline(always)]
    fn make_room(&mut self, columns: usize) {
        let room = (columns * self.most_functions).min(self.coarse_columns);
        if self.columns.len() < room {
            self.columns.resize(room);
        }
    }

    #[inline(always)]
    fn view(&mut self) -> ProductView<'_> {
        ProductView {
            columns: &mut self.columns,
            used: &mut self.used,
            places: &mut self.places,
            met: &mut self.met,
        }
    }
}

/// A [`Product`] as plain slices, which a loop can keep in registers.
struct ProductView<'a> {
    columns: &'a mut [Lanes<f64>],
    used: &'a mut usize,
    places: &'a mut [u32],
    met: &'a mut Vec<u32>,
}

impl<'a> ProductView<'a> {
    #[inline(always)]
    fn reborrow(&mut self) -> ProductView<'_> {
        ProductView { columns: self.columns, used: self.used, places: self.places, met: self.met }
    }

    /// The columns that belong to a neighbour with this many `functions`.
    #[inline(always)]
    fn of(self, neighbour: u32, functions: usize) -> &'a mut [Lanes<f64>] {
        let place = &mut self.places[neighbour as usize];
        if *place == ABSENT {
            *place = *self.used as u32;
            *self.used += functions;
            self.met.add(neighbour);
        }
        &mut self.columns[*place as usize..*place as usize + functions]
    }
}

/// Adds `column` times each of the `weights` to the columns of `product`.
#[inline(always)]
fn spread(
    simd: impl Simd<f64>,
    column: &Lanes<f64>,
    weights: impl Iterator<Item = f64>,
    product: &mut [Lanes<f64>],
) {
    let column = simd.load(column);
    for (product, weight) in product.iter_mut().zip(weights) {
        *product = simd.lanes(simd.mul_add(column, simd.splat(weight), simd.load(product)));
    }
}
