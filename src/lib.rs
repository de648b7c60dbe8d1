//! R-tree agglomeration multigrid for high-order finite elements.
//!
//! r3mg groups a matrix's unknowns into agglomerates, puts polynomials on each, and builds a
//! Galerkin hierarchy from those. With the default `petsc` feature this crate is a PETSc
//! preconditioner, whose C interface is `include/r3mg.h`. With or without it, [`Preconditioner`]
//! serves a [`SparseMatrix`] of plain slices, or an [`sprs`] matrix:
//!
//! ```
//! // -u'' on 1000 points.
//! let n = 1000;
//! let mut entries = sprs::TriMat::new((n, n));
//! for i in 0..n {
//!     entries.add_triplet(i, i, 2.0);
//!     if i > 0 {
//!         entries.add_triplet(i, i - 1, -1.0);
//!         entries.add_triplet(i - 1, i, -1.0);
//!     }
//! }
//! let matrix: sprs::CsMat<f64> = entries.to_csr();
//! let points: Vec<[f64; 1]> = (0..n).map(|i| [i as f64]).collect();
//!
//! let mut preconditioner = r3mg::Preconditioner::new(matrix.view(), &points, &Default::default())?;
//! let mut x = vec![0.0; n];
//! preconditioner.apply(&vec![1.0; n], &mut x)?;
//!
//! // One cycle comes close to the solution, a parabola of height n² / 8.
//! assert!((x[n / 2] / 125_000.0 - 1.0).abs() < 0.1);
//! # Ok::<(), r3mg::Error>(())
//! ```

#[cfg(feature = "petsc")]
mod plugin;

pub use r3mg_core::{
    Agglomeration, CoordinateSource, CycleType, Device, Error, Geometry, Kernels, Loads, Operator,
    Options, Policy, Precision, Preconditioner, Preset, Report, SmootherType, Solve, SpaceType,
    SparseMatrix, Stopping, Transfer, TreeType, sprs,
};

#[cfg(doctest)]
#[doc = include_str!("../docs/rust.md")]
struct Manual;
