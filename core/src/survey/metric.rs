//! Distances as the operator sees them.

use super::bounds::dot;
use super::{Point, Points};
use crate::matrix::Operator;
use crate::matrix::dense::eigen;

/// Diffusion that differs between directions by less than this counts as isotropic.
const ANISOTROPY: f64 = 4.0;
/// The metric follows no larger ratio than this.
const MOST_ANISOTROPY: f64 = 1e8;

pub(super) type Tensor = [[f64; 3]; 3];

/// A change of coordinates after which the operator diffuses equally in all directions.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Metric(Option<Tensor>);

impl Metric {
    #[inline(always)]
    pub fn apply(&self, point: Point) -> Point {
        self.0.map_or(point, |rows| rows.map(|row| dot(row, point)))
    }

    /// The metric of a `diffusion` tensor on a domain of `dimension`.
    pub(super) fn new(diffusion: Tensor, dimension: usize) -> Self {
        let (values, mut rows) = eigen(diffusion, 1e-6);
        let sorted = descending(values);
        let (strongest, weakest) = (sorted[0], sorted[dimension - 1]);
        if strongest <= ANISOTROPY * weakest.max(0.0) {
            return Self(None);
        }
        for (row, value) in rows.iter_mut().zip(values) {
            let stretch = if value < weakest {
                1.0
            } else {
                (strongest / value.max(strongest / MOST_ANISOTROPY)).sqrt()
            };
            *row = row.map(|x| x * stretch);
        }
        Self(Some(rows))
    }
}

/// The distance between rows near `row`, were they as sparse in all directions as in the sparsest.
/// A cube of `n^d` points at distances `s` has a variance of `s² (n² - 1) / 12` along each axis.
pub(crate) fn spacing(
    operator: &Operator<'_>,
    points: &Points<'_>,
    metric: Metric,
    dimension: usize,
    row: usize,
) -> f64 {
    let centre = metric.apply(points.point(row));
    let (mut sums, mut squares, mut kin) = ([0.0; 3], [0.0; 3], 0.0);
    for (column, _) in operator.local.entries(row) {
        if points.component(column) == points.component(row) {
            let point = metric.apply(points.point(column));
            for axis in 0..3 {
                sums[axis] += point[axis] - centre[axis];
                squares[axis] += (point[axis] - centre[axis]).powi(2);
            }
            kin += 1.0;
        }
    }
    let variance =
        (0..3).map(|axis| squares[axis] / kin - (sums[axis] / kin).powi(2)).fold(0.0, f64::max);
    let count = kin * (operator.row_length(row) as f64 / operator.local.span(row).len() as f64);
    let per_point = (12.0 * variance / (count.powf(2.0 / dimension as f64) - 1.0)).sqrt();
    let per_row = per_point / (points.component_count() as f64).powf(1.0 / dimension as f64);
    if per_row > 0.0 { per_row } else { f64::INFINITY }
}

pub(super) fn descending(mut values: [f64; 3]) -> [f64; 3] {
    values.sort_by(|a, b| b.total_cmp(a));
    values
}
