//! Polynomials on boxes, the prolongation that they define, and the Galerkin product.

mod basis;
mod galerkin;
mod prolongation;
mod space;

pub(crate) use basis::{Coarsened, coarsen};
pub(crate) use galerkin::{Galerkin, GhostRows};
pub(crate) use prolongation::Prolongation;
pub(crate) use space::{Sample, Space};
