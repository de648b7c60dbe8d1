//! Applying a hierarchy to a vector.

use crate::device::Grid::Threads;
use crate::device::{Kernels, Precision, launch};
use crate::error::Result;
use crate::primitives::Summary;
use crate::setup::{Hierarchy, Level};
use crate::skeleton::{Coarsening, Effort};
use crate::smoother::{Factors, Vectors};
use crate::vector::Vector;

/// All that changes during a cycle. Each thread that applies a hierarchy needs its own.
pub struct Workspace(Vec<Vectors>);

impl Hierarchy {
    /// If it may be `single`, the cycle computes in the precision that it stores, and is not quite linear.
    pub fn workspace(&self, single: bool) -> Result<Workspace> {
        let precision = if single { self.precision } else { Precision::Double };
        let vectors = self.skeleton.patterns.iter().enumerate().map(|(depth, pattern)| {
            let has_blocks =
                self.levels.get(depth).is_some_and(|own| own.smoother.blocks.is_some());
            Vectors::new(self.device(), precision, pattern.rows(), has_blocks)
        });
        vectors.collect::<Result<_>>().map(Workspace)
    }

    /// `x = B b`, or with the transpose of `B`.
    pub fn apply(
        &self,
        workspace: &mut Workspace,
        transposed: bool,
        b: &Vector,
        x: &Vector,
    ) -> Result<()> {
        let (all, scale, rows) = (&mut workspace.0, &self.rows.scale, self.rows.scale.len());
        assert!(b.len() == rows && x.len() == rows && all.len() == self.skeleton.patterns.len());
        let precision = all[0].b.precision();
        let kernels = self.device().program(Kernels::uniform(precision))?;
        self.rows.around(transposed, b, x, |b, x| {
            // A power of two brings the right-hand side into the range of single precision.
            let size = match precision {
                Precision::Single => Summary::strided(b, 1, Some(scale))?.largest_magnitude(),
                Precision::Double => 1.0,
            };
            let unit = if size.is_normal() { size.log2().floor().exp2() } else { 1.0 };
            launch!(kernels, Threads(rows), load(rows, unit.recip(), scale, b, &all[0].b))?;
            self.cycle(0, all)?;
            launch!(kernels, Threads(rows), store(rows, self.rows.sign * unit, scale, &all[0].x, x))
        })
    }

    /// Approximately solves the level at `depth`, whose vectors are the first of `all`.
    fn cycle(&self, depth: usize, all: &mut [Vectors]) -> Result<()> {
        let (own, coarser) = all.split_first_mut().expect("each level has its vectors");
        let Some(Level { smoother, prolongation }) = self.levels.get(depth) else {
            let inverse = self.inverse.as_ref().expect("a prolongation leads to a level");
            return inverse.step(
                Factors { product: 1.0, ..Factors::default() },
                &own.b,
                &own.b,
                &own.x,
            );
        };
        let symbolic = &self.skeleton.levels[depth];
        let Effort { steps, repeats, weight } = symbolic.effort;
        for repeat in 0..repeats {
            smoother.smooth(steps, repeat == 0, own)?;
            if let Some((coarsening, p)) = symbolic.coarsening.as_ref().zip(prolongation.as_ref()) {
                let (Coarsening { width, owners, agglomerates, .. }, r) = (coarsening, &own.spare);
                let (rows, coarse_rows) = (r.len(), coarsening.coarse_rows());
                let (kernels, lanes) =
                    (smoother.matrix.kernels(r)?, self.device().lanes(rows, coarse_rows));
                let residual = Factors { b: 1.0, product: -1.0, ..Factors::default() };
                smoother.matrix.step(residual, &own.x, &own.b, r)?;
                launch!(
                    kernels,
                    Threads(coarse_rows * lanes),
                    restrict_to(
                        coarse_rows,
                        *width,
                        lanes,
                        &agglomerates.starts,
                        &agglomerates.members,
                        p,
                        r,
                        &coarser[0].b
                    )
                )?;
                self.cycle(depth + 1, coarser)?;
                launch!(
                    kernels,
                    Threads(rows),
                    prolong(rows, *width, weight, owners, p, &coarser[0].x, &own.x)
                )?;
            }
            smoother.smooth(steps, false, own)?;
        }
        Ok(())
    }
}
