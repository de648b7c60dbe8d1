//! The coarsest level's solver.

use super::Host;
use crate::error::{Error, Result};
use crate::matrix::simd::{Isa, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Layout, Operator, dense};
use crate::memory;
use crate::parallel::Communicator;
use crate::presets::Settings;
use crate::tuning::{AFFORDABLE_ROWS, DENSE_ROWS, NEGATIVE_PIVOT, SYMMETRIC};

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
        let weights = operator.real_per_column(comm, &weight);
        let mut entries = memory::reserved(operator.entry_count());
        for row in (0..operator.rows()).filter(|&row| numbers[row] != u64::MAX) {
            let kept = operator.entries(row).filter(|&(column, _)| numbers[column] != u64::MAX);
            let scaled = |column: usize, value: f64| weight(row) * value * weights[column];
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
    AFFORDABLE_ROWS[usize::from(host.sparse_solver().is_some())]
}

/// A level that is solved directly. Its layout is one block.
pub(super) struct DirectLevel {
    pub solver: Box<dyn DirectSolver>,
    b: Aligned<f64>,
    x: Aligned<f64>,
}

impl DirectLevel {
    /// Factors `factor S A S`. `restrict` takes a vector of the finest level to this one. Collective.
    pub fn new(
        host: &dyn Host,
        settings: &Settings,
        (operator, layout, factor): (&Operator<'_>, &Layout, f64),
        restrict: impl Fn(Vec<f64>) -> Vec<f64>,
    ) -> Result<Self> {
        let (comm, rows) = (host.comm(), layout.active_rows());
        let slot = |row: usize| Some(layout.slots[row] as usize).filter(|&slot| slot < rows);
        let mut matrix = Triplets::of_operator(comm, operator, rows, slot, |row| layout.scale[row]);
        matrix.entries.iter_mut().for_each(|entry| entry.2 *= factor);
        if matrix.entries.iter().any(|entry| !entry.2.is_finite()) {
            return Err(Error::CoarseSolver("it has entries that are not finite".into()));
        }
        let (b, x, total) = (layout.vector(), layout.vector(), comm.total(rows));
        let sparse = host.sparse_solver().filter(|_| total > 0);
        let suits_dense =
            comm.any(rows == total) && total <= DENSE_ROWS[0] && settings.options.adapts();
        if sparse.is_none_or(|sparse| suits_dense && !sparse.is_configured()) {
            host.add_flops(2 * rows.pow(3));
            let inverse = Inverse::new(Isa::widest(settings.kernels), &matrix)?;
            if sparse.is_none() || !comm.any(inverse.needs_pivoting) {
                return Ok(Self { solver: Box::new(inverse), b, x });
            }
        }
        let sparse = sparse.expect("without one, the inverse was taken");
        let by_slot = |vector: Vec<f64>| {
            let mut slots = memory::filled(0.0, rows);
            for (row, value) in vector.iter().enumerate() {
                slot(row).into_iter().for_each(|slot| slots[slot] = value / layout.scale[row]);
            }
            slots
        };
        let null_space = sparse.null_space()?.into_iter().map(restrict).map(by_slot).collect();
        Ok(Self { solver: sparse.factor(&matrix, null_space)?, b, x })
    }

    /// `x = factor S (factor S A S)⁻¹ S b`.
    pub fn solve(
        &mut self,
        layout: &Layout,
        transposed: bool,
        factor: f64,
        b: &[f64],
        x: &mut [f64],
    ) -> Result<()> {
        let rows = layout.active_rows();
        layout.load(b, 1.0, &mut self.b);
        self.solver.solve(
            transposed,
            &self.b.as_flattened()[..rows],
            &mut self.x.as_flattened_mut()[..rows],
        )?;
        layout.store(&self.x, factor, x);
        Ok(())
    }
}

/// An explicit inverse, since a W-cycle applies it many times for each setup.
struct Inverse {
    isa: Isa,
    columns: Aligned<f64>,
    work: Aligned<f64>,
    /// The matrix is unsymmetric, and far enough from definite to be better factored with pivoting.
    needs_pivoting: bool,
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
        let entry =
            |row: usize, column: usize| columns[column * work.len() + row / WIDTH][row % WIDTH];
        let is_symmetric =
            matrix.entries.iter().all(|&(i, j, value)| (value - entry(j, i)).abs() <= SYMMETRIC);
        let pivot =
            vectorized!(isa, f64, |simd| dense::invert(simd, &mut columns, size, &mut work));
        // Only a symmetric matrix's pivots tell of its definiteness.
        if pivot < NEGATIVE_PIVOT && is_symmetric {
            return Err(Error::Indefinite("the coarsest level has a negative pivot".into()));
        }
        Ok(Self { isa, columns, work, needs_pivoting: pivot < NEGATIVE_PIVOT })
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
