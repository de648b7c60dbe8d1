//! Small dense matrices.

use super::simd::{Lanes, Simd, WIDTH};
use crate::{machine, memory};
use faer::dyn_stack::{MemBuffer, MemStack};
use faer::linalg::evd::{self, ComputeEigenvectors};
use faer::linalg::matmul::matmul;
use faer::{Accum, ColMut, Mat, MatRef, Par};
use std::array::from_fn;
use std::cell::Cell;

/// In a scaled matrix, whose entries carry rounding errors near 1e-16, a pivot below this is zero.
pub const NULL_PIVOT: f64 = 1e-12;
/// A negative pivot of a small block is zero too, down to this.
const NEGATIVE_NULL_PIVOT: f64 = -1e-9;
/// Rounding a semidefinite matrix to single precision or to six digits can give a vector this much
/// negative energy, as a share of its diagonal's. Any more shows the matrix to be indefinite.
pub(crate) const ROUNDED_ENERGY: f64 = -1e-5;
/// faer multiplies matrices of up to this size without its buffer.
const UNBUFFERED: usize = 8;

/// Readies faer to multiply matrices on this thread, and says whether there was room.
///
/// At its first product it takes twice the machine's last-level caches, and aborts if it cannot. So
/// this tries for that much first.
pub(crate) fn has_room_for_products() -> bool {
    thread_local!(static IS_READY: Cell<bool> = const { Cell::new(false) });
    if !IS_READY.get() && Vec::<u8>::new().try_reserve_exact(product_buffer()).is_ok() {
        let (factor, mut product) = (Mat::<f64>::zeros(24, 24), Mat::zeros(24, 24));
        matmul(&mut product, Accum::Replace, &factor, &factor, 1.0, Par::Seq);
        IS_READY.set(true);
    }
    IS_READY.get()
}

/// Likewise, for work that cannot do without.
pub(crate) fn make_room_for_products() {
    if !has_room_for_products() {
        memory::out_of_memory::<u8>(product_buffer());
    }
}

/// At least the bytes of faer's buffer.
fn product_buffer() -> usize {
    2 * machine::last_level_caches().unwrap_or(128 << 20).max(8 << 20) + (2 << 20)
}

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
        let is_null = (NEGATIVE_NULL_PIVOT..=NULL_PIVOT).contains(&found);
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
    if size > UNBUFFERED {
        make_room_for_products();
    }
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
