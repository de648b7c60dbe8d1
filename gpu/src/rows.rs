//! The finest level's rows: their scale, and those that the hierarchy leaves out.
//!
//! Each row has a *stage*. Isolated rows come first, then the active ones, then any layers of
//! constraints. No row reads a later one, so the preconditioner is block forward substitution.

use crate::device::Grid::Threads;
use crate::device::{Buffer, launch};
use crate::error::Result;
use crate::matrix::Matrix;
use crate::primitives::{Summary, differences, scan};
use crate::vector::Vector;

/// The stage of the rows that their diagonal solves.
pub const ISOLATED: i32 = 0;
/// The stage of the rows in the hierarchy.
pub const ACTIVE: i32 = 1;

/// What a pass over a matrix shows of its rows.
#[derive(Clone)]
pub struct Rows {
    /// Whether each is zeroed, penalised or coupled.
    kinds: Buffer<i32>,
    pub(crate) stages: Buffer<i32>,
    last_stage: i32,
    weak: f64,
    /// `|a_ii|^(-1/2)` for an active row, and zero for the others.
    pub scale: Vector,
    /// `1 / a_ii` for those others, and zero for an active or an empty row.
    reciprocals: Vector,
    /// The entries by which rows read those of earlier stages, and their transpose, if there are any.
    couplings: Option<[Matrix; 2]>,
    /// The sign of the active rows' diagonal, or zero if they differ or one is zero.
    pub sign: f64,
    /// The largest of its magnitudes over the smallest.
    pub contrast: f64,
    /// `gᵀ (L - U) g` for a random `g`, at unit diagonal. It is NaN if an entry is not finite.
    pub skew: f64,
}

impl Rows {
    /// Isolates the rows whose couplings, at unit diagonal, sum to no more than `weak`.
    pub fn new(matrix: &Matrix, weak: f64) -> Result<Self> {
        Self::survey(matrix, weak, None)
    }

    /// With the `stages` that the host has found.
    pub fn with_stages(matrix: &Matrix, weak: f64, stages: &[i32]) -> Result<Self> {
        assert_eq!(stages.len(), matrix.rows());
        let last = stages.iter().fold(ACTIVE, |last, &stage| last.max(stage));
        Self::survey(matrix, weak, Some((matrix.device().upload(stages)?, last)))
    }

    /// For new values in the same pattern, unless a row has become of another kind.
    pub fn refreshed(&self, matrix: &Matrix) -> Result<Option<Self>> {
        let new = Self::survey(matrix, self.weak, Some((self.stages.clone(), self.last_stage)))?;
        Ok((differences(&new.kinds, &self.kinds)? == 0).then_some(new))
    }

    fn survey(matrix: &Matrix, weak: f64, given: Option<(Buffer<i32>, i32)>) -> Result<Self> {
        let (device, rows, lanes) = (matrix.device(), matrix.rows(), matrix.pattern.lanes());
        let (kernels, by_lanes, (starts, columns, values)) =
            (device.setup()?, Threads(rows * lanes), matrix.arrays());
        let (diagonal, scale, reciprocals) =
            (device.unset::<f64>(rows)?, device.unset(rows)?, device.unset(rows)?);
        let (kinds, found) = (device.unset(rows)?, device.unset(rows)?);
        launch!(
            kernels,
            by_lanes,
            read_diagonal(rows, lanes, starts, columns, values, &diagonal, &scale)
        )?;
        launch!(
            kernels,
            by_lanes,
            classify(rows, lanes, weak, starts, columns, values, &scale, &kinds, &found)
        )?;
        let (stages, last_stage) = given.unwrap_or((found, ACTIVE));
        launch!(kernels, Threads(rows), set_aside(rows, &stages, &diagonal, &scale, &reciprocals))?;
        let Summary { least, most, .. } = Summary::of(&diagonal)?;

        let (new_starts, skews) = (device.zeros::<i32>(rows + 1)?, diagonal);
        launch!(
            kernels,
            by_lanes,
            survey_rows(
                rows,
                lanes,
                weak,
                starts,
                columns,
                values,
                &kinds,
                &stages,
                &scale,
                &reciprocals,
                &new_starts,
                &skews
            )
        )?;
        let (entries, mut couplings) = (scan(&new_starts, "entries")?, None);
        if entries > 0 {
            let (new_columns, new_values) = (device.unset(entries)?, device.unset(entries)?);
            launch!(
                kernels,
                Threads(rows),
                copy_substituted(
                    rows,
                    starts,
                    columns,
                    values,
                    &kinds,
                    &stages,
                    &new_starts,
                    &new_columns,
                    &new_values
                )
            )?;
            let own = Matrix::trusted(new_starts, new_columns, new_values);
            couplings = Some([own.clone(), own.transposed()?]);
        }
        Ok(Self {
            kinds,
            stages,
            last_stage,
            weak,
            scale,
            reciprocals,
            couplings,
            sign: if least > 0.0 { 1.0 } else { -f64::from(most < 0.0) },
            contrast: (most / least).max(least / most),
            skew: Summary::of(&skews)?.sum,
        })
    }

    /// Whether some rows read the rows of an earlier stage, and are not read by them.
    pub fn has_couplings(&self) -> bool {
        self.couplings.is_some()
    }

    /// The stage of each row.
    pub fn stages(&self) -> &Buffer<i32> {
        &self.stages
    }

    /// The reciprocal of the diagonal, in the rows that are not active.
    pub fn reciprocals(&self) -> &Vector {
        &self.reciprocals
    }

    /// Sets the entries of `x` in one `stage` to those of `b` over the diagonal.
    pub fn divide(&self, stage: i32, b: &Vector, x: &Vector) -> Result<()> {
        let (kernels, rows) = (x.device().setup()?, self.stages.len());
        assert!(b.len() == rows && x.len() == rows);
        launch!(kernels, Threads(rows), divide(rows, stage, &self.stages, &self.reciprocals, b, x))
    }

    /// A random load on the active rows, which at unit diagonal has one size throughout.
    pub fn random_load(&self) -> Result<Vector> {
        let (device, rows) = (self.scale.device(), self.scale.len());
        let load = device.unset(rows)?;
        launch!(device.setup()?, Threads(rows), random_load(rows, &self.scale, &load))
            .map(|()| load)
    }

    /// Preconditions `b` into `x`. `cycle` solves for the active rows, and leaves the others.
    pub(crate) fn around(
        &self,
        transposed: bool,
        b: &Vector,
        x: &Vector,
        mut cycle: impl FnMut(&Vector, &Vector) -> Result<()>,
    ) -> Result<()> {
        let mut solve = |stage: i32, b: &Vector| {
            if stage == ACTIVE { cycle(b, x) } else { self.divide(stage, b, x) }
        };
        let Some(couplings) = &self.couplings else {
            return (ISOLATED..=self.last_stage).try_for_each(|stage| solve(stage, b));
        };
        let remainder = x.device().unset(x.len())?;
        x.zero()?;
        for turn in ISOLATED..=self.last_stage {
            couplings[usize::from(transposed)].multiply(x, &remainder)?;
            remainder.blend(-1.0, 1.0, b)?;
            solve(if transposed { self.last_stage - turn } else { turn }, &remainder)?;
        }
        Ok(())
    }
}
