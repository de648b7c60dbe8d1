//! The part of the setup that depends on the matrix's values. New values repeat only this.

use crate::device::Grid::{Blocks, Threads};
use crate::device::{Device, Precision, Reals, launch};
use crate::error::Result;
use crate::galerkin::{Assembled, Basis, NULL_ENERGY, coarsen, rounded};
use crate::matrix::{Matrix, Pattern};
use crate::rows::Rows;
use crate::skeleton::{Effort, Skeleton};
use crate::smoother::{Smoother, Stored};
use std::sync::Arc;

/// A preconditioner for a symmetric definite matrix. It does not refer to the caller's arrays.
pub struct Hierarchy {
    /// What new values can use again.
    pub skeleton: Arc<Skeleton>,
    /// The finest level's rows.
    pub rows: Rows,
    /// That of its matrices.
    pub precision: Precision,
    /// What the values have shown.
    pub findings: Findings,
    pub(crate) levels: Vec<Level>,
    /// That of the level below those, unless the last is left to its smoother.
    pub(crate) inverse: Option<Stored>,
}

pub(crate) struct Level {
    pub smoother: Smoother,
    pub prolongation: Option<Reals>,
}

/// What a setup has learned of the values. Energies are those of vectors of unit length, at unit diagonal.
#[derive(Clone, Copy, Debug)]
pub struct Findings {
    /// The least of any coarse function. Only rounding makes it negative, if the matrix is definite.
    pub least_energy: f64,
    /// The reciprocal of the least on the coarsest level that is not null. Rounding errors grow by about as much.
    pub amplification: f64,
    /// Whether that level has a null vector.
    pub is_singular: bool,
}

/// A level's line in the view.
#[derive(Clone, Copy, Debug)]
pub struct Size {
    /// With those that pad an agglomerate.
    pub rows: usize,
    /// Likewise.
    pub entries: usize,
    /// Those of its matrix, smoother and prolongation.
    pub bytes: usize,
    /// There is none on a level that is solved directly.
    pub effort: Option<Effort>,
}

impl Hierarchy {
    /// The `matrix` must have the pattern that the `skeleton` was made for, and these `rows`.
    pub fn new(
        matrix: &Matrix,
        rows: Rows,
        skeleton: Arc<Skeleton>,
        precision: Precision,
    ) -> Result<Self> {
        let pattern = &skeleton.patterns[0];
        assert!(pattern.rows() == matrix.rows() && pattern.entries() == matrix.values.len());
        let basis = Basis::Finest { sign: rows.sign, scale: &rows.scale };
        let mut next = Some(Assembled { pattern, values: matrix.values.clone(), basis });
        let mut findings = Findings { least_energy: 1.0, amplification: 1.0, is_singular: false };
        let mut levels = Vec::new();
        for (depth, symbolic) in skeleton.levels.iter().enumerate() {
            let own = next.take().expect("only the last level may lack a prolongation");
            let mut prolongation = None;
            if let Some(coarsening) = &symbolic.coarsening {
                let coarse = coarsen(&own, coarsening, &skeleton.patterns[depth + 1], precision)?;
                findings.least_energy = findings.least_energy.min(coarse.least_energy);
                (next, prolongation) = (Some(coarse.matrix), Some(coarse.prolongation));
            }
            let smoother = Smoother::new(&own, symbolic.blocks.as_ref(), precision)?;
            levels.push(Level { smoother, prolongation });
        }
        let inverse =
            next.take().map(|last| invert(&last, precision, &mut findings)).transpose()?;
        drop(next);
        Ok(Self { skeleton, rows, precision, findings, levels, inverse })
    }

    /// The device that has it.
    pub fn device(&self) -> Device {
        self.rows.scale.device()
    }

    /// From the finest level down.
    pub fn sizes(&self) -> Vec<Size> {
        let size = |(depth, pattern): (usize, &Pattern)| {
            let (level, symbolic) = (self.levels.get(depth), self.skeleton.levels.get(depth));
            let functions =
                symbolic.and_then(|own| Some(own.coarsening.as_ref()?.functions.as_reals()));
            let arrays = [
                level
                    .map(|own| &own.smoother.matrix)
                    .or(self.inverse.as_ref())
                    .map(|own| &own.values),
                level.and_then(|own| Some(&own.smoother.blocks.as_ref()?.1)),
                level.and_then(|own| own.prolongation.as_ref()),
                functions.as_ref(),
            ];
            let bytes = arrays.into_iter().flatten().map(Reals::bytes).sum::<usize>();
            Size {
                rows: pattern.rows(),
                entries: pattern.entries(),
                bytes: bytes + pattern.starts.bytes() + pattern.columns.bytes(),
                effort: symbolic.map(|own| own.effort),
            }
        };
        self.skeleton.patterns.iter().enumerate().map(size).collect()
    }

    /// The bound on the spectrum that each level's smoother has.
    pub fn bounds(&self) -> impl Iterator<Item = f64> {
        self.levels.iter().map(|level| level.smoother.top)
    }
}

/// The generalised inverse of the coarsest level, as a matrix of one dense block.
fn invert(level: &Assembled<'_>, precision: Precision, findings: &mut Findings) -> Result<Stored> {
    let pattern @ Pattern { width, starts, columns } = level.pattern;
    let (device, rows) = (pattern.device(), pattern.rows());
    let (kernels, dense) = (device.setup()?, device.zeros(rows * rows)?);
    let (copy, energies) = (device.unset::<f64>(rows + 1)?, device.unset::<f64>(rows)?);
    launch!(
        kernels,
        Threads(rows),
        to_dense(rows, *width, level.sign(), starts, columns, &level.values, level.scale(), &dense)
    )?;
    for k in 0..rows {
        launch!(
            kernels,
            Blocks(1),
            choose_pivot(rows, k, NULL_ENERGY, &dense, level.lengths(), &copy, &energies)
        )?;
        launch!(kernels, Blocks(rows), sweep(rows, k, &copy, &dense))?;
    }
    for energy in energies.download()? {
        findings.least_energy = findings.least_energy.min(energy);
        match energy > NULL_ENERGY {
            true => findings.amplification = findings.amplification.max(energy.recip()),
            false => findings.is_singular = true,
        }
    }
    let pattern =
        Pattern { width: rows, starts: device.upload(&[0, 1])?, columns: device.upload(&[0])? };
    Ok(Stored { pattern, values: rounded(&dense, -1.0, precision)? })
}
