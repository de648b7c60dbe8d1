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

use crate::matrix::simd::{Isa, Real, Stored};
use crate::matrix::{Aligned, Diagonal, Groups, Layout, Operator, Triangle};
use crate::options::{Options, SmootherType};
use crate::parallel::{Communicator, Traffic};
use crate::presets::{Settings, Sweeps};

/// A smoother's parameters on one level.
#[derive(Clone, Copy)]
pub(crate) enum Method {
    GaussSeidel(Sweeps),
    Chebyshev(chebyshev::Parameters),
}

impl Method {
    /// For the level that has `depth` finer ones.
    pub fn new(settings: &Settings, depth: usize) -> Self {
        match settings.smoother {
            SmootherType::GaussSeidel => Self::GaussSeidel(settings.sweeps(depth)),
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
    pub fn set_up<V: Stored>(self, level: &Source<'_>, matrix: LevelMatrix<V>) -> Smoother<V> {
        let iteration = match self {
            Self::GaussSeidel(parameters) => {
                Iteration::GaussSeidel(Box::new(parameters.set_up(level, &matrix)))
            }
            Self::Chebyshev(parameters) => Iteration::Chebyshev(parameters.set_up(level, &matrix)),
        };
        Smoother { matrix, iteration }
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
    /// The lower triangles of the matrix that is applied and of its transpose.
    fn triangles(&self, transposed: bool) -> [&Triangle<V>; 2] {
        let (own, other) = (&self.lower, self.upper.as_ref().unwrap_or(&self.lower));
        if transposed { [other, own] } else { [own, other] }
    }

    /// With this many panels of `scratch`. Collective.
    fn vectors<T: Real, const N: usize>(
        &self,
        comm: &dyn Communicator,
        layout: &Layout,
        scratch: usize,
    ) -> Vectors<T, N> {
        let [b, x, residual] = [(); 3].map(|()| layout.batch::<T, N>());
        let (scratch, exchanges) = (Aligned::zeros(N * scratch), self.off_rank.exchanges(comm));
        Vectors { b, x, residual, scratch, exchanges }
    }

    /// The figures of a smoother that makes this many `passes` over the matrix in each half.
    fn figures(&self, passes: usize) -> Figures {
        let Self { lower, upper, off_rank, .. } = self;
        Figures {
            bytes: lower.bytes() + upper.as_ref().map_or(0, Triangle::bytes) + off_rank.bytes(),
            bytes_read: passes * (lower.bytes() + upper.as_ref().map_or(0, Triangle::bytes)),
            flops: 2 * passes * (lower.stored() + off_rank.stored()),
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
    pub bytes_read: usize,
    /// The panels of scratch that it needs.
    pub scratch_panels: usize,
    /// The number of blocks that overlap others.
    pub overlapping: usize,
    /// The smallest pivot of any block that it inverted for itself.
    pub smallest_pivot: Option<f64>,
}

/// All that changes on a level while a batch of `N` vectors is smoothed, over its slots.
pub(crate) struct Vectors<T, const N: usize> {
    /// The right-hand side. The [`OffRankBlock`] takes other ranks' part of `A x` off it.
    pub b: Aligned<T>,
    pub x: Aligned<T>,
    /// `b - A x` after presmoothing, and the smoother's own at other times.
    pub residual: Aligned<T>,
    scratch: Aligned<T>,
    exchanges: [off_rank::Exchange<N>; 2],
}

impl<T, const N: usize> Vectors<T, N> {
    /// All that this rank has sent for them.
    pub fn traffic(&self) -> Traffic {
        let mut traffic = Traffic::default();
        self.exchanges.iter().for_each(|exchange| traffic += exchange.channel.traffic);
        traffic
    }
}

/// What stays the same during one visit to a level.
#[derive(Clone, Copy)]
pub(crate) struct Visit<'a> {
    pub layout: &'a Layout,
    /// The matrix to be smoothed is the level's transpose.
    pub transposed: bool,
}

/// A smoother that is set up. However it stores its matrix, it works in either arithmetic.
pub(crate) struct Smoother<V: Stored> {
    pub matrix: LevelMatrix<V>,
    iteration: Iteration<V>,
}

enum Iteration<V: Stored> {
    GaussSeidel(Box<gauss_seidel::GaussSeidel<V>>),
    Chebyshev(chebyshev::Chebyshev<V>),
}

/// The halves of a smoothing step around a coarse correction.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Pass {
    /// Smooths `x`, and forms the residual. If `from_zero`, `b` is new and `x` is taken to be zero.
    /// Otherwise all vectors are as the pass after the last correction left them.
    Before { from_zero: bool },
    /// The adjoint of that, for an `x` that has changed since.
    After,
}

impl<V: Stored> Smoother<V> {
    pub fn smooth<T: Real, const N: usize>(
        &self,
        visit: Visit<'_>,
        pass: Pass,
        vectors: &mut Vectors<T, N>,
    ) {
        if pass == (Pass::Before { from_zero: true }) {
            self.matrix.off_rank.reset(vectors);
        }
        match &self.iteration {
            Iteration::GaussSeidel(own) => own.smooth(&self.matrix, visit, pass, vectors),
            Iteration::Chebyshev(own) => own.smooth(&self.matrix, visit, pass, vectors),
        }
    }

    /// The slots of the blocks that overlap others. Each begins with those of the layout's block that it has grown from.
    pub fn patches(&self) -> Option<&Groups> {
        match &self.iteration {
            Iteration::GaussSeidel(own) => own.patches.as_ref().map(|patches| &patches.slots),
            Iteration::Chebyshev(_) => None,
        }
    }

    pub fn figures(&self) -> Figures {
        match &self.iteration {
            Iteration::GaussSeidel(own) => own.figures(&self.matrix),
            Iteration::Chebyshev(own) => own.figures(&self.matrix),
        }
    }

    /// Collective.
    pub fn vectors<T: Real, const N: usize>(
        &self,
        comm: &dyn Communicator,
        layout: &Layout,
    ) -> Vectors<T, N> {
        self.matrix.vectors(comm, layout, self.figures().scratch_panels)
    }
}
