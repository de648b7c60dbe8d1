//! Which rows of the finest level need a hierarchy.
//!
//! Two kinds do not. An *isolated* row is solved by its diagonal alone, as Dirichlet rows and
//! penalised ones are; in a coarse space it would tie the polynomials to the boundary. A
//! *constraint* row gives its unknown in terms of others, while no other row reads that unknown; it
//! has units of its own, and would spoil the symmetry of the rest.
//!
//! Couplings are measured at unit diagonal, so the unknowns' units change none of this.

use crate::error::{Error, Result};
use crate::matrix::{Operator, WEAK};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// The longest chain of constraints on constraints that is followed.
const CONSTRAINT_DEPTH: usize = 4;

/// Which rows count as isolated.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Isolation {
    /// Only those that could not be active, as in the published method.
    Unavoidable,
    /// Those that have no entry but their diagonal. A factor of the rest is then exact.
    Uncoupled,
    /// Those whose couplings are weak, too.
    Weak,
}

pub(crate) struct Classification {
    /// `|a_ii|^(-1/2)` for an *active* row, which is of neither kind, and zero for the others.
    pub scale: Vec<f64>,
    pub isolated: Vec<u32>,
    /// The constraint rows, in layers. A layer's unknowns are read only by the layers before it.
    pub constraints: Vec<Vec<u32>>,
    /// The sign of the active rows' diagonal.
    pub sign: f64,
    /// The largest active diagonal entry over the smallest, on all ranks.
    pub contrast: f64,
}

/// Collective, as is all that follows.
pub(crate) fn classify(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    isolation: Isolation,
) -> Result<Classification> {
    classify_from(comm, operator, isolation, comm.count_before(operator.rows()))
}

/// Fails if some row is to blame for a setup's failure. This rank's rows count from `first_row`.
pub(crate) fn check_rows(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    first_row: usize,
) -> Result<()> {
    check_finite(operator, first_row)?;
    classify_from(comm, operator, Isolation::Weak, first_row).map(drop)
}

/// Fails with the first row that has an entry that is not finite.
pub(crate) fn check_finite(operator: &Operator<'_>, first_row: usize) -> Result<()> {
    let bad = |&row: &usize| operator.entries(row).any(|(_, value)| !value.is_finite());
    (0..operator.rows()).find(bad).map_or(Ok(()), |row| Err(Error::NonFiniteEntry(first_row + row)))
}

fn classify_from(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    isolation: Isolation,
    first_row: usize,
) -> Result<Classification> {
    let suspects = || operator.maybe_weak.iter().map(|&row| row as usize);
    let mut coupled = memory::filled(true, operator.rows());
    suspects().for_each(|row| coupled[row] = operator.is_coupled(row));
    for (row, (&diagonal, &coupled)) in operator.diagonal.iter().zip(&coupled).enumerate() {
        if !diagonal.is_finite() {
            return Err(Error::NonFiniteEntry(first_row + row));
        } else if coupled && diagonal == 0.0 {
            return Err(Error::ZeroDiagonal(first_row + row));
        }
    }
    let constraints = peel_constraints(comm, operator, &mut coupled);
    let weak = weak_rows(comm, operator, &coupled);
    weak.iter().for_each(|&row| coupled[row] = false);

    let diagonal = || operator.diagonal.iter().zip(&coupled);
    let negative = diagonal().filter(|&(&diagonal, &coupled)| coupled & (diagonal < 0.0)).count();
    let [negative, all] = comm.totals([negative, coupled.iter().filter(|&&is| is).count()]);
    let sign = if 2 * negative > all { -1.0 } else { 1.0 };
    if let Some(row) = diagonal().position(|(diagonal, &coupled)| coupled && sign * diagonal < 0.0)
    {
        let row = first_row + row;
        return Err(Error::Indefinite(format!(
            "the diagonal of row {row} differs in sign from most"
        )));
    }
    weak.iter().for_each(|&row| coupled[row] = isolation != Isolation::Weak);
    let scale_of = |(diagonal, &coupled): (&f64, &bool)| {
        if sign * diagonal > 0.0 && (coupled || isolation == Isolation::Unavoidable) {
            (sign * diagonal).sqrt().recip()
        } else {
            0.0
        }
    };
    let mut scale = operator.diagonal.iter().zip(&coupled).map(scale_of).to_vec();
    let is_isolated = |&row: &u32| {
        scale[row as usize] == 0.0
            && constraints.iter().all(|rows| rows.binary_search(&row).is_err())
    };
    let isolated = operator.maybe_weak.iter().copied().filter(is_isolated).to_vec();
    constraints.iter().flatten().for_each(|&row| scale[row as usize] = 0.0);
    let (mut least, mut most) = (f64::MAX, 0.0);
    for &scale in &scale {
        least = if scale < least && scale != 0.0 { scale } else { least };
        most = if scale > most { scale } else { most };
    }
    let contrast = (comm.largest(most) / comm.smallest(least)).powi(2);
    Ok(Classification { scale, isolated, constraints, sign, contrast })
}

