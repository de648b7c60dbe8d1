//! r3mg's own solver. It iterates, repairs a setup that proves slow, and goes back to the loads that failed.

use super::failure::{Balance, cause};
use super::iterate::Iteration;
use super::lag::Origin;
use super::null_space::norm;
use super::recycle::Basis;
use super::setup::Order;
use super::{Action, Loads, NullSpace, Setup, Solver, Source};
use crate::error::{Fault, Result};
use crate::krylov::{Ending, Kind, Linear, Outlook, Progress, Report, Stopping, Vector};
use crate::matrix::Csr;
use crate::memory;
use crate::multigrid::Host;
use crate::options::Options;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, TryLockError};

/// A load that is a little out of balance leaves this share of the tolerance to the iterations.
const BALANCED_SHARE: f64 = 0.25;
/// Each solve in a search for null vectors may take twice the iterations of the one that failed, and these.
const SEARCH_ITERATIONS: usize = 30;

/// A factor is trusted to leave this many times the share of the error that it left in its first solve.
const DISTRUST: f64 = 100.0;

/// What is to be solved.
pub(crate) struct Request<'a> {
    /// The operator, which is transposed already if the preconditioner is to be.
    pub action: Action<'a>,
    pub transposed: bool,
    /// The matrix of the setup, if the operator is that or its transpose. A preconditioner that was
    /// built from another on purpose is left as it is.
    pub own_matrix: Option<Source<'a>>,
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
        self.character.is_symmetric && self.character.has_symmetric_surroundings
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
        request: Request<'_>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
    ) -> Result<Vec<Report>> {
        let mut solving = Solving::new(self, host, request)?;
        let balanced = solving.how.of_residuals.map(|given| given.projected(b, loads));
        let b = balanced.as_deref().unwrap_or(b);
        let (rows, threads) = (solving.setup.rows, solving.setup.threads);
        let mut basis = solving.recycled(&self.recycled.on_host, loads.count);
        if let Some(basis) = &mut basis {
            let is_definite = solving.is_definite();
            let multiply: &mut Linear<'_, [[f64; 1]]> =
                &mut |x, y| solving.action.apply(threads, x.as_flattened(), y.as_flattened_mut());
            basis.follow(multiply, is_definite)?;
            for column in 0..loads.count {
                let b = loads.vector(b, rows, column);
                loads.change(x, rows, column, |x| {
                    basis.improve(multiply, b.as_chunks().0, x.as_chunks_mut().0)
                })?;
            }
        }
        let mut progress = memory::filled(Progress::default(), loads.count);
        let slow = solving.iterate((b, x, loads), &mut progress)?;
        let reports = solving.settle(slow, (b, x, loads), progress)?;
        if let Some(basis) = &mut basis {
            let multiply: &mut Linear<'_, [[f64; 1]]> =
                &mut |x, y| solving.action.apply(threads, x.as_flattened(), y.as_flattened_mut());
            let most = self.options.recycled();
            for (column, _) in
                reports.iter().enumerate().rev().filter(|own| own.1.is_news()).take(most)
            {
                let [b, x] = [b, x].map(|all| loads.vector(all, rows, column));
                basis.add(multiply, b.as_chunks().0, x.as_chunks().0, most)?;
            }
        }
        Ok(reports)
    }

    /// Sets up again, for a solve of this many `loads` that has proved slow. The old setup still serves
    /// if the new one does not fit the memory, or finds fault with the values.
    fn repair(
        &self,
        host: &dyn Host,
        source: Source<'_>,
        outlook: Outlook,
        loads: usize,
    ) -> Result<Arc<Setup>> {
        // Another thread may have repaired it meanwhile.
        let present = self.setup();
        let is_indefinite = outlook.is_indefinite && !present.character.is_indefinite;
        if present
            .prospect
            .with_doubt(is_indefinite)
            .is_slower_than_predicted(outlook.done, outlook.remaining)
        {
            self.slow_iterations.store(if is_indefinite { 0 } else { outlook.done }, Relaxed);
            let expected_solves = self.expected_solves.or(Some(loads));
            let options = &Options { expected_solves, ..self.options.clone() };
            let order =
                Order::new(host, &self.geometry, options, self.slow_iterations.load(Relaxed));
            let origin = Origin::new(source, self.expected_solves);
            match Setup::new(Order { is_indefinite, ..order }, source, None) {
                Ok(repaired) => self.present.store(Arc::new(Setup { origin, ..repaired })),
                Err(error) if matches!(error.fault(), Fault::Memory | Fault::Values) => {}
                Err(error) => return Err(error),
            }
        }
        Ok(self.setup())
    }
}

/// One call's solve.
pub(super) struct Solving<'a, 'b> {
    solver: &'a Solver,
    host: &'a dyn Host,
    pub setup: Arc<Setup>,
    action: Action<'b>,
    own_matrix: Option<Source<'b>>,
    pub how: Iteration<'a>,
    /// The operator's null space, once a load that has failed has made it look.
    found: Option<Arc<NullSpace>>,
}

