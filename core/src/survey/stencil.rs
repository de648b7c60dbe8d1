//! A look at a sample of rows, to learn what kind of problem this is.

use super::SAMPLE;
use super::SMALL_SAMPLE;
use super::bounds::{dot, offset};
use super::metric::{Tensor, descending};
use super::{Metric, Point, Points};
use crate::matrix::dense::eigen;
use crate::matrix::{Csr, Operator, noise, sample};
use crate::memory::{Collect, Grow};
use crate::parallel::Communicator;
use crate::presets::Features;

/// A sampled row counts as no longer than this, so that a dense one cannot spoil the mean.
const WIDEST_STENCIL: usize = 10_000;
/// Points are the same if they differ by this share of a stencil's reach.
const SAME_POINT: f64 = 1e-10;
/// A row that sums to less than this share of its diagonal has no boundary or mass term.
const CONSERVATIVE: f64 = 0.05;
/// A row's diffusion tensor is noise if its terms cancel to less than this share of their size, and
/// the metric needs this share of rows where they do not. Fewer would let noise set it.
const SOUND_TRACE: f64 = 1e-3;
const SOUND_SHARE: f64 = 0.05;
/// A stencil is flat if no offset has this share of its square along the normal.
const IN_PLANE: f64 = 0.25;
/// Cells are stretched from this ratio of their sides, and matter from this share of the rows. Lower
/// bounds would give more problems the costlier smoother.
const STRETCH: f64 = 8.0;
const STRETCHED_SHARE: f64 = 0.01;
/// If this share of the conservative rows are stiff along lines of their own, boxes are not worth a try.
const CROSSED_SHARE: f64 = 0.3;
/// Most rows have a positive coupling above this in a nearly dependent basis (triangles of degree 8,
/// but not 6).
const NEARLY_DEPENDENT: f64 = 0.5;
/// Likewise for functions of wide support, which belong to no cell. Small boxes fail on those.
const WIDE_SUPPORT: f64 = 0.3;
/// Coordinates look wrong if neighbours are this share as far apart as random rows. Only a rank with
/// room for this many stencils can tell.
const SCATTERED: f64 = 0.5;
const JUDGED_STENCILS: usize = 50;

/// A sampled row's couplings to other points of its own component: offset, and entry over diagonal.
struct Stencil {
    neighbours: Vec<(Point, f64)>,
    /// The row sums to about zero, as it does away from boundaries and without a mass term.
    conservative: bool,
    /// It is coupled to a row of its own component at its own point.
    shares_point: bool,
    /// A row at another point has the same columns, as those on one edge or in one cell have.
    is_in_cell: bool,
    /// Its most positive coupling, at unit diagonal.
    most_positive: f64,
}

/// What a sample shows of the problem's features and, if `adapt`, its metric. Both are the same on
/// every rank.
pub(crate) fn features(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    points: &Points<'_>,
    scale: &[f64],
    adapt: bool,
    made_up: bool,
) -> (Features, Metric) {
    let stencils: Vec<Stencil> = sample(operator.rows(), SAMPLE)
        .filter(|&row| scale[row] != 0.0)
        .map(|row| Stencil::new(operator, points, scale, row))
        .filter(|stencil| !stencil.neighbours.is_empty())
        .collect();
    let total = comm.total(stencils.len()).max(1) as f64;
    let mean = |measure: &dyn Fn(&Stencil) -> f64| {
        comm.sums([stencils.iter().map(measure).sum()])[0] / total
    };
    let share = |holds: &dyn Fn(&Stencil) -> bool| mean(&|stencil| holds(stencil).into());

    // Made-up coordinates have the dimension that was found for them, and no true shape.
    let surface = !made_up && points.dimension == 3 && share(&Stencil::is_flat) > 0.5;
    let dimension = if surface { 2 } else { points.dimension };
    let metric = match adapt && !made_up {
        true => Metric::new(typical_diffusion(comm, &stencils), dimension),
        false => Metric::default(),
    };
    let diffusive = share(&|stencil| stencil.diffusion().is_some()) > SOUND_SHARE;
    // Only conservative rows can show a line, and their share falls with each border between ranks.
    let has_lines = || {
        let conservative = share(&|stencil| stencil.conservative);
        share(&|stencil| stencil.is_line(metric, dimension)) > CROSSED_SHARE * conservative
    };
    let features = Features {
        dimension,
        stencil: mean(&|stencil| stencil.neighbours.len().min(WIDEST_STENCIL) as f64),
        components: points.component_count(),
        rows: comm.total(operator.rows()),
        stretched: !made_up
            && share(&|stencil| stencil.is_stretched(metric, dimension)) > STRETCHED_SHARE,
        crossed: !made_up && diffusive && has_lines(),
        wide_support: share(&|stencil| {
            stencil.neighbours.len() >= 3_usize.pow(dimension as u32)
                && !stencil.is_in_cell
                && !stencil.shares_point
                && stencil.most_positive > WIDE_SUPPORT
        }) > 0.5,
        nearly_dependent: share(&|stencil| stencil.most_positive > NEARLY_DEPENDENT) > 0.5,
        discontinuous: !made_up && share(&|stencil| stencil.shares_point) > 0.5,
        diffusive,
        vectors: points.vectors.count,
        ..Features::default()
    };
    (features, if features.crossed { Metric::default() } else { metric })
}

