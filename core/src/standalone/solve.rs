//! Solving with r3mg's own Krylov methods.

use super::{Caller, Preconditioner, SparseMatrix};
use crate::error::{Error, Result, catching};
use crate::krylov::{Report, Stopping};
use crate::solver::{Action, Loads, Request};
use r3mg_gpu as gpu;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

/// What is solved for. It need not be the matrix that the preconditioner was built from, only like it:
/// a matrix-free operator of higher order, a shifted one, or a later one.
#[non_exhaustive]
pub enum Operator<'a> {
    /// A stored matrix.
    Matrix(&'a SparseMatrix<'a>),
    /// A function that sets its last argument to the operator, or if the flag is set its transpose, times
    /// the vector before. It is called on the caller's thread. Its error, such as [`Error::Operator`],
    /// or its panic ends the solve and reaches the caller.
    Function(&'a mut Multiply<'a>),
}

type Multiply<'a> = dyn FnMut(bool, &[f64], &mut [f64]) -> Result<(), Error> + 'a;

/// How [`Preconditioner::solve_with`] solves.
#[non_exhaustive]
pub struct Solve<'a> {
    /// How the loads and the solutions lie in their slices. By default there is one.
    pub loads: Loads,
    /// When to stop.
    pub stopping: Stopping,
    /// Whether to solve with the operator's transpose.
    pub transpose: bool,
    /// As for [`Preconditioner::solve_many_while`].
    pub proceed: Option<&'a mut dyn FnMut(usize, f64) -> bool>,
    /// As for [`Preconditioner::interruptible`].
    pub is_interrupted: &'a dyn Fn() -> bool,
}

impl Default for Solve<'_> {
    fn default() -> Self {
        let (loads, stopping) = (Loads::ONE, Stopping::default());
        Self { loads, stopping, transpose: false, proceed: None, is_interrupted: &|| false }
    }
}

impl Preconditioner {
    /// Solves `matrix x = b` from the `x` given, to the relative tolerance `rtol` of [`Stopping`]. It runs
    /// conjugate gradients, or MINRES or flexible GMRES if the matrix is indefinite or not symmetric. It
    /// gives up after 1000 iterations, or when rounding stops the true residual from falling.
    ///
    /// # Errors
    /// If the sizes disagree, or a vector is not finite. A failure to converge is in the [`Report`].
    pub fn solve(
        &mut self,
        matrix: &SparseMatrix<'_>,
        b: &[f64],
        x: &mut [f64],
        rtol: f64,
    ) -> Result<Report, Error> {
        let stopping = Stopping { rtol, ..Stopping::default() };
        self.solve_many(matrix, b, x, Loads::ONE, stopping)
            .map(|mut reports| reports.swap_remove(0))
    }

    /// Like [`Self::solve`]. Before each iteration, `proceed` is given the number done so far and
    /// their residual, and says whether to go on.
    ///
    /// # Errors
    /// As for [`Self::solve`].
    pub fn solve_while(
        &mut self,
        matrix: &SparseMatrix<'_>,
        b: &[f64],
        x: &mut [f64],
        rtol: f64,
        mut proceed: impl FnMut(usize, f64) -> bool,
    ) -> Result<Report, Error> {
        let stopping = Stopping { rtol, atol: 0.0, iterations: usize::MAX };
        let reports =
            self.solve_many_while(matrix, (b, x, Loads::ONE), stopping, &mut proceed, &|| false);
        reports.map(|mut reports| reports.swap_remove(0))
    }

    /// Like [`Self::solve`] for several `loads`, each to its own tolerance and with its own report.
    /// Several threads may call it at once.
    ///
    /// # Errors
    /// As for [`Self::solve`].
    pub fn solve_many(
        &self,
        matrix: &SparseMatrix<'_>,
        b: &[f64],
        x: &mut [f64],
        loads: Loads,
        stopping: Stopping,
    ) -> Result<Vec<Report>, Error> {
        self.solve_many_while(matrix, (b, x, loads), stopping, &mut |_, _| true, &|| false)
    }

    /// Like [`Self::solve_many`], with the `proceed` of [`Self::solve_while`], which is told the largest
    /// residual among up to eight loads, and the `is_interrupted` of [`Self::interruptible`].
    ///
    /// # Errors
    /// As for those.
    pub fn solve_many_while(
        &self,
        matrix: &SparseMatrix<'_>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
        stopping: Stopping,
        proceed: &mut dyn FnMut(usize, f64) -> bool,
        is_interrupted: &dyn Fn() -> bool,
    ) -> Result<Vec<Report>, Error> {
        let how =
            Solve { loads, stopping, transpose: false, proceed: Some(proceed), is_interrupted };
        self.solve_with(Operator::Matrix(matrix), b, x, how)
    }

