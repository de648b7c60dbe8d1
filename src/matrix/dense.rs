//! Small dense matrices.

use super::simd::{Lanes, Simd, WIDTH};

/// In a scaled matrix, whose entries carry rounding errors near 1e-16, a pivot below this is zero.
pub(crate) const NULL_PIVOT: f64 = 1e-12;
/// A pivot below this is no rounding error: the matrix is indefinite.
pub(crate) const NEGATIVE_PIVOT: f64 = -1e-9;

/// Inverts a block in place by Gauss-Jordan elimination, and returns its smallest pivot.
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
        smallest = smallest.min(found);
        let (pivot, excess) = if found <= NULL_PIVOT { (1.0, found) } else { (found, 1.0) };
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
pub(crate) fn eigen(mut a: [[f64; 3]; 3], tolerance: f64) -> ([f64; 3], [[f64; 3]; 3]) {
    let mut vectors = [[1.0, 0.0, 0.0], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]];
    for (p, q) in [(0, 1), (0, 2), (1, 2)].into_iter().cycle().take(15) {
        if a[p][q].powi(2) <= tolerance.powi(2) * (a[p][p] * a[q][q]).abs() {
            continue;
        }
        let (sin, cos) = (0.5 * (2.0 * a[p][q] / (a[p][p] - a[q][q])).atan()).sin_cos();
        let rotate = |x: f64, y: f64| (cos * x + sin * y, cos * y - sin * x);
        for k in 0..3 {
            (a[p][k], a[q][k]) = rotate(a[p][k], a[q][k]);
            (vectors[p][k], vectors[q][k]) = rotate(vectors[p][k], vectors[q][k]);
        }
        for row in &mut a {
            (row[p], row[q]) = rotate(row[p], row[q]);
        }
    }
    ([a[0][0], a[1][1], a[2][2]], vectors)
}
