//! Block Gauss-Seidel, at one pass over one triangle for each sweep.
//!
//! A sweep gathers `L x` from a block's panels, solves for the block, and while the panels are
//! still in cache scatters their transposes. So it ends with `U x` in `product`, which is what both
//! the next forward sweep and the residual need.

use super::{Smoother, System, Vectors};
use crate::matrix::simd::{Lanes, Real, Simd, WIDTH, vectorized};
use crate::matrix::{Aligned, Block, Layout, Lookahead, PanelsView};

pub(crate) struct GaussSeidel<T> {
    steps: usize,
    /// The right-hand side of one block.
    local: Aligned<T>,
}

impl<T: Real> GaussSeidel<T> {
    pub fn new(layout: &Layout, steps: usize) -> Self {
        Self { steps, local: Aligned::zeros(layout.largest_block()) }
    }

    #[inline(always)]
    fn sweep<'a>(
        &'a mut self,
        system: &System<'a, T>,
        vectors: &'a mut Vectors<T>,
    ) -> Sweep<'a, T> {
        // One length for all spares all but one check of each index.
        let length = vectors.b.len();
        Sweep {
            blocks: &system.layout.blocks,
            lower: system.lower.lower.view(),
            upper: system.upper.lower.view(),
            inverses: &system.lower.diagonal,
            b: &vectors.b,
            x: &mut vectors.x[..length],
            product: &mut vectors.product[..length],
            target: &mut vectors.target[..length],
            local: &mut self.local,
        }
    }
}

/// All that a sweep touches, as plain slices.
struct Sweep<'a, T> {
    blocks: &'a [Block],
    lower: PanelsView<'a, T>,
    upper: PanelsView<'a, T>,
    inverses: &'a [Lanes<T>],
    b: &'a [Lanes<T>],
    x: &'a mut [Lanes<T>],
    product: &'a mut [Lanes<T>],
    target: &'a mut [Lanes<T>],
    local: &'a mut [Lanes<T>],
}

impl<T: Real> Sweep<'_, T> {
    /// Solves `(D + L) x = b - product`. The old `product` moves to `target`.
    #[inline(always)]
    fn forward(mut self, simd: impl Simd<T>, from_zero: bool) {
        for &block in self.blocks {
            let inverse =
                self.inverses.split_off(..block.storage()).expect("a block has an inverse");
            self.relax(
                simd,
                block,
                inverse,
                Lookahead::FORWARD,
                #[inline(always)]
                |sweep, panel| {
                    let old = std::mem::replace(&mut sweep.product[panel], [T::ZERO; WIDTH]);
                    let known = if from_zero { [T::ZERO; WIDTH] } else { old };
                    sweep.target[panel] = known;
                    known
                },
            );
        }
    }

    /// Solves `(D + U) x = b - product - L x_old`, and adds `U x` to `product`.
    #[inline(always)]
    fn backward(mut self, simd: impl Simd<T>) {
        for &block in self.blocks.iter().rev() {
            let rest = self.inverses.len() - block.storage();
            let inverse = self.inverses.split_off(rest..).expect("a block has an inverse");
            self.relax(
                simd,
                block,
                inverse,
                Lookahead::BACKWARD,
                #[inline(always)]
                |sweep, panel| sweep.product[panel],
            );
        }
    }

    /// Solves for one block. `known` gives a panel of the product with all but `D + L`.
    #[inline(always)]
    fn relax(
        &mut self,
        simd: impl Simd<T>,
        block: Block,
        inverse: &[Lanes<T>],
        ahead: Lookahead,
        known: impl Fn(&mut Self, usize) -> Lanes<T>,
    ) {
        // The usual block of one panel stays in registers.
        if block.rows() <= WIDTH {
            let panel = block.panels().start;
            let known = known(self, panel);
            let local = self.remainder(simd, panel, &known, ahead);
            ahead.of(inverse);
            return self.accept(simd, panel, simd.combine(inverse, &local), ahead);
        }
        for (within, panel) in block.panels().enumerate() {
            let known = known(self, panel);
            self.local[within] = self.remainder(simd, panel, &known, ahead);
        }
        for (within, panel) in block.panels().enumerate() {
            let solved = block.multiply(simd, inverse, within, self.local.as_flattened(), ahead);
            self.accept(simd, panel, solved, ahead);
        }
    }

    /// A panel of `b - known - L x`.
    #[inline(always)]
    fn remainder(
        &self,
        simd: impl Simd<T>,
        panel: usize,
        known: &Lanes<T>,
        ahead: Lookahead,
    ) -> Lanes<T> {
        let left = self.lower.gather(simd, panel, self.x.as_flattened(), ahead);
        simd.lanes(simd.sub(simd.sub(simd.load(&self.b[panel]), simd.load(known)), left))
    }

    #[inline(always)]
    fn accept<S: Simd<T>>(&mut self, simd: S, panel: usize, solved: S::Vector, ahead: Lookahead) {
        self.x[panel] = simd.lanes(solved);
        self.upper.scatter(simd, panel, solved, self.product.as_flattened_mut(), ahead);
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
            vectorized!(system.isa, T, |simd| self.sweep(system, vectors).forward(simd, from_zero));
        }
    }

    fn after(&mut self, system: &mut System<'_, T>, vectors: &mut Vectors<T>) {
        for step in 0..self.steps {
            if step > 0 {
                vectors.product.fill([T::ZERO; WIDTH]);
                system.coupling.apply(system.transposed, &vectors.x, &mut vectors.product);
            }
            vectorized!(system.isa, T, |simd| self.sweep(system, vectors).backward(simd));
        }
    }

    fn passes(&self) -> usize {
        self.steps
    }
}
