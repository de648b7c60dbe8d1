//! The cheapest update is none.
//!
//! r3mg's own solver goes on with the old setup and the new matrix, until the extra iterations have cost
//! as much as a new setup would. Whoever applies the preconditioner gets the new matrix's at once.

use super::{KeptGeometry, Matrix, Setup, Solver, Source};
use crate::error::Result;
use crate::krylov::{Report, Stopping};
use crate::matrix::{Csr, Index, Starts};
use crate::memory::{self, Collect};
use crate::multigrid::Host;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

/// An old setup also estimates the error, so it is not kept once an energy has changed by this factor.
const DRIFT: f64 = 2.0;
/// Less than this share of the diagonal's energy counts as none.
const ROUNDING: f64 = 1e-12;

/// What a setup was made for, and how it first did.
#[derive(Default)]
pub(super) struct Origin {
    /// Empty unless r3mg's own solver has the matrix, on the host.
    energies: Vec<f64>,
    pub expected_solves: usize,
    pub first_solve: OnceLock<Pace>,
}

#[derive(Clone, Copy)]
pub(super) struct Pace {
    /// The iterations for each factor of e in the residual.
    iterations: f64,
    /// The share of the error that was left, if one iteration sufficed.
    pub share: Option<f64>,
}

impl Origin {
    pub fn new(source: Source<'_>, expected_solves: Option<usize>) -> Self {
        let energies = source.own().map(energies).unwrap_or_default();
        Self { energies, expected_solves: expected_solves.unwrap_or(1), ..Self::default() }
    }
}

/// Those of the roughest vectors, which are the diagonal's entries; and last that of the constant, which
/// shows a change in a mass term, and any entry that is not finite.
fn energies(matrix: Matrix<'_>) -> Vec<f64> {
    let own = matrix.local();
    let mut diagonal = memory::populated(own.rows() + 1);
    own.visit_diagonal(|row, entry, _| match matrix {
        Matrix::Complex(_) => diagonal.push(entry.hypot(own.entry(row, row ^ 1))),
        _ => diagonal.push(entry),
    });
    let (lines, rest) = own.values.as_chunks::<8>();
    let sums = lines.iter().fold([0.0; 8], |sums, line| std::array::from_fn(|k| sums[k] + line[k]));
    let rounding = ROUNDING * diagonal.iter().map(|entry| entry.abs()).sum::<f64>();
    diagonal.push(sums.iter().chain(rest).sum::<f64>().abs() + rounding);
    diagonal
}

/// A matrix that the present setup has not seen.
pub(super) struct Lag {
    pattern: Arc<(Starts<'static>, Vec<Index>)>,
    values: Vec<f64>,
    is_complex: bool,
    /// Whether the agglomerates may be kept, since the points have not moved.
    reuses: bool,
    /// The extra iterations that earlier matrices have taken with this setup, and that this one has.
    earlier_debt: usize,
    debt: AtomicUsize,
}

impl Solver {
    /// A solver for a new matrix, and perhaps a new `geometry`. This one stays as it is, but for
    /// handing on its earlier solutions. If it `reuses`, the pattern is the same.
    pub(crate) fn updated(
        &self,
        host: &dyn Host,
        source: Source<'_>,
        reuses: bool,
        geometry: Option<Arc<KeptGeometry>>,
    ) -> Result<Self> {
        let (old, mut next) = (self.lag.load_full(), self.share());
        let keeps_points = geometry.is_none() && old.as_ref().is_none_or(|old| old.reuses);
        next.geometry = geometry.unwrap_or(next.geometry);
        next.solves = self.solves.load(Relaxed).into();
        let earlier_debt = old.as_ref().map_or(0, |old| old.earlier_debt + old.debt.load(Relaxed));
        let mut next = match source.own().filter(|&own| reuses && self.may_lag(own, earlier_debt)) {
            None => next.update(host, source, (&self.options, reuses && keeps_points), Ok)?,
            Some(matrix) => {
                let Csr { starts, columns, values, .. } = matrix.local();
                let copy = || Arc::new((starts.copied(), columns.iter().copied().to_vec()));
                next.lag.store(Some(Arc::new(Lag {
                    pattern: old.map_or_else(copy, |old| old.pattern.clone()),
                    values: values.iter().copied().to_vec(),
                    is_complex: matches!(matrix, Matrix::Complex(_)),
                    reuses: keeps_points,
                    earlier_debt,
                    debt: 0.into(),
                })));
                next.count_solves_of_last_matrix(&self.options);
                next
            }
        };
        next.recycled = self.recycled.hand_on();
        Ok(next)
    }

