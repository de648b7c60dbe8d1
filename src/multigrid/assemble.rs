//! The one pass over a level's matrix, which yields its smoother and the next level's matrix.

use super::stage::{Smoothing, Stage};
use super::{Host, Phase};
use crate::coarsen::{Galerkin, GhostRows, Prolongation};
use crate::error::{Error, Result};
use crate::matrix::simd::{Isa, Lanes, Real, WIDTH, vectorized};
use crate::matrix::{
    Columns, Csr, Layout, NO_ROW, Operator, PanelReader, Triangle, TriangleBuilder, dense,
};
use crate::options::SmootherType;
use crate::presets::Settings;
use crate::smooth::{CouplingBuilder, GhostColumns};

/// A scaled matrix whose `gᵀ (L - U) g` is below this, per root of its rows, is symmetric.
const SYMMETRIC: f64 = 1e-11;

pub(super) struct Assembled {
    pub stage: Box<dyn Stage>,
    pub coarse: Operator<'static>,
    /// Whether one of this rank's rows reaches a column that the level leaves out.
    pub left_out_entries: bool,
}

/// A level, seen as the matrix `factor S A S`.
pub(super) struct Assembler<'a> {
    pub host: &'a dyn Host,
    pub settings: &'a Settings,
    pub operator: &'a Operator<'a>,
    pub layout: &'a Layout,
    pub prolongation: &'a Prolongation,
    pub factor: f64,
}

impl Assembler<'_> {
    /// Builds the smoother in single precision if `single`, which must be the same on every rank.
    /// It takes over the memory of the level's `old` one, since fresh pages are slow to touch.
    pub fn assemble(&self, single: bool, old: Option<Box<dyn Stage>>) -> Result<Assembled> {
        self.host.timed(Phase::Galerkin, || {
            if single { self.assemble_in::<f32>(old) } else { self.assemble_in::<f64>(old) }
        })
    }

    fn assemble_in<T: Real>(&self, old: Option<Box<dyn Stage>>) -> Result<Assembled> {
        let Self { operator, layout, factor, .. } = *self;
        let (comm, isa) = (self.host.comm(), Isa::widest(self.settings.kernels));
        let ghost_columns = GhostColumns::fetch(comm, operator, layout, factor);
        let ghost_rows = GhostRows::fetch(comm, operator, layout, self.prolongation);
        let channel = operator.halo.channel(comm, &operator.ghosts);
        let gauss_seidel = self.settings.smoother == SmootherType::GaussSeidel;
        let mut coupling = CouplingBuilder::<T>::new(operator, layout, &channel, gauss_seidel);
        let mut left_out_entries = false;

        let (triangles, (local, remote)) = comm.agree(|| {
            let triangle = match old.and_then(|old| old.into_triangle().downcast().ok()) {
                Some(triangle) => *triangle,
                None => Triangle::<T>::reserved(layout, operator.local.values.len()),
            };
            let mut galerkin = Galerkin::new(layout, self.prolongation, &ghost_rows);
            let mut lower = TriangleBuilder::new(triangle, gauss_seidel);
            let mut local = PanelReader::new(&operator.local, self.columns());
            let mut remote = PanelReader::new(&operator.remote, ghost_columns.columns());
            vectorized!(isa, f64, |simd| for &block in &layout.blocks {
                for index in block.panels() {
                    let (rows, scale) = (&layout.rows, self.row_scale(index));
                    let (local, remote) = (
                        local.read(simd, rows, index, &scale),
                        remote.read(simd, rows, index, &scale),
                    );
                    coupling.add(operator, layout, factor, &ghost_columns, index, remote);
                    lower.add(simd, block, index, local);
                    galerkin.add(simd, index, local, remote);
                }
                coupling.end_block(simd, block, lower.block());
                lower.end_block(simd, block, |index| coupling.shift(index));
            });
            self.host.add_flops(galerkin.flops);
            left_out_entries = local.left_out_entries || remote.left_out_entries;
            if !lower.skew.is_finite() {
                return Err(Error::Indefinite("a level has entries that are not finite".into()));
            } else if lower.smallest_pivot < dense::NEGATIVE_PIVOT {
                return Err(Error::Indefinite(
                    "a diagonal block of a level has a negative pivot".into(),
                ));
            }
            let symmetric = lower.skew.abs() <= SYMMETRIC * (operator.rows() as f64).sqrt();
            let upper = (!symmetric).then(|| self.upper_triangle(isa, &coupling, gauss_seidel));
            Ok(((lower.finish(), upper), galerkin.finish()?))
        })?;

        let coupling = coupling.finish(isa, layout, channel, operator.ghosts.len());
        let stage = Box::new(Smoothing::new(comm, self.settings, layout, triangles, coupling));
        let coarse = Operator::new(comm, local, remote, ghost_rows.coarse_ghosts);
        Ok(Assembled { stage, coarse, left_out_entries })
    }

    /// The lower triangle of the transpose, which only an unsymmetric matrix needs.
    fn upper_triangle<T: Real>(
        &self,
        isa: Isa,
        coupling: &CouplingBuilder<T>,
        invert: bool,
    ) -> Triangle<T> {
        let transpose: Csr<'_> = self.operator.local.transpose();
        let mut upper =
            TriangleBuilder::new(Triangle::reserved(self.layout, transpose.values.len()), invert);
        let mut reader = PanelReader::new(&transpose, self.columns());
        vectorized!(isa, f64, |simd| for &block in &self.layout.blocks {
            for index in block.panels() {
                let panel = reader.read(simd, &self.layout.rows, index, &self.row_scale(index));
                upper.add(simd, block, index, panel);
            }
            upper.end_block(simd, block, |index| coupling.shift(index));
        });
        upper.finish()
    }

    fn columns(&self) -> Columns<'_> {
        Columns { slots: &self.layout.slots, scale: &self.layout.scale }
    }

    #[inline(always)]
    fn row_scale(&self, panel: usize) -> Lanes<f64> {
        let mut scale = [0.0; WIDTH];
        for (scale, &row) in
            scale.iter_mut().zip(&self.layout.rows[panel]).filter(|&(_, &row)| row != NO_ROW)
        {
            *scale = self.factor * self.layout.scale[row as usize];
        }
        scale
    }
}
