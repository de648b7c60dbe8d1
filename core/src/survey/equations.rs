//! Equations in units of their own.
//!
//! A symmetric matrix whose rows were multiplied by unlike numbers is no longer definite, and a Galerkin
//! product that mixes such rows can be far from any approximation of it.

use crate::matrix::{Operator, noise, unit_weight};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// The equations are divided by their diagonal if that leaves no more than this share of the skew.
const LESS_SKEW: f64 = 0.25;

/// The weight that gives each equation a unit diagonal, if the matrix is then much nearer symmetric.
/// The rows in a hierarchy have this `scale`, and the others zero. Collective.
pub(crate) fn equation_weights(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    scale: &[f64],
) -> Option<Vec<f64>> {
    // `(S - Sᵀ) g` for a random `g`, with `S` at unit diagonal by each of the two scalings.
    let mut skews = memory::filled([0.0; 2], scale.len());
    for row in (0..scale.len()).filter(|&row| scale[row] != 0.0) {
        for (column, value) in operator.local.entries(row).filter(|&(j, _)| scale[j] != 0.0) {
            for (way, other) in [scale[column], scale[row]].into_iter().enumerate() {
                let entry = scale[row] * value * other;
                skews[row][way] += entry * noise(column as u32);
                skews[column][way] -= entry * noise(row as u32);
            }
        }
    }
    let squares = [0, 1].map(|way| skews.iter().map(|skew| skew[way].powi(2)).sum());
    let [as_given, weighted] = comm.sums(squares).map(f64::sqrt);
    (weighted < LESS_SKEW * as_given)
        .then(|| operator.diagonal.iter().copied().map(unit_weight).to_vec())
}
