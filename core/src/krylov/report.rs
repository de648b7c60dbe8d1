//! When a solve ends, and how it went.

/// The estimated error may be this many times `rtol`. Plain problems meet that when their residual does.
const ERROR_ALLOWANCE: f64 = 10.0;

/// When a solve ends. It has converged once its true residual is below `atol`; or once that is below
/// `rtol` times the load's norm, and its estimated error is below ten times `rtol` too.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stopping {
    /// The relative tolerance.
    pub rtol: f64,
    /// The absolute tolerance.
    pub atol: f64,
    /// The most iterations.
    pub iterations: usize,
}

impl Default for Stopping {
    fn default() -> Self {
        Self { rtol: 1e-8, atol: 0.0, iterations: 1000 }
    }
}

impl Stopping {
    /// The factor by which a `residual`, for a load of this `size`, and a relative `error` miss the tolerances.
    pub(crate) fn distance(self, residual: f64, size: f64, error: f64) -> f64 {
        let relative =
            (residual / size).max(error / ERROR_ALLOWANCE) / self.rtol.max(f64::MIN_POSITIVE);
        if residual.is_nan() { f64::NAN } else { relative.min(residual / self.atol) }
    }

    pub(crate) fn is_met(self, residual: f64, size: f64, error: f64) -> bool {
        residual == 0.0 || self.distance(residual, size, error) <= 1.0
    }
}

/// How a solve went. Residuals are Euclidean norms, relative to that of the right-hand side.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Report {
    /// Whether the true residual and the estimated error are within the tolerances of [`Stopping`].
    pub converged: bool,
    /// The number of iterations.
    pub iterations: usize,
    /// The true residual of the solution.
    pub residual: f64,
    /// An estimate of the solution's relative error: the norm of the preconditioned residual over
    /// that of the solution. It is as good as the preconditioner is.
    pub error: f64,
    /// The method's own residual, at the start and after each iteration.
    pub history: Vec<f64>,
    /// If it did not converge, the likely cause and its cure.
    pub failure: Option<&'static str>,
    /// Whether the setup or the solve has shown the operator to be indefinite. A solve need not show that.
    pub is_indefinite: bool,
}

impl Report {
    /// Whether its solution holds something that the first guess did not.
    pub(crate) fn is_news(&self) -> bool {
        self.converged && self.iterations > 0
    }
}

/// Why the iterations on a load have ended.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Ending {
    Converged,
    /// They ran out, or were not allowed to go on, or have yet to begin.
    #[default]
    Stopped,
    /// The method's own figures met the tolerances, and the true ones do not follow.
    Rounding,
    /// The method makes no progress.
    Stalled,
}

/// How far one load has come. A later solve can go on from it.
#[derive(Clone, Debug, Default)]
pub(crate) struct Progress {
    pub history: Vec<f64>,
    pub residual: f64,
    pub error: f64,
    pub ending: Ending,
    /// CG has met a direction of negative curvature.
    pub is_indefinite: bool,
}

impl Progress {
    pub fn iterations(&self) -> usize {
        self.history.len().saturating_sub(1)
    }

    /// The report, with this cause of a `failure`.
    pub fn report(self, failure: Option<&'static str>) -> Report {
        let (iterations, converged) = (self.iterations(), self.ending == Ending::Converged);
        let Self { history, residual, error, is_indefinite, .. } = self;
        Report { converged, iterations, residual, error, history, failure, is_indefinite }
    }
}
