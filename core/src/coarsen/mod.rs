//! Polynomials on boxes, the prolongation that they define, and the Galerkin product.

mod basis;
mod coarse_rows;
mod galerkin;
mod ghost_rows;
mod prolongation;
mod space;

pub(crate) use basis::{Coarsened, coarsen};
pub(crate) use galerkin::Galerkin;
pub(crate) use ghost_rows::GhostRows;
pub(crate) use prolongation::Prolongation;
pub(crate) use space::{Sample, Space};
