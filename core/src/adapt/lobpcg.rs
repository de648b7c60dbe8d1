//! A few steps of LOBPCG (Knyazev, 2001) toward the lowest eigenvectors of `D⁻¹ A`.
//!
//! They need not converge. It is enough that each agglomerate sees smooth vectors of every kind.

use crate::error::Result;
use crate::krylov::vectors::zeros;
use crate::matrix::dense::{eigen_pairs, make_room_for_products};
use crate::matrix::{Operator, Product, noise};
use crate::memory::{self, Collect};
use crate::multigrid::{Hierarchy, Host, Workspace};
use crate::parallel::Communicator;
use crate::survey::Candidates;
use faer::linalg::matmul::matmul;
use faer::linalg::matmul::triangular::{self, BlockStructure};
use faer::{Accum, Mat, MatMut, MatRef, Par};
use std::array::from_fn;

/// A direction is dropped from the search space if its square is below this share of the largest.
const DEPENDENT: f64 = 1e-12;
/// No vector is weighted as if its energy were below this share of the highest, as a null vector's is.
const LEAST_ENERGY: f64 = 1e-4;
/// The steps end once one leaves this share of the mean energy, but a smooth error that the vectors
/// lack takes a few to show.
const SETTLED: f64 = 0.95;
const FEWEST_STEPS: usize = 4;
/// The search space has the vectors, their corrections, and their last steps.
const PARTS: usize = 3;
/// The rows that are combined at a time.
const CHUNK: usize = 512;

/// Takes up to this many `steps` with `hierarchy` as the preconditioner, on `count` vectors in batches
/// of `N`: those that are `known`, and then smoothed noise. They come back with unit energy, and with
/// the share that is left of their mean energy at unit length. Collective.
pub(super) fn improve<const N: usize>(
    host: &dyn Host,
    operator: &Operator<'_>,
    hierarchy: &Hierarchy,
    known: &Candidates,
    count: usize,
    steps: usize,
) -> Result<(Candidates, f64)> {
    memory::give_back();
    make_room_for_products();
    let (comm, rows, scale) = (host.comm(), operator.rows(), hierarchy.scale(operator));
    let mut workspace = Workspace::<N>::new(comm, hierarchy, true);
    let mut matrix = Product::new(comm, operator, hierarchy.settings.kernels);
    let (mut load, mut solution, sign) = (zeros(rows), zeros(rows), hierarchy.sign());
    let roots = scale.iter().map(|&scale| if scale == 0.0 { 0.0 } else { scale.recip() }).to_vec();
    let mut space = SearchSpace::new(count, rows);
    let (first, mut energies) = (comm.count_before(rows), Vec::new());
    let (mut weights, mut means): (Vec<f64>, Vec<f64>) = Default::default();
    comm.checkpoint();
    for step in 0..=steps {
        // The first step fills in the vectors themselves, and each further one their corrections.
        for batch in (0..count).step_by(N) {
            if step > 0 {
                for (row, x) in solution.iter_mut().enumerate() {
                    *x = space.batch(row, batch).map(|x| x * scale[row]);
                }
                matrix.apply(&solution, &mut load);
            }
            if step > 0 || known.count < batch + N {
                for (row, (load, x)) in load.iter_mut().zip(&solution).enumerate() {
                    *load = from_fn(|k| match step {
                        0 => roots[row] * noise(((first + row) * count + batch + k) as u32),
                        _ if scale[row] == 0.0 => 0.0,
                        _ => {
                            sign * load[k] - energies[batch + k] * roots[row] * (roots[row] * x[k])
                        }
                    });
                }
                hierarchy.apply(host, &mut workspace, false, &load, &mut solution)?;
            }
            let target = batch + count * step.min(1);
            for (row, solution) in solution.iter_mut().enumerate() {
                if scale[row] == 0.0 {
                    *solution = [0.0; N];
                } else if step == 0 {
                    let known = known.row(row).iter().skip(batch);
                    solution.iter_mut().zip(known).for_each(|(x, &known)| *x = known);
                }
                *space.batch(row, target) = solution.map(|x| x * roots[row]);
            }
            matrix.apply(&solution, &mut load);
            load.iter_mut().zip(&scale).for_each(|(y, scale)| *y = y.map(|y| sign * scale * y));
            space.note_energies(comm, target, &load);
        }
        energies = space.rayleigh_ritz(comm, count * PARTS.min(step + 1));
        let least = LEAST_ENERGY * energies.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        weights = energies.iter().map(|energy| energy.max(least).sqrt().recip()).collect();
        means.push(weights.iter().map(|weight| weight.powf(-2.0 / count as f64)).product());
        if step >= FEWEST_STEPS && means[step] > SETTLED * means[step - 1] {
            break;
        }
    }
    drop((load, solution, matrix, workspace));
    memory::give_back();
    let mut values = memory::populated(rows * count);
    for (row, scale) in space.vectors.chunks(PARTS * count).zip(&scale) {
        values.extend(row.iter().zip(&weights).map(|(x, weight)| x * scale * weight));
    }
    Ok((Candidates { count, values, is_learned: true }, means[means.len() - 1] / means[0]))
}

