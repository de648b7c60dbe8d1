//! Jacobi, accelerated by a Chebyshev polynomial of the first kind.

use super::{Figures, LevelMatrix, Smooth, Smoother, Source, Vectors, Visit, lanczos};
use crate::matrix::Aligned;
use crate::matrix::simd::{Real, Simd, Stored, WIDTH, vectorized};
use crate::memory::Prefetch;
use crate::options::Options;
use crate::parallel::Side;
use crate::presets::Settings;
use crate::tuning::{CHEBYSHEV_RANGE, CHEBYSHEV_SAFETY, NULL_PIVOT};
use std::any::Any;

/// Blocks only shape the storage here.
pub(super) const BLOCK_SIZE: usize = WIDTH;

#[derive(Clone, Copy)]
pub(crate) struct Parameters {
    steps: usize,
    degree: usize,
}

impl Parameters {
    pub(super) fn new(settings: &Settings) -> Self {
        let options = &settings.options;
        Self {
            steps: options.smoother_steps.unwrap_or(2),
            degree: options.chebyshev_degree.unwrap_or(3),
        }
    }

    pub(super) fn describe(self, options: &mut Options) {
        (options.smoother_steps, options.chebyshev_degree) = (Some(self.steps), Some(self.degree));
    }

    pub(super) fn set_up<V: Stored>(
        self,
        level: &Source<'_>,
        mut matrix: LevelMatrix<V>,
    ) -> Chebyshev<V> {
        let layout = level.layout;
        let mut inverse_diagonal = layout.vector();
        let mut entries = &matrix.lower.diagonal[..];
        for block in &layout.blocks {
            let (height, first) = (block.panels().len(), block.panels().start * WIDTH);
            for row in 0..block.rows() {
                let entry = entries[row * height + row / WIDTH][row % WIDTH].widen();
                inverse_diagonal.as_flattened_mut()[first + row] =
                    V::Floating::narrow(if entry > NULL_PIVOT { entry.recip() } else { 1.0 });
            }
            entries = &entries[block.storage()..];
        }
        let [b, x, residual] = [(); 3].map(|()| layout.vector::<f64>());
        let mut vectors = Vectors { b, x, residual, scratch: Aligned::default() };
        let largest = lanczos::largest_eigenvalue(level.comm, &inverse_diagonal, |x, product| {
            vectors.x.as_flattened_mut().copy_from_slice(x);
            form_residual(&mut matrix, Visit { layout, transposed: false }, &mut vectors);
            product.iter_mut().zip(vectors.residual.as_flattened()).for_each(|(y, r)| *y = -r);
        });
        let (high, low) =
            (CHEBYSHEV_SAFETY * largest, CHEBYSHEV_SAFETY * largest / CHEBYSHEV_RANGE);
        let (centre, radius) = ((high + low) / 2.0, (high - low) / 2.0);
        let mut weights = vec![(0.0, centre.recip())];
        let mut rho = radius / centre;
        for _ in 1..self.degree {
            let next = (2.0 * centre / radius - rho).recip();
            weights.push((next * rho, 2.0 * next / radius));
            rho = next;
        }
        Chebyshev { matrix, steps: self.steps, inverse_diagonal, weights }
    }
}

pub(super) struct Chebyshev<V: Stored> {
    matrix: LevelMatrix<V>,
    steps: usize,
    inverse_diagonal: Aligned<V::Floating>,
    /// For each degree, the weights of the last update and of the Jacobi correction in the next.
    weights: Vec<(f64, f64)>,
}

impl<V: Stored> Chebyshev<V> {
    fn passes(&self) -> usize {
        self.steps * self.weights.len()
    }

    /// All the steps, from an `x` whose residual is known. The scratch holds the last update.
    fn iterate<T: Real>(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>) {
        vectors.scratch.fill([T::ZERO; WIDTH]);
        for pass in 0..self.passes() {
            if pass > 0 {
                form_residual(&mut self.matrix, visit, vectors);
            }
            let (last, jacobi) = self.weights[pass % self.weights.len()];
            let Vectors { x, residual, scratch: updates, .. } = vectors;
            vectorized!(self.matrix.isa, T, |simd| for panel in 0..visit.layout.panels() {
                let scaled = simd
                    .mul(simd.load(&residual[panel]), simd.load_as(&self.inverse_diagonal[panel]));
                let correction = simd.mul(scaled, simd.splat(T::narrow(jacobi)));
                let update = simd.mul_add(
                    simd.load(&updates[panel]),
                    simd.splat(T::narrow(last)),
                    correction,
                );
                updates[panel] = simd.lanes(update);
                x[panel] = simd.lanes(simd.add(simd.load(&x[panel]), update));
            });
        }
    }
}

impl<V: Stored, T: Real> Smooth<T> for Chebyshev<V> {
    fn presmooth(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>, from_zero: bool) {
        if from_zero {
            self.matrix.off_rank.reset();
            vectors.x.fill([T::ZERO; WIDTH]);
            vectors.residual.copy_from_slice(&vectors.b);
        } else {
            form_residual(&mut self.matrix, visit, vectors);
        }
        self.iterate(visit, vectors);
        form_residual(&mut self.matrix, visit, vectors);
    }

    fn postsmooth(&mut self, visit: Visit<'_>, vectors: &mut Vectors<T>) {
        form_residual(&mut self.matrix, visit, vectors);
        self.iterate(visit, vectors);
    }
}

impl<V: Stored> Smoother for Chebyshev<V> {
    fn figures(&self) -> Figures {
        Figures {
            scratch_panels: self.inverse_diagonal.len(),
            ..self.matrix.figures(self.passes())
        }
    }

    fn forget_traffic(&mut self) {
        self.matrix.off_rank.forget_traffic();
    }

    fn into_triangle(self: Box<Self>) -> Box<dyn Any> {
        Box::new(self.matrix.lower)
    }
}

/// `residual = b - A x`.
fn form_residual<V: Stored, T: Real>(
    matrix: &mut LevelMatrix<V>,
    visit: Visit<'_>,
    vectors: &mut Vectors<T>,
) {
    let isa = matrix.isa;
    let ([lower, upper], off_rank) = matrix.parts(visit.transposed);
    off_rank.update(&[Side::Earlier, Side::Later], visit.transposed, vectors, false);
    let Vectors { b, x, residual, .. } = vectors;
    let (mut entries, ahead) = (&lower.diagonal[..], Prefetch::FORWARD);
    vectorized!(isa, T, |simd| for &block in &visit.layout.blocks {
        for (within, panel) in block.panels().enumerate() {
            let inside =
                block.multiply(simd, entries, within, x[block.panels()].as_flattened(), ahead);
            let left = lower.lower.view().gather(simd, panel, x.as_flattened(), ahead);
            residual[panel] = simd.lanes(simd.sub(simd.load(&b[panel]), simd.add(inside, left)));
            // The columns that this reaches belong to earlier panels, whose residuals are there.
            let negated = simd.sub(simd.zero(), simd.load(&x[panel]));
            upper.lower.view().scatter(simd, panel, negated, residual.as_flattened_mut(), ahead);
        }
        entries = &entries[block.storage()..];
    });
}
