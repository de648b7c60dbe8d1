//! An estimate of the largest eigenvalue of `D⁻¹ A`.

use crate::matrix::noise;
use crate::matrix::simd::{Lanes, Real};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// The polynomial damps the eigenvalues of `D⁻¹ A` in `[λ / RANGE, λ]`, where `λ` is `SAFETY` times
/// an estimate from this many Lanczos steps. These reproduce the paper's tables.
const LANCZOS_STEPS: usize = 20;
/// Lanczos has found an invariant subspace when its next vector is this short.
const LANCZOS_BREAKDOWN: f64 = 1e-6;

/// Runs Lanczos in the inner product of `D`. Slots with a zero `inverse_diagonal` take no part.
/// The estimate is at least one, as the eigenvalue is.
pub(crate) fn largest_eigenvalue<T: Real>(
    comm: &dyn Communicator,
    inverse_diagonal: &[Lanes<T>],
    mut multiply: impl FnMut(&[f64], &mut [f64]),
) -> f64 {
    let dot = |a: &[f64], b: &[f64]| comm.sums([a.iter().zip(b).map(|(a, b)| a * b).sum()])[0];
    let roots: Vec<f64> =
        inverse_diagonal.as_flattened().iter().map(|d| d.to_f64().sqrt()).to_vec();
    let seed = (comm.rank() as u32).wrapping_mul(0x0101_0101);
    let start =
        |(root, slot): (&f64, u32)| if *root > 0.0 { noise(seed.wrapping_add(slot)) } else { 0.0 };
    let mut next: Vec<f64> = roots.iter().zip(0..).map(start).to_vec();
    let [mut current, mut x, mut y] = [(); 3].map(|()| memory::filled(0.0, roots.len()));
    let mut tridiagonal = Vec::new();
    for _ in 0..LANCZOS_STEPS {
        let beta = dot(&next, &next).sqrt();
        if beta < LANCZOS_BREAKDOWN {
            break;
        }
        // From here `next` holds the previous vector, until it is overwritten.
        std::mem::swap(&mut current, &mut next);
        for ((x, v), root) in x.iter_mut().zip(&mut current).zip(&roots) {
            *v /= beta;
            *x = *v * root;
        }
        multiply(&x, &mut y);
        for ((w, y), root) in next.iter_mut().zip(&y).zip(&roots) {
            *w = y * root - beta * *w;
        }
        let alpha = dot(&next, &current);
        next.iter_mut().zip(&current).for_each(|(w, v)| *w -= alpha * v);
        tridiagonal.push((alpha, if tridiagonal.is_empty() { 0.0 } else { beta }));
    }
    top_of_spectrum(&tridiagonal)
}

/// Bisects for the shift at which the tridiagonal matrix of (diagonal, subdiagonal) pairs turns
/// negative definite.
fn top_of_spectrum(tridiagonal: &[(f64, f64)]) -> f64 {
    let below = |shift: f64| {
        let pivot = |last: f64, &(alpha, beta): &(f64, f64)| {
            Some(shift - alpha - beta * beta / last).filter(|&p| p > 0.0)
        };
        tridiagonal.iter().try_fold(1.0, pivot).is_some()
    };
    let (mut low, mut high) =
        (1.0, 1.0 + tridiagonal.iter().map(|(alpha, beta)| alpha.abs() + 2.0 * beta).sum::<f64>());
    for _ in 0..50 {
        let middle = 0.5 * (low + high);
        *(if below(middle) { &mut high } else { &mut low }) = middle;
    }
    high
}
