//! Which rows of the finest level need a hierarchy.
//!
//! Two kinds do not. An *isolated* row is solved by its diagonal alone, as Dirichlet rows and
//! penalised ones are; in a coarse space it would tie the polynomials to the boundary. A
//! *constraint* row gives its unknown in terms of others, while no other row reads that unknown; it
//! has units of its own, and would spoil the symmetry of the rest.

use crate::error::{Error, Result};
use crate::matrix::DOMINANT;
use crate::matrix::Operator;
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// The longest chain of constraints on constraints that is followed.
const CONSTRAINT_DEPTH: usize = 4;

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

/// Unless `eager`, isolates only the rows that could not be active. Collective.
pub(crate) fn classify(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    eager: bool,
) -> Result<Classification> {
    let first_row = comm.count_before(operator.rows());
    let mut coupled = memory::filled(true, operator.rows());
    for row in operator.maybe_dominant.iter().map(|&row| row as usize) {
        coupled[row] = operator.is_coupled(row, operator.diagonal[row].abs() / DOMINANT);
    }
    for (row, (&diagonal, &coupled)) in operator.diagonal.iter().zip(&coupled).enumerate() {
        if !diagonal.is_finite() {
            return Err(Error::NonFiniteEntry(first_row + row));
        } else if coupled && diagonal == 0.0 {
            return Err(Error::ZeroDiagonal(first_row + row));
        }
    }
    let constraints = peel_constraints(comm, operator, &mut coupled);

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
    let scale_of = |(diagonal, &coupled): (&f64, &bool)| {
        if sign * diagonal > 0.0 && (coupled || !eager) {
            (sign * diagonal).sqrt().recip()
        } else {
            0.0
        }
    };
    let mut scale = diagonal().map(scale_of).to_vec();
    let is_isolated = |&row: &u32| {
        scale[row as usize] == 0.0
            && constraints.iter().all(|rows| rows.binary_search(&row).is_err())
    };
    let isolated = operator.maybe_dominant.iter().copied().filter(is_isolated).to_vec();
    constraints.iter().flatten().for_each(|&row| scale[row as usize] = 0.0);
    let (mut least, mut most) = (f64::MAX, 0.0);
    for &scale in &scale {
        least = if scale < least && scale != 0.0 { scale } else { least };
        most = if scale > most { scale } else { most };
    }
    let contrast = (comm.largest(most) / comm.smallest(least)).powi(2);
    Ok(Classification { scale, isolated, constraints, sign, contrast })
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
    let (mut layers, mut channel) = (Vec::new(), operator.halo.route().open::<1>(comm));
    while layers.len() < CONSTRAINT_DEPTH {
        let mut read = memory::filled(false, operator.rows());
        channel.ghosts().fill([0.0]);
        for row in (0..operator.rows()).filter(|&row| coupled[row]) {
            operator.local.entries(row).for_each(|(j, a)| read[j] |= (j != row) & (a != 0.0));
            operator.remote.entries(row).for_each(|(j, a)| channel.ghosts()[j][0] += a.abs());
        }
        comm.checkpoint();
        channel.scatter().for_each(|(row, [sum])| read[row] |= sum != 0.0);
        let is_constraint = |&row: &u32| coupled[row as usize] && !read[row as usize];
        let layer = (0..operator.rows() as u32).filter(is_constraint).to_vec();
        if !comm.any(!layer.is_empty()) {
            break;
        }
        layer.iter().for_each(|&row| coupled[row as usize] = false);
        layers.push(layer);
    }
    layers
}

/// Fails with the first row that has an entry that is not finite. Collective.
pub(crate) fn check_finite(comm: &dyn Communicator, operator: &Operator<'_>) -> Result<()> {
    let first_row = comm.count_before(operator.rows());
    let bad = |&row: &usize| operator.entries(row).any(|(_, value)| !value.is_finite());
    (0..operator.rows()).find(bad).map_or(Ok(()), |row| Err(Error::NonFiniteEntry(first_row + row)))
}
