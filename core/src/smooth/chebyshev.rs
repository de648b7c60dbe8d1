//! Jacobi, accelerated by a Chebyshev polynomial of the first kind.

use super::{Figures, LevelMatrix, Pass, Source, Vectors, Visit, lanczos};
use crate::matrix::Aligned;
use crate::matrix::dense::NULL_PIVOT;
use crate::matrix::simd::{
    Batch, Real, Stored, WIDTH, panels, panels_mut, slots, slots_mut, vectorized,
};
use crate::memory::Prefetch;
use crate::options::Options;
use crate::parallel::Side;
use crate::presets::Settings;

/// The polynomial damps the eigenvalues of `D⁻¹ A` in `[λ / RANGE, λ]`, where `λ` is `SAFETY` times
/// an estimate from this many Lanczos steps. These reproduce the paper's tables.
const CHEBYSHEV_RANGE: f64 = 20.0;
const CHEBYSHEV_SAFETY: f64 = 1.2;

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
        matrix: &LevelMatrix<V>,
    ) -> Chebyshev<V> {
        let layout = level.layout;
        let mut inverse_diagonal = layout.batch::<_, 1>();
        let mut entries = &matrix.lower.diagonal[..];
        for block in &layout.blocks {
            let (height, first) = (block.panels().len(), block.panels().start * WIDTH);
            for row in 0..block.rows() {
                let entry = entries[row * height + row / WIDTH][row % WIDTH].to_f64();
                inverse_diagonal.as_flattened_mut()[first + row] =
                    V::Floating::from_f64(if entry > NULL_PIVOT { entry.recip() } else { 1.0 });
            }
            entries = &entries[block.storage()..];
        }
        let mut vectors = matrix.vectors::<f64, 1>(level.comm, layout, 0);
        let largest = lanczos::largest_eigenvalue(level.comm, &inverse_diagonal, |x, product| {
            vectors.x.as_flattened_mut().copy_from_slice(x);
            form_residual(matrix, Visit { layout, transposed: false }, &mut vectors);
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
        Chebyshev { steps: self.steps, inverse_diagonal, weights }
    }
}

pub(super) struct Chebyshev<V: Stored> {
    steps: usize,
    inverse_diagonal: Aligned<V::Floating>,
    /// For each degree, the weights of the last update and of the Jacobi correction in the next.
    weights: Vec<(f64, f64)>,
}

impl<V: Stored> Chebyshev<V> {
    fn passes(&self) -> usize {
        self.steps * self.weights.len()
    }

    pub fn figures(&self, matrix: &LevelMatrix<V>) -> Figures {
        Figures { scratch_panels: self.inverse_diagonal.len(), ..matrix.figures(self.passes()) }
    }

    pub fn smooth<T: Real, const N: usize>(
        &self,
        matrix: &LevelMatrix<V>,
        visit: Visit<'_>,
        pass: Pass,
        vectors: &mut Vectors<T, N>,
    ) {
        if pass == (Pass::Before { from_zero: true }) {
            vectors.x.fill([T::ZERO; WIDTH]);
            vectors.residual.copy_from_slice(&vectors.b);
        } else {
            form_residual(matrix, visit, vectors);
        }
        // The scratch holds the last update.
        vectors.scratch.fill([T::ZERO; WIDTH]);
        for step in 0..self.passes() {
            let (last, jacobi) = self.weights[step % self.weights.len()];
            let (x, residual) =
                (panels_mut::<T, N>(&mut vectors.x), panels::<T, N>(&vectors.residual));
            let updates = panels_mut::<T, N>(&mut vectors.scratch);
            vectorized!(matrix.isa, T, |simd| for panel in 0..visit.layout.panels() {
                let scaled = simd
                    .scale_rows(simd.load_panel(&residual[panel]), &self.inverse_diagonal[panel]);
                let kept = simd.scale_panel(simd.load_panel(&updates[panel]), last);
                let update = simd.add_panels(kept, simd.scale_panel(scaled, jacobi));
                simd.store_panel(update, &mut updates[panel]);
                simd.store_panel(
                    simd.add_panels(simd.load_panel(&x[panel]), update),
                    &mut x[panel],
                );
            });
            if step + 1 < self.passes() || pass != Pass::After {
                form_residual(matrix, visit, vectors);
            }
        }
    }
}

/// `residual = b - A x`.
#[inline(never)]
fn form_residual<V: Stored, T: Real, const N: usize>(
    matrix: &LevelMatrix<V>,
    visit: Visit<'_>,
    vectors: &mut Vectors<T, N>,
) {
    let [lower, upper] = matrix.triangles(visit.transposed);
    matrix.off_rank.update(&[Side::Earlier, Side::Later], visit.transposed, vectors, false);
    let Vectors { b, x, residual, .. } = vectors;
    let (b, by_slot, x) = (panels::<T, N>(b), slots::<T, N>(x), panels::<T, N>(x));
    let (mut entries, ahead) = (&lower.diagonal[..], Prefetch::FORWARD);
    vectorized!(matrix.isa, T, |simd| for &block in &visit.layout.blocks {
        for (within, panel) in block.panels().enumerate() {
            let own = &by_slot[block.slots().start as usize..];
            let inside = block.multiply(simd, entries, within, own, ahead);
            let product =
                simd.add_panels(inside, lower.lower.view().gather(simd, panel, by_slot, ahead));
            simd.store_panel(
                simd.sub_panels(simd.load_panel(&b[panel]), product),
                &mut panels_mut(residual)[panel],
            );
            // The columns that this reaches belong to earlier panels, whose residuals are there.
            let negated = simd.scale_panel(simd.load_panel(&x[panel]), -1.0);
            upper.lower.view().scatter(simd, panel, negated, slots_mut(residual), ahead);
        }
        entries = &entries[block.storage()..];
    });
}
