//! Running a Krylov method with a setup's cycle, on a matrix or on the caller's function.

use super::apply::{Vectors, batches};
use super::crew::{Bench, Scratch};
use super::loads::{Shared, Window};
use super::{Application, Loads, NullSpace, Setup};
use crate::adapt::TOO_MANY;
use crate::error::Result;
use crate::krylov::vectors::zeros;
use crate::krylov::{self, Ending, Kind, Linear, Outlook, Progress, Stopping, System, Task};
use crate::matrix::simd::WIDTH;
use crate::matrix::{Board, Csr, Product, unit_weight};
use crate::memory::Collect;
use crate::multigrid::Host;
use crate::options::Kernels;
use std::array::from_fn;
use std::cell::RefCell;
use std::ops::Range;

/// Sets its second argument to an operator times its first.
type Multiply<'a> = dyn FnMut(&[f64], &mut [f64]) -> Result<()> + 'a;

/// The operator that is solved for.
pub(crate) enum Action<'a> {
    /// Its rows are shared among the threads.
    Matrix(&'a Csr<'a>),
    /// It gets whole vectors on the caller's thread, so only the cycle uses the others.
    Function(&'a mut Multiply<'a>),
}

impl Action<'_> {
    /// `y = A x`, on this thread.
    pub(super) fn apply(&mut self, x: &[f64], y: &mut [f64]) -> Result<()> {
        match self {
            Self::Matrix(matrix) => {
                Product::<1>::serial(matrix, Kernels::Portable)
                    .apply(x.as_chunks().0, y.as_chunks_mut().0);
                Ok(())
            }
            Self::Function(function) => function(x, y),
        }
    }
}

/// How to iterate.
#[derive(Clone, Copy)]
pub(super) struct Iteration<'a> {
    pub stopping: Stopping,
    /// The operator is near the transpose of the setup's matrix.
    pub transposed: bool,
    /// What is kept out of the directions, and out of the residuals.
    pub of_solutions: Option<&'a NullSpace>,
    pub of_residuals: Option<&'a NullSpace>,
    /// As in [`Task`].
    pub may_be_singular: bool,
    /// Whether to break off where a repair of the setup would pay.
    pub watches: bool,
    /// Whether the host is told of each iteration, and may stop it.
    pub is_shown: bool,
}

/// A batch as one thread, or the caller's, has it.
struct Batch<'a, const N: usize> {
    host: &'a dyn Host,
    /// The caller's number for each row, unless it has them all.
    rows: Option<&'a [u32]>,
    lifting: Vec<(usize, f64)>,
    weights: Vec<f64>,
    b: &'a [[f64; N]],
    x: &'a mut [[f64; N]],
}

impl Setup {
    /// Solves for those of the `loads` in `b` that have not converged yet, each from its `x`, and goes on
    /// with their `progress`. If it breaks off for a repair, it says where the solve stood.
    pub(super) fn iterate(
        &self,
        host: &dyn Host,
        action: &mut Action<'_>,
        how: Iteration<'_>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
        progress: &mut [Progress],
    ) -> Result<Option<Outlook>> {
        let steps = loads.steps(self.rows);
        let vectors = Vectors { b, steps, x: Shared::new(x, steps) };
        let first = progress.iter().take_while(|own| own.ending == Ending::Converged).count();
        let matrix = match action {
            Action::Matrix(matrix) => *matrix,
            Action::Function(function) => {
                for (column, progress) in progress.iter_mut().enumerate().skip(first) {
                    self.with_function(host, function, how, (vectors, column), progress)?;
                }
                return Ok(None);
            }
        };
        for columns in batches(first..loads.count) {
            let with_matrix = if columns.len() == 1 {
                Self::with_matrix::<1>
            } else {
                Self::with_matrix::<WIDTH>
            };
            let earlier = &progress[columns.clone()];
            let mut outcomes = self.each(host, |host, thread, scratch, _| {
                with_matrix(
                    self,
                    host,
                    (thread, scratch),
                    matrix,
                    how,
                    (vectors, columns.clone()),
                    earlier,
                )
            })?;
            let (new, slow) = outcomes.swap_remove(0);
            progress[columns].iter_mut().zip(new).for_each(|(own, new)| *own = new);
            if slow.is_some() {
                return Ok(slow);
            }
        }
        Ok(None)
    }

    /// The method that suits the setup's own matrix.
    fn kind(&self, transposed: bool) -> Kind {
        let hierarchy = &self.parts[0].adapted.hierarchy;
        match hierarchy.is_symmetric && (!transposed || hierarchy.has_symmetric_surroundings()) {
            true => Kind::ConjugateGradient,
            false => Kind::Gmres,
        }
    }

