//! What becomes of the user's near-null vectors.

use crate::error::Result;
use crate::matrix::Operator;
use crate::memory::{self, Collect};
use crate::multigrid::{Plan, Unknowns};
use crate::parallel::Communicator;
use crate::survey::{Isolation, classify};

/// One vector can be the unknowns' units if, at unit diagonal, no entry is below this share of the mean.
const LEAST_UNIT: f64 = 1e-6;

/// Puts into `plan` those of the near-null vectors that the polynomials would miss. Collective.
pub(super) fn use_near_null(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    unknowns: Unknowns<'_>,
    plan: &mut Plan,
) -> Result<()> {
    let Some(given) = unknowns.near_null else { return Ok(()) };
    let mut roots = operator.diagonal.iter().map(|entry| entry.abs().sqrt()).to_vec();
    let isolated = classify(comm, operator, Isolation::Weak)?.isolated;
    isolated.into_iter().for_each(|row| roots[row as usize] = 0.0);
    let vectors = given.independent(comm, &roots);
    let mut points = unknowns.points(comm, &operator.local)?;
    points.guess_components(comm, operator);
    if vectors.are_affine(comm, &points, &roots)
        || vectors.are_constant(comm, &operator.local, &points, &roots)
    {
        return Ok(());
    }
    // In units of a single vector, that vector is the constant, and all the rest holds as it is.
    let active = || (0..roots.len()).filter(|&row| roots[row] != 0.0);
    let (size, count) =
        (|row: usize| vectors.row(row)[0].abs(), comm.total(active().count()) as f64);
    let [mean, scaled] = comm
        .sums([active().map(size).sum(), active().map(|row| size(row) * roots[row]).sum()])
        .map(|sum| sum / count);
    if vectors.count == 1
        && !comm.any(active().any(|row| size(row) * roots[row] < LEAST_UNIT * scaled))
    {
        let mut units = memory::filled(1.0, roots.len());
        active().for_each(|row| units[row] = vectors.row(row)[0] / mean);
        plan.units = Some(units);
    } else {
        plan.candidates = vectors;
    }
    Ok(())
}
