//! Block Gauss-Seidel, at one pass over one triangle for each sweep.
//!
//! A sweep gathers `L x` from a block's panels, solves for the block, and while the panels are
//! still in cache scatters their transposes. So it ends with `U x` in `product`, which is what both
//! the next forward sweep and the residual need.

use super::{Smoother, System, Vectors};
use crate::matrix::simd::{Lanes, Real, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Block, Layout, Lookahead};

pub(crate) struct GaussSeidel<T> {
    steps: usize,
    /// The right-hand side of one block.
    local: Aligned<T>,
}

impl<T: Real> GaussSeidel<T> {
    pub fn new(layout: &Layout, steps: usize) -> Self {
        Self { steps, local: Aligned::zeros(layout.largest_block()) }
    }

    /// Solves `(D + L) x = b - product`. The old `product` moves to `target`.
    #[inline(always)]
    fn forward(
        &mut self,
        simd: impl Simd<T>,
        system: &System<'_, T>,
        vectors: &mut Vectors<T>,
        from_zero: bool,
    ) {
        let mut inverses = &system.lower.diagonal[..];
        for &block in &system.layout.blocks {
            for panel in block.panels() {
                if from_zero {
                    vectors.product[panel] = [T::ZERO; WIDTH];
                }
                vectors.target[panel] = vectors.product[panel];
            }
            let inverse = inverses.split_off(..block.storage()).expect("each block has an inverse");
            self.relax(simd, system, block, inverse, vectors, Lookahead::FORWARD);
            for panel in block.panels() {
                vectors.product[panel] = [T::ZERO; WIDTH];
            }
        }
    }

    /// Solves `(D + U) x = b - product - L x_old`, and adds `U x` to `product`.
    #[inline(always)]
    fn backward(&mut self, simd: impl Simd<T>, system: &System<'_, T>, vectors: &mut Vectors<T>) {
        let mut inverses = &system.lower.diagonal[..];
        for &block in system.layout.blocks.iter().rev() {
            let inverse = inverses
                .split_off(inverses.len() - block.storage()..)
                .expect("each block has an inverse");
            self.relax(simd, system, block, inverse, vectors, Lookahead::BACKWARD);
        }
    }

    #[inline(always)]
    fn relax(
        &mut self,
        simd: impl Simd<T>,
        system: &System<'_, T>,
        block: Block,
        inverse: &[Lanes<T>],
        vectors: &mut Vectors<T>,
        ahead: Lookahead,
    ) {
        let Vectors { b, x, product, .. } = vectors;
        for (local, panel) in self.local.iter_mut().zip(block.panels()) {
            let known = simd.sub(simd.load(&b[panel]), simd.load(&product[panel]));
            *local = simd.lanes(
                simd.sub(known, system.lower.lower.gather(simd, panel, x.as_flattened(), ahead)),
            );
        }
        for (within, panel) in block.panels().enumerate() {
            let solved = block.multiply(simd, inverse, within, self.local.as_flattened(), ahead);
            x[panel] = simd.lanes(solved);
            system.upper.lower.scatter(simd, panel, solved, product.as_flattened_mut());
        }
    }
}

impl<T: Real> Smoother<T> for GaussSeidel<T> {
    fn before(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>, from_zero: bool) {
        if !from_zero {
            system.coupling.take_back(&mut vectors.product);
        }
        for step in 0..self.steps {
            let from_zero = from_zero && step == 0;
            if !from_zero {
                system.coupling.apply(system.transposed, &vectors.x, &mut vectors.product);
            }
            vectorized!(system.isa, T, |simd| self.forward(simd, system, vectors, from_zero));
        }
    }

    fn after(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>) {
        for step in 0..self.steps {
            if step > 0 {
                vectors.product.fill([T::ZERO; WIDTH]);
                system.coupling.apply(system.transposed, &vectors.x, &mut vectors.product);
            }
            vectorized!(system.isa, T, |simd| self.backward(simd, system, vectors));
        }
    }

    fn passes(&self) -> usize {
        self.steps
    }
}