    fn with_matrix<const N: usize>(
        &self,
        host: &dyn Host,
        (thread, scratch): (usize, &mut Scratch),
        matrix: &Csr<'_>,
        how: Iteration<'_>,
        (vectors, columns): (Vectors<'_>, Range<usize>),
        earlier: &[Progress],
    ) -> Result<(Vec<Progress>, Option<Outlook>)> {
        let (comm, hierarchy, rows) =
            (host.comm(), &self.parts[thread].adapted.hierarchy, self.rows_of(thread));
        let (window, count) = (Window { rows, columns }, rows.map_or(self.rows, <[u32]>::len));
        let bench = scratch.bench::<N>(comm, hierarchy, true)?;
        bench.read(host, count, &window, vectors)?;
        let Bench { workspace, b, x, board } = bench;
        window.read(|row, column| vectors.x.get(row, column), x);

        let mut product = Product::serial(matrix, hierarchy.settings.kernels);
        if let Some(rows) = rows {
            let board = board.get_or_insert_with(|| Board::new(comm, self.rows));
            product = product.on_thread(comm, rows, board.clone());
        }
        // At unit diagonal, so that a few rows in large units do not hide the others from GMRES.
        let weight = |row: usize| {
            let row = rows.map_or(row, |rows| rows[row] as usize);
            unit_weight(matrix.entry(row, row))
        };
        let weighted = if self.kind(how.transposed) == Kind::Gmres { count } else { 0 };
        let (weights, lifting) = ((0..weighted).map(weight).to_vec(), hierarchy.lifting().to_vec());
        let mut progress = from_fn(|k| earlier.get(k).cloned().unwrap_or_default());
        let slow = self.run(
            Batch { host, rows, lifting, weights, b, x },
            &mut |x, y| {
                product.apply(x, y);
                Ok(())
            },
            &mut |r, z| hierarchy.apply(host, workspace, how.transposed, r, z),
            how,
            &mut progress,
        )?;
        window.write(x, vectors.x);
        Ok((progress.into(), slow))
    }

    fn with_function(
        &self,
        host: &dyn Host,
        function: &mut Multiply<'_>,
        how: Iteration<'_>,
        (vectors, column): (Vectors<'_>, usize),
        progress: &mut Progress,
    ) -> Result<()> {
        let (window, [mut b, mut x]) = (
            Window { rows: None, columns: column..column + 1 },
            [(); 2].map(|()| zeros::<1>(self.rows)),
        );
        window.read(
            |row, column| vectors.b[row * vectors.steps[0] + column * vectors.steps[1]],
            &mut b,
        );
        window.read(|row, column| vectors.x.get(row, column), &mut x);
        let (cycle, lifting) =
            (Application { transposed: how.transposed, single: true }, self.lifting().to_vec());
        self.run(
            Batch { host, rows: None, lifting, weights: Vec::new(), b: &b, x: &mut x },
            &mut |x, y| function(x.as_flattened(), y.as_flattened_mut()),
            &mut |r, z| {
                self.apply(
                    host,
                    cycle,
                    (r.as_flattened(), Loads::ONE),
                    (z.as_flattened_mut(), Loads::ONE),
                )
            },
            Iteration { watches: false, ..how },
            std::array::from_mut(progress),
        )?;
        window.write(&x, vectors.x);
        Ok(())
    }

    /// Collective.
    fn run<const N: usize>(
        &self,
        mut batch: Batch<'_, N>,
        multiply: &mut Linear<'_, N>,
        cycle: &mut Linear<'_, N>,
        how: Iteration<'_>,
        progress: &mut [Progress; N],
    ) -> Result<Option<Outlook>> {
        let (host, comm, rows, sums) =
            (batch.host, batch.host.comm(), batch.rows, RefCell::default());
        let project = |null_space: Option<&NullSpace>, x: &mut [[f64; N]]| {
            null_space
                .inspect(|null_space| null_space.project(comm, rows, x, &mut sums.borrow_mut()));
        };
        if !(how.transposed && self.has_zeroed_rows()) {
            batch.lift(multiply)?;
        }
        project(how.of_solutions, batch.x);
        let mut slow = None;
        let proceed = &mut |outlook: Outlook| {
            let Outlook { done, residual, remaining } = outlook;
            // Only what is left of this solve is sure to gain from a repair.
            if how.watches
                && remaining >= TOO_MANY
                && self.is_slower_than_predicted(done, remaining)
            {
                slow = Some(outlook);
            }
            slow.is_none() && (!how.is_shown || host.allows_iteration(done, residual))
        };
        let mut system = System {
            comm,
            operator: &mut |x, y| {
                host.poll();
                multiply(x, y).map(|()| project(how.of_residuals, y))
            },
            preconditioner: &mut |r, z| cycle(r, z).map(|()| project(how.of_solutions, z)),
            weights: &batch.weights,
        };
        let Iteration { stopping, may_be_singular, .. } = how;
        let task = Task { kind: self.kind(how.transposed), stopping, may_be_singular, proceed };
        krylov::solve(&mut system, batch.b, batch.x, task, progress)?;
        // A cycle may give large null vectors, of which rounding has left a little in each direction.
        project(how.of_solutions, batch.x);
        Ok(slow)
    }
}

impl<const N: usize> Batch<'_, N> {
    /// Makes the first guess satisfy the rows that their diagonal solves. Where only those rows were
    /// zeroed, CG then sees a symmetric system. Collective.
    fn lift(&mut self, multiply: &mut Linear<'_, N>) -> Result<()> {
        let Self { host, lifting, b, x, .. } = self;
        let is_off = |&(row, reciprocal): &(usize, f64)| {
            reciprocal != 0.0 && x[row] != b[row].map(|b| b * reciprocal)
        };
        if !host.comm().any(lifting.iter().any(is_off)) {
            return Ok(());
        }
        // A penalised row has neighbours, whose present values count.
        let mut image = Vec::new();
        if host.comm().any(x.iter().any(|x| *x != [0.0; N])) {
            image = zeros(x.len());
            multiply(x, &mut image)?;
        }
        for &mut (row, reciprocal) in lifting {
            let image = image.get(row).unwrap_or(&[0.0; N]);
            (0..N).for_each(|k| x[row][k] += reciprocal * (b[row][k] - image[k]));
        }
        Ok(())
    }
}
