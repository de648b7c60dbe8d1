//! Flexible GMRES, in the adaptive "simpler" form of Jiránek and Rozložník (2010).
//!
//! It keeps directions whose images are orthonormal. So each step has its solution, its residual and
//! `M r` at hand, as a step of CG has, and one stopping rule serves both.

use super::vectors::{add_scaled, dots, local_dot, scale, zeros};
use super::{Method, Preconditioned, Step, System, ratios};
use crate::error::Result;
use std::array::from_fn;

/// The steps between restarts.
pub(crate) const RESTART: usize = 30;
/// After a step that leaves this share of the residual's square, `M r` is too like the last direction.
const STAGNANT: f64 = 0.99;
/// The method is stuck if all the steps between two restarts leave this share of that square.
const STUCK: f64 = 0.998;

pub(crate) struct Gmres<const N: usize> {
    /// Those beyond the first `steps` are only room.
    directions: Vec<Direction<N>>,
    steps: usize,
    z: Vec<[f64; N]>,
    weighted: Vec<[f64; N]>,
    /// The share of the residual's square that the last step has left, and all since the restart.
    left_by_last: [f64; N],
    left_by_all: [f64; N],
}

struct Direction<const N: usize> {
    p: Vec<[f64; N]>,
    /// `A p`.
    q: Vec<[f64; N]>,
}

impl<const N: usize> Gmres<N> {
    pub fn new(rows: usize) -> Self {
        let (z, weighted, directions) = (zeros(rows), zeros(rows), Vec::new());
        Self { directions, steps: 0, z, weighted, left_by_last: [0.0; N], left_by_all: [1.0; N] }
    }
}

/// `x` times the `weights`, in the room of `into`.
fn weigh<'a, const N: usize>(
    weights: &[f64],
    x: &'a [[f64; N]],
    into: &'a mut [[f64; N]],
) -> &'a [[f64; N]] {
    into.iter_mut().zip(x).zip(weights).for_each(|((y, x), weight)| *y = x.map(|x| x * weight));
    if weights.is_empty() { x } else { into }
}

impl<const N: usize> Method<N> for Gmres<N> {
    fn restart(&mut self) {
        (self.steps, self.left_by_last, self.left_by_all) = (0, [0.0; N], [1.0; N]);
    }

    fn precondition(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &[[f64; N]],
    ) -> Result<Preconditioned<N>> {
        (system.preconditioner)(r, &mut self.z)?;
        Ok(Preconditioned::of(system.comm, active, r, &self.z))
    }

    fn step(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &mut [[f64; N]],
    ) -> Result<Step<N>> {
        if self.steps == RESTART {
            self.restart();
        }
        if self.steps == self.directions.len() {
            self.directions.push(Direction { p: zeros(r.len()), q: zeros(r.len()) });
            // A rank that lacks the memory must say so before the others wait for its messages.
            system.comm.checkpoint();
        }
        let (earlier, rest) = self.directions.split_at_mut(self.steps);
        let Direction { p, q } = &mut rest[0];
        match earlier.last() {
            Some(last) if (0..N).any(|k| active[k] && self.left_by_last[k] > STAGNANT) => {
                (system.preconditioner)(&last.q, p)?;
            }
            _ => p.copy_from_slice(&self.z),
        }
        (system.operator)(p, q)?;

        // Classical Gram-Schmidt, which takes one reduction.
        let (weighted, mut overlaps) =
            (weigh(system.weights, q, &mut self.weighted), [[0.0; N]; RESTART]);
        overlaps
            .iter_mut()
            .zip(&*earlier)
            .for_each(|(sum, old)| *sum = local_dot(&old.q, weighted));
        system.comm.sum(overlaps[..earlier.len()].as_flattened_mut());
        for (old, overlap) in earlier.iter().zip(overlaps) {
            add_scaled(q, overlap.map(|overlap| -overlap), &old.q);
            add_scaled(p, overlap.map(|overlap| -overlap), &old.p);
        }
        let (weighted_q, weighted_r) =
            (weigh(system.weights, q, &mut self.weighted), weigh(system.weights, r, &mut self.z));
        let [qq, qr, rr] = dots(system.comm, [(q, weighted_q), (r, weighted_q), (r, weighted_r)]);
        let units = ratios(active, [1.0; N], qq.map(f64::sqrt));
        scale(q, units);
        scale(p, units);
        let alpha: [f64; N] = from_fn(|k| if units[k] > 0.0 { qr[k] * units[k] } else { 0.0 });
        add_scaled(r, alpha.map(|alpha| -alpha), q);

        self.steps += 1;
        self.left_by_last = from_fn(|k| 1.0 - alpha[k] * alpha[k] / rr[k]);
        self.left_by_all = from_fn(|k| self.left_by_all[k] * self.left_by_last[k]);
        let has_stalled = |k: usize| self.steps == RESTART && self.left_by_all[k] > STUCK;
        Ok(Step {
            alpha,
            is_stuck: from_fn(|k| units[k] == 0.0 || has_stalled(k)),
            successor: None,
        })
    }

    fn direction(&self) -> &[[f64; N]] {
        &self.directions[self.steps - 1].p
    }
}