    /// Solves `operator x = b` from the `x` given, with a report for each load. All the other ways to
    /// solve are cases of this one. Several threads may call it at once.
    ///
    /// # Errors
    /// As for [`Self::solve`], and any that the operator's function returns.
    pub fn solve_with(
        &self,
        operator: Operator<'_>,
        b: &[f64],
        x: &mut [f64],
        how: Solve<'_>,
    ) -> Result<Vec<Report>, Error> {
        let Solve { loads, stopping, transpose: transposed, .. } = how;
        self.check_lengths(b.len(), x.len(), loads)?;
        self.check_finite(b, loads, "the right-hand side")?;
        self.check_finite(x, loads, "the first guess")?;
        let (host, mut panic) = (&self.caller(how)?, None);
        let reports = catching(|| match operator {
            Operator::Matrix(matrix) => {
                self.with_request(matrix, transposed, stopping, |request| {
                    self.solver.solve(host, request, (b, x, loads))
                })
            }
            Operator::Function(function) => {
                let action = Action::Function(&mut |x, y| {
                    catch_unwind(AssertUnwindSafe(|| function(transposed, x, y))).unwrap_or_else(
                        |payload| {
                            panic = Some(payload);
                            Err(Error::Interrupted)
                        },
                    )?;
                    match y.iter().all(|entry| entry.is_finite())
                        || !x.iter().all(|entry| entry.is_finite())
                    {
                        true => Ok(()),
                        false => Err(Error::Operator(
                            "its product is not finite: check how it is formed".into(),
                        )),
                    }
                });
                self.solver.solve(
                    host,
                    Request { action, transposed, own_matrix: None, stopping },
                    (b, x, loads),
                )
            }
        });
        panic.map_or(reports, |payload| resume_unwind(payload))
    }

    /// Like [`Self::solve_with`], for a matrix and vectors on one device. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn solve_on_device(
        &self,
        matrix: gpu::Matrix,
        b: &gpu::Vector,
        x: &gpu::Vector,
        how: Solve<'_>,
    ) -> Result<Vec<Report>> {
        let Solve { loads, stopping, transpose, .. } = how;
        self.check_lengths(b.len(), x.len(), loads)?;
        let host = &self.caller(how)?;
        catching(|| {
            for (vectors, name) in [(b, "the right-hand side"), (x, "the first guess")] {
                if !vectors.largest()?.is_finite() {
                    self.check_finite(&vectors.download()?, loads, name)?;
                }
            }
            self.with_request(&SparseMatrix::on_device(matrix), transpose, stopping, |request| {
                self.solver.solve_on_device(host, request, (b, x, loads))
            })
        })
    }

    fn caller<'a>(
        &self,
        Solve { stopping, proceed, is_interrupted, .. }: Solve<'a>,
    ) -> Result<Caller<'a>> {
        for (name, value) in [("rtol", stopping.rtol), ("atol", stopping.atol)] {
            if value.is_nan() || value < 0.0 {
                return Err(Error::Input(format!(
                    "{name} cannot be {value}: give a tolerance such as 1e-8"
                )));
            }
        }
        Ok(Caller { base: self.base, is_interrupted, proceed: proceed.into() })
    }

    /// Lends `solve` the request for a `matrix`, or for its transpose.
    fn with_request(
        &self,
        matrix: &SparseMatrix<'_>,
        transposed: bool,
        stopping: Stopping,
        solve: impl FnOnce(Request<'_>) -> Result<Vec<Report>>,
    ) -> Result<Vec<Report>> {
        if matrix.rows() != self.rows {
            let (given, rows) = (matrix.rows(), self.rows);
            return Err(Error::Input(format!(
                "the matrix has {given} rows: give one of {rows}, like the preconditioner"
            )));
        }
        self.check_kind(matrix)?;
        let own_matrix = self.is_for(matrix).then(|| matrix.source());
        let transpose = transposed.then(|| matrix.transposed()).transpose()?;
        let action = transpose.as_ref().unwrap_or(matrix).action();
        solve(Request { action, transposed, own_matrix, stopping })
    }

    fn check_finite(&self, vectors: &[f64], loads: Loads, name: &str) -> Result<()> {
        if vectors.iter().fold(true, |all, entry| all & entry.is_finite()) {
            return Ok(());
        }
        let steps = loads.steps(self.length());
        let mut places =
            (0..loads.count).flat_map(|column| (0..self.length()).map(move |row| (row, column)));
        places
            .find(|(row, column)| !vectors[row * steps[0] + column * steps[1]].is_finite())
            .map_or(Ok(()), |(row, column)| {
                let (row, column) =
                    (row * self.rows / self.length() + self.base, column + self.base);
                Err(Error::Input(format!(
                    "column {column} of {name} is not finite, in row {row}: check how it is filled"
                )))
            })
    }
}
