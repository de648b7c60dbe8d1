//! Rows that a penalty or a cut cell ties to their neighbours.

use super::{SAMPLE, SMALL_SAMPLE};
use crate::matrix::{Operator, sample};
use crate::memory::Collect;
use crate::parallel::Communicator;

/// A row looks tied if it has a positive coupling above this, and a neighbour whose diagonal differs by
/// this contrast.
const TIED_COUPLING: f64 = 0.17;
const TIED_CONTRAST: f64 = 100.0;
/// The edge of a soft region in a solid looks like that too. A true tie leaves its row less than this
/// share of its energy once its neighbours may move, where that edge keeps a fifth or more.
const TIED_ENERGY: f64 = 0.05;
/// The most neighbours in that test, whose work is their cube.
const TESTED_NEIGHBOURS: usize = 64;
/// Ties are common if this share of the rows has them.
const COMMON: f64 = 0.05;
/// The coupling above which a patch around tied rows takes in another. A lower one makes it larger.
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

/// Whether the rows that look tied, among those with a `scale`, have true ties among them. Collective.
pub(crate) fn has_ties(comm: &dyn Communicator, operator: &Operator<'_>, scale: &[f64]) -> bool {
    let scale = operator.real_per_column(comm, |row| scale[row]);
    let suspects =
        (0..operator.rows()).filter(|&row| is_tied(operator, row, |j| scale[j])).to_vec();
    let tested = sample(suspects.len(), SMALL_SAMPLE);
    let is_true = |&at: &usize| local_energy(operator, suspects[at], &scale) < TIED_ENERGY;
    let [found, all] = comm.totals([tested.clone().filter(is_true).count(), tested.count()]);
    // One in fifty, so that a stray sliver does not give all of them blocks.
    found > all / 50
}

/// The last pivot of the block of a `row`'s strongest neighbours and itself, at unit diagonal. Other
/// ranks' rows count as coupled to this one alone.
fn local_energy(operator: &Operator<'_>, row: usize, scale: &[f64]) -> f64 {
    let unit = scale[row] * operator.diagonal[row].signum();
    let couplings = operator.entries(row).map(|(j, a)| (j, unit * a * scale[j]));
    let mut near: Vec<_> = couplings.filter(|&(j, a)| j != row && a.abs() > TIED_OVERLAP).collect();
    near.sort_unstable_by(|a, b| b.1.abs().total_cmp(&a.1.abs()));
    near.truncate(TESTED_NEIGHBOURS);
    near.push((row, 1.0));
    let entry = |(i, own): (usize, f64), (j, other): (usize, f64)| match (i == row, j == row) {
        _ if i == j => 1.0,
        (true, _) => other,
        (_, true) => own,
        _ if i.max(j) >= operator.rows() => 0.0,
        _ => unit.signum() * scale[i] * operator.local.entry(i, j) * scale[j],
    };
    let mut block: Vec<Vec<f64>> =
        near.iter().map(|&i| near.iter().map(|&j| entry(i, j)).collect()).collect();
    for k in 0..near.len() {
        let (done, rest) = block.split_at_mut(k + 1);
        let pivot_row = &done[k];
        if pivot_row[k] <= 0.0 {
            return 0.0;
        }
        for other in rest {
            let factor = other[k] / pivot_row[k];
            other[k..]
                .iter_mut()
                .zip(&pivot_row[k..])
                .for_each(|(own, above)| *own -= factor * above);
        }
    }
    block[near.len() - 1][near.len() - 1]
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
