//! Whether a level needs a coarser one at all.

use super::{SAMPLE, SMALL_SAMPLE};
use crate::matrix::{Operator, sample};
use crate::memory::Collect;
use crate::parallel::Communicator;

/// A level needs no coarser one when constants have this share of the diagonal's energy, as in a
/// short time step.
pub(super) const SMOOTHER_SUFFICES: f64 = 0.1;
/// A row sums to about zero if it sums to less than this share of its diagonal.
const VANISHING_SUM: f64 = 1e-3;

/// Whether even the smoothest function, whose coefficients `constant` gives, has a fair share of the
/// diagonal's energy everywhere. So it is where a mass term dominates. Collective.
pub(crate) fn smoother_suffices(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    constant: impl Fn(usize) -> f64,
) -> bool {
    let share =
        |row: usize, sum: f64| (sum / (operator.diagonal[row] * constant(row))).clamp(-1.0, 1.0);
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

/// What the rows' sums say of the constant vector.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Constants {
    /// Many rows sum to less than zero, and few to zero: the unknowns are not values in one unit.
    Rough,
    /// Too few rows sum to zero to show that constants are the only smooth errors.
    Doubtful,
    /// They have a fair share of the energy, as under a mass term.
    Held,
    /// Most rows sum to zero.
    Smooth,
}

impl Constants {
    /// By a sample of the rows. Collective.
    pub fn of(comm: &dyn Communicator, operator: &Operator<'_>) -> Self {
        let is_coupled = |&row: &usize| operator.entries(row).any(|(j, a)| j != row && a != 0.0);
        let mut tally = [0.0; 4];
        for row in sample(operator.rows(), SAMPLE).filter(is_coupled) {
            let sum = operator.entries(row).map(|(_, a)| a).sum::<f64>() / operator.diagonal[row];
            let terms = [
                1.0,
                f64::from(sum.abs() < VANISHING_SUM),
                f64::from(sum <= -VANISHING_SUM),
                sum.min(1.0),
            ];
            tally.iter_mut().zip(terms).for_each(|(total, term)| *total += term);
        }
        let [rows, vanishing, negative, sum] = comm.sums(tally);
        if vanishing >= rows / 2.0 {
            Self::Smooth
        } else if negative > vanishing && negative > rows / 10.0 {
            Self::Rough
        } else if sum > SMOOTHER_SUFFICES * rows {
            Self::Held
        } else {
            Self::Doubtful
        }
    }
}
