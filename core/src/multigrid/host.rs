//! What the hierarchy asks of the program around it.

use super::DirectSolver;
use crate::error::{Error, Result};
use crate::factor::Facts;
use crate::matrix::Triplets;
use crate::parallel::{Communicator, Serial};

/// The phases that a host may time.
#[derive(Clone, Copy, Debug)]
pub enum Phase {
    /// Finding coordinates, or making them up.
    Coordinates,
    /// Learning what kind of problem it is.
    Survey,
    /// Grouping rows.
    Agglomerate,
    /// Fitting functions to the agglomerates.
    Prolongation,
    /// The pass over a matrix that forms both the Galerkin product and the smoother.
    Galerkin,
    /// Moving rows between ranks.
    Redistribute,
    /// Ordering and factorising a level.
    Factor,
    /// Measuring convergence, cycles included.
    Probe,
    /// Improving the candidate vectors, cycles included.
    Learn,
    /// Smoothing.
    Smooth,
    /// Restriction and prolongation.
    Transfer,
    /// Solving with a factor.
    CoarseSolve,
}

/// A host's sparse direct solver, for a coarsest level that is spread over several ranks.
pub trait SparseSolver {
    /// Whether the user has configured it, and so wants it at any size. The same on every rank.
    fn is_configured(&self) -> bool;
    /// This rank's part of the null vectors that the user has given the finest matrix.
    fn null_space(&self) -> Result<Vec<Vec<f64>>>;
    /// Collective. `null_space` has this rank's part of each vector, and they need not be orthogonal.
    fn factor(
        &self,
        matrix: &Triplets,
        null_space: Vec<Vec<f64>>,
    ) -> Result<(Box<dyn DirectSolver>, Facts)>;
}

/// The program around a hierarchy. It need give no more than its ranks.
pub trait Host {
    /// The ranks that share the matrix.
    fn comm(&self) -> &dyn Communicator;
    /// Without one, a level goes to one rank to be factorised.
    fn sparse_solver(&self) -> Option<&dyn SparseSolver> {
        None
    }
    /// The threads that one rank may factorise on, while the others wait.
    fn threads(&self) -> usize {
        1
    }
    /// The number of the first row, for messages.
    fn base(&self) -> usize {
        0
    }
    /// Whether the user wants the work to stop.
    fn is_interrupted(&self) -> bool {
        false
    }
    /// Whether r3mg's own solver may go on, after this many iterations and at this residual.
    fn allows_iteration(&self, _iterations: usize, _residual: f64) -> bool {
        true
    }
    /// Starts to time a phase.
    fn begin(&self, _: Phase) {}
    /// Stops timing it.
    fn end(&self, _: Phase) {}
    /// Credits the current phase with work.
    fn add_flops(&self, _: usize) {}
}

impl dyn Host + '_ {
    /// Raises an error if the user wants the work to stop.
    pub(crate) fn poll(&self) {
        if self.is_interrupted() {
            Error::Interrupted.raise();
        }
    }

    /// Runs `work` as a `phase`.
    pub fn timed<T>(&self, phase: Phase, work: impl FnOnce() -> T) -> T {
        /// Ends the phase even if an error is raised in it.
        struct Timer<'a>(&'a dyn Host, Phase);
        impl Drop for Timer<'_> {
            fn drop(&mut self) {
                self.0.end(self.1);
            }
        }
        self.poll();
        self.begin(phase);
        let _timer = Timer(self, phase);
        work()
    }

    /// Times `work`, and credits it with `flops`.
    pub(crate) fn counted<T>(&self, phase: Phase, flops: usize, work: impl FnOnce() -> T) -> T {
        self.timed(phase, || {
            self.add_flops(flops);
            work()
        })
    }
}

/// A plain Rust program.
impl Host for Serial {
    fn comm(&self) -> &dyn Communicator {
        self
    }
}
