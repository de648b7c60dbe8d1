//! Solving with r3mg's own Krylov methods.

use super::{Caller, Preconditioner, SparseMatrix};
use crate::error::{Error, Result, catching};
use crate::krylov::{Report, Stopping};
use crate::memory;
use crate::options::Options;
use crate::solver::{Loads, Matrix, Solver};
use std::cell::RefCell;
use std::sync::Arc;

impl Preconditioner {
    /// Solves `matrix x = b` from the `x` given, until the true residual is `rtol` times that of zero:
    /// by conjugate gradients, or by flexible GMRES if the matrix is not symmetric. It gives up after
    /// 1000 iterations, or when rounding stops the true residual from falling.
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
        self.check_lengths(b, x, loads)?;
        if matrix.rows() != self.rows {
            let (given, rows) = (matrix.rows(), self.rows);
            return Err(Error::Input(format!(
                "the matrix has {given} rows: give one of {rows}, like the preconditioner"
            )));
        }
        self.check_finite(b, loads, "the right-hand side")?;
        self.check_finite(x, loads, "the first guess")?;
        for (name, value) in [("rtol", stopping.rtol), ("atol", stopping.atol)] {
            if value.is_nan() || value < 0.0 {
                return Err(Error::Input(format!(
                    "{name} cannot be {value}: give a tolerance such as 1e-8"
                )));
            }
        }
        let host = &Caller { is_interrupted, proceed: RefCell::new(proceed) };
        catching(|| {
            let (whole, is_familiar) =
                (Matrix::Serial(&matrix.csr), matrix.pattern == self.pattern);
            let mut reports = memory::filled(Report::default(), loads.count);
            // A preconditioner that was built from another matrix on purpose is left as it is.
            let watches = matrix.fingerprint() == self.fingerprint;
            let slow = self.solver()?.solve(
                host,
                (whole, is_familiar, watches),
                (b, x, loads),
                stopping,
                &mut reports,
            )?;
            if let Some(iterations) = slow {
                let expected_solves = self.options.expected_solves.or(Some(loads.count));
                let options = Options { expected_solves, ..self.options.clone() };
                match Solver::after_slow_solve(host, whole, self.unknowns(), &options, iterations) {
                    Ok(mended) => *self.slot() = Ok(Arc::new(mended)),
                    Err(Error::Interrupted) => return Err(Error::Interrupted),
                    Err(_) => {}
                }
                self.solver()?.solve(
                    host,
                    (whole, is_familiar, false),
                    (b, x, loads),
                    stopping,
                    &mut reports,
                )?;
            }
            Ok(reports)
        })
    }

    fn check_finite(&self, vectors: &[f64], loads: Loads, name: &str) -> Result<()> {
        if vectors.iter().fold(true, |all, entry| all & entry.is_finite()) {
            return Ok(());
        }
        let steps = loads.steps(self.rows);
        let mut places =
            (0..loads.count).flat_map(|column| (0..self.rows).map(move |row| (row, column)));
        places
            .find(|(row, column)| !vectors[row * steps[0] + column * steps[1]].is_finite())
            .map_or(Ok(()), |(row, column)| {
                Err(Error::Input(format!(
                    "column {column} of {name} is not finite, in row {row}: check how it is filled"
                )))
            })
    }
}
