//! Jacobi, accelerated by a Chebyshev polynomial of the first kind.

use super::{Smoother, System, Vectors, lanczos};
use crate::matrix::dense::NULL_PIVOT;
use crate::matrix::simd::{Lanes, Real, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Lookahead};
use crate::parallel::Communicator;

/// The polynomial damps the eigenvalues of `D⁻¹ A` in `[λ / RANGE, λ]`.
const RANGE: f64 = 20.0;
/// `λ` is this many times the Lanczos estimate, which is from below.
const SAFETY: f64 = 1.2;

pub(crate) struct Chebyshev<T> {
    steps: usize,
    inverse_diagonal: Aligned<T>,
    /// For each degree, the weights of the last update and of the Jacobi correction in the next.
    weights: Vec<(T, T)>,
    update: Aligned<T>,
}

impl<T: Real> Chebyshev<T> {
    pub fn new(
        comm: &dyn Communicator,
        system: &mut System<'_, T>,
        steps: usize,
        degree: usize,
    ) -> Self {
        let mut inverse_diagonal = system.layout.vector();
        let mut entries = &system.lower.diagonal[..];
        for block in &system.layout.blocks {
            let (height, first) = (block.panels().len(), block.panels().start * WIDTH);
            for row in 0..block.rows() {
                let entry = entries[row * height + row / WIDTH][row % WIDTH].widen();
                inverse_diagonal.as_flattened_mut()[first + row] =
                    T::narrow(if entry > NULL_PIVOT { entry.recip() } else { 1.0 });
            }
            entries = &entries[block.storage()..];
        }
        let high = SAFETY
            * lanczos::largest_eigenvalue(comm, &inverse_diagonal, |x, y| multiply(system, x, y));
        let (centre, radius) = ((high + high / RANGE) / 2.0, (high - high / RANGE) / 2.0);
        let mut weights = vec![(T::ZERO, T::narrow(centre.recip()))];
        let mut rho = radius / centre;
        for _ in 1..degree {
            let next = (2.0 * centre / radius - rho).recip();
            weights.push((T::narrow(next * rho), T::narrow(2.0 * next / radius)));
            rho = next;
        }
        Self { steps, inverse_diagonal, weights, update: system.layout.vector() }
    }

    /// All the steps. On entry `product` holds `A x`.
    fn iterate(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>) {
        let Vectors { b, x, product, .. } = vectors;
        self.update.fill([T::ZERO; WIDTH]);
        for pass in 0..self.passes() {
            if pass > 0 {
                multiply(system, x, product);
            }
            let (last, jacobi) = self.weights[pass % self.weights.len()];
            vectorized!(system.isa, T, |simd| for panel in 0..system.layout.panels() {
                let residual = simd.sub(simd.load(&b[panel]), simd.load(&product[panel]));
                let correction = simd.mul(
                    simd.mul(residual, simd.load(&self.inverse_diagonal[panel])),
                    simd.splat(jacobi),
                );
                let update =
                    simd.mul_add(simd.load(&self.update[panel]), simd.splat(last), correction);
                self.update[panel] = simd.lanes(update);
                x[panel] = simd.lanes(simd.add(simd.load(&x[panel]), update));
            });
        }
    }
}

impl<T: Real> Smoother<T> for Chebyshev<T> {
    fn before(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>, from_zero: bool) {
        if from_zero {
            vectors.x.fill([T::ZERO; WIDTH]);
            vectors.product.fill([T::ZERO; WIDTH]);
        } else {
            multiply(system, &vectors.x, &mut vectors.product);
        }
        self.iterate(system, vectors);
        vectors.target.copy_from_slice(&vectors.b);
        vectors.product.fill([T::ZERO; WIDTH]);
        add_local_product(system, &vectors.x, &mut vectors.product);
    }

    fn after(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>) {
        add_local_product(system, &vectors.x, &mut vectors.product);
        self.iterate(system, vectors);
    }

    fn passes(&self) -> usize {
        self.steps * self.weights.len()
    }
}

/// `y = A x`, with the exchange of ghosts hidden behind the local part.
fn multiply<T: Real>(system: &mut System<'_, T>, x: &[Lanes<T>], y: &mut [Lanes<T>]) {
    system.coupling.begin(system.transposed, x);
    y.fill([T::ZERO; WIDTH]);
    add_local_product(system, x, y);
    system.coupling.end(system.transposed, x, y);
}

fn add_local_product<T: Real>(system: &System<'_, T>, x: &[Lanes<T>], y: &mut [Lanes<T>]) {
    let mut entries = &system.lower.diagonal[..];
    vectorized!(system.isa, T, |simd| for &block in &system.layout.blocks {
        for (within, panel) in block.panels().enumerate() {
            let inside = block.multiply(
                simd,
                entries,
                within,
                x[block.panels()].as_flattened(),
                Lookahead::FORWARD,
            );
            let left =
                system.lower.lower.view().gather(simd, panel, x.as_flattened(), Lookahead::FORWARD);
            y[panel] = simd.lanes(simd.add(simd.load(&y[panel]), simd.add(inside, left)));
            system.upper.lower.view().scatter(
                simd,
                panel,
                simd.load(&x[panel]),
                y.as_flattened_mut(),
                Lookahead::FORWARD,
            );
        }
        entries = &entries[block.storage()..];
    });
}
