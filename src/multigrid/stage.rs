//! A level's two halves of a cycle, in whichever precision the level works in.

use super::{Host, Phase};
use crate::coarsen::Prolongation;
use crate::matrix::simd::{Isa, Real, WIDTH, vectorized};
use crate::matrix::{Layout, Triangle, span};
use crate::options::SmootherType;
use crate::parallel::{Communicator, Traffic};
use crate::presets::Settings;
use crate::smooth::{Chebyshev, Coupling, GaussSeidel, Smoother, System, Vectors};
use std::any::Any;

/// What stays the same during one visit to a level.
#[derive(Clone, Copy)]
pub(super) struct Visit<'a> {
    pub host: &'a dyn Host,
    pub layout: &'a Layout,
    pub prolongation: &'a Prolongation,
    pub transposed: bool,
}

pub(super) struct Footprint {
    pub bytes: usize,
    pub single: bool,
    pub traffic: Traffic,
}

pub(super) trait Stage: Send {
    /// Allocates the vectors. Left to the end of the setup, they take the place of its scratch.
    fn prepare(&mut self, layout: &Layout);
    /// Takes `factor b` as the right-hand side, and returns its largest scaled magnitude.
    fn load(&mut self, layout: &Layout, b: &[f64], factor: f64) -> f64;
    /// Smooths, and restricts the residual.
    fn descend(&mut self, visit: Visit<'_>, from_zero: bool, coarse_b: &mut [f64]);
    /// Adds the correction, and smooths.
    fn ascend(&mut self, visit: Visit<'_>, coarse_x: &[f64]);
    /// Gives `factor` times the solution.
    fn store(&self, layout: &Layout, factor: f64, x: &mut [f64]);
    fn footprint(&self) -> Footprint;
    /// The lower [`Triangle`], whose memory can take new values.
    fn into_triangle(self: Box<Self>) -> Box<dyn Any>;
}

/// A level's matrix, as the smoothers want it.
struct Matrix<T> {
    isa: Isa,
    lower: Triangle<T>,
    /// The lower triangle of the transpose, if that differs.
    upper: Option<Triangle<T>>,
    coupling: Coupling<T>,
}

impl<T> Matrix<T> {
    fn system<'a>(&'a mut self, layout: &'a Layout, transposed: bool) -> System<'a, T> {
        let (own, other) = (&self.lower, self.upper.as_ref().unwrap_or(&self.lower));
        let (lower, upper) = if transposed { (other, own) } else { (own, other) };
        System { isa: self.isa, layout, lower, upper, coupling: &mut self.coupling, transposed }
    }
}

pub(super) struct Smoothing<T> {
    matrix: Matrix<T>,
    smoother: Box<dyn Smoother<T>>,
    vectors: Vectors<T>,
    /// The agglomerates that the coupling touches, and those transferred while its messages fly.
    border: Vec<u32>,
    interior: Vec<u32>,
}

impl<T: Real> Smoothing<T> {
    pub fn new(
        comm: &dyn Communicator,
        settings: &Settings,
        steps: usize,
        layout: &Layout,
        (lower, upper): (Triangle<T>, Option<Triangle<T>>),
        coupling: Coupling<T>,
    ) -> Self {
        let (border, interior) = (0..layout.agglomerate_count() as u32).partition(|&index| {
            let panels = span(&layout.agglomerates, index as usize);
            let next = coupling.panels().partition_point(|&panel| (panel as usize) < panels.start);
            coupling.panels().get(next).is_some_and(|&panel| panels.contains(&(panel as usize)))
        });
        let mut matrix = Matrix { isa: Isa::widest(settings.kernels), lower, upper, coupling };
        let degree = settings.chebyshev_degree;
        let smoother: Box<dyn Smoother<T>> = match settings.smoother {
            SmootherType::GaussSeidel => Box::new(GaussSeidel::new(layout, steps)),
            SmootherType::Chebyshev => {
                Box::new(Chebyshev::new(comm, &mut matrix.system(layout, false), steps, degree))
            }
        };
        matrix.coupling.forget_traffic();
        Self { matrix, smoother, vectors: Vectors::empty(), border, interior }
    }

    fn smoothing_flops(&self) -> usize {
        2 * self.smoother.passes() * (self.matrix.lower.stored() + self.matrix.coupling.stored())
    }
}

impl<T: Real> Stage for Smoothing<T> {
    fn prepare(&mut self, layout: &Layout) {
        self.vectors = Vectors::new(layout);
    }

    fn load(&mut self, layout: &Layout, b: &[f64], factor: f64) -> f64 {
        layout.load(b, factor, &mut self.vectors.b)
    }

    fn descend(&mut self, visit: Visit<'_>, from_zero: bool, coarse_b: &mut [f64]) {
        let Visit { host, layout, prolongation, transposed } = visit;
        host.timed(Phase::Smooth, || {
            self.smoother.before(
                &mut self.matrix.system(layout, transposed),
                &mut self.vectors,
                from_zero,
            );
            host.add_flops(self.smoothing_flops());
        });
        let (Matrix { isa, coupling, .. }, Vectors { x, target, product, .. }) =
            (&mut self.matrix, &mut self.vectors);
        let mut restrict = |agglomerates: &[u32], product: &[_]| {
            vectorized!(*isa, f64, |simd| prolongation.restrict(
                simd,
                layout,
                agglomerates,
                [target, product],
                coarse_b
            ));
        };
        host.timed(Phase::Transfer, || {
            coupling.begin(transposed, x);
            restrict(&self.interior, product);
            coupling.end(transposed, x, product);
            restrict(&self.border, product);
            host.add_flops(2 * prolongation.stored());
        });
    }

    fn ascend(&mut self, visit: Visit<'_>, coarse_x: &[f64]) {
        let Visit { host, layout, prolongation, transposed } = visit;
        let (Matrix { isa, coupling, .. }, Vectors { x, product, .. }) =
            (&mut self.matrix, &mut self.vectors);
        let prolong = |agglomerates: &[u32], x: &mut [_]| {
            vectorized!(*isa, f64, |simd| prolongation.prolong::<T>(
                simd,
                layout,
                agglomerates,
                coarse_x,
                x
            ));
        };
        host.timed(Phase::Transfer, || {
            prolong(&self.border, x);
            coupling.begin(transposed, x);
            prolong(&self.interior, x);
            product.fill([T::ZERO; WIDTH]);
            coupling.end(transposed, x, product);
            host.add_flops(2 * prolongation.stored());
        });
        host.timed(Phase::Smooth, || {
            self.smoother.after(&mut self.matrix.system(layout, transposed), &mut self.vectors);
            host.add_flops(self.smoothing_flops());
        });
    }

    fn store(&self, layout: &Layout, factor: f64, x: &mut [f64]) {
        layout.store(&self.vectors.x, factor, x);
    }

    fn into_triangle(self: Box<Self>) -> Box<dyn Any> {
        Box::new(self.matrix.lower)
    }

    fn footprint(&self) -> Footprint {
        let Matrix { lower, upper, coupling, .. } = &self.matrix;
        let matrix = lower.bytes() + upper.as_ref().map_or(0, Triangle::bytes) + coupling.bytes();
        let bytes = matrix + 4 * size_of_val(&*self.vectors.x);
        Footprint { bytes, single: size_of::<T>() == 4, traffic: coupling.traffic() }
    }
}
