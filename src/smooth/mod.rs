//! Smoothers. They work on a level's scaled matrix, in its slots.

mod chebyshev;
mod coupling;
mod gauss_seidel;
mod lanczos;

pub(crate) use chebyshev::Chebyshev;
pub(crate) use coupling::{Coupling, CouplingBuilder, GhostColumns};
pub(crate) use gauss_seidel::GaussSeidel;

use crate::matrix::simd::{Isa, Real};
use crate::matrix::{Aligned, Layout, Triangle};

/// A level's vectors. After pre-smoothing, the residual is `target - product - E x`, where `E` is
/// the [`Coupling`] to other ranks.
pub(crate) struct Vectors<T> {
    pub b: Aligned<T>,
    pub x: Aligned<T>,
    pub target: Aligned<T>,
    pub product: Aligned<T>,
}

impl<T: Real> Vectors<T> {
    pub fn empty() -> Self {
        let (b, x, target, product) = Default::default();
        Self { b, x, target, product }
    }

    pub fn new(layout: &Layout) -> Self {
        let [b, x, target, product] = [(); 4].map(|()| layout.vector());
        Self { b, x, target, product }
    }
}

/// The matrix that a smoother works on: a level's own, or its transpose.
pub(crate) struct System<'a, T> {
    pub isa: Isa,
    pub layout: &'a Layout,
    pub lower: &'a Triangle<T>,
    /// The lower triangle of the transpose: the same as `lower` for a symmetric matrix.
    pub upper: &'a Triangle<T>,
    pub coupling: &'a mut Coupling<T>,
    pub transposed: bool,
}

pub(crate) trait Smoother<T>: Send {
    /// Smooths `x`, which is zero if `from_zero` and otherwise as [`Self::after`] left it.
    fn before(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>, from_zero: bool);
    /// The adjoint of [`Self::before`]. On entry `product` holds `E x`.
    fn after(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>);
    /// The number of passes over the matrix in either of the two.
    fn passes(&self) -> usize;
}
