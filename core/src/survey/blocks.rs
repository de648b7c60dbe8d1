//! Telling a vector problem's components from its matrix, where there are no points to tell them.
//!
//! A component is a set of rows whose constant has no energy. So a guess at the components is
//! checked by summing rows over each of them.

use super::components::{UNKNOWN, complete};
use super::{MAX_COMPONENTS, SAMPLE};
use crate::matrix::{Csr, sample};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// The numbers of components that are tried: those of plane and solid elasticity.
const USUAL_COMPONENTS: [usize; 2] = [3, 2];
/// A sum below this share of its row's diagonal vanishes, and one above this is far from that.
const VANISHING: f64 = 1e-6;
const LARGE: f64 = 0.05;
/// The share of rows that must bear a guess out. Those near a boundary cannot.
const WITNESSES: f64 = 0.3;

/// Each row's component, or nothing for a scalar problem. Collective.
pub(super) fn components_of_matrix(
    comm: &dyn Communicator,
    matrix: &Csr<'_>,
    block_size: usize,
) -> Vec<u8> {
    let rows = matrix.rows();
    // The share of sampled rows for which `holds` is true of their component, their sums over each
    // component, and whether they have entries in any other. An entry's `component` goes by its place
    // in the row and by its column.
    let share = |component: &dyn Fn(usize, usize) -> usize,
                 holds: &dyn Fn(usize, &[f64], bool) -> bool| {
        let is_coupled = |&row: &usize| matrix.entries(row).any(|(j, a)| j != row && a != 0.0);
        let (mut count, mut all) = (0, 0);
        for row in sample(rows, SAMPLE).filter(is_coupled) {
            let (mut sums, diagonal) = ([0.0; MAX_COMPONENTS], matrix.entry(row, row));
            let place = matrix.entries(row).position(|(j, _)| j == row).unwrap_or(0);
            let (own, mut is_mixed) = (component(place, row), false);
            for (at, (j, a)) in matrix.entries(row).enumerate().filter(|(_, entry)| entry.1 != 0.0)
            {
                sums[component(at, j)] += a / diagonal;
                is_mixed |= component(at, j) != own;
            }
            (count, all) = (count + usize::from(holds(own, &sums, is_mixed)), all + 1);
        }
        let [count, all] = comm.totals([count, all]);
        count as f64 / all.max(1) as f64
    };
    let interleaved = |size: usize| (0..rows).map(|row| (row % size) as u8).to_vec();
    if (2..=MAX_COMPONENTS).contains(&block_size) {
        // The blocks may be the cells of one discontinuous field. Then only the sum of all vanishes.
        let is_one_field = |own: usize, sums: &[f64], _: bool| {
            sums[own] > LARGE && sums.iter().sum::<f64>().abs() < 2.0 * LARGE * sums[own]
        };
        let is_scalar = share(&|_, row| row % block_size, &is_one_field) > 0.5;
        return if is_scalar { Vec::new() } else { interleaved(block_size) };
    }
    let vanish = |sums: &[f64]| sums.iter().all(|sum| sum.abs() < VANISHING);
    // A short row may keep to one supposed component by chance, and then shows nothing.
    let all_vanish = |_: usize, sums: &[f64], is_mixed: bool| is_mixed && vanish(sums);
    if share(&|_, _| 0, &|_, sums, _| vanish(sums)) < WITNESSES {
        return Vec::new();
    }
    // A rank's first row need not be a node's first, so the rows are counted over all ranks.
    let first = comm.count_before(rows);
    for size in USUAL_COMPONENTS {
        if share(&|_, row| (first + row) % size, &all_vanish) >= WITNESSES {
            return (first..first + rows).map(|row| (row % size) as u8).to_vec();
        }
    }
    // Where some rows were removed, a node is a run of rows with the same columns. Away from
    // those, a row lists whole nodes, which rules most scalar problems out without a pass over them.
    let size = (1.0 - repeated_share(comm, matrix)).recip().round() as usize;
    if USUAL_COMPONENTS.contains(&size) && share(&|at, _| at % size, &all_vanish) >= WITNESSES {
        return by_runs(matrix, size);
    }
    Vec::new()
}

/// The share of rows that have the same columns as the one before, by a sample. Collective.
pub(crate) fn repeated_share(comm: &dyn Communicator, matrix: &Csr<'_>) -> f64 {
    let is_repeated = |&row: &usize| row > 0 && matrix.stored(row).0 == matrix.stored(row - 1).0;
    let sampled = sample(matrix.rows(), SAMPLE);
    let [repeats, all] =
        comm.totals([sampled.clone().filter(is_repeated).count(), sampled.count()]);
    repeats as f64 / all.max(1) as f64
}

/// Numbers the runs of consecutive rows that have the same columns.
fn identical_rows(matrix: &Csr<'_>) -> impl Iterator<Item = u32> {
    (0..matrix.rows()).scan(0, |run, row| {
        *run += u32::from(row > 0 && matrix.stored(row).0 != matrix.stored(row - 1).0);
        Some(*run)
    })
}

/// The components, if whole nodes are runs of `size` rows. Any other row joins the component that
/// it pulls on most.
fn by_runs(matrix: &Csr<'_>, size: usize) -> Vec<u8> {
    let mut ordered = memory::populated(matrix.rows());
    for run in identical_rows(matrix).to_vec().chunk_by(|a, b| a == b) {
        let is_whole = run.len().is_multiple_of(size);
        ordered.extend((0..run.len()).map(|at| if is_whole { (at % size) as u8 } else { UNKNOWN }));
    }
    complete(matrix, &ordered, size)
}