/// `count` vectors for each of the [`PARTS`], row by row and at unit diagonal.
///
/// Their products with the matrix would double the memory, so only the `energies` between them are kept.
struct SearchSpace {
    count: usize,
    vectors: Vec<f64>,
    energies: Mat<f64>,
}

impl SearchSpace {
    fn new(count: usize, rows: usize) -> Self {
        let width = PARTS * count;
        Self {
            count,
            vectors: memory::filled(0.0, width * rows),
            energies: Mat::zeros(width, width),
        }
    }

    /// One row of `N` vectors, from the `first` on.
    #[inline(always)]
    fn batch<const N: usize>(&mut self, row: usize, first: usize) -> &mut [f64; N] {
        self.vectors[PARTS * self.count * row + first..].first_chunk_mut().expect("a whole batch")
    }

    /// Takes the matrix's `products` with `N` vectors, from the `first` on. Collective.
    fn note_energies<const N: usize>(
        &mut self,
        comm: &dyn Communicator,
        first: usize,
        products: &[[f64; N]],
    ) {
        let width = PARTS * self.count;
        let mut sums = vec![0.0; N * width];
        for (left, right) in self.vectors.chunks(CHUNK * width).zip(products.chunks(CHUNK)) {
            let sums = MatMut::from_column_major_slice_mut(&mut sums, width, N);
            let (left, right) = (view(left, width, width), view(right.as_flattened(), N, N));
            matmul(sums, Accum::Add, left.transpose(), right, 1.0, Par::Seq);
        }
        comm.sum(&mut sums);
        for (at, &sum) in sums.iter().enumerate() {
            let (i, j) = (at % width, first + at / width);
            (self.energies[(i, j)], self.energies[(j, i)]) = (sum, sum);
        }
    }

    /// The inner products of the first `width` vectors. Collective.
    fn gram(&self, comm: &dyn Communicator, width: usize) -> Mat<f64> {
        let (stride, mut sums) = (PARTS * self.count, vec![0.0; width * width]);
        for rows in self.vectors.chunks(CHUNK * stride).map(|rows| view(rows, stride, width)) {
            triangular::matmul(
                MatMut::from_column_major_slice_mut(&mut sums, width, width),
                BlockStructure::TriangularLower,
                Accum::Add,
                rows.transpose(),
                BlockStructure::Rectangular,
                rows,
                BlockStructure::Rectangular,
                1.0,
                Par::Seq,
            );
        }
        comm.sum(&mut sums);
        Mat::from_fn(width, width, |i, j| sums[i.min(j) * width + i.max(j)])
    }

    /// Moves the vectors to the lowest Ritz vectors in the first `width` columns. Returns their energies.
    fn rayleigh_ritz(&mut self, comm: &dyn Communicator, width: usize) -> Vec<f64> {
        let (count, stride) = (self.count, PARTS * self.count);
        let (gram, energy) = (self.gram(comm, width), self.energies.get(..width, ..width));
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
        let (mut energies, ritz) = eigen_pairs(projected(energy, basis.as_ref()).as_ref());
        let mut weights = product(basis.as_ref(), ritz.as_ref());
        weights.resize_with(width, count, |_, _| 0.0);
        energies.resize(count, 0.0);
        // Beside the new vectors come their steps, which leave the old vectors out.
        let weights = Mat::from_fn(width, 2 * count, |i, j| {
            if j >= count && i < count { 0.0 } else { weights[(i, j % count)] }
        });
        // The corrections lie between the two, and their energies are noted when they are known.
        let (between, place) =
            (projected(energy, weights.as_ref()), |k: usize| k + k / count * count);
        for (i, j) in (0..2 * count).flat_map(|i| (0..2 * count).map(move |j| (i, j))) {
            self.energies[(place(i), place(j))] = between[(i, j)];
        }
        let mut combined = vec![0.0; CHUNK * 2 * count];
        for rows in self.vectors.chunks_mut(CHUNK * stride) {
            let height = rows.len() / stride;
            let combined = &mut combined[..height * 2 * count];
            let result = MatMut::from_row_major_slice_mut(combined, height, 2 * count);
            matmul(result, Accum::Replace, view(rows, stride, width), &weights, 1.0, Par::Seq);
            for (row, new) in rows.chunks_mut(stride).zip(combined.chunks(2 * count)) {
                row[..count].copy_from_slice(&new[..count]);
                row[2 * count..].copy_from_slice(&new[count..]);
            }
        }
        energies
    }
}

/// The first `width` columns of rows that are `stride` apart.
fn view(values: &[f64], stride: usize, width: usize) -> MatRef<'_, f64> {
    MatRef::from_row_major_slice(values, values.len() / stride, stride).subcols(0, width)
}

/// `Bᵀ A B`.
fn projected(a: MatRef<'_, f64>, b: MatRef<'_, f64>) -> Mat<f64> {
    product(product(b.transpose(), a).as_ref(), b)
}

fn product(left: MatRef<'_, f64>, right: MatRef<'_, f64>) -> Mat<f64> {
    let mut result = Mat::zeros(left.nrows(), right.ncols());
    matmul(&mut result, Accum::Replace, left, right, 1.0, Par::Seq);
    result
}
