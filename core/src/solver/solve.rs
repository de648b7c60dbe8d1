//! r3mg's own solver. It iterates, repairs a setup that proves slow, and goes back to the loads that failed.

use super::failure::{Balance, cause};
use super::iterate::Iteration;
use super::null_space::norm;
use super::{Action, Loads, Matrix, NullSpace, Setup, Solver};
use crate::error::{Fault, Result};
use crate::krylov::{Ending, Outlook, Progress, Report, Stopping};
use crate::matrix::Csr;
use crate::memory::{self, Collect};
use crate::multigrid::Host;
use crate::options::Options;
use std::sync::Arc;

/// A load that is a little out of balance leaves this share of the tolerance to the iterations.
const BALANCED_SHARE: f64 = 0.25;
/// Each solve in a search for null vectors may take twice the iterations of the one that failed, and these.
const SEARCH_ITERATIONS: usize = 30;

/// What is to be solved.
pub(crate) struct Request<'a> {
    /// The operator, which is transposed already if the preconditioner is to be.
    pub action: Action<'a>,
    pub transposed: bool,
    /// The matrix of the setup, if the operator is that or its transpose. A preconditioner that was
    /// built from another on purpose is left as it is.
    pub own_matrix: Option<&'a Csr<'a>>,
    pub stopping: Stopping,
}

/// Where the matrix's null vectors are taken out. An unsymmetric matrix has others on its left.
pub(super) struct NullSides {
    pub loads: bool,
    pub solutions: bool,
}

impl Setup {
    /// Whether the matrix is its own transpose.
    fn is_symmetric(&self) -> bool {
        let hierarchy = &self.parts[0].adapted.hierarchy;
        hierarchy.is_symmetric && hierarchy.has_symmetric_surroundings()
    }

    pub(super) fn null_sides(&self, transposed: bool) -> NullSides {
        NullSides {
            loads: self.is_symmetric() || transposed,
            solutions: self.is_symmetric() || !transposed,
        }
    }
}

impl Solver {
    /// Solves for each of the `loads` in `b`, from its `x`.
    pub(crate) fn solve(
        &self,
        host: &dyn Host,
        mut request: Request<'_>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
    ) -> Result<Vec<Report>> {
        let (mut setup, Request { transposed, own_matrix, stopping, .. }) =
            (self.setup(), &request);
        let (transposed, own_matrix, stopping) = (*transposed, *own_matrix, *stopping);
        let sides = setup.null_sides(transposed);
        // Another operator, such as a shifted one, need not have the matrix's null space.
        let given = match &self.geometry.null_space {
            Some(given) if own_matrix.is_some() || given.is_null_for(&mut request.action)? => {
                Some(given)
            }
            _ => None,
        };
        let balanced = given.filter(|_| sides.loads).map(|given| given.projected(b, loads));
        let b = balanced.as_deref().unwrap_or(b);
        let mut how = Iteration {
            stopping,
            transposed,
            of_solutions: given.filter(|_| sides.solutions),
            of_residuals: given.filter(|_| sides.loads),
            may_be_singular: true,
            watches: own_matrix.is_some(),
            is_shown: true,
        };
        let mut progress = memory::filled(Progress::default(), loads.count);
        let slow = setup.iterate(host, &mut request.action, how, (b, x, loads), &mut progress)?;
        how.watches = false;
        if let Some((outlook, matrix)) = slow.zip(own_matrix) {
            setup = self.repair(host, matrix, outlook, loads.count)?;
            setup.iterate(host, &mut request.action, how, (b, x, loads), &mut progress)?;
        }

        let cached = setup.found_null_space.load_full();
        let is_cached = own_matrix.is_some() && (!transposed || setup.is_symmetric());
        let mut retry = Retry {
            host,
            setup: &setup,
            action: request.action,
            how,
            found: cached.filter(|_| is_cached),
        };
        let report = |(column, mut progress): (usize, Progress)| {
            let mut balance = Balance::Sound;
            if matches!(progress.ending, Ending::Stalled | Ending::Rounding) {
                let [load, mut solution] =
                    [b, x].map(|all| loads.column(all, setup.rows, column).to_vec());
                balance = retry.load(&load, &mut solution, &mut progress)?;
                loads.set_column(x, column, &solution);
            }
            let failure = cause(&progress, balance);
            Ok(progress.report(failure))
        };
        let reports = progress.into_iter().enumerate().map(report).collect();
        if is_cached && retry.found.is_some() {
            setup.found_null_space.store(retry.found);
        }
        reports
    }

