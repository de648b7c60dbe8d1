//! The Galerkin product, in a basis that makes its diagonal blocks identities.
//!
//! Block Jacobi is then point Jacobi, so one kernel is every step of the smoother on every level.

use crate::device::Grid::{Blocks, Threads};
use crate::device::{Kernels, Precision, Reals, launch};
use crate::error::Result;
use crate::matrix::Pattern;
use crate::primitives::{Summary, scan};
use crate::skeleton::Coarsening;
use crate::vector::Vector;

/// The slots that each agglomerate's table of neighbours begins with. It is a power of two.
const FIRST_TABLE: i32 = 64;
/// Rounding leaves a null vector less energy than this, at unit length on the finest level.
pub(crate) const NULL_ENERGY: f64 = 1e-14;

/// A level's matrix in double precision, during the setup.
pub(crate) struct Assembled<'a> {
    pub pattern: &'a Pattern,
    pub values: Vector,
    pub basis: Basis<'a>,
}

/// What the values are written in.
pub(crate) enum Basis<'a> {
    /// The caller's. The level's matrix is `sign S A S`, for this diagonal `S`.
    Finest { sign: f64, scale: &'a Vector },
    /// Each agglomerate's functions over a triangular factor. They have these squared lengths on the finest level.
    Coarse { factors: Vector, lengths: Vector },
}

impl Assembled<'_> {
    pub fn sign(&self) -> f64 {
        if let Basis::Finest { sign, .. } = self.basis { sign } else { 1.0 }
    }

    pub fn scale(&self) -> Option<&Vector> {
        if let Basis::Finest { scale, .. } = self.basis { Some(scale) } else { None }
    }

    pub fn lengths(&self) -> Option<&Vector> {
        if let Basis::Coarse { lengths, .. } = &self.basis { Some(lengths) } else { None }
    }

    /// The level's matrix, as the cycle reads it.
    pub fn stored(&self, precision: Precision) -> Result<Reals> {
        let Some(scale) = self.scale() else { return rounded(&self.values, 1.0, precision) };
        let (pattern @ Pattern { starts, columns, .. }, device) = (self.pattern, scale.device());
        let (rows, lanes, scaled) =
            (pattern.rows(), pattern.lanes(), device.reals(precision, pattern.entries())?);
        launch!(
            device.program(Kernels::uniform(precision))?,
            Threads(rows * lanes),
            to_unit_diagonal(
                rows,
                lanes,
                self.sign(),
                starts,
                columns,
                &self.values,
                scale,
                &scaled
            )
        )?;
        Ok(scaled)
    }
}

/// `factor` times the `values`, which may be used up.
pub(crate) fn rounded(values: &Vector, factor: f64, precision: Precision) -> Result<Reals> {
    let (device, count) = (values.device(), values.len());
    if precision == Precision::Double && factor == 1.0 {
        return Ok(values.as_reals());
    }
    let (kernels, rounded) =
        (device.program(Kernels::uniform(precision))?, device.reals(precision, count)?);
    launch!(kernels, Threads(count), round_all(count as i64, factor, values, &rounded))?;
    Ok(rounded)
}

/// Which agglomerates touch which.
pub(crate) fn coarse_pattern(fine: &Pattern, coarsening: &Coarsening) -> Result<Pattern> {
    let (device, Coarsening { width, owners, agglomerates, .. }) = (fine.device(), coarsening);
    let (kernels, count) = (device.setup()?, agglomerates.count());
    let lanes = device.lanes(fine.columns.len(), fine.starts.len());
    let (starts, mut table_starts) =
        (device.zeros(count + 1)?, device.filled(FIRST_TABLE, count + 1)?);
    let mut slots = scan(&table_starts, "neighbours")?;
    loop {
        let (tables, sizes) = (device.filled(-1, slots)?, device.zeros(count + 1)?);
        launch!(
            kernels,
            Blocks(count),
            find_neighbours(
                fine.width,
                lanes,
                &fine.starts,
                &fine.columns,
                owners,
                &agglomerates.starts,
                &agglomerates.members,
                &table_starts,
                &tables,
                &sizes,
                &starts
            )
        )?;
        let wanted = scan(&sizes, "neighbours")?;
        if wanted == slots {
            let columns = device.unset(scan(&starts, "neighbours")?)?;
            launch!(
                kernels,
                Blocks(count),
                list_neighbours(&table_starts, &tables, &starts, &columns)
            )?;
            return Ok(Pattern { width: *width, starts, columns });
        }
        (table_starts, slots) = (sizes, wanted);
    }
}

/// A level below another.
pub(crate) struct Coarsened<'a> {
    pub matrix: Assembled<'a>,
    pub prolongation: Reals,
    /// The least energy, at unit length, of a function on one agglomerate.
    pub least_energy: f64,
}

/// `Pᵀ A P` in this coarse `pattern`, and `P` in this `precision`.
pub(crate) fn coarsen<'a>(
    fine: &Assembled<'_>,
    coarsening: &Coarsening,
    pattern: &'a Pattern,
    precision: Precision,
) -> Result<Coarsened<'a>> {
    let (device, Coarsening { owners, agglomerates, .. }) = (pattern.device(), coarsening);
    let (kernels, rows, count, width) =
        (device.setup()?, owners.len(), agglomerates.count(), coarsening.width);
    let (member_starts, members, Pattern { starts, columns, .. }) =
        (&agglomerates.starts, &agglomerates.members, pattern);
    let mut functions = coarsening.functions.clone();
    if let Basis::Coarse { factors, .. } = &fine.basis {
        let raw = std::mem::replace(&mut functions, device.unset(rows * width)?);
        let fine_width = fine.pattern.width;
        launch!(
            kernels,
            Threads(rows * width),
            rebase(rows, fine_width, width, factors, &raw, &functions)
        )?;
    }
    let values = device.zeros(pattern.entries())?;
    launch!(
        kernels,
        Blocks(count),
        galerkin(
            fine.pattern.width,
            width,
            fine.sign(),
            &fine.pattern.starts,
            &fine.pattern.columns,
            &fine.values,
            owners,
            member_starts,
            members,
            &functions,
            starts,
            columns,
            &values
        )
    )?;

    let (coarse_rows, scale) = (pattern.rows(), fine.scale());
    let (raw_lengths, lengths, energies) =
        (device.unset::<f64>(coarse_rows)?, device.unset(coarse_rows)?, device.unset(count)?);
    let (factors, inverses) =
        (device.zeros(coarse_rows * width)?, device.zeros::<f64>(coarse_rows * width)?);
    launch!(
        kernels,
        Threads(coarse_rows),
        measure(
            coarse_rows,
            width,
            member_starts,
            members,
            &functions,
            scale,
            fine.lengths(),
            &raw_lengths
        )
    )?;
    launch!(
        kernels,
        Threads(count),
        orthonormalise(
            count,
            width,
            NULL_ENERGY,
            starts,
            columns,
            &values,
            &raw_lengths,
            &factors,
            &inverses,
            &lengths,
            &energies
        )
    )?;
    launch!(
        kernels,
        Blocks(count),
        to_identity_blocks(width, starts, columns, &inverses, &values)
    )?;
    let prolongation = device.reals(precision, rows * width)?;
    launch!(
        device.program(Kernels::uniform(precision))?,
        Threads(rows * width),
        to_prolongation(rows, width, owners, &functions, &inverses, scale, &prolongation)
    )?;
    let matrix = Assembled { pattern, values, basis: Basis::Coarse { factors, lengths } };
    Ok(Coarsened { matrix, prolongation, least_energy: Summary::of(&energies)?.least })
}
