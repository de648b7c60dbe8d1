//! What a host needs in order to embed the core. It is for r3mg's own crates, and may change.

pub use crate::agglomerate::Cells;
pub use crate::error::{Error, Fault, Result, catching};
pub use crate::factor::Facts;
pub use crate::matrix::dense::NULL_PIVOT;
pub use crate::matrix::{Csr, Operator, SYMMETRIC, Starts, Triplets, noise};
pub use crate::memory::{Collect, Grow};
pub use crate::multigrid::{DirectSolver, Host, Phase, SparseSolver, Unknowns};
pub use crate::options::{Agglomeration, CoordinateSource, DECLARATIONS, Declaration, Options};
pub use crate::parallel::{Address, Communicator, End, Envelope, Link, Message, Reduction, Serial};
pub use crate::solver::{
    Application, Edges, KeptGeometry, Loads, Matrix, Setup, Solver, Source, Transfer,
};
pub use crate::survey::{Candidates, Coordinates, MAX_COMPONENTS, MOST_VECTORS, rigid_body_points};
pub use r3mg_gpu as gpu;

/// Allocations that fail without aborting.
pub mod memory {
    pub use crate::memory::{filled, populated, reserved};
}

/// The error for a host library that has run out of memory.
pub fn out_of_memory() -> Error {
    Error::OutOfMemory { bytes: 0 }
}

/// Whether `coordinates` are usable, and put coupled rows near each other. Collective.
pub fn fit(comm: &dyn Communicator, operator: &Operator<'_>, coordinates: Coordinates<'_>) -> bool {
    let unknowns = Unknowns { coordinates: Some(coordinates), ..Unknowns::default() };
    !comm.any(coordinates.rows_per_point(operator.rows()).is_err())
        && (unknowns.points(comm, &operator.local))
            .is_ok_and(|points| !crate::survey::is_scattered(comm, &operator.local, &points))
}
