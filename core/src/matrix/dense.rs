//! Small dense matrices.

use super::simd::{Lanes, Simd, WIDTH};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{self, ComputeEigenvectors};
use faer::{ColMut, Mat, MatRef, Par};
use std::array::from_fn;

/// In a scaled matrix, whose entries carry rounding errors near 1e-16, a pivot below this is zero.
pub const NULL_PIVOT: f64 = 1e-12;
/// A pivot below this is no rounding error: the matrix is indefinite.
pub(crate) const NEGATIVE_PIVOT: f64 = -1e-9;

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
    // The usual blocks are worth loops of known lengths.
    match work {
        [_] if size == WIDTH => eliminate(simd, &mut block[..WIDTH], WIDTH, &mut [[0.0; WIDTH]]),
        [_] => eliminate(simd, block, size, &mut [[0.0; WIDTH]]),
        [_, _] => eliminate(simd, block, size, &mut [[0.0; WIDTH]; 2]),
        [_, _, _] => eliminate(simd, block, size, &mut [[0.0; WIDTH]; 3]),
        [_, _, _, _] => eliminate(simd, block, size, &mut [[0.0; WIDTH]; 4]),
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

/// The eigenvalues of a symmetric matrix, ascending, and their eigenvectors as columns. A matrix that
/// is not finite, which is refused elsewhere, gets zeros and the axes.
pub(crate) fn eigen_pairs(matrix: MatRef<'_, f64>) -> (Vec<f64>, Mat<f64>) {
    let size = matrix.nrows();
    let (mut values, mut vectors) = (vec![0.0; size], Mat::zeros(size, size));
    let wanted = evd::self_adjoint_evd_scratch::<f64>(
        size,
        ComputeEigenvectors::Yes,
        Par::Seq,
        Default::default(),
    );
    let is_solved = matrix.is_all_finite()
        && evd::self_adjoint_evd(
            matrix,
            ColMut::from_slice_mut(&mut values).as_diagonal_mut(),
            Some(vectors.as_mut()),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(wanted)),
            Default::default(),
        )
        .is_ok();
    if is_solved { (values, vectors) } else { (vec![0.0; size], Mat::identity(size, size)) }
}

/// Like [`eigen_pairs`], with the eigenvectors as rows, in no order.
///
/// Entries below `tolerance` times the geometric mean of their diagonals count as zero, so a
/// matrix that is nearly diagonal keeps the coordinate axes.
pub(crate) fn eigen<const N: usize>(a: [[f64; N]; N], tolerance: f64) -> ([f64; N], [[f64; N]; N]) {
    let counts = |p: usize, q: usize| {
        p == q || a[p][q].powi(2) > tolerance.powi(2) * (a[p][p] * a[q][q]).abs()
    };
    if (0..N).all(|p| (0..p).all(|q| !counts(p, q))) {
        return (from_fn(|k| a[k][k]), from_fn(|i| from_fn(|j| f64::from(i == j))));
    }
    let (values, vectors) =
        eigen_pairs(Mat::from_fn(N, N, |p, q| if counts(p, q) { a[p][q] } else { 0.0 }).as_ref());
    (from_fn(|k| values[k]), from_fn(|k| from_fn(|i| vectors[(i, k)])))
}
