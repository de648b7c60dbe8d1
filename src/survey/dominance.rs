//! Whether a level needs a coarser one at all.

use crate::matrix::{Operator, sample};
use crate::memory::Collect;
use crate::parallel::Communicator;
use crate::tuning::{SMALL_SAMPLE, SMOOTHER_SUFFICES};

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
