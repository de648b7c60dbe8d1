//! The points that a near-null space of rigid-body modes holds, up to a shift and a scale.

use super::Candidates;
use crate::matrix::Operator;
use crate::matrix::dense::eigen;
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// In a near-null space, a vector whose square falls to this share is dependent.
const RIGID_RANK: f64 = 1e-12;

/// The `modes` may be any basis of the translations and rotations, with interleaved components, and
/// may have been zeroed on fixed rows. Gives the dimension and the coordinates. Collective.
pub fn rigid_body_points(
    comm: &dyn Communicator,
    operator: &Operator<'_>,
    modes: &Candidates,
) -> Option<(usize, Vec<f64>)> {
    let dimension = match modes.count {
        3 => 2,
        6 => 3,
        _ => return None,
    };
    if comm.any(!operator.rows().is_multiple_of(dimension)) {
        return None;
    }
    let mut modes: Vec<_> = (0..modes.count).map(|mode| modes.vector(mode).to_vec()).collect();
    let points = operator.rows() / dimension;
    let is_free = |row: usize| modes.iter().any(|mode| mode[row] != 0.0);
    let known = (0..points)
        .map(|point| (0..dimension).all(|axis| is_free(point * dimension + axis)))
        .to_vec();
    let dot = |a: &[f64], b: &[f64]| comm.sums([a.iter().zip(b).map(|(a, b)| a * b).sum()])[0];

    // Taking the mean off each component leaves only the rotations about the centre.
    let count = comm.total(known.iter().filter(|&&known| known).count()).max(1) as f64;
    for mode in &mut modes {
        let size = dot(mode, mode).sqrt().max(f64::MIN_POSITIVE);
        for axis in 0..dimension {
            let rows = (0..points).map(|point| (point * dimension + axis, known[point]));
            let [sum] = comm.sums([rows.clone().filter(|row| row.1).map(|row| mode[row.0]).sum()]);
            rows.for_each(|(row, known)| {
                mode[row] = if known { (mode[row] - sum / count) / size } else { 0.0 }
            });
        }
    }
    let rotations = independent(modes, dot);
    if rotations.len() != [1, 3][dimension - 2] {
        return None;
    }
    let field = |rotation: usize, axis: usize| {
        rotations[rotation].iter().skip(axis).step_by(dimension).copied().to_vec()
    };
    // The rotation about `axis` is the combination of the three that has no such component.
    // It is `(-y, x)` in the two axes that follow, times some factor.
    let about = |axis: usize| -> [Vec<f64>; 2] {
        let along = [0, 1, 2].map(|rotation| field(rotation, axis));
        let (values, weights) =
            eigen([0, 1, 2].map(|a| [0, 1, 2].map(|b| dot(&along[a], &along[b]))), 1e-15);
        let weights = weights[(0..3).min_by(|&a, &b| values[a].total_cmp(&values[b])).unwrap_or(0)];
        [1, 2].map(|turn| {
            let fields = [0, 1, 2].map(|rotation| field(rotation, (axis + turn) % 3));
            (0..points).map(|point| (0..3).map(|k| weights[k] * fields[k][point]).sum()).to_vec()
        })
    };
    let [minus_y, x] = if dimension == 2 { [field(0, 0), field(0, 1)] } else { about(2) };
    let mut axes = vec![(x, 1.0), (minus_y, -1.0)];
    if dimension == 3 {
        let [minus_z, y] = about(0);
        let factor = dot(&axes[1].0, &y) / dot(&y, &y).max(f64::MIN_POSITIVE);
        axes.push((minus_z, factor));
    }
    let mut values = memory::filled(0.0, points * dimension);
    for (axis, (coordinates, factor)) in axes.iter().enumerate() {
        for point in 0..points {
            // A point that is fixed in some component goes to the mean of its free neighbours.
            let rows = point * dimension..(point + 1) * dimension;
            let near = rows
                .flat_map(|row| operator.local.entries(row))
                .map(|(column, _)| column / dimension);
            let mean = || {
                let (sum, count) =
                    near.filter(|&other| known[other]).fold((0.0, 0.0), |(sum, count), other| {
                        (sum + coordinates[other], count + 1.0)
                    });
                sum / f64::max(count, 1.0)
            };
            values[point * dimension + axis] =
                factor * if known[point] { coordinates[point] } else { mean() };
        }
    }
    Some((dimension, values))
}

/// An orthonormal basis of `vectors`, none of which is longer than one, by Gram-Schmidt with pivoting.
fn independent(mut vectors: Vec<Vec<f64>>, dot: impl Fn(&[f64], &[f64]) -> f64) -> Vec<Vec<f64>> {
    let (mut basis, mut longest) = (Vec::new(), 0.0_f64);
    loop {
        let squares = vectors.iter().map(|vector| dot(vector, vector)).enumerate();
        let Some((at, square)) = squares.max_by(|a, b| a.1.total_cmp(&b.1)) else { return basis };
        longest = longest.max(square);
        if square <= RIGID_RANK * longest || square <= RIGID_RANK.powi(2) {
            return basis;
        }
        let mut next = vectors.swap_remove(at);
        next.iter_mut().for_each(|value| *value /= square.sqrt());
        for vector in &mut vectors {
            let overlap = dot(vector, &next);
            vector.iter_mut().zip(&next).for_each(|(value, along)| *value -= overlap * along);
        }
        basis.push(next);
    }
}
