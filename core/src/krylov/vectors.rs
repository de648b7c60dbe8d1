//! All the arithmetic that the methods do on whole vectors, on the host or on a device.

use crate::error::Raise;
use crate::memory;
use crate::parallel::Communicator;
use r3mg_gpu as gpu;
use std::array::from_fn;

/// One rank's rows of a batch of `N` vectors.
pub(crate) trait Vector<const N: usize>: 'static {
    fn zeros_like(&self) -> Box<Self>;
    /// `self = x`.
    fn assign(&mut self, x: &Self);
    /// Likewise for the `chosen` vectors.
    fn assign_some(&mut self, chosen: [bool; N], x: &Self);
    /// `self = own self + factors x`.
    fn blend(&mut self, own: [f64; N], factors: [f64; N], x: &Self);
    /// `self += factors x`.
    fn add_scaled(&mut self, factors: [f64; N], x: &Self);
    fn scale(&mut self, factors: [f64; N]);
    /// This rank's part of each vector's dot product with its counterpart.
    fn local_dot(&self, other: &Self) -> [f64; N];
    /// This rank's largest magnitude in each.
    fn local_largest(&self) -> [f64; N];
}

pub(crate) fn zeros<const N: usize>(rows: usize) -> Box<[[f64; N]]> {
    memory::filled([0.0; N], rows).into()
}

impl<const N: usize> Vector<N> for [[f64; N]] {
    fn zeros_like(&self) -> Box<Self> {
        zeros(self.len())
    }

    fn assign(&mut self, x: &Self) {
        self.copy_from_slice(x);
    }

    fn assign_some(&mut self, chosen: [bool; N], x: &Self) {
        self.iter_mut()
            .zip(x)
            .for_each(|(y, x)| *y = from_fn(|k| if chosen[k] { x[k] } else { y[k] }));
    }

    fn blend(&mut self, own: [f64; N], factors: [f64; N], x: &Self) {
        self.iter_mut()
            .zip(x)
            .for_each(|(y, x)| *y = from_fn(|k| own[k] * y[k] + factors[k] * x[k]));
    }

    fn add_scaled(&mut self, factors: [f64; N], x: &Self) {
        self.iter_mut().zip(x).for_each(|(y, x)| (0..N).for_each(|k| y[k] += factors[k] * x[k]));
    }

    fn scale(&mut self, factors: [f64; N]) {
        self.iter_mut().for_each(|y| *y = from_fn(|k| factors[k] * y[k]));
    }

    fn local_dot(&self, other: &Self) -> [f64; N] {
        // Running sums for a cache line, so that the additions overlap.
        const LINE: usize = 8;
        let ((a, a_rest), (b, b_rest)) =
            (self.as_flattened().as_chunks::<LINE>(), other.as_flattened().as_chunks::<LINE>());
        let (mut lanes, mut sums) = ([0.0; LINE], [0.0; N]);
        a.iter().zip(b).for_each(|(a, b)| (0..LINE).for_each(|k| lanes[k] += a[k] * b[k]));
        a_rest.iter().zip(b_rest).zip(&mut lanes).for_each(|((a, b), lane)| *lane += a * b);
        (0..LINE).for_each(|k| sums[k % N] += lanes[k]);
        sums
    }

    fn local_largest(&self) -> [f64; N] {
        let larger = |most: f64, x: f64| if x.abs() > most { x.abs() } else { most };
        self.iter().fold([0.0; N], |most, x| from_fn(|k| larger(most[k], x[k])))
    }
}

/// A failure of the device is raised, as a lack of memory is.
impl Vector<1> for gpu::Vector {
    fn zeros_like(&self) -> Box<Self> {
        Box::new(self.device().zeros(self.len()).or_raise())
    }

    fn assign(&mut self, x: &Self) {
        Self::assign(self, x).or_raise();
    }

    fn assign_some(&mut self, [is_chosen]: [bool; 1], x: &Self) {
        if is_chosen {
            Vector::assign(self, x);
        }
    }

    fn blend(&mut self, [own]: [f64; 1], [factor]: [f64; 1], x: &Self) {
        Self::blend(self, own, factor, x).or_raise();
    }

    fn add_scaled(&mut self, factors: [f64; 1], x: &Self) {
        Vector::blend(self, [1.0], factors, x);
    }

    fn scale(&mut self, [factor]: [f64; 1]) {
        Self::blend(self, factor, 0.0, self).or_raise();
    }

    fn local_dot(&self, other: &Self) -> [f64; 1] {
        [self.dot(other).or_raise()]
    }

    fn local_largest(&self) -> [f64; 1] {
        [self.largest().or_raise()]
    }
}

/// The dot products of several `pairs`, in one reduction. Collective, as are all that follow.
pub(crate) fn dots<V: Vector<N> + ?Sized, const N: usize, const PAIRS: usize>(
    comm: &dyn Communicator,
    pairs: [(&V, &V); PAIRS],
) -> [[f64; N]; PAIRS] {
    let mut sums = pairs.map(|(a, b)| a.local_dot(b));
    comm.sum(sums.as_flattened_mut());
    sums
}

/// The largest magnitude in each vector.
pub(crate) fn largest<const N: usize>(
    comm: &dyn Communicator,
    x: &(impl Vector<N> + ?Sized),
) -> [f64; N] {
    let mut most = x.local_largest();
    comm.max(&mut most);
    most
}

/// The Euclidean norms of the vectors that are `wanted`, at any magnitude.
pub(crate) fn norms<const N: usize>(
    comm: &dyn Communicator,
    wanted: [bool; N],
    x: &(impl Vector<N> + ?Sized),
) -> [f64; N] {
    roots(comm, wanted, x, dots(comm, [(x, x)])[0])
}

/// Likewise, given their `squares`. Those that have left the range of numbers are summed again.
pub(crate) fn roots<const N: usize>(
    comm: &dyn Communicator,
    wanted: [bool; N],
    x: &(impl Vector<N> + ?Sized),
    squares: [f64; N],
) -> [f64; N] {
    if (0..N).all(|k| !wanted[k] || (1e-280..1e280).contains(&squares[k])) {
        return squares.map(f64::sqrt);
    }
    let (units, mut scaled) =
        (largest(comm, x).map(|size| size.max(f64::MIN_POSITIVE)), x.zeros_like());
    scaled.add_scaled(units.map(f64::recip), x);
    let squares = comm.sums::<N>(scaled.local_dot(&scaled));
    from_fn(|k| units[k] * squares[k].sqrt())
}
