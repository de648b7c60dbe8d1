//! A look at a sample of rows, to learn what kind of problem this is.

use super::{Nodes, Point, Points};
use crate::matrix::dense::eigen;
use crate::matrix::{Operator, noise};
use crate::parallel::Communicator;
use crate::presets::Character;

type Tensor = [[f64; 3]; 3];

const SAMPLES: usize = 300;
/// Diffusion that differs between directions by less than this counts as isotropic.
const ANISOTROPY: f64 = 4.0;
/// Cells count as stretched from this ratio of their sides.
const STRETCH: f64 = 8.0;
/// A ratio of neighbouring diagonal entries that no element gives for a smooth coefficient.
const JUMP: f64 = 200.0;
/// The share of the sample that must lie at a jump for it to matter.
const NOTICEABLE: f64 = 0.01;

/// A change of coordinates after which the operator diffuses equally in all directions.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Metric(Option<Tensor>);

impl Metric {
    #[inline(always)]
    pub fn apply(&self, point: Point) -> Point {
        self.0.map_or(point, |rows| rows.map(|row| dot(row, point)))
    }

    /// The metric of a `diffusion` tensor on a domain of `dimension`.
    fn new(diffusion: Tensor, dimension: usize) -> Self {
        let (values, mut rows) = eigen(diffusion, 0.05);
        let sorted = descending(values);
        let (strongest, weakest) = (sorted[0], sorted[dimension - 1]);
        if strongest <= ANISOTROPY * weakest.max(0.0) {
            return Self(None);
        }
        for (row, value) in rows.iter_mut().zip(values) {
            let stretch = if value < weakest {
                1.0
            } else {
                (strongest / value.max(1e-8 * strongest)).sqrt()
            };
            *row = row.map(|x| x * stretch);
        }
        Self(Some(rows))
    }
}

/// A sampled row's couplings to other points of its own component: offset, and entry over diagonal.
struct Stencil {
    neighbours: Vec<(Point, f64)>,
    /// The row sums to about zero, as it does away from boundaries and without a mass term.
    conservative: bool,
    at_jump: bool,
}

/// The problem's character and, if `adapt`, its metric. Both are the same on every rank.
pub(crate) fn survey(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: &Points<'_>,
    scale: &[f64],
    adapt: bool,
) -> (Character, Metric) {
    let (rows, samples) = (operator.rows(), SAMPLES.min(operator.rows()));
    let pick =
        |k: usize| (k * rows + (noise(k as u32).abs() * rows as f64) as usize % rows) / samples;
    let stencils: Vec<Stencil> = (0..samples)
        .map(pick)
        .filter(|&row| scale[row] != 0.0)
        .map(|row| Stencil::new(operator, points, scale, row))
        .filter(|stencil| !stencil.neighbours.is_empty())
        .collect();
    let total = comm.total(stencils.len()).max(1) as f64;
    let mean = |measure: &dyn Fn(&Stencil) -> f64| {
        let mut sum = [stencils.iter().map(measure).sum()];
        comm.sum(&mut sum);
        sum[0] / total
    };

    let surface = points.dimension == 3 && mean(&|stencil| stencil.is_flat().into()) > 0.8;
    let dimension = if surface { 2 } else { points.dimension };
    let metric = if adapt {
        Metric::new(typical_diffusion(comm, &stencils), dimension)
    } else {
        Metric(None)
    };

    let character = Character {
        dimension,
        stencil: mean(&|stencil| stencil.neighbours.len().min(10_000) as f64),
        stretched: mean(&|stencil| stencil.is_stretched(metric, dimension).into()),
        components: points.component_count,
        jumps: mean(&|stencil| stencil.at_jump.into()) > NOTICEABLE,
    };
    (character, metric)
}