    fn may_lag(&self, matrix: Matrix<'_>, debt: usize) -> bool {
        let setup = self.setup();
        let is_only_solved = self.solves.load(Relaxed) > 0 && self.applied.load().is_none();
        if !is_only_solved
            || !self.options.adapts()
            || setup.device().is_some()
            // The report must tell when a tangent is definite again.
            || setup.indefinite().is_some()
            || setup.character.has_negative_pivot
            || setup.origin.first_solve.get().is_none()
            || debt as f64 >= setup.prospect.price
        {
            return false;
        }
        let (old, new) = (&setup.origin.energies, energies(matrix));
        let is_near =
            |(old, new): (&f64, &f64)| old == new || (1.0 / DRIFT..DRIFT).contains(&(new / old));
        // The first guess must satisfy the zeroed rows exactly.
        let keeps_lifting =
            || setup.lifting().is_ok_and(|all| all.iter().all(|&(row, _)| old[row] == new[row]));
        old.len() == new.len()
            && old.iter().zip(&new).all(is_near)
            && (!setup.has_zeroed_rows() || keeps_lifting())
    }

    /// The setup of the present matrix, which is made now if that was put off.
    pub(crate) fn current(&self, host: &dyn Host) -> Result<Arc<Setup>> {
        if let Some(lag) = self.lag.load_full() {
            let (starts, columns) = &*lag.pattern;
            let own = Csr::new(starts.borrowed(), columns.into(), lag.values[..].into());
            let matrix = if lag.is_complex { Matrix::Complex(&own) } else { Matrix::Serial(&own) };
            let how = (&self.options, lag.reuses);
            self.present.store(self.share().update(host, Source::Host(matrix), how, Ok)?.setup());
            self.lag.store(None);
        }
        Ok(self.setup())
    }

    /// The setup for a solve. If that is an older matrix's, also the iterations that it may be given.
    pub(super) fn for_solve(
        &self,
        host: &dyn Host,
        stopping: Stopping,
    ) -> Result<(Arc<Setup>, Option<usize>)> {
        let (lag, setup) = (self.lag.load_full(), self.setup());
        let Some((lag, first)) = lag.zip(setup.origin.first_solve.get()) else {
            return Ok((self.current(host)?, None));
        };
        let price = setup.prospect.price;
        let patience = (first.iterations * -stopping.rtol.clamp(1e-16, 1.0).ln() + price) as usize;
        // A solve must not run out of iterations for being given an old setup.
        Ok(match (lag.debt.load(Relaxed) as f64) < price && 2 * patience <= stopping.iterations {
            true => (setup, Some(patience)),
            false => (self.current(host)?, None),
        })
    }

    /// Notes how the loads of the present matrix have fared with a `setup`, which `is_old` or its own.
    pub(super) fn record(&self, setup: &Setup, is_old: bool, reports: &[Report]) {
        for report in reports.iter().filter(|own| own.is_news()) {
            let folds = (report.history[0] / report.residual.max(f64::EPSILON)).ln().max(1.0);
            let iterations = report.iterations as f64;
            if !is_old {
                let share =
                    (report.iterations == 1).then(|| report.error / report.history[0].min(1.0));
                setup
                    .origin
                    .first_solve
                    .get_or_init(|| Pace { iterations: iterations / folds, share });
            } else if let Some((lag, first)) =
                self.lag.load().as_ref().zip(setup.origin.first_solve.get())
            {
                lag.debt
                    .fetch_add((iterations - first.iterations * folds).round() as usize, Relaxed);
            }
        }
    }
}