/// Those of the `coupled` rows whose couplings are weak. An equation that was only divided by a large
/// number has a weak row too, but its column is as much the stronger.
fn weak_rows(comm: &dyn Communicator, operator: &Operator<'_>, coupled: &[bool]) -> Vec<usize> {
    let root = |row: usize| operator.diagonal[row].abs().sqrt();
    let ghost_roots = operator.halo.fetch_reals(comm, root);
    let row_sum = |row: usize| {
        let mut sum = 0.0;
        let is_weak = operator.entries(row).filter(|&(j, a)| j != row && a != 0.0).all(|(j, a)| {
            let other =
                j.checked_sub(operator.rows()).map_or_else(|| root(j), |ghost| ghost_roots[ghost]);
            sum += a.abs() / root(row) / other;
            sum <= WEAK
        });
        is_weak.then_some((row, sum))
    };
    let suspects = operator.maybe_weak.iter().map(|&row| row as usize).filter(|&row| coupled[row]);
    let suspects = suspects.filter_map(row_sum).to_vec();
    if !comm.any(!suspects.is_empty()) {
        return Vec::new();
    }
    let columns =
        column_sums(comm, operator, |row| if coupled[row] { root(row).recip() } else { 0.0 });
    let is_weak = |&(row, sum): &(usize, f64)| sum * (columns[row] / root(row)) <= WEAK * WEAK;
    suspects.into_iter().filter(is_weak).map(|(row, _)| row).to_vec()
}

/// For each of this rank's columns, the magnitudes of its entries off the diagonal, each times the
/// `weight` of its row.
fn column_sums(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    weight: impl Fn(usize) -> f64,
) -> Vec<f64> {
    let mut sums = memory::filled(0.0, operator.rows());
    let mut channel = operator.halo.route().open::<1>(comm);
    let ghosts = channel.ghosts();
    for (row, weight) in
        (0..operator.rows()).map(|row| (row, weight(row))).filter(|row| row.1 != 0.0)
    {
        let add = |(j, a): (usize, f64)| sums[j] += if j == row { 0.0 } else { weight * a.abs() };
        operator.local.entries(row).for_each(add);
        operator.remote.entries(row).for_each(|(j, a)| ghosts[j][0] += weight * a.abs());
    }
    comm.checkpoint();
    channel.scatter().for_each(|(row, [sum])| sums[row] += sum);
    sums
}

/// Takes the constraint rows out of those that are `coupled`, and returns their layers.
fn peel_constraints(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    coupled: &mut [bool],
) -> Vec<Vec<u32>> {
    // Most matrices have none, which shows without a pass over their entries.
    let is_answered = |row: usize| {
        let mut entries = operator.local.entries(row);
        entries.any(|(j, value)| j != row && value != 0.0 && operator.local.entry(j, row) != 0.0)
    };
    let is_suspect = |row: usize| !operator.surely_read[row] && coupled[row] && !is_answered(row);
    if !comm.any((0..operator.rows()).any(is_suspect)) {
        return Vec::new();
    }
    let mut layers = Vec::new();
    while layers.len() < CONSTRAINT_DEPTH {
        let read = column_sums(comm, operator, |row| coupled[row].into());
        let is_constraint = |&row: &u32| coupled[row as usize] && read[row as usize] == 0.0;
        let layer = (0..operator.rows() as u32).filter(is_constraint).to_vec();
        if !comm.any(!layer.is_empty()) {
            break;
        }
        layer.iter().for_each(|&row| coupled[row as usize] = false);
        layers.push(layer);
    }
    layers
}
