//! Coordinates smoothed by the matrix.
//!
//! Gauss-Seidel sweeps of `xᵢ -= Σⱼ aᵢⱼ (xⱼ - xᵢ) / aᵢᵢ` bend the coordinates toward harmonic
//! functions, which are flat where the coefficient is large. Polynomials in them then follow a
//! solution as polynomials in the true ones would under a smooth coefficient.

use super::SAMPLE;
use super::bounds::{dot, offset};
use super::{Point, Points};
use crate::matrix::simd::{Isa, vectorized};
use crate::matrix::{Operator, RowBuffer, sample};
use crate::memory::{self, Collect, Grow, Prefetch};
use crate::options::Kernels;
use crate::parallel::Communicator;

/// Sweeps by the matrix over the coordinates. Each costs a pass, and the first few save a third of
/// the iterations under a rough coefficient.
const COORDINATE_SWEEPS: usize = 4;
/// A row with this many times the mean number of entries has no place of its own.
const DENSE_ROW: usize = 30;
/// A row that reaches this many times as far as most stays put, as on a periodic seam.
const LONG_COUPLING: f64 = 5.0;

/// A point and a one, or all zeros for a row that takes no part. A weighted sum of these holds the
/// sum of the weights too, and needs no branch.
pub(super) type Homogeneous = [f64; 4];

#[inline(always)]
pub(super) fn add_scaled(sum: Homogeneous, weight: f64, point: &Homogeneous) -> Homogeneous {
    std::array::from_fn(|k| sum[k] + weight * point[k])
}

/// The sum of `x` over a row's columns, each with the `weight` of its column and entry.
#[inline(always)]
pub(super) fn weighted_sum(
    operator: &Operator<'_>,
    row: usize,
    x: &[Homogeneous],
    buffer: &mut RowBuffer,
    weight: impl Fn(usize, f64) -> f64,
) -> Homogeneous {
    let (columns, values) = operator.local.read(row, buffer);
    let ((columns, last_columns), (values, last_values)) =
        (columns.as_chunks::<4>(), values.as_chunks::<4>());
    // Four running sums, so that the additions overlap.
    let mut sums = [[0.0; 4]; 4];
    for (columns, values) in columns.iter().zip(values) {
        for k in 0..4 {
            let column = columns[k] as usize;
            sums[k] = add_scaled(sums[k], weight(column, values[k]), &x[column]);
        }
    }
    let mut sum =
        add_scaled(add_scaled(sums[0], 1.0, &sums[1]), 1.0, &add_scaled(sums[2], 1.0, &sums[3]));
    for (&column, &value) in last_columns.iter().zip(last_values) {
        sum = add_scaled(sum, weight(column as usize, value), &x[column as usize]);
    }
    for (ghost, value) in operator.remote.entries(row) {
        sum = add_scaled(sum, weight(operator.rows() + ghost, value), &x[operator.rows() + ghost]);
    }
    sum
}

/// The `rows` in the order of a `sweep`, forward and backward in turn, and how to prefetch for it.
#[inline(always)]
fn sweep_order(sweep: usize, rows: usize) -> (impl Iterator<Item = usize>, Prefetch) {
    let is_forward = sweep.is_multiple_of(2);
    let order = (0..rows).map(move |at| if is_forward { at } else { rows - 1 - at });
    (order, if is_forward { Prefetch::FORWARD } else { Prefetch::BACKWARD })
}

/// Brings the ghosts' entries, which follow the owned ones, up to date.
pub(super) fn update_ghosts(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    x: &mut Vec<Homogeneous>,
) {
    let words = operator.halo.fetch(comm, |row, words| words.add_all(x[row].map(f64::to_bits)));
    x.truncate(operator.rows());
    x.add_all(words.as_chunks().0.iter().map(|point| point.map(f64::from_bits)));
}

/// Which rows have a place among the others: those that are active, and not coupled to a large part
/// of the domain. Collective.
pub(super) fn placed_rows(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    scale: &[f64],
) -> Vec<bool> {
    let [entries, rows] = comm.totals([operator.entry_count(), operator.rows()]);
    let longest = DENSE_ROW * entries.div_ceil(rows.max(1));
    (0..operator.rows())
        .map(|row| scale[row] != 0.0 && operator.row_length(row) <= longest)
        .to_vec()
}

/// Gives `points` smoothed coordinates beside their true ones. Collective.
pub(crate) fn smooth_coordinates(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: &mut Points<'_>,
    scale: &[f64],
) {
    let placed = placed_rows(comm, operator, scale);
    let mut x = memory::populated(operator.rows() + operator.ghosts.len());
    x.extend(placed.iter().enumerate().map(|(row, &placed)| match points.point(row) {
        [x, y, z] if placed => [x, y, z, 1.0],
        _ => [0.0; 4],
    }));
    update_ghosts(comm, operator, &mut x);
    // A coupling across a periodic seam, or any other long one, would drag a row far from its
    // neighbours. Such a row stays where it is.
    let reach = |row: usize| {
        let near = operator.entries(row).filter(|&(j, a)| a != 0.0 && x[j][3] != 0.0);
        let offsets = near.map(|(j, _)| offset(plain(x[row]), plain(x[j])));
        offsets.fold(0.0, |most, d| if dot(d, d) > most { dot(d, d) } else { most })
    };
    let mut reaches =
        sample(operator.rows(), SAMPLE).filter(|&row| placed[row]).map(reach).to_vec();
    reaches.sort_unstable_by(f64::total_cmp);
    let longest = LONG_COUPLING.powi(2) * reaches.get(reaches.len() / 2).unwrap_or(&0.0);
    let moves = (0..operator.rows()).map(|row| placed[row] && reach(row) <= longest).to_vec();
    relax(comm, operator, points, &moves, &mut x);
    points.smoothed =
        points.flatten(|row| if placed[row] { plain(x[row]) } else { points.point(row) });
}

#[inline(always)]
pub(super) fn plain([x, y, z, _]: Homogeneous) -> Point {
    [x, y, z]
}

/// Sweeps forward and backward in turn over the rows that `moves` marks, each by the couplings
/// within its own component.
pub(super) fn relax(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: &Points<'_>,
    moves: &[bool],
    x: &mut Vec<Homogeneous>,
) {
    let (rows, isa) = (operator.rows(), Isa::widest(Kernels::Avx2));
    let components = (points.component_count() > 1)
        .then(|| operator.per_column(comm, |row| points.component(row).into()));
    let buffer = &mut RowBuffer::default();
    for sweep in 0..COORDINATE_SWEEPS {
        update_ghosts(comm, operator, x);
        let (order, ahead) = sweep_order(sweep, rows);
        vectorized!(isa, f64, |_simd| for row in order {
            let (columns, values) = operator.local.stored(row);
            ahead.of(columns);
            ahead.of(values);
            if !moves[row] {
                continue;
            }
            let sum = match &components {
                Some(of) => weighted_sum(operator, row, x, buffer, |j, value| {
                    if of[j] == of[row] { value } else { 0.0 }
                }),
                None => weighted_sum(operator, row, x, buffer, |_, value| value),
            };
            let step = add_scaled(sum, -sum[3], &x[row]);
            let moved = add_scaled(x[row], -operator.diagonal[row].recip(), &step);
            // A matrix that is not finite is refused later, with its row.
            if moved.iter().sum::<f64>().is_finite() {
                x[row] = moved;
            }
        });
    }
}
