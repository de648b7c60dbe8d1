//! What the hierarchy asks of the program around it.

use super::{DirectSolver, Triplets};
use crate::error::Result;
use crate::parallel::{Communicator, Serial};

/// The phases that a host may time.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Phase {
    /// Finding coordinates, or making them up.
    Coordinates,
    Survey,
    Agglomerate,
    Prolongation,
    /// The pass over a matrix that forms both the Galerkin product and the smoother.
    Galerkin,
    Redistribute,
    Factor,
    Smooth,
    Transfer,
    CoarseSolve,
}

/// A host's sparse direct solver, for coarsest levels too large to invert densely.
pub(crate) trait SparseSolver {
    /// Whether the user has configured it, and so wants it at any size. The same on every rank.
    fn is_configured(&self) -> bool;
    /// This rank's part of the null vectors that the user has given the finest matrix.
    fn null_space(&self) -> Result<Vec<Vec<f64>>>;
    /// Collective. `null_space` has this rank's part of each vector, and they need not be orthogonal.
    fn factor(&self, matrix: &Triplets, null_space: Vec<Vec<f64>>)
    -> Result<Box<dyn DirectSolver>>;
}

pub(crate) trait Host {
    fn comm(&self) -> &dyn Communicator;
    fn sparse_solver(&self) -> Option<&dyn SparseSolver>;
    fn begin(&self, phase: Phase);
    fn end(&self, phase: Phase);
    /// Credits the current phase with work.
    fn add_flops(&self, flops: usize);
}

impl dyn Host + '_ {
    pub fn timed<T>(&self, phase: Phase, work: impl FnOnce() -> T) -> T {
        /// Ends the phase even if an error is raised in it.
        struct Timer<'a>(&'a dyn Host, Phase);
        impl Drop for Timer<'_> {
            fn drop(&mut self) {
                self.0.end(self.1);
            }
        }
        self.begin(phase);
        let _timer = Timer(self, phase);
        work()
    }

    /// Times `work`, and credits it with `flops`.
    pub fn counted<T>(&self, phase: Phase, flops: usize, work: impl FnOnce() -> T) -> T {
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
    fn sparse_solver(&self) -> Option<&dyn SparseSolver> {
        None
    }
    fn begin(&self, _: Phase) {}
    fn end(&self, _: Phase) {}
    fn add_flops(&self, _: usize) {}
}
