//! Candidates: a few vectors that stand for the errors which smoothing leaves.

use super::Points;
use crate::error::{Error, Result};
use crate::matrix::dense::eigen;
use crate::matrix::{Csr, Operator};
use crate::memory::{self, Collect};
use crate::parallel::Communicator;

/// A vector is dependent when others explain all but this much of it.
const DEPENDENT: f64 = 1e-6;
/// The sweeps that a vector gets before there is a hierarchy.
const SWEEPS: usize = 6;
/// The most near-null vectors.
pub const MOST_VECTORS: usize = 64;

/// One rank's rows of some vectors.
#[derive(Clone, Debug, Default)]
pub struct Candidates {
    pub(crate) count: usize,
    /// `count` numbers for each row.
    pub(crate) values: Vec<f64>,
    pub(crate) is_learned: bool,
}

impl Candidates {
    /// `count` vectors of this many `rows`, whose entries are `value(row, vector)`. Messages count
    /// from `base`.
    ///
    /// # Errors
    /// If there are too many, or one is not finite.
    pub fn new(
        rows: usize,
        count: usize,
        base: usize,
        value: impl Fn(usize, usize) -> f64,
    ) -> Result<Self> {
        if count > MOST_VECTORS {
            return Err(Error::NearNull(format!(
                "got {count} near-null vectors: give at most {MOST_VECTORS}"
            )));
        }
        let values = (0..rows * count).map(|at| value(at / count, at % count)).to_vec();
        match values.iter().position(|value| !value.is_finite()) {
            Some(at) => Err(Error::NearNull(format!(
                "near-null vector {} is not finite in local row {}: check how it is filled",
                at % count + base,
                at / count + base
            ))),
            None => Ok(Self { count, values, is_learned: false }),
        }
    }

    /// One vector for learning to start from: the constant at unit diagonal, which does not depend on
    /// the unknowns' units, after some sweeps of Gauss-Seidel on `A x = 0`. Collective.
    pub(crate) fn relaxed(comm: &dyn Communicator, operator: &Operator<'_>) -> Self {
        let (rows, diagonal) = (operator.rows(), &operator.diagonal);
        let unit = |entry: &f64| if entry.is_normal() { entry.abs().sqrt().recip() } else { 0.0 };
        let mut values = diagonal.iter().map(unit).to_vec();
        for sweep in 0..SWEEPS {
            let ghosts = operator.halo.fetch_reals(comm, |row| values[row]);
            for row in (0..rows).map(|at| if sweep % 2 == 0 { at } else { rows - 1 - at }) {
                let local = operator.local.entries(row).map(|(j, a)| a * values[j]);
                let remote = operator.remote.entries(row).map(|(j, a)| a * ghosts[j]);
                let moved = values[row] - local.chain(remote).sum::<f64>() / diagonal[row];
                // A matrix that is not finite is refused later, with its row.
                values[row] = if moved.is_finite() { moved } else { 0.0 };
            }
        }
        Self { count: 1, values, is_learned: true }
    }

    #[inline(always)]
    pub(crate) fn row(&self, row: usize) -> &[f64] {
        &self.values[row * self.count..][..self.count]
    }

    pub(crate) fn vector(&self, index: usize) -> impl Iterator<Item = f64> {
        self.values.iter().skip(index).step_by(self.count).copied()
    }

