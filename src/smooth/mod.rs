//! Smoothers. They work on a level's scaled matrix, in its slots.
//!
//! Each has a file of its own, with its parameters, its setup and its residual. [`Method`] is all
//! that the rest of the library knows of which there are.

mod borders;
mod chebyshev;
mod gauss_seidel;
mod lanczos;
mod off_rank;
mod patches;

pub(crate) use borders::Borders;
#[cfg(test)]
pub(crate) use lanczos::largest_eigenvalue;
pub(crate) use off_rank::{OffRankBlock, OffRankBuilder};

use crate::matrix::simd::{Isa, Stored};
use crate::matrix::{Aligned, Diagonal, Layout, Operator, Triangle};
use crate::options::{Options, SmootherType};
use crate::parallel::{Communicator, Traffic};
use crate::presets::Settings;
use std::any::Any;

/// A smoother's parameters on one level.
#[derive(Clone, Copy)]
pub(crate) enum Method {
    GaussSeidel(gauss_seidel::Parameters),
    Chebyshev(chebyshev::Parameters),
}

impl Method {
    /// For the level that has `depth` finer ones.
    pub fn new(settings: &Settings, depth: usize) -> Self {
        match settings.smoother {
            SmootherType::GaussSeidel => {
                Self::GaussSeidel(gauss_seidel::Parameters::new(settings, depth))
            }
            SmootherType::Chebyshev => Self::Chebyshev(chebyshev::Parameters::new(settings)),
        }
    }

    /// The most rows in a diagonal block, and the form in which the smoother wants those blocks.
    pub fn blocks(self) -> (usize, Diagonal) {
        match self {
            Self::GaussSeidel(parameters) => (parameters.block_size, Diagonal::Inverted),
            Self::Chebyshev(_) => (chebyshev::BLOCK_SIZE, Diagonal::Plain),
        }
    }

    /// Collective.
    pub fn set_up<V: Stored>(
        self,
        level: &Source<'_>,
        matrix: LevelMatrix<V>,
    ) -> Box<dyn Smoother> {
        match self {
            Self::GaussSeidel(parameters) => Box::new(parameters.set_up(level, matrix)),
            Self::Chebyshev(parameters) => Box::new(parameters.set_up(level, matrix)),
        }
    }

    /// Writes the parameters into `options`, for a report.
    pub fn describe(self, options: &mut Options) {
        match self {
            Self::GaussSeidel(parameters) => parameters.describe(options),
            Self::Chebyshev(parameters) => parameters.describe(options),
        }
    }
}

/// A level during its setup. Its scaled matrix is `factor S A S`, with the layout's `S`.
#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub comm: &'a dyn Communicator,
    pub operator: &'a Operator<'a>,
    pub layout: &'a Layout,
    pub borders: &'a Borders,
    pub factor: f64,
}

/// A level's scaled matrix, with the local values stored as `V`.
pub(crate) struct LevelMatrix<V: Stored> {
    pub isa: Isa,
    pub lower: Triangle<V>,
    /// The lower triangle of the transpose, if that differs.
    pub upper: Option<Triangle<V>>,
    pub off_rank: OffRankBlock,
}

impl<V: Stored> LevelMatrix<V> {
    /// The lower triangles of the matrix that is applied and of its transpose, and the rest of it.
    fn parts(&mut self, transposed: bool) -> ([&Triangle<V>; 2], &mut OffRankBlock) {
        let (own, other) = (&self.lower, self.upper.as_ref().unwrap_or(&self.lower));
        (if transposed { [other, own] } else { [own, other] }, &mut self.off_rank)
    }

    /// The figures of a smoother that makes this many `passes` over the matrix in each half.
    fn figures(&self, passes: usize) -> Figures {
        let Self { lower, upper, off_rank, .. } = self;
        Figures {
            bytes: lower.bytes() + upper.as_ref().map_or(0, Triangle::bytes) + off_rank.bytes(),
            flops: 2 * passes * (lower.stored() + off_rank.stored()),
            traffic: off_rank.traffic(),
            ..Figures::default()
        }
    }
}

/// What a smoother tells of itself, for one rank.
#[derive(Clone, Copy, Default)]
pub(crate) struct Figures {
    pub bytes: usize,
    /// In one call of either half.
    pub flops: usize,
    pub traffic: Traffic,
    /// The length that [`Vectors::scratch`] must have.
    pub scratch_panels: usize,
    /// The number of blocks that overlap others.
    pub overlapping: usize,
}

/// A level's vectors, over its slots.
pub(crate) struct Vectors<T> {
    /// The right-hand side. The [`OffRankBlock`] takes other ranks' part of `A x` off it.
    pub b: Aligned<T>,
    pub x: Aligned<T>,
    /// `b - A x` after presmoothing, and the smoother's own at other times.
    pub residual: Aligned<T>,
    pub scratch: Aligned<T>,
}

/// What stays the same during one visit to a level.
#[derive(Clone, Copy)]
pub(crate) struct Visit<'a> {
    pub layout: &'a Layout,
    /// The matrix to be smoothed is the level's transpose.
    pub transposed: bool,
}

/// The two halves of a smoother, in the arithmetic of `T`.
pub(crate) trait Smooth<T> {
    /// Smooths `x`, and forms the residual. If `from_zero`, `b` is new and `x` is taken to be zero.
    /// Otherwise all vectors are as [`Self::postsmooth`] left them.
    fn presmooth(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>, from_zero: bool);
    /// The adjoint of [`Self::presmooth`], for an `x` that has changed since.
    fn postsmooth(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>);
}

/// A smoother that is set up. However it stores its matrix, it works in either arithmetic.
pub(crate) trait Smoother: Smooth<f32> + Smooth<f64> + Send {
    fn figures(&self) -> Figures;
    /// The smallest pivot of any block that it inverted for itself.
    fn smallest_pivot(&self) -> f64 {
        1.0
    }
    fn forget_traffic(&mut self);
    /// The lower [`Triangle`], whose memory can take new values.
    fn into_triangle(self: Box<Self>) -> Box<dyn Any>;
}
