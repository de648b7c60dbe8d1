//! The method of r3mg. It knows no host: programs use it through the crate `r3mg`.

mod adapt;
mod agglomerate;
mod coarsen;
mod distribute;
mod error;
mod factor;
pub mod host;
mod krylov;
mod machine;
mod matrix;
mod memory;
mod multigrid;
mod options;
mod parallel;
mod presets;
mod smooth;
mod solver;
mod standalone;
mod survey;

pub use error::Error;
pub use krylov::{Report, Stopping};
pub use options::{
    Agglomeration, CoordinateSource, CycleType, Device, Kernels, Options, Policy, Precision,
    Preset, SmootherType, SpaceType, TreeType,
};
pub use solver::{Loads, Transfer};
pub use sprs;
pub use standalone::{Geometry, Operator, Preconditioner, Solve, SparseMatrix};
