//! Learning candidates: preconditioned Rayleigh-Ritz steps toward the lowest eigenvectors of `D⁻¹ A`.
//!
//! They need not converge. It is enough that each agglomerate sees smooth vectors of every kind.

use crate::error::Result;
use crate::krylov::System;
use crate::matrix::dense::eigen_pairs;
use crate::matrix::simd::WIDTH;
use crate::matrix::{Operator, noise};
use crate::memory::{self, Collect};
use crate::multigrid::{Hierarchy, Host, Workspace};
use crate::parallel::Communicator;
use crate::survey::Candidates;
use faer::linalg::matmul::matmul;
use faer::{Accum, Mat, MatMut, MatRef, Par};

/// A direction is dropped from the search space if its square is below this share of the largest.
const DEPENDENT: f64 = 1e-12;
/// No vector is weighted as if its energy were below this share of the highest, as a null vector's is.
const LEAST_ENERGY: f64 = 1e-4;
/// The rows that are combined at a time.
const CHUNK: usize = 512;

/// Takes this many `steps` with `hierarchy` as the preconditioner, on `count` vectors: those that are
/// `known`, and then smoothed noise. They come back with unit energy, and with the geometric mean
/// of the energies that they had at unit length. Collective.
pub(super) fn improve(
    host: &dyn Host,
    operator: &Operator<'_>,
    hierarchy: &Hierarchy,
    known: &Candidates,
    [count, steps]: [usize; 2],
) -> Result<(Candidates, f64)> {
    let (comm, rows, scale) = (host.comm(), operator.rows(), hierarchy.scale(operator));
    let mut workspace = Workspace::<WIDTH>::new(comm, hierarchy, true);
    let mut system = System::new(host, operator, hierarchy, &mut workspace);
    let (mut load, mut solution, sign) = (system.zeros(), system.zeros(), hierarchy.sign());
    let unscaled = |row: usize, x: f64| if scale[row] == 0.0 { 0.0 } else { x / scale[row] };
    let mut space = SearchSpace {
        count,
        vectors: memory::filled(0.0, 2 * count * rows),
        products: memory::filled(0.0, 2 * count * rows),
    };
    let (first, mut energies) = (comm.count_before(rows), Vec::new());
    comm.checkpoint();
    for step in 0..=steps {
        // The first step fills the first half of the space, and each further one the second half.
        for batch in (0..count).step_by(WIDTH) {
            if step > 0 || known.count < batch + WIDTH {
                for (row, load) in load.iter_mut().enumerate() {
                    let at = 2 * count * row + batch;
                    let entry = |k: usize| match step {
                        0 => noise(((first + row) * count + batch + k) as u32),
                        _ => space.products[at + k] - energies[batch + k] * space.vectors[at + k],
                    };
                    *load = std::array::from_fn(|k| unscaled(row, entry(k)));
                }
                system.precondition(&load, &mut solution)?;
            }
            for (row, solution) in solution.iter_mut().enumerate().filter(|_| step == 0) {
                solution
                    .iter_mut()
                    .zip(known.row(row).iter().skip(batch))
                    .for_each(|(x, &known)| *x = known);
            }
            solution
                .iter_mut()
                .zip(&scale)
                .filter(|(_, scale)| **scale == 0.0)
                .for_each(|(x, _)| *x = [0.0; WIDTH]);
            system.multiply(&solution, &mut load);
            for row in 0..rows {
                let at = 2 * count * row + batch + count * step.min(1);
                space.vectors[at..][..WIDTH]
                    .copy_from_slice(&solution[row].map(|x| unscaled(row, x)));
                space.products[at..][..WIDTH]
                    .copy_from_slice(&load[row].map(|x| sign * scale[row] * x));
            }
        }
        energies = space.rayleigh_ritz(comm, count * (1 + step.min(1)));
    }
    drop((load, solution, std::mem::take(&mut space.products)));
    let least = LEAST_ENERGY * energies.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
    let weights: Vec<f64> =
        energies.iter().map(|energy| energy.max(least).sqrt().recip()).collect();
    let entry = |at: usize| {
        space.vectors[2 * count * (at / count) + at % count]
            * scale[at / count]
            * weights[at % count]
    };
    let values = (0..rows * count).map(entry).to_vec();
    let mean = weights.iter().map(|weight| weight.powf(-2.0 / count as f64)).product();
    Ok((Candidates { count, values, is_learned: true }, mean))
}

/// Twice `count` vectors, row by row, and their products with the matrix, all at unit diagonal.
struct SearchSpace {
    count: usize,
    vectors: Vec<f64>,
    products: Vec<f64>,
}

impl SearchSpace {
    /// Makes the first half the lowest Ritz vectors in the first `width` vectors. Returns their energies.
    fn rayleigh_ritz(&mut self, comm: &dyn Communicator, width: usize) -> Vec<f64> {
        let (count, stride) = (self.count, 2 * self.count);
        fn view(values: &[f64], stride: usize, width: usize) -> MatRef<'_, f64> {
            MatRef::from_row_major_slice(values, values.len() / stride, stride).subcols(0, width)
        }
        let [gram, energy] = [&self.vectors, &self.products].map(|right| {
            let mut sums = vec![0.0; width * width];
            for (left, right) in
                self.vectors.chunks(CHUNK * stride).zip(right.chunks(CHUNK * stride))
            {
                let sums = MatMut::from_column_major_slice_mut(&mut sums, width, width);
                matmul(
                    sums,
                    Accum::Add,
                    view(left, stride, width).transpose(),
                    view(right, stride, width),
                    1.0,
                    Par::Seq,
                );
            }
            comm.sum(&mut sums);
            Mat::from_fn(width, width, |i, j| (sums[i * width + j] + sums[j * width + i]) / 2.0)
        });
        let unit = |k: usize| if gram[(k, k)] > 0.0 { gram[(k, k)].sqrt().recip() } else { 0.0 };
        let (squares, axes) = eigen_pairs(
            Mat::from_fn(width, width, |i, j| unit(i) * gram[(i, j)] * unit(j)).as_ref(),
        );
        let first = squares
            .partition_point(|&square| square <= DEPENDENT * squares[width - 1])
            .min(width - 1);
        let length = |k: usize| squares[k].max(f64::MIN_POSITIVE).sqrt();
        let basis = Mat::from_fn(width, width - first, |i, j| {
            unit(i) * axes[(i, first + j)] / length(first + j)
        });
        let (mut energies, ritz) = eigen_pairs(
            product(product(basis.transpose(), energy.as_ref()).as_ref(), basis.as_ref()).as_ref(),
        );
        let mut weights = product(basis.as_ref(), ritz.as_ref());
        weights.resize_with(width, count, |_, _| 0.0);
        energies.resize(count, 0.0);
        let mut combined = vec![0.0; CHUNK * count];
        for rows in
            self.vectors.chunks_mut(CHUNK * stride).chain(self.products.chunks_mut(CHUNK * stride))
        {
            let height = rows.len() / stride;
            let result =
                MatMut::from_row_major_slice_mut(&mut combined[..height * count], height, count);
            matmul(result, Accum::Replace, view(rows, stride, width), &weights, 1.0, Par::Seq);
            rows.chunks_mut(stride)
                .zip(combined.chunks(count))
                .for_each(|(row, new)| row[..count].copy_from_slice(new));
        }
        energies
    }
}

fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut result, Accum::Replace, left, right, 1.0, Par::Seq);
    result
}
