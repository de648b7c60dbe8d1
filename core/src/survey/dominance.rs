//! Whether a level needs a coarser one at all.

use super::{SAMPLE, SMALL_SAMPLE};
use crate::matrix::{Operator, sample};
use crate::memory::Collect;
use crate::parallel::Communicator;

/// A level needs no coarser one when constants have this share of the diagonal's energy, as in a
/// short time step.
const SMOOTHER_SUFFICES: f64 = 0.1;
/// A row sums to about zero if it sums to less than this share of its diagonal.
const VANISHING_SUM: f64 = 1e-3;

/// Whether even the smoothest function, whose coefficients `constant` gives, has a fair share of the
/// diagonal's energy everywhere. So it is where a mass term dominates. Collective.
pub(crate) fn smoother_suffices(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    constant: impl Fn(usize) -> f64,
) -> bool {
    let share = |row: usize, sum: f64| (sum / (operator.diagonal[row] * constant(row))).min(1.0);
    let local_sum = |row: usize| operator.local.entries(row).map(|(j, a)| a * constant(j)).sum();
    let sampled = sample(operator.rows(), SMALL_SAMPLE).filter(|&row| constant(row) != 0.0);
    let [surplus] =
        comm.sums([sampled.map(|row| share(row, local_sum(row)) - SMOOTHER_SUFFICES).sum()]);
    if surplus < 0.0 {
        return false;
    }
    let constants = operator.real_per_column(comm, &constant);
    let sum = |row: usize| operator.entries(row).map(|(j, a)| a * constants[j]).sum();
    let shares = (0..operator.rows())
        .map(|row| if constants[row] == 0.0 { 0.0 } else { share(row, sum(row)) })
        .to_vec();
    let shares = operator.real_per_column(comm, |row| shares[row]);
    // By a mean over each row's neighbours: at the vertices of simplices, a mass has no row sum.
    let is_held = |row: usize| {
        let terms = operator
            .entries(row)
            .map(|(j, a)| (a * constants[j]).abs() * (shares[j] - SMOOTHER_SUFFICES));
        constants[row] == 0.0 || terms.sum::<f64>() >= 0.0
    };
    !comm.any(!(0..operator.rows()).all(is_held))
}

/// Each sampled row's sum over its diagonal, unless that is all that it has.
fn row_sums(operator: &Operator<'_>) -> impl Iterator<Item = f64> {
    let is_coupled = |&row: &usize| operator.entries(row).any(|(j, a)| j != row && a != 0.0);
    let sum = |row: usize| {
        operator.entries(row).map(|(_, value)| value).sum::<f64>() / operator.diagonal[row]
    };
    sample(operator.rows(), SAMPLE).filter(is_coupled).map(sum)
}

/// The share of rows that sum to about zero. Where few do, constants are not the smooth errors. Collective.
pub(crate) fn conservative_share(comm: &dyn Communicator, operator: &Operator<'_>) -> f64 {
    let (mut conservative, mut all) = (0, 0);
    for sum in row_sums(operator) {
        (conservative, all) = (conservative + usize::from(sum.abs() < VANISHING_SUM), all + 1);
    }
    let [conservative, all] = comm.totals([conservative, all]);
    conservative as f64 / all.max(1) as f64
}

/// Whether constants have a fair share of the energy, as under a mass term, by a sample. Collective.
pub(crate) fn is_mass_like(comm: &dyn Communicator, operator: &Operator<'_>) -> bool {
    comm.sums([row_sums(operator).map(|sum| sum.min(1.0) - SMOOTHER_SUFFICES).sum()])[0] > 0.0
}
