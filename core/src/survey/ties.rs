//! Rows that a penalty or a cut cell ties to their neighbours.

use crate::matrix::Operator;

/// A row is tied if it has a positive coupling above this, and a neighbour whose diagonal differs by
/// this contrast. It takes in `contact` and `finite_cell`, and leaves out `inclusions`.
const TIED_COUPLING: f64 = 0.17;
const TIED_CONTRAST: f64 = 100.0;
/// The coupling above which a patch takes in a row, around tied rows (`contact`) and around nearly
/// dependent ones (`splines`), and the most rows that it takes.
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