/// Whether most rows' neighbours are about as far from them as random rows are, as when the points
/// are in another order than the rows. Medians pass over periodic seams and long couplings.
pub(crate) fn is_scattered(comm: &dyn Communicator, matrix: &Csr<'_>, points: &Points<'_>) -> bool {
    let rows = matrix.rows();
    let median_distance = |row: usize, others: &mut dyn Iterator<Item = usize>| {
        let offsets = others.map(|other| offset(points.point(row), points.point(other)));
        let mut distances = offsets.map(|d| d[0].hypot(d[1]).hypot(d[2])).to_vec();
        let middle = distances.len() / 2;
        *distances.select_nth_unstable_by(middle, f64::total_cmp).1
    };
    let (mut far, mut judged) = (0, 0);
    for row in sample(rows, SMALL_SAMPLE) {
        let mut neighbours =
            matrix.entries(row).filter(|&(j, a)| j != row && a != 0.0).map(|e| e.0).peekable();
        // Where a stencil covers much of the domain, its points are rightly far apart.
        if neighbours.peek().is_some() && matrix.span(row).len() * JUDGED_STENCILS <= rows {
            let random = |k: usize| (noise((row + k) as u32).abs() * rows as f64) as usize % rows;
            let usual = median_distance(row, &mut (0..SMALL_SAMPLE).map(random));
            far += usize::from(median_distance(row, &mut neighbours) >= SCATTERED * usual);
            judged += 1;
        }
    }
    let [far, judged] = comm.totals([far, judged]);
    2 * far > judged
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
    // On very thin cells that are also curved, the few tensors that seem sound are mere noise.
    let [sound, all] = comm.totals([tensors.len(), stencils.len()]);
    if (sound as f64) < SOUND_SHARE * all as f64 { [[0.0; 3]; 3] } else { typical }
}

impl Stencil {
    fn new(operator: &Operator<'_>, points: &Points<'_>, scale: &[f64], row: usize) -> Self {
        let (centre, mut sum) = (points.point(row), 0.0);
        let mut stencil = Self {
            neighbours: Vec::new(),
            conservative: false,
            shares_point: false,
            is_in_cell: false,
            most_positive: 0.0,
        };
        for (column, value) in operator.local.entries(row).filter(|&(_, value)| value != 0.0) {
            let (point, weight) = (points.point(column), value / operator.diagonal[row]);
            if column != row {
                stencil.most_positive =
                    (weight * scale[column] / scale[row]).max(stencil.most_positive);
            }
            if points.component(column) == points.component(row) {
                sum += weight;
                if point != centre {
                    stencil.neighbours.add((offset(centre, point), weight));
                    stencil.is_in_cell |=
                        operator.local.stored(column).0 == operator.local.stored(row).0;
                }
                stencil.shares_point |= point == centre && column != row;
            }
        }
        // Each cell may have worked out the shared point for itself, with its own rounding.
        let squares = || stencil.neighbours.iter().map(|&(d, _)| dot(d, d));
        let reach = squares().fold(0.0, f64::max);
        stencil.shares_point |= squares().any(|square| square < SAME_POINT.powi(2) * reach);
        stencil.conservative = sum.abs() < CONSERVATIVE && operator.remote.span(row).is_empty();
        stencil
    }

    /// `-Σ a_ij d dᵀ` over the offsets `d` is proportional to the diffusion tensor, whatever the
    /// mesh and the degree. It is returned with unit trace.
    fn diffusion(&self) -> Option<Tensor> {
        let tensor = moments(self.neighbours.iter().copied());
        let trace = tensor[0][0] + tensor[1][1] + tensor[2][2];
        let size: f64 = self.neighbours.iter().map(|&(d, weight)| weight.abs() * dot(d, d)).sum();
        (self.conservative && trace.abs() > SOUND_TRACE * size)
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
        let (values, axes) = self.spread(Metric::default());
        let normal = axes[(0..3).min_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)];
        self.neighbours.iter().all(|&(d, _)| dot(d, normal).powi(2) < IN_PLANE * dot(d, d))
    }

    /// Whether the row is stiff along a line of its neighbours, which the `metric` does not even out.
    /// Where the stiff direction runs between them some couplings are positive, and no graph follows it.
    fn is_line(&self, metric: Metric, dimension: usize) -> bool {
        let offsets = self.neighbours.iter().map(|&(d, weight)| (metric.apply(d), -weight));
        let values = descending(eigen(moments(offsets), 1e-6).0);
        let positive: f64 = self.neighbours.iter().map(|&(_, weight)| weight.max(0.0)).sum();
        self.conservative
            && positive < CONSERVATIVE
            && values[0] > STRETCH.powi(2) * values[dimension - 1].abs()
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