    /// These vectors on the rows with a non-zero `scale`, each of unit length, without those that are
    /// zero or that earlier ones explain. Collective.
    pub(crate) fn independent(&self, comm: &dyn Communicator, scale: &[f64]) -> Self {
        let dot = |a: &[f64], b: &[f64]| comm.sums([a.iter().zip(b).map(|(a, b)| a * b).sum()])[0];
        let (mut kept, mut basis) = (Vec::new(), Vec::<Vec<f64>>::new());
        for index in 0..self.count {
            let mut rest = self
                .vector(index)
                .zip(scale)
                .map(|(x, &scale)| if scale == 0.0 { 0.0 } else { x })
                .to_vec();
            let largest = comm.largest(rest.iter().fold(0.0, |most, x| x.abs().max(most)));
            rest.iter_mut().for_each(|x| *x /= largest);
            let length = dot(&rest, &rest).sqrt();
            for earlier in &basis {
                let overlap = dot(&rest, earlier);
                rest.iter_mut().zip(earlier).for_each(|(x, along)| *x -= overlap * along);
            }
            let left = dot(&rest, &rest).sqrt();
            if left > DEPENDENT * length {
                rest.iter_mut().for_each(|x| *x /= left);
                basis.push(rest);
                kept.push((index, largest * length));
            }
        }
        let mut values = memory::populated(scale.len() * kept.len());
        for row in 0..scale.len() {
            values.extend(kept.iter().map(|&(index, length)| self.row(row)[index] / length));
        }
        Self { count: kept.len(), values, is_learned: false }
    }

    /// Whether each component of each vector is constant on each body, on the rows with a
    /// non-zero `scale`. Collective.
    pub(crate) fn are_constant(
        &self,
        comm: &dyn Communicator,
        matrix: &Csr<'_>,
        points: &Points<'_>,
        scale: &[f64],
    ) -> bool {
        let differ = |row: usize, other: usize| {
            let mut pairs = self.row(row).iter().zip(self.row(other));
            pairs.any(|(a, b)| (a - b).abs() > DEPENDENT * a.abs().max(b.abs()))
        };
        let varies = |row: usize| {
            let is_kin = |j: usize| scale[j] != 0.0 && points.component(j) == points.component(row);
            scale[row] != 0.0
                && matrix.entries(row).any(|(j, a)| a != 0.0 && is_kin(j) && differ(row, j))
        };
        !comm.any((0..scale.len()).any(varies))
    }

    /// Whether each component of each vector, on the rows with a non-zero `scale`, is an affine
    /// function of the `points`. Collective.
    pub(crate) fn are_affine(
        &self,
        comm: &dyn Communicator,
        points: &Points<'_>,
        scale: &[f64],
    ) -> bool {
        (0..points.component_count()).all(|component| {
            let rows = || {
                (0..scale.len()).filter(|&row| {
                    scale[row] != 0.0 && usize::from(points.component(row)) == component
                })
            };
            // The points and then the vectors, less their means.
            let entry = |row: usize, k: usize| {
                if k < 3 { points.point(row)[k] } else { self.row(row)[k - 3] }
            };
            let (width, count) = (3 + self.count, comm.total(rows().count()).max(1) as f64);
            let mut means: Vec<f64> =
                (0..width).map(|k| rows().map(|row| entry(row, k) / count).sum()).collect();
            comm.sum(&mut means);
            let mut moments = vec![[0.0; 4]; width];
            for row in rows() {
                let place = points.point(row);
                for (k, moments) in moments.iter_mut().enumerate() {
                    let x = entry(row, k) - means[k];
                    (0..3).for_each(|axis| moments[axis] += x * (place[axis] - means[axis]));
                    moments[3] += x * x;
                }
            }
            comm.sum(moments.as_flattened_mut());
            let (values, axes) = eigen([0, 1, 2].map(|i| [0, 1, 2].map(|j| moments[i][j])), 0.0);
            let flat = f64::EPSILON * values.iter().sum::<f64>();
            moments[3..].iter().all(|moments| {
                let along =
                    |k: usize| (0..3).map(|axis| axes[k][axis] * moments[axis]).sum::<f64>();
                let explained =
                    (0..3).filter(|&k| values[k] > flat).map(|k| along(k).powi(2) / values[k]);
                // The vectors have unit length, and this is a difference of squares.
                moments[3] - explained.sum::<f64>() < 100.0 * DEPENDENT.powi(2)
            })
        })
    }
}
