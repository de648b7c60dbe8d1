//! What the hierarchy asks of the program around it.

use super::{DirectSolver, Triplets};
use crate::error::Result;
use crate::parallel::{Communicator, Serial};

/// The phases that a host may time.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Phase {
    Survey,
    Agglomerate,
    Prolongation,
    /// The pass over a matrix that forms both the Galerkin product and the smoother.
    Galerkin,
    Migrate,
    Factor,
    Smooth,
    Transfer,
    CoarseSolve,
}

/// A host's sparse direct solver, for coarsest levels too large to invert densely.
pub(crate) trait SparseSolver {
    /// Whether the user has configured it, and so wants it at any size. The same on every rank.
    fn is_configured(&self) -> bool;
    /// Collective, and fails on every rank or none.
    fn factor(&self, matrix: &Triplets) -> Result<Box<dyn DirectSolver>>;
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
        self.begin(phase);
        let result = work();
        self.end(phase);
        result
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
