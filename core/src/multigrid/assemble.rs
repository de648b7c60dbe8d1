//! The one pass over a level's matrix, which yields both its smoother and the Galerkin product.

use super::smoothed::{AnySmoother, SmoothedLevel, Storage};
use super::{Host, Phase};
use crate::coarsen::{Galerkin, GhostRows, Prolongation};
use crate::error::{Error, Result};
use crate::matrix::Csr;
use crate::matrix::dense::ROUNDED_ENERGY;
use crate::matrix::simd::{Isa, Lanes, Stored, WIDTH, vectorized};
use crate::matrix::{
    Columns, Diagonal, NO_ROW, Operator, PanelReader, SYMMETRIC, ScatterMap, SymmetryProbe,
    Triangle, TriangleBuilder, skew_between_ranks,
};
use crate::memory::Collect;
use crate::smooth::{LevelMatrix, Method, OffRankBuilder, Smoother, Source};

/// The least pivot of a block that 16 bits bear.
const FIXED_PIVOT: f64 = 0.02;
/// The pass asks whether to go on after this many panels.
const POLL_PANELS: usize = 4096;

pub(super) struct Assembled {
    pub level: SmoothedLevel,
    /// `Pᵀ A P`, if there is a `P`.
    pub coarse: Option<Operator<'static>>,
    /// Whether one of this rank's rows reaches a column that the level leaves out.
    pub left_out_entries: bool,
    /// The smallest pivot of a block that this rank has inverted.
    pub smallest_pivot: f64,
    /// Whether this rank's own block is symmetric, and all couplings between ranks are.
    pub is_symmetric: bool,
}

pub(super) struct Assembler<'a> {
    pub host: &'a dyn Host,
    pub isa: Isa,
    pub source: Source<'a>,
    pub smoother: Method,
    pub prolongation: Option<&'a Prolongation>,
}

