//! The units in which a hierarchy sees its matrix.

use super::Plan;
use crate::matrix::Operator;
use crate::memory::Collect;
use crate::parallel::Communicator;

/// The levels are those of `L A R`, for diagonal `L` and `R`.
pub(super) struct Scaling {
    pub left: Vec<f64>,
    pub right: Vec<f64>,
    /// Whether the unknowns have units, and whether the equations have weights besides.
    pub has_units: bool,
    pub has_weights: bool,
}

impl Scaling {
    /// That of a `plan` for this many `rows`, unless it takes the matrix as it is.
    pub fn of(plan: &Plan, rows: usize) -> Option<Self> {
        let (has_units, has_weights) = (plan.units.is_some(), plan.weights.is_some());
        let entry =
            |diagonal: &Option<Vec<f64>>, row: usize| diagonal.as_ref().map_or(1.0, |all| all[row]);
        (has_units || has_weights).then(|| Self {
            left: (0..rows).map(|row| entry(&plan.weights, row) * entry(&plan.units, row)).to_vec(),
            right: (0..rows).map(|row| entry(&plan.units, row)).to_vec(),
            has_units,
            has_weights,
        })
    }

    /// Collective.
    pub fn apply<'a>(&self, comm: &dyn Communicator, operator: &'a Operator<'_>) -> Operator<'a> {
        operator.rescaled(comm, &self.left, &self.right)
    }
}
