//! Small dense matrices.

use super::simd::{Lanes, Simd, WIDTH};
use crate::tuning::{NEGATIVE_PIVOT, NULL_PIVOT};

/// Inverts a block in place by Gauss-Jordan elimination, and returns its smallest pivot that is
/// not null.
///
/// The block has `size` columns of `work.len()` vectors each. A null pivot is replaced by one,
/// which pins the null vector and gives a positive definite generalised inverse.
#[inline(always)]
pub(crate) fn invert(
    simd: impl Simd<f64>,
    block: &mut [Lanes<f64>],
    size: usize,
    work: &mut [Lanes<f64>],
) -> f64 {
    // The usual block is worth loops of known lengths.
    match work {
        [_] if size == WIDTH => eliminate(simd, &mut block[..WIDTH], WIDTH, &mut [[0.0; WIDTH]]),
        [_] => eliminate(simd, block, size, &mut [[0.0; WIDTH]]),
        _ => eliminate(simd, block, size, work),
    }
}

/// Unit vectors. Adding one is faster than writing to a lane and reading the vector back.
static UNITS: Lanes<Lanes<f64>> = {
    let (mut units, mut lane) = ([[0.0; WIDTH]; WIDTH], 0);
    while lane < WIDTH {
        units[lane][lane] = 1.0;
        lane += 1;
    }
    units
};

#[inline(always)]
fn eliminate(
    simd: impl Simd<f64>,
    block: &mut [Lanes<f64>],
    size: usize,
    work: &mut [Lanes<f64>],
) -> f64 {
    let height = work.len();
    let mut smallest = f64::MAX;
    for k in 0..size {
        let (panel, lane) = (k / WIDTH, k % WIDTH);
        let column = &mut block[k * height..][..height];
        let found = column[panel][lane];
        let is_null = (NEGATIVE_PIVOT..=NULL_PIVOT).contains(&found);
        let (pivot, excess) = if is_null { (1.0, found) } else { (found, 1.0) };
        smallest = smallest.min(pivot);
        for (work, column) in work.iter_mut().zip(column.iter_mut()) {
            *work = std::mem::take(column);
        }
        // With one in the column and `pivot - 1` in `work`, one update serves the pivot's row and
        // column like all others.
        column[panel] = UNITS[lane];
        simd.axpy(-excess, &UNITS[lane..=lane], &mut work[panel..=panel]);
        let reciprocal = -1.0 / pivot;
        for column in block.chunks_exact_mut(height) {
            simd.axpy(column[panel][lane] * reciprocal, work, column);
        }
    }
    smallest
}

/// The eigenvalues of a symmetric matrix and their eigenvectors, by Jacobi rotations.
///
/// Entries below `tolerance` times the geometric mean of their diagonals count as zero, so a
/// matrix that is nearly diagonal keeps the coordinate axes.
pub(crate) fn eigen<const N: usize>(
    mut a: [[f64; N]; N],
    tolerance: f64,
) -> ([f64; N], [[f64; N]; N]) {
    let mut vectors: [[f64; N]; N] =
        std::array::from_fn(|i| std::array::from_fn(|j| f64::from(i == j)));
    let pairs = (0..N).flat_map(|p| (p + 1..N).map(move |q| (p, q)));
    for (p, q) in std::iter::repeat_n(pairs, N + 2).flatten() {
        if a[p][q].powi(2) <= tolerance.powi(2) * (a[p][p] * a[q][q]).abs() {
            continue;
        }
        let (sin, cos) = (0.5 * (2.0 * a[p][q] / (a[p][p] - a[q][q])).atan()).sin_cos();
        let rotate = |x: f64, y: f64| (cos * x + sin * y, cos * y - sin * x);
        for k in 0..N {
            (a[p][k], a[q][k]) = rotate(a[p][k], a[q][k]);
            (vectors[p][k], vectors[q][k]) = rotate(vectors[p][k], vectors[q][k]);
        }
        for row in &mut a {
            (row[p], row[q]) = rotate(row[p], row[q]);
        }
    }
    (std::array::from_fn(|k| a[k][k]), vectors)
}