impl Assembler<'_> {
    /// Gives `None` if the matrix proves unfit for `storage`, which must be the same on every rank.
    /// The smoother takes over the memory of the level's `old` one, since fresh pages are slow to touch.
    pub fn smoother_and_galerkin_product(
        &self,
        storage: Storage,
        old: Option<Box<SmoothedLevel>>,
        scatter_map: Option<&mut ScatterMap>,
    ) -> Result<Option<Assembled>> {
        macro_rules! stored_as {
            ($format:ident) => {{
                let old = match old.map(|old| old.smoother) {
                    Some(AnySmoother::$format(old)) => Some(old.matrix.lower),
                    _ => None,
                };
                self.assemble(storage, old, scatter_map, AnySmoother::$format)
            }};
        }
        self.host.timed(Phase::Galerkin, || match storage {
            Storage::Fixed => stored_as!(Fixed),
            Storage::Single => stored_as!(Single),
            Storage::Double => stored_as!(Double),
        })
    }

    fn assemble<V: Stored>(
        &self,
        storage: Storage,
        old: Option<Triangle<V>>,
        scatter_map: Option<&mut ScatterMap>,
        wrap: fn(Smoother<V>) -> AnySmoother,
    ) -> Result<Option<Assembled>> {
        let (isa, Source { comm, operator, layout, .. }) = (self.isa, self.source);
        let ghost_slots = (0..operator.ghosts.len() as u32).to_vec();
        let ghost_scale = operator.halo.fetch_reals(comm, |row| layout.scale[row]);
        let ghosts = Columns { slots: &ghost_slots, scale: &ghost_scale };
        let coarsening =
            self.prolongation.map(|p| (p, GhostRows::fetch(comm, operator, layout, p)));

        let triangle =
            old.unwrap_or_else(|| Triangle::reserved(layout, operator.local.entry_count()));
        let form = self.smoother.blocks().1;
        let (mut lower, mut probe) =
            (TriangleBuilder::new(triangle, form), SymmetryProbe::default());
        let mut off_rank = OffRankBuilder::new(isa, &self.source, storage == Storage::Double);
        // Half the product is enough, on the bet that the matrix will prove symmetric.
        let mut galerkin =
            coarsening.as_ref().map(|(p, rows)| Galerkin::new(layout, p, rows, true));
        let (local, mut remote) = self.readers(ghosts);
        let mut local = local.with(scatter_map);
        vectorized!(isa, f64, |simd| for &block in &layout.blocks {
            for index in block.panels() {
                if index % POLL_PANELS == POLL_PANELS - 1 {
                    self.host.poll();
                }
                let scale = self.row_scale(index);
                let local = local.read(simd, block.slots(), &scale);
                let remote = remote.read(simd, 0..0, &scale).right;
                if !remote.slots.is_empty() {
                    off_rank.add(index, remote);
                }
                probe.add(simd, block, index, local);
                lower.add(simd, block, index, local);
                if let Some(galerkin) = &mut galerkin {
                    galerkin.add(simd, block, index, local, remote);
                }
            }
            lower.end_block(simd, block);
        });
        let left_out_entries = local.left_out_entries || remote.left_out_entries;
        drop((local, remote));

        let (is_symmetric, pivot) = (probe.is_symmetric(operator.rows()), lower.smallest_pivot);
        if storage == Storage::Fixed
            && comm.any(!is_symmetric || lower.overflowed || pivot < FIXED_PIVOT)
        {
            return Ok(None);
        } else if !probe.is_finite() {
            return Err(Error::Indefinite("a level has entries that are not finite".into()));
        } else if pivot < ROUNDED_ENERGY * (WIDTH * layout.largest_block()) as f64 && is_symmetric {
            // Only a symmetric matrix's pivots tell of its definiteness.
            return Err(Error::Indefinite(
                "a diagonal block of a level has a negative pivot".into(),
            ));
        }
        let product = match coarsening.as_ref().zip(galerkin.filter(|_| is_symmetric)) {
            Some((_, galerkin)) => Some(self.finish(galerkin)),
            None => coarsening.as_ref().map(|(p, rows)| self.unsymmetric_product(ghosts, p, rows)),
        };
        let coarse = (product.zip(coarsening)).map(|((local, remote), (_, rows))| {
            Operator::new(comm, local, remote, rows.coarse_ghosts)
        });

        let upper = (!is_symmetric).then(|| self.upper_triangle(form));
        let matrix = LevelMatrix { isa, lower: lower.finish(), upper, off_rank: off_rank.finish() };
        let smoother = self.smoother.set_up(&self.source, matrix);
        let figures = smoother.figures();
        let of_blocks = if form == Diagonal::Inverted { pivot } else { 1.0 };
        let smallest_pivot = figures.smallest_pivot.unwrap_or(1.0).min(of_blocks);
        let level = SmoothedLevel { smoother: wrap(smoother), isa, figures };
        let [skew, rows] = comm.sums([
            self.source.factor
                * skew_between_ranks(comm.rank(), operator, &layout.scale, &ghost_scale),
            operator.rows() as f64,
        ]);
        let is_symmetric = is_symmetric && skew.abs() <= SYMMETRIC * rows.sqrt();
        Ok(Some(Assembled { level, coarse, left_out_entries, smallest_pivot, is_symmetric }))
    }

    fn finish(&self, galerkin: Galerkin<'_>) -> (Csr<'static>, Csr<'static>) {
        self.host.add_flops(galerkin.flops);
        galerkin.finish()
    }

    /// The lower triangle of the transpose, which only an unsymmetric matrix needs.
    fn upper_triangle<V: Stored>(&self, form: Diagonal) -> Triangle<V> {
        let (layout, transpose) = (self.source.layout, self.source.operator.local.transpose());
        let mut upper =
            TriangleBuilder::new(Triangle::reserved(layout, transpose.entry_count()), form);
        let mut reader = PanelReader::new(&transpose, self.columns(), &layout.rows);
        vectorized!(self.isa, f64, |simd| for &block in &layout.blocks {
            for index in block.panels() {
                upper.add(
                    simd,
                    block,
                    index,
                    reader.read(simd, block.slots(), &self.row_scale(index)),
                );
            }
            upper.end_block(simd, block);
        });
        upper.finish()
    }

    /// The Galerkin product from both triangles.
    fn unsymmetric_product(
        &self,
        ghosts: Columns<'_>,
        prolongation: &Prolongation,
        ghost_rows: &GhostRows,
    ) -> (Csr<'static>, Csr<'static>) {
        let layout = self.source.layout;
        let mut galerkin = Galerkin::new(layout, prolongation, ghost_rows, false);
        let (mut local, mut remote) = self.readers(ghosts);
        vectorized!(self.isa, f64, |simd| for &block in &layout.blocks {
            for index in block.panels() {
                let scale = self.row_scale(index);
                let local = local.read(simd, block.slots(), &scale);
                galerkin.add(simd, block, index, local, remote.read(simd, 0..0, &scale).right);
            }
        });
        self.finish(galerkin)
    }

    /// Readers of the local and the remote part.
    fn readers<'b>(&'b self, ghosts: Columns<'b>) -> (PanelReader<'b>, PanelReader<'b>) {
        let (Operator { local, remote, .. }, panels) =
            (self.source.operator, &self.source.layout.rows);
        (PanelReader::new(local, self.columns(), panels), PanelReader::new(remote, ghosts, panels))
    }

    fn columns(&self) -> Columns<'_> {
        Columns { slots: &self.source.layout.slots, scale: &self.source.layout.scale }
    }

    #[inline(always)]
    fn row_scale(&self, panel: usize) -> Lanes<f64> {
        let (Source { layout, factor, .. }, mut scale) = (self.source, [0.0; WIDTH]);
        for (scale, &row) in
            scale.iter_mut().zip(&layout.rows[panel]).filter(|&(_, &row)| row != NO_ROW)
        {
            *scale = factor * layout.scale[row as usize];
        }
        scale
    }
}
