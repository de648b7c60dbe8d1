//! Flexible GMRES (Saad, 1993), a step at a time. Each vector of a batch has its own coefficients.

use super::{System, add_scaled};
use crate::error::Result;
use std::array::from_fn;

/// The steps between restarts.
pub(crate) const RESTART: usize = 30;

pub(crate) struct Gmres<const N: usize> {
    /// Orthonormal, from the residual on.
    basis: Vec<Vec<[f64; N]>>,
    preconditioned: Vec<Vec<[f64; N]>>,
    problems: [LeastSquares; N],
}

/// One vector's Hessenberg problem, kept triangular by Givens rotations.
#[derive(Default)]
struct LeastSquares {
    columns: Vec<Vec<f64>>,
    rotations: Vec<(f64, f64)>,
    load: Vec<f64>,
}

impl<const N: usize> Gmres<N> {
    pub fn new(system: &System<'_, N>, mut r: Vec<[f64; N]>) -> Self {
        let problems = normalise(system, &mut r)
            .map(|length| LeastSquares { load: vec![length], ..Default::default() });
        Self { basis: vec![r], preconditioned: Vec::new(), problems }
    }

    /// Extends the space of the vectors that are `active`, and returns the norm of each residual.
    pub fn step(&mut self, system: &mut System<'_, N>, active: [bool; N]) -> Result<[f64; N]> {
        let (mut z, mut next) = (system.zeros(), system.zeros());
        system.precondition(self.latest(), &mut z)?;
        system.multiply(&z, &mut next);
        self.preconditioned.push(z);
        Ok(self.extend(system, next, active))
    }

    /// The last vector of the basis.
    pub fn latest(&self) -> &[[f64; N]] {
        &self.basis[self.basis.len() - 1]
    }

    /// Arnoldi's part of a step, given what any operator makes of the [`latest`](Self::latest) vector.
    pub fn extend(
        &mut self,
        system: &System<'_, N>,
        mut next: Vec<[f64; N]>,
        active: [bool; N],
    ) -> [f64; N] {
        let mut column = Vec::new();
        for earlier in &self.basis {
            let overlaps = system.dot(earlier, &next);
            add_scaled(&mut next, overlaps.map(|overlap| -overlap), earlier);
            column.push(overlaps);
        }
        column.push(normalise(system, &mut next));
        self.basis.push(next);
        from_fn(|k| {
            let problem = &mut self.problems[k];
            if active[k] {
                problem.add(column.iter().map(|entries| entries[k]).collect());
            }
            problem.load[problem.columns.len()].abs()
        })
    }

    /// Adds the best correction to `x`, each times its unit.
    pub fn finish(self, x: &mut [[f64; N]], units: [f64; N]) {
        let weights = self.problems.map(LeastSquares::solution);
        for (index, z) in self.preconditioned.iter().enumerate() {
            add_scaled(
                x,
                from_fn(|k| weights[k].get(index).map_or(0.0, |weight| weight * units[k])),
                z,
            );
        }
    }
}

fn normalise<const N: usize>(system: &System<'_, N>, vectors: &mut [[f64; N]]) -> [f64; N] {
    let lengths = system.dot(vectors, vectors).map(f64::sqrt);
    let factors = lengths.map(|length| if length > 0.0 { length.recip() } else { 0.0 });
    vectors.iter_mut().for_each(|entries| *entries = from_fn(|k| entries[k] * factors[k]));
    lengths
}

impl LeastSquares {
    fn add(&mut self, mut column: Vec<f64>) {
        for (at, &(cos, sin)) in self.rotations.iter().enumerate() {
            let [a, b] = [column[at], column[at + 1]];
            [column[at], column[at + 1]] = [cos * a + sin * b, cos * b - sin * a];
        }
        let last = self.rotations.len();
        let length = column[last].hypot(column[last + 1]);
        let (cos, sin) = if length > 0.0 {
            (column[last] / length, column[last + 1] / length)
        } else {
            (0.0, 1.0)
        };
        column[last] = length;
        self.load.push(-sin * self.load[last]);
        self.load[last] *= cos;
        self.rotations.push((cos, sin));
        self.columns.push(column);
    }

    fn solution(mut self) -> Vec<f64> {
        self.load.truncate(self.columns.len());
        for (at, column) in self.columns.iter().enumerate().rev() {
            let weight = if column[at] > 0.0 { self.load[at] / column[at] } else { 0.0 };
            self.load[..at]
                .iter_mut()
                .zip(column)
                .for_each(|(load, entry)| *load -= weight * entry);
            self.load[at] = weight;
        }
        self.load
    }
}
