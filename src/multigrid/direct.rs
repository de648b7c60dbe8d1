//! The coarsest level's solver.

use super::Host;
use crate::error::{Error, Result};
use crate::matrix::simd::{Isa, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Layout, Operator, dense};
use crate::options::Preset;
use crate::parallel::Communicator;
use crate::presets::Settings;

/// The most rows inverted densely when the host has a sparse solver, and when it has none.
const DENSE_ROWS: [usize; 2] = [400, 3000];

/// A distributed matrix, entry by entry, in global numbering. Entries may be in any rank's rows.
pub(crate) struct Triplets {
    /// The numbers of rows and columns that this rank owns.
    pub local_shape: [usize; 2],
    pub entries: Vec<(usize, usize, f64)>,
}

impl Triplets {
    /// `weight(i) a_ij weight(j)` for the `rows` rows that `number` gives a local number.
    pub(super) fn of_operator(
        comm: &dyn Communicator,
        operator: &Operator<'_>,
        rows: usize,
        number: impl Fn(usize) -> Option<usize>,
        weight: impl Fn(usize) -> f64,
    ) -> Self {
        let first = comm.count_before(rows);
        let numbers =
            operator.per_column(comm, |row| number(row).map_or(u64::MAX, |n| (first + n) as u64));
        let weights = operator.per_column(comm, |row| weight(row).to_bits());
        let mut entries = Vec::with_capacity(operator.entry_count());
        for row in (0..operator.rows()).filter(|&row| numbers[row] != u64::MAX) {
            let kept = operator.entries(row).filter(|&(column, _)| numbers[column] != u64::MAX);
            let scaled =
                |column: usize, value: f64| weight(row) * value * f64::from_bits(weights[column]);
            entries.extend(
                kept.map(|(j, value)| {
                    (numbers[row] as usize, numbers[j] as usize, scaled(j, value))
                }),
            );
        }
        Self { local_shape: [rows; 2], entries }
    }
}

pub(crate) trait DirectSolver: Send {
    /// Solves for this rank's rows.
    fn solve(&mut self, transposed: bool, b: &[f64], x: &mut [f64]) -> Result<()>;
    fn name(&self) -> &'static str;
    fn flops(&self) -> usize;
    fn bytes(&self) -> usize;
}

/// The most rows at which solving directly is better than coarsening badly.
pub(super) fn affordable_rows(host: &dyn Host) -> usize {
    if host.sparse_solver().is_some() { 5000 } else { 1000 }
}

/// Factors `factor S A S` on the layout's slots, which must be one block.
pub(super) fn factor(
    host: &dyn Host,
    settings: &Settings,
    operator: &Operator<'_>,
    layout: &Layout,
    factor: f64,
) -> Result<Box<dyn DirectSolver>> {
    let (comm, rows) = (host.comm(), layout.active_rows());
    let slot = |row: usize| Some(layout.slots[row] as usize).filter(|&slot| slot < rows);
    let mut matrix = Triplets::of_operator(comm, operator, rows, slot, |row| layout.scale[row]);
    matrix.entries.iter_mut().for_each(|entry| entry.2 *= factor);
    if comm.any(matrix.entries.iter().any(|entry| !entry.2.is_finite())) {
        return Err(Error::CoarseSolver("it has entries that are not finite".into()));
    }
    let total = comm.total(rows);
    let on_one_rank = comm.any(rows == total);
    let suits_dense = on_one_rank && total <= DENSE_ROWS[0] && settings.preset == Preset::Fast;
    match host.sparse_solver() {
        Some(sparse) if total > 0 && (!suits_dense || sparse.is_configured()) => {
            sparse.factor(&matrix)
        }
        _ => {
            host.add_flops(2 * rows.pow(3));
            comm.agree(|| Ok(Box::new(Inverse::new(Isa::widest(settings.kernels), &matrix)?) as _))
        }
    }
}

/// An explicit inverse, since a W-cycle applies it many times for each setup.
struct Inverse {
    isa: Isa,
    columns: Aligned<f64>,
    work: Aligned<f64>,
}

impl Inverse {
    fn new(isa: Isa, matrix: &Triplets) -> Result<Self> {
        let size = matrix.local_shape[0];
        if size > DENSE_ROWS[1] {
            return Err(Error::Input(format!(
                "the coarsest level has {size} rows, and the built-in direct solver takes at most {}: \
                 allow more levels or lower coarse_eq_limit",
                DENSE_ROWS[1]
            )));
        }
        let mut work = Aligned::zeros(size.div_ceil(WIDTH));
        let mut columns = Aligned::zeros(size * work.len());
        for &(row, column, value) in &matrix.entries {
            columns[column * work.len() + row / WIDTH][row % WIDTH] = value;
        }
        let pivot =
            vectorized!(isa, f64, |simd| dense::invert(simd, &mut columns, size, &mut work));
        if pivot < dense::NEGATIVE_PIVOT {
            return Err(Error::Indefinite("the coarsest level has a negative pivot".into()));
        }
        Ok(Self { isa, columns, work })
    }
}

impl DirectSolver for Inverse {
    fn solve(&mut self, transposed: bool, b: &[f64], x: &mut [f64]) -> Result<()> {
        self.work.fill([0.0; WIDTH]);
        let columns = self.columns.chunks_exact(self.work.len().max(1));
        vectorized!(self.isa, f64, |simd| if transposed {
            self.work.as_flattened_mut()[..b.len()].copy_from_slice(b);
            for (x, column) in x.iter_mut().zip(columns) {
                *x = simd.dot(column, &self.work);
            }
        } else {
            for (&b, column) in b.iter().zip(columns) {
                simd.axpy(b, column, &mut self.work);
            }
            x.copy_from_slice(&self.work.as_flattened()[..b.len()]);
        });
        Ok(())
    }

    fn name(&self) -> &'static str {
        "dense inverse"
    }

    fn flops(&self) -> usize {
        2 * self.columns.len() * WIDTH
    }

    fn bytes(&self) -> usize {
        size_of_val(&*self.columns)
    }
}
