//! Rows that a penalty or a cut cell ties to their neighbours.

use super::SAMPLE;
use crate::matrix::{Operator, sample};
use crate::parallel::Communicator;

/// A row is tied if it has a positive coupling above this, and a neighbour whose diagonal differs by
/// this contrast. It takes in `contact` and `finite_cell`, and leaves out `inclusions`.
const TIED_COUPLING: f64 = 0.17;
const TIED_CONTRAST: f64 = 100.0;
/// Ties are common if this share of the rows has them.
const COMMON: f64 = 0.05;
/// The coupling above which a patch around tied rows takes in another (`contact`).
pub(crate) const TIED_OVERLAP: f64 = 0.003;

/// Whether an error of very little energy may span `row` and its neighbours. It shows as a clearly
/// positive coupling, at a place where the rows differ greatly in size: a mere jump in the
/// coefficient has only the second. `scale` gives each column's, or zero to pass over it.
#[inline]
pub(crate) fn is_tied(operator: &Operator<'_>, row: usize, scale: impl Fn(usize) -> f64) -> bool {
    let (own, mut most_positive, mut is_uneven) = (scale(row), 0.0, false);
    let unit = own * operator.diagonal[row].signum();
    let (low, high) = (own / TIED_CONTRAST.sqrt(), own * TIED_CONTRAST.sqrt());
    for (column, value) in operator.entries(row) {
        let other = scale(column);
        let coupling = if column == row { 0.0 } else { unit * value * other };
        most_positive = if coupling > most_positive { coupling } else { most_positive };
        is_uneven |= (other != 0.0) & ((other < low) | (other > high));
    }
    is_uneven && most_positive > TIED_COUPLING
}

/// Whether ties are common, by a sample of the rows. Collective.
pub(crate) fn has_many_ties(comm: &dyn Communicator, operator: &Operator<'_>) -> bool {
    let scale = |column: usize| {
        let diagonal = operator.diagonal.get(column).filter(|entry| entry.is_normal());
        diagonal.map_or(0.0, |entry| entry.abs().sqrt().recip())
    };
    let rows = sample(operator.rows(), SAMPLE);
    let tied = rows.clone().filter(|&row| is_tied(operator, row, scale)).count();
    let [tied, all] = comm.totals([tied, rows.count()]);
    tied as f64 > COMMON * all as f64
}
