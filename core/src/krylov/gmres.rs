//! Flexible GMRES, in the adaptive "simpler" form of Jiránek and Rozložník (2010).
//!
//! It keeps directions whose images are orthonormal. So each step has its solution, its residual and
//! `M r` at hand, as a step of CG has, and one stopping rule serves both.

use super::{Method, Preconditioned, Step, System, Vector, ratios};
use crate::error::Result;
use std::array::from_fn;

/// The steps between restarts.
pub(crate) const RESTART: usize = 30;
/// After a step that leaves this share of the residual's square, `M r` is too like the last direction.
const STAGNANT: f64 = 0.99;
/// The method is stuck if all the steps between two restarts leave this share of that square.
const STUCK: f64 = 0.998;

pub(crate) struct Gmres<V: ?Sized, const N: usize> {
    /// Those beyond the first `steps` are only room.
    directions: Vec<Direction<V>>,
    steps: usize,
    z: Box<V>,
    weighted: Box<V>,
    /// The share of the residual's square that the last step has left, and all since the restart.
    left_by_last: [f64; N],
    left_by_all: [f64; N],
}

struct Direction<V: ?Sized> {
    p: Box<V>,
    /// `A p`.
    q: Box<V>,
}

impl<V: Vector<N> + ?Sized, const N: usize> Gmres<V, N> {
    pub fn new(like: &V) -> Self {
        let (z, weighted, directions) = (like.zeros_like(), like.zeros_like(), Vec::new());
        Self { directions, steps: 0, z, weighted, left_by_last: [0.0; N], left_by_all: [1.0; N] }
    }
}

/// `x` times the system's weights, in the room of `into`.
fn weigh<'a, V: ?Sized>(system: &System<'_, V>, x: &'a V, into: &'a mut V) -> &'a V {
    let Some(weigh) = system.weigh else { return x };
    weigh(x, into);
    into
}

impl<V: Vector<N> + ?Sized, const N: usize> Method<V, N> for Gmres<V, N> {
    fn restart(&mut self) {
        (self.steps, self.left_by_last, self.left_by_all) = (0, [0.0; N], [1.0; N]);
    }

    fn precondition(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &V,
    ) -> Result<Preconditioned<N>> {
        (system.preconditioner)(r, &mut self.z)?;
        Ok(Preconditioned::of(system.comm, active, r, &self.z))
    }

    fn step(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &mut V,
    ) -> Result<Step<N>> {
        if self.steps == RESTART {
            self.restart();
        }
        if self.steps == self.directions.len() {
            self.directions.push(Direction { p: r.zeros_like(), q: r.zeros_like() });
            // A rank that lacks the memory must say so before the others wait for its messages.
            system.comm.checkpoint();
        }
        let (earlier, rest) = self.directions.split_at_mut(self.steps);
        let Direction { p, q } = &mut rest[0];
        match earlier.last() {
            Some(last) if (0..N).any(|k| active[k] && self.left_by_last[k] > STAGNANT) => {
                (system.preconditioner)(&last.q, p)?;
            }
            _ => p.assign(&self.z),
        }
        (system.operator)(p, q)?;

        // Classical Gram-Schmidt, which takes one reduction.
        let (weighted, mut overlaps) =
            (weigh::<V>(system, q, &mut self.weighted), [[0.0; N]; RESTART]);
        overlaps.iter_mut().zip(&*earlier).for_each(|(sum, old)| *sum = old.q.local_dot(weighted));
        system.comm.sum(overlaps[..earlier.len()].as_flattened_mut());
        for (old, overlap) in earlier.iter().zip(overlaps) {
            q.add_scaled(overlap.map(|overlap| -overlap), &old.q);
            p.add_scaled(overlap.map(|overlap| -overlap), &old.p);
        }
        let (weighted_q, weighted_r) =
            (weigh::<V>(system, q, &mut self.weighted), weigh::<V>(system, r, &mut self.z));
        let [qq, qr, rr] = system.dots([(q, weighted_q), (r, weighted_q), (r, weighted_r)]);
        let units = ratios(active, [1.0; N], qq.map(f64::sqrt));
        q.scale(units);
        p.scale(units);
        let alpha: [f64; N] = from_fn(|k| if units[k] > 0.0 { qr[k] * units[k] } else { 0.0 });
        r.add_scaled(alpha.map(|alpha| -alpha), q);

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

    fn direction(&self) -> &V {
        &self.directions[self.steps - 1].p
    }
}
