//! All the arithmetic that the methods do on whole vectors.

use crate::memory;
use crate::parallel::Communicator;
use std::array::from_fn;

pub(crate) fn zeros<const N: usize>(rows: usize) -> Vec<[f64; N]> {
    memory::filled([0.0; N], rows)
}

/// `y += factors x`.
pub(crate) fn add_scaled<const N: usize>(y: &mut [[f64; N]], factors: [f64; N], x: &[[f64; N]]) {
    y.iter_mut().zip(x).for_each(|(y, x)| (0..N).for_each(|k| y[k] += factors[k] * x[k]));
}

/// `y = own y + factors x`.
pub(crate) fn blend<const N: usize>(
    y: &mut [[f64; N]],
    own: [f64; N],
    factors: [f64; N],
    x: &[[f64; N]],
) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y = from_fn(|k| own[k] * y[k] + factors[k] * x[k]));
}

pub(crate) fn scale<const N: usize>(y: &mut [[f64; N]], factors: [f64; N]) {
    y.iter_mut().for_each(|y| *y = from_fn(|k| factors[k] * y[k]));
}

/// Copies the `chosen` vectors of a batch.
pub(crate) fn copy<const N: usize>(y: &mut [[f64; N]], chosen: [bool; N], x: &[[f64; N]]) {
    y.iter_mut().zip(x).for_each(|(y, x)| *y = from_fn(|k| if chosen[k] { x[k] } else { y[k] }));
}

/// This rank's part of each vector's dot product with its counterpart.
pub(crate) fn local_dot<const N: usize>(a: &[[f64; N]], b: &[[f64; N]]) -> [f64; N] {
    // Running sums for a cache line, so that the additions overlap.
    const LINE: usize = 8;
    let ((a, a_rest), (b, b_rest)) =
        (a.as_flattened().as_chunks::<LINE>(), b.as_flattened().as_chunks::<LINE>());
    let (mut lanes, mut sums) = ([0.0; LINE], [0.0; N]);
    a.iter().zip(b).for_each(|(a, b)| (0..LINE).for_each(|k| lanes[k] += a[k] * b[k]));
    a_rest.iter().zip(b_rest).zip(&mut lanes).for_each(|((a, b), lane)| *lane += a * b);
    (0..LINE).for_each(|k| sums[k % N] += lanes[k]);
    sums
}

type Pair<'a, const N: usize> = (&'a [[f64; N]], &'a [[f64; N]]);

/// The dot products of several `pairs`, in one reduction. Collective, as are all that follow.
pub(crate) fn dots<const N: usize, const PAIRS: usize>(
    comm: &dyn Communicator,
    pairs: [Pair<'_, N>; PAIRS],
) -> [[f64; N]; PAIRS] {
    let mut sums = pairs.map(|(a, b)| local_dot(a, b));
    comm.sum(sums.as_flattened_mut());
    sums
}

/// The largest magnitude in each vector.
pub(crate) fn largest<const N: usize>(comm: &dyn Communicator, x: &[[f64; N]]) -> [f64; N] {
    let larger = |most: f64, x: f64| if x.abs() > most { x.abs() } else { most };
    let mut most = x.iter().fold([0.0; N], |most, x| from_fn(|k| larger(most[k], x[k])));
    comm.max(&mut most);
    most
}

/// The Euclidean norms of the vectors that are `wanted`, at any magnitude.
pub(crate) fn norms<const N: usize>(
    comm: &dyn Communicator,
    wanted: [bool; N],
    x: &[[f64; N]],
) -> [f64; N] {
    roots(comm, wanted, x, dots(comm, [(x, x)])[0])
}

/// Likewise, given their `squares`. Those that have left the range of numbers are summed again.
pub(crate) fn roots<const N: usize>(
    comm: &dyn Communicator,
    wanted: [bool; N],
    x: &[[f64; N]],
    squares: [f64; N],
) -> [f64; N] {
    if (0..N).all(|k| !wanted[k] || (1e-280..1e280).contains(&squares[k])) {
        return squares.map(f64::sqrt);
    }
    let units = largest(comm, x).map(|size| size.max(f64::MIN_POSITIVE));
    let add = |sums: [f64; N], x: &[f64; N]| from_fn(|k| sums[k] + (x[k] / units[k]).powi(2));
    let squares = comm.sums::<N>(x.iter().fold([0.0; N], add));
    from_fn(|k| units[k] * squares[k].sqrt())
}
