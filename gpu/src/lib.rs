//! r3mg's multigrid on a GPU: the setup, the cycle, and the vectors of a Krylov method.
//!
//! It makes no choices. The core tells it the shape of the boxes, or gives it agglomerates of its own,
//! and judges the result. Only `device/cuda.rs` calls the driver. All else also runs on an emulated
//! device, which compiles the same kernels for the host.

mod boxes;
mod cycle;
mod device;
mod error;
mod galerkin;
mod matrix;
mod primitives;
mod rows;
mod setup;
mod skeleton;
mod smoother;
#[cfg(test)]
mod tests;
mod vector;

pub use boxes::{Points, Shape};
pub use cycle::Workspace;
pub use device::{Address, Buffer, Device, Precision, Stream};
pub use error::{Error, Result};
pub use matrix::{Indices, Matrix};
pub use rows::{ACTIVE, ISOLATED, Rows};
pub use setup::{Findings, Hierarchy, Size};
pub use skeleton::{Effort, Functions, HostLevel, Skeleton};
pub use vector::Vector;
