//! The conjugate gradient method, a step at a time. Each vector of a batch has its own coefficients.

use super::System;
use crate::error::Result;
use std::array::from_fn;

pub(crate) struct ConjugateGradient<const N: usize> {
    /// The preconditioned residual, and then the matrix times the direction.
    z: Vec<[f64; N]>,
    pub direction: Vec<[f64; N]>,
    /// `rᵀ z`, or infinity before the first step.
    energy: [f64; N],
}

impl<const N: usize> ConjugateGradient<N> {
    pub fn new(system: &System<'_, N>) -> Self {
        Self { z: system.zeros(), direction: system.zeros(), energy: [f64::INFINITY; N] }
    }

    pub fn restart(&mut self) {
        self.energy = [f64::INFINITY; N];
        self.direction.fill([0.0; N]);
    }

    /// Finds the next direction from the residual `r`. Returns `rᵀ M r`.
    pub fn turn(&mut self, system: &mut System<'_, N>, r: &[[f64; N]]) -> Result<[f64; N]> {
        system.precondition(r, &mut self.z)?;
        let energy = system.dot(r, &self.z);
        let weights: [f64; N] = finite(from_fn(|k| energy[k] / self.energy[k]));
        for (direction, z) in self.direction.iter_mut().zip(&self.z) {
            *direction = from_fn(|k| z[k] + weights[k] * direction[k]);
        }
        self.energy = energy;
        Ok(energy)
    }

    /// Updates `r` for a step along the direction, in the vectors that are `active`. Returns the step
    /// lengths, zero where there is none.
    pub fn step(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &mut [[f64; N]],
    ) -> [f64; N] {
        system.multiply(&self.direction, &mut self.z);
        let curvature = system.dot(&self.direction, &self.z);
        let steps =
            finite(from_fn(|k| if active[k] { self.energy[k] / curvature[k] } else { 0.0 }));
        super::add_scaled(r, steps.map(|step| -step), &self.z);
        steps
    }
}

/// With zeros for the numbers that are not finite, as those of a vector that has converged are.
fn finite<const N: usize>(numbers: [f64; N]) -> [f64; N] {
    numbers.map(|number| if number.is_finite() { number } else { 0.0 })
}
