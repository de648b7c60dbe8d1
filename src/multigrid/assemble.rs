//! The one pass over a level's matrix, which yields its smoother and the next level's matrix.

use super::stage::{Smoothing, Stage};
use super::{Host, Phase};
use crate::coarsen::{Galerkin, GhostRows, Prolongation};
use crate::error::{Error, Result};
use crate::matrix::simd::{Isa, Lanes, Real, WIDTH, vectorized};
use crate::matrix::{
    Columns, Csr, Layout, NO_ROW, Operator, PanelReader, Recording, SymmetryProbe, Triangle,
    TriangleBuilder, dense,
};
use crate::options::SmootherType;
use crate::presets::Settings;
use crate::smooth::{CouplingBuilder, GhostColumns};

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
    /// The number of finer levels.
    pub depth: usize,
}

impl Assembler<'_> {
    /// Builds the smoother in single precision if `single`, which must be the same on every rank.
    /// It takes over the memory of the level's `old` one, since fresh pages are slow to touch.
    pub fn assemble(
        &self,
        single: bool,
        old: Option<Box<dyn Stage>>,
        recording: Option<&mut Recording>,
    ) -> Result<Assembled> {
        self.host.timed(Phase::Galerkin, || {
            if single {
                self.assemble_in::<f32>(old, recording)
            } else {
                self.assemble_in::<f64>(old, recording)
            }
        })
    }

    fn assemble_in<T: Real>(
        &self,
        old: Option<Box<dyn Stage>>,
        recording: Option<&mut Recording>,
    ) -> Result<Assembled> {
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
            let mut galerkin = Galerkin::new(layout, self.prolongation, &ghost_rows, true);
            let (mut lower, mut probe) =
                (TriangleBuilder::new(triangle, gauss_seidel), SymmetryProbe::default());
            let (local, mut remote) = self.readers(&ghost_columns);
            let mut local = local.with(recording);
            vectorized!(isa, f64, |simd| for &block in &layout.blocks {
                for index in block.panels() {
                    let scale = self.row_scale(index);
                    let local = local.read(simd, block.slots(), &scale);
                    let remote = remote.read(simd, 0..0, &scale).right;
                    coupling.add(operator, layout, factor, &ghost_columns, index, remote);
                    probe.add(simd, block, index, local);
                    lower.add(block, index, local);
                    galerkin.add(simd, block, index, local, remote);
                }
                coupling.end_block(simd, block, lower.block());
                lower.end_block(simd, block, |index| coupling.shift(index));
            });
            self.host.add_flops(galerkin.flops);
            left_out_entries = local.left_out_entries || remote.left_out_entries;
            if !probe.is_finite() {
                return Err(Error::Indefinite("a level has entries that are not finite".into()));
            } else if lower.smallest_pivot < dense::NEGATIVE_PIVOT {
                return Err(Error::Indefinite(
                    "a diagonal block of a level has a negative pivot".into(),
                ));
            }
            if probe.is_symmetric(operator.rows()) {
                return Ok(((lower.finish(), None), galerkin.finish()?));
            }
            drop((galerkin, local, remote));
            let upper = self.upper_triangle(isa, &coupling, gauss_seidel);
            Ok((
                (lower.finish(), Some(upper)),
                self.unsymmetric_product(isa, &ghost_columns, &ghost_rows)?,
            ))
        })?;

        let coupling = coupling.finish(isa, layout, channel, operator.ghosts.len());
        let steps = self.settings.steps_at(self.depth);
        let stage =
            Box::new(Smoothing::new(comm, self.settings, steps, layout, triangles, coupling));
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
        let mut reader = PanelReader::new(&transpose, self.columns(), &self.layout.rows);
        vectorized!(isa, f64, |simd| for &block in &self.layout.blocks {
            for index in block.panels() {
                upper.add(block, index, reader.read(simd, block.slots(), &self.row_scale(index)));
            }
            upper.end_block(simd, block, |index| coupling.shift(index));
        });
        upper.finish()
    }

    /// The Galerkin product from both triangles.
    fn unsymmetric_product(
        &self,
        isa: Isa,
        ghost_columns: &GhostColumns,
        ghost_rows: &GhostRows,
    ) -> Result<(Csr<'static>, Csr<'static>)> {
        let mut galerkin = Galerkin::new(self.layout, self.prolongation, ghost_rows, false);
        let (mut local, mut remote) = self.readers(ghost_columns);
        vectorized!(isa, f64, |simd| for &block in &self.layout.blocks {
            for index in block.panels() {
                let scale = self.row_scale(index);
                let local = local.read(simd, block.slots(), &scale);
                galerkin.add(simd, block, index, local, remote.read(simd, 0..0, &scale).right);
            }
        });
        self.host.add_flops(galerkin.flops);
        galerkin.finish()
    }

    /// Readers of the local and the remote part.
    fn readers<'b>(&'b self, ghosts: &'b GhostColumns) -> (PanelReader<'b>, PanelReader<'b>) {
        let (Operator { local, remote, .. }, panels) = (self.operator, &self.layout.rows);
        (
            PanelReader::new(local, self.columns(), panels),
            PanelReader::new(remote, ghosts.columns(), panels),
        )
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