    /// Sets up again, for a solve of this many `loads` that has proved slow. The old setup still serves
    /// if the new one does not fit the memory, or finds fault with the values.
    fn repair(
        &self,
        host: &dyn Host,
        matrix: &Csr<'_>,
        outlook: Outlook,
        loads: usize,
    ) -> Result<Arc<Setup>> {
        // Another thread may have repaired it meanwhile.
        if self.observe(outlook.done, outlook.remaining) {
            let expected_solves = self.options.expected_solves.or(Some(loads));
            let options = Options { expected_solves, ..self.options.clone() };
            match Setup::new(host, Matrix::Serial(matrix), &self.geometry, &options, outlook.done) {
                Ok(repaired) => self.present.store(Arc::new(repaired)),
                Err(error) if matches!(error.fault(), Fault::Memory | Fault::Values) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.setup())
    }
}

/// A second try at the loads that have failed, once it is known whether the operator is singular.
struct Retry<'a, 'b> {
    host: &'a dyn Host,
    setup: &'a Setup,
    action: Action<'b>,
    how: Iteration<'a>,
    found: Option<Arc<NullSpace>>,
}

impl Retry<'_, '_> {
    fn load(&mut self, b: &[f64], x: &mut [f64], progress: &mut Progress) -> Result<Balance> {
        let Self { host, setup, how, .. } = *self;
        let found = match &self.found {
            Some(found) => found.clone(),
            None => {
                let iterations = 2 * progress.iterations() + SEARCH_ITERATIONS;
                let found =
                    setup.find_null_space(host, &mut self.action, how.transposed, iterations)?;
                self.found.insert(Arc::new(found)).clone()
            }
        };
        let (how, is_stalled) =
            (Iteration { may_be_singular: false, ..how }, progress.ending == Ending::Stalled);
        let is_symmetric = setup.parts[0].adapted.hierarchy.is_symmetric;
        if found.vectors().is_empty() {
            // It was only a peak or a plateau, which the method has to get over.
            if is_stalled {
                setup.iterate(
                    host,
                    &mut self.action,
                    how,
                    (b, x, Loads::ONE),
                    std::slice::from_mut(progress),
                )?;
            }
            return Ok(Balance::Sound);
        }
        let is_lost =
            if is_symmetric { self.in_range(&found, b, x, progress)? } else { is_stalled };
        let is_empty =
            |matrix: &Csr<'_>, row: usize| matrix.entries(row).all(|(_, value)| value == 0.0);
        Ok(match self.action {
            _ if !is_lost => Balance::Sound,
            Action::Matrix(matrix)
                if (0..b.len()).any(|row| b[row] != 0.0 && is_empty(matrix, row)) =>
            {
                Balance::OnEmptyRow
            }
            _ => Balance::Lost,
        })
    }

    /// Solves for the part of `b` that the operator can bear, with its null space kept out of the
    /// iteration. The whole residual is what counts. Says whether the rest of `b` is too much for that.
    fn in_range(
        &mut self,
        null_space: &NullSpace,
        b: &[f64],
        x: &mut [f64],
        progress: &mut Progress,
    ) -> Result<bool> {
        let (stopping, size, balanced) =
            (self.how.stopping, norm(b), null_space.projected(b, Loads::ONE));
        let how = Iteration {
            stopping: Stopping {
                rtol: BALANCED_SHARE * stopping.rtol,
                atol: BALANCED_SHARE * stopping.atol,
                ..stopping
            },
            of_solutions: Some(null_space),
            of_residuals: Some(null_space),
            may_be_singular: false,
            ..self.how
        };
        progress.is_indefinite = false;
        self.setup.iterate(
            self.host,
            &mut self.action,
            how,
            (&balanced, x, Loads::ONE),
            std::slice::from_mut(progress),
        )?;
        let mut r = memory::filled(0.0, b.len());
        self.action.apply(x, &mut r)?;
        r.iter_mut().zip(b).for_each(|(r, b)| *r = b - *r);
        self.how.of_residuals.inspect(|given| given.project_all(&mut r, Loads::ONE));
        let (residual, within) = (norm(&r), norm(&null_space.projected(&r, Loads::ONE)));
        progress.residual = residual / size;
        progress.ending = match progress.ending {
            _ if stopping.is_met(residual, size, progress.error) => Ending::Converged,
            Ending::Converged => Ending::Stalled,
            ending => ending,
        };
        Ok(residual > 2.0 * within)
    }
}