/// The distance between rows near `row`, were they as sparse in all directions as in the sparsest.
/// A cube of `n^d` points at distances `s` has a variance of `s² (n² - 1) / 12` along each axis.
pub(super) fn spacing(
    operator: &Operator<'_>,
    points: &Points<'_>,
    metric: Metric,
    dimension: usize,
    row: usize,
) -> f64 {
    let (columns, centre) = (operator.local.row(row).0, metric.apply(points.point(row)));
    let (mut sums, mut squares, mut kin) = ([0.0; 3], [0.0; 3], 0.0);
    for column in columns.iter().map(|&column| column as usize) {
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
    let count = kin * (1.0 + operator.remote.row(row).0.len() as f64 / columns.len() as f64);
    let per_point = (12.0 * variance / (count.powf(2.0 / dimension as f64) - 1.0)).sqrt();
    let per_row = per_point / (points.component_count as f64).powf(1.0 / dimension as f64);
    if per_row > 0.0 { per_row } else { f64::INFINITY }
}

/// The median, entry by entry, which rows at boundaries and periodic seams cannot spoil.
fn typical_diffusion(comm: &dyn Communicator, stencils: &[Stencil]) -> Tensor {
    let mut tensors: Vec<Tensor> = stencils.iter().filter_map(Stencil::diffusion).collect();
    let mut typical = [[0.0; 3]; 3];
    for (i, j) in (0..9).map(|entry| (entry / 3, entry % 3)) {
        tensors.sort_by(|a, b| a[i][j].total_cmp(&b[i][j]));
        typical[i][j] =
            tensors.get(tensors.len() / 2).map_or(0.0, |t| t[i][j] * tensors.len() as f64);
    }
    comm.sum(typical.as_flattened_mut());
    typical
}

impl Stencil {
    fn new(operator: &Operator<'_>, points: &Points<'_>, scale: &[f64], row: usize) -> Self {
        let (centre, mut sum) = (points.point(row), 0.0);
        let mut stencil = Self { neighbours: Vec::new(), conservative: false, at_jump: false };
        for (column, value) in operator.local.entries(row) {
            if value == 0.0 || points.component(column) != points.component(row) {
                continue;
            }
            let (point, weight) = (points.point(column), value / operator.diagonal[row]);
            sum += weight;
            stencil.at_jump |= (scale[column] / scale[row]).powi(2) > JUMP;
            if point != centre {
                stencil.neighbours.push((std::array::from_fn(|k| point[k] - centre[k]), weight));
            }
        }
        stencil.conservative = sum.abs() < 0.05 && operator.remote.row(row).0.is_empty();
        stencil
    }

    /// `-Σ a_ij d dᵀ` over the offsets `d` is proportional to the diffusion tensor, whatever the
    /// mesh and the degree. It is returned with unit trace.
    fn diffusion(&self) -> Option<Tensor> {
        let tensor = moments(self.neighbours.iter().copied());
        let trace = tensor[0][0] + tensor[1][1] + tensor[2][2];
        let size: f64 = self.neighbours.iter().map(|&(d, weight)| weight.abs() * dot(d, d)).sum();
        (self.conservative && trace.abs() > 1e-3 * size)
            .then(|| tensor.map(|row| row.map(|x| x / trace)))
    }

    /// The eigenvalues and axes of the covariance of the stencil's points.
    fn spread(&self, metric: Metric) -> ([f64; 3], Tensor) {
        let offsets = self.neighbours.iter().map(|&(d, _)| metric.apply(d));
        let count = self.neighbours.len() as f64 + 1.0;
        let sum = offsets.clone().fold([0.0; 3], |sum, d| std::array::from_fn(|k| sum[k] + d[k]));
        eigen(moments(offsets.map(|d| (d, 1.0)).chain([(sum, -1.0 / count)])), 1e-6)
    }

    /// On a surface no neighbour lies along the stencil's thinnest axis; in a thin cell one does.
    fn is_flat(&self) -> bool {
        let (values, axes) = self.spread(Metric(None));
        let normal = axes[(0..3).min_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)];
        self.neighbours.iter().all(|&(d, _)| dot(d, normal).powi(2) < 0.25 * dot(d, d))
    }

    fn is_stretched(&self, metric: Metric, dimension: usize) -> bool {
        let values = descending(self.spread(metric).0);
        self.conservative && values[0] > STRETCH.powi(2) * values[dimension - 1]
    }
}

fn moments(offsets: impl Iterator<Item = (Point, f64)>) -> Tensor {
    offsets.fold([[0.0; 3]; 3], |sum, (d, weight)| {
        std::array::from_fn(|i| std::array::from_fn(|j| sum[i][j] + weight * d[i] * d[j]))
    })
}

#[inline(always)]
fn dot(a: Point, b: Point) -> f64 {
    a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
}

fn descending(mut values: [f64; 3]) -> [f64; 3] {
    values.sort_by(|a, b| b.total_cmp(a));
    values
}