impl<'a, 'b> Solving<'a, 'b> {
    pub fn new(solver: &'a Solver, host: &'a dyn Host, request: Request<'b>) -> Result<Self> {
        let Request { mut action, transposed, own_matrix, stopping } = request;
        let (setup, patience) = match own_matrix {
            Some(_) => solver.for_solve(host, stopping)?,
            None => (solver.current(host)?, None),
        };
        // Without that option, no solve may depend on an earlier one.
        let is_routine =
            own_matrix.is_some() && patience.is_none() && solver.expected_solves > Some(1);
        let first = setup.origin.first_solve.get().filter(|_| is_routine && setup.is_exact());
        let sides = setup.null_sides(transposed);
        // Another operator, such as a shifted one, need not have the matrix's null space.
        let given = match &solver.geometry.null_space {
            Some(given) if own_matrix.is_some() || given.is_null_for(&mut action)? => Some(given),
            _ => None,
        };
        let how = Iteration {
            stopping,
            transposed,
            of_solutions: given.filter(|_| sides.solutions),
            of_residuals: given.filter(|_| sides.loads),
            may_be_singular: true,
            watches: own_matrix.is_some(),
            patience,
            known_share: first.and_then(|own| own.share).map(|share| DISTRUST * share),
            is_shown: true,
        };
        Ok(Self { solver, host, setup, action, own_matrix, how, found: None })
    }

    /// Counts these `loads`, and lends the `earlier` solutions unless they are of no use or in use.
    pub fn recycled<'s, V: Vector<1> + ?Sized>(
        &self,
        earlier: &'s Mutex<Basis<V>>,
        loads: usize,
    ) -> Option<MutexGuard<'s, Basis<V>>> {
        self.solver.solves.fetch_add(loads, Relaxed);
        let is_own = self.own_matrix.is_some() && (!self.how.transposed || self.is_definite());
        let is_useful = is_own && self.solver.options.recycled() > 0 && !self.setup.is_exact();
        match is_useful.then(|| earlier.try_lock())? {
            // An interruption may have left it half changed.
            Err(TryLockError::Poisoned(poisoned)) => {
                earlier.clear_poison();
                let mut basis = poisoned.into_inner();
                *basis = Basis::default();
                Some(basis)
            }
            outcome => outcome.ok(),
        }
    }

    pub fn is_definite(&self) -> bool {
        self.setup.is_symmetric() && self.setup.character.method == Kind::ConjugateGradient
    }

    fn iterate(
        &mut self,
        vectors: (&[f64], &mut [f64], Loads),
        progress: &mut [Progress],
    ) -> Result<Option<Outlook>> {
        self.setup.iterate(self.host, &mut self.action, self.how, vectors, progress)
    }

    /// Goes on after a first pass over the loads, which may have broken off as `slow`, and reports.
    pub fn settle(
        &mut self,
        mut slow: Option<Outlook>,
        (b, x, loads): (&[f64], &mut [f64], Loads),
        mut progress: Vec<Progress>,
    ) -> Result<Vec<Report>> {
        let has_failed = |own: &Progress| matches!(own.ending, Ending::Stalled | Ending::Rounding);
        if self.how.patience.is_some() && (slow.is_some() || progress.iter().any(has_failed)) {
            (self.setup, self.how.patience) = (self.solver.current(self.host)?, None);
            slow = self.iterate((b, x, loads), &mut progress)?;
        }
        (self.how.watches, self.how.known_share) = (false, None);
        if let Some((outlook, source)) = slow.zip(self.own_matrix) {
            self.setup = self.solver.repair(self.host, source, outlook, loads.count)?;
            self.iterate((b, x, loads), &mut progress)?;
        }
        let setup = self.setup.clone();
        let is_own = self.own_matrix.is_some() && self.how.patience.is_none();
        let is_cached = is_own && (!self.how.transposed || setup.is_symmetric());
        self.found = self.found.take().or(setup.found_null_space.load_full().filter(|_| is_cached));
        let report = |(column, mut progress): (usize, Progress)| {
            let mut balance = Balance::Sound;
            progress.is_indefinite |= self.own_matrix.is_some() && setup.character.is_indefinite;
            if has_failed(&progress) {
                let b = loads.vector(b, setup.rows, column);
                balance =
                    loads.change(x, setup.rows, column, |x| self.retry(&b, x, &mut progress))?;
            }
            let failure = cause(&progress, balance);
            progress.is_indefinite |= is_own && setup.character.has_negative_pivot;
            Ok(progress.report(failure))
        };
        let reports = progress.into_iter().enumerate().map(report).collect::<Result<Vec<_>>>()?;
        if self.own_matrix.is_some() {
            self.solver.record(&setup, self.how.patience.is_some(), &reports);
        }
        if is_cached && self.found.is_some() {
            setup.found_null_space.store(self.found.clone());
        }
        Ok(reports)
    }

    /// A second try at a load that has failed, once it is known whether the operator is singular.
    fn retry(&mut self, b: &[f64], x: &mut [f64], progress: &mut Progress) -> Result<Balance> {
        let (host, how, setup) = (self.host, self.how, self.setup.clone());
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
        let is_symmetric = setup.character.is_symmetric;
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
        progress.is_indefinite &= self.setup.character.is_indefinite;
        self.setup.iterate(
            self.host,
            &mut self.action,
            how,
            (&balanced, x, Loads::ONE),
            std::slice::from_mut(progress),
        )?;
        let mut r = memory::filled(0.0, b.len());
        self.action.apply(self.setup.threads, x, &mut r)?;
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
