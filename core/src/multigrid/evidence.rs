//! What the first coarse matrix shows of every box, at next to no cost.

use super::Coarsening;
use crate::matrix::{NO_GROUP, Operator};
use crate::memory;
use crate::parallel::Communicator;

/// A box is lopsided if its weakest direction conducts less than this share of its strongest.
const LOPSIDED: f64 = 0.05;

impl Coarsening {
    /// The share of boxes that fell into pieces, or that the operator sees as far longer one way than
    /// another, by the `coarse` matrix of a scalar problem in this `dimension`. Collective.
    pub(super) fn suspect_share(
        &self,
        comm: &dyn Communicator,
        coarse: &Operator<'_>,
        dimension: usize,
    ) -> f64 {
        let Coarsening { prolongation, bounds, constants, splits, .. } = self;
        let mut box_of = memory::filled(NO_GROUP, coarse.rows());
        (0..bounds.len()).for_each(|index| box_of[prolongation.first_row(index)] = index as u32);
        let (mut lopsided, mut judged) = (0, 0);
        for (index, own) in bounds.iter().enumerate() {
            let row = prolongation.first_row(index);
            // Other ranks' boxes are not at hand, and those inside tell enough.
            if !coarse.remote.span(row).is_empty() {
                continue;
            }
            let mut tensor = [[0.0; 3]; 3];
            let energy = coarse.diagonal[row] * f64::from(constants[index]);
            for (column, value) in coarse.local.entries(row).filter(|&(j, _)| box_of[j] != NO_GROUP)
            {
                let other = box_of[column] as usize;
                let pull = -value * f64::from(constants[other]) / energy;
                let offset = [0, 1, 2].map(|k| bounds[other].centre()[k] - own.centre()[k]);
                let weight = pull.max(0.0)
                    / offset.iter().map(|x| x * x).sum::<f64>().max(f64::MIN_POSITIVE);
                (0..9).for_each(|k| tensor[k / 3][k % 3] += weight * offset[k / 3] * offset[k % 3]);
            }
            lopsided += usize::from(is_lopsided(tensor, dimension));
            judged += 1;
        }
        let [split, all, lopsided, judged] =
            comm.totals([*splits, bounds.len(), lopsided, judged]).map(|count| count as f64);
        // Where no box can be judged, nothing shows the problem to be plain.
        if judged == 0.0 { 1.0 } else { split / all + lopsided / judged }
    }
}

/// By the tensor's invariants. The ratio of the last two that count is about its least eigenvalue.
fn is_lopsided(t: [[f64; 3]; 3], dimension: usize) -> bool {
    let minor = |i: usize, j: usize| {
        let ([a, b], [c, d]) = ([(i + 1) % 3, (i + 2) % 3], [(j + 1) % 3, (j + 2) % 3]);
        t[a][c] * t[b][d] - t[a][d] * t[b][c]
    };
    let invariants = [
        1.0,
        (0..3).map(|k| t[k][k]).sum(),
        (0..3).map(|k| minor(k, k)).sum(),
        (0..3).map(|k| t[0][k] * minor(0, k)).sum(),
    ];
    // One in an isotropic medium.
    let evenness = (dimension * dimension) as f64 * invariants[dimension]
        / (invariants[dimension - 1] * invariants[1]);
    evenness.is_nan() || evenness < dimension as f64 * LOPSIDED
}
