//! The conjugate gradient method.

use super::{Preconditioner, SparseMatrix};
use crate::error::{Error, Result, catching};
use crate::matrix::Csr;
use crate::memory::{self, Collect};
use crate::multigrid::Application;
use crate::tuning::{MOST_ITERATIONS, RESTART_GAIN};

/// How a solve went. Residuals are Euclidean norms, relative to that of the right-hand side.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Whether the true residual is within the tolerance.
    pub converged: bool,
    /// The number of iterations.
    pub iterations: usize,
    /// The true residual of the solution.
    pub residual: f64,
    /// The method's own residual, at the start and after each iteration.
    pub history: Vec<f64>,
}

impl Preconditioner {
    /// Solves `matrix x = b` by the conjugate gradient method, from the `x` given, until the true
    /// residual is `rtol` times that of zero. It gives up after 1000 iterations, or when rounding
    /// stops the true residual from falling.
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
        self.solve_while(matrix, b, x, rtol, |iterations, _| iterations < MOST_ITERATIONS)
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
        proceed: impl FnMut(usize, f64) -> bool,
    ) -> Result<Report, Error> {
        self.check_lengths(b, x)?;
        if matrix.rows() != self.rows {
            let (given, rows) = (matrix.rows(), self.rows);
            return Err(Error::Input(format!(
                "the matrix has {given} rows: give one of {rows}, like the preconditioner"
            )));
        } else if !b.iter().chain(&*x).all(|value| value.is_finite()) {
            return Err(Error::Input(
                "the right-hand side or the first guess is not finite: check how it is filled"
                    .into(),
            ));
        } else if rtol.is_nan() || rtol < 0.0 {
            return Err(Error::Input(format!(
                "rtol cannot be {rtol}: give a tolerance such as 1e-8"
            )));
        }
        catching(|| self.conjugate_gradient(&matrix.borrowed(), b, x, rtol, proceed))
    }

    fn conjugate_gradient(
        &mut self,
        matrix: &Csr<'_>,
        b: &[f64],
        x: &mut [f64],
        rtol: f64,
        mut proceed: impl FnMut(usize, f64) -> bool,
    ) -> Result<Report> {
        // The residual is kept in units of the largest load, so that its squares stay in range.
        let unit = b.iter().fold(0.0, |most, b| b.abs().max(most));
        if unit == 0.0 {
            x.fill(0.0);
            return Ok(Report {
                converged: true,
                iterations: 0,
                residual: 0.0,
                history: vec![0.0],
            });
        }
        let mut r = b.iter().map(|b| b / unit).to_vec();
        let size = dot(&r, &r).sqrt();
        let [mut z, mut direction] = [(); 2].map(|()| memory::filled(0.0, b.len()));
        let true_residual = |x: &[f64], r: &mut [f64]| {
            r.iter_mut()
                .enumerate()
                .for_each(|(row, r)| *r = (b[row] - row_product(matrix, row, x)) / unit);
            dot(r, r).sqrt() / size
        };
        let mut residual = if x.iter().all(|&x| x == 0.0) { 1.0 } else { true_residual(x, &mut r) };
        let (mut history, mut is_stopped) = (vec![residual], false);
        // The method's residual drifts from the true one, so it starts again while that helps.
        while residual > rtol && !is_stopped {
            let (mut estimate, mut previous) = (residual, f64::INFINITY);
            while estimate > rtol {
                if !proceed(history.len() - 1, estimate) {
                    is_stopped = true;
                    break;
                }
                self.cycle(Application { narrow: true, ..Application::default() }, &r, &mut z)?;
                let current = dot(&r, &z);
                let weight = current / std::mem::replace(&mut previous, current);
                direction.iter_mut().zip(&z).for_each(|(d, z)| *d = z + weight * *d);
                z.iter_mut()
                    .enumerate()
                    .for_each(|(row, z)| *z = row_product(matrix, row, &direction));
                let step = current / dot(&direction, &z);
                if !step.is_finite() {
                    break;
                }
                x.iter_mut().zip(&direction).for_each(|(x, d)| *x += step * unit * d);
                r.iter_mut().zip(&z).for_each(|(r, z)| *r -= step * z);
                estimate = dot(&r, &r).sqrt() / size;
                history.push(estimate);
            }
            let before = std::mem::replace(&mut residual, true_residual(x, &mut r));
            is_stopped |= residual > RESTART_GAIN * before;
        }
        Ok(Report { converged: residual <= rtol, iterations: history.len() - 1, residual, history })
    }
}

/// The sum of `term` over pairs, in four running sums so that the additions overlap.
#[inline(always)]
fn sum_pairs<A: Copy>(a: &[A], b: &[f64], term: impl Fn(A, f64) -> f64) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b.as_chunks::<4>());
    let add = |sums: [f64; 4], (a, b): (&[A; 4], &[f64; 4])| {
        std::array::from_fn(|k| sums[k] + term(a[k], b[k]))
    };
    let rest = a_rest.iter().zip(b_rest).map(|(&a, &b)| term(a, b));
    a.iter().zip(b).fold([0.0; 4], add).into_iter().chain(rest).sum()
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| a * b)
}

#[inline(always)]
fn row_product(matrix: &Csr<'_>, row: usize, x: &[f64]) -> f64 {
    let (columns, values) = matrix.row(row);
    sum_pairs(columns, values, |column, value| value * x[column as usize])
}
