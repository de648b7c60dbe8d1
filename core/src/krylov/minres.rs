//! MINRES (Paige and Saunders, 1975). The residual `r` and `M r` follow by recurrences of their own,
//! so the stopping rule costs it no further cycle.

use super::vectors::{add_scaled, blend, dots, scale, zeros};
use super::{Kind, Method, Preconditioned, Step, System, ratios};
use crate::error::Result;
use std::array::from_fn;
use std::mem::swap;

pub(super) struct Minres<const N: usize> {
    /// Lanczos vectors, which are orthonormal in `M`: the last, the present and the next.
    last_v: Vec<[f64; N]>,
    v: Vec<[f64; N]>,
    next_v: Vec<[f64; N]>,
    /// `M v`.
    u: Vec<[f64; N]>,
    /// The last direction and the present one.
    last_w: Vec<[f64; N]>,
    w: Vec<[f64; N]>,
    /// `M r`.
    z: Vec<[f64; N]>,
    scalars: [Scalars; N],
    is_started: bool,
}

/// One vector's tridiagonal problem, of which Givens rotations leave only this.
#[derive(Clone, Copy, Default)]
struct Scalars {
    /// That of `M`, which is negative for a negative definite matrix.
    sign: f64,
    /// The entry beside the diagonal.
    beta: f64,
    /// The cosine and sine of the last rotation, and of the one before.
    rotation: (f64, f64),
    earlier_rotation: (f64, f64),
    /// The residual's norm in `M`, with a sign.
    eta: f64,
}

impl<const N: usize> Minres<N> {
    pub fn new(rows: usize) -> Self {
        let [last_v, v, next_v, u, last_w, w, z] = [(); 7].map(|()| zeros(rows));
        let scalars = [Scalars::default(); N];
        Self { last_v, v, next_v, u, last_w, w, z, scalars, is_started: false }
    }

    /// Scales `v` and `u` by the reciprocals of their `lengths`, and `u` by the sign of `M` too.
    fn normalise(&mut self, active: [bool; N], lengths: [f64; N]) {
        scale(&mut self.v, ratios(active, [1.0; N], lengths));
        scale(&mut self.u, ratios(active, self.scalars.map(|own| own.sign), lengths));
    }
}

impl<const N: usize> Method<N> for Minres<N> {
    fn restart(&mut self) {
        self.is_started = false;
    }

    fn precondition(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &[[f64; N]],
    ) -> Result<Preconditioned<N>> {
        if std::mem::replace(&mut self.is_started, true) {
            return Ok(Preconditioned::of(system.comm, active, r, &self.z));
        }
        (system.preconditioner)(r, &mut self.z)?;
        let seen = Preconditioned::of(system.comm, active, r, &self.z);
        self.scalars = seen.rho.map(|rho| Scalars {
            sign: rho.signum(),
            beta: 0.0,
            rotation: (1.0, 0.0),
            earlier_rotation: (1.0, 0.0),
            eta: rho.abs().sqrt(),
        });
        self.v.copy_from_slice(r);
        self.u.copy_from_slice(&self.z);
        self.normalise(active, self.scalars.map(|own| own.eta));
        Ok(seen)
    }

    fn step(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &mut [[f64; N]],
    ) -> Result<Step<N>> {
        // Lanczos: next beta · next v = A u - alpha v - beta · last v.
        let old = self.scalars;
        (system.operator)(&self.u, &mut self.next_v)?;
        add_scaled(&mut self.next_v, old.map(|own| -own.beta), &self.last_v);
        let [alpha] = dots(system.comm, [(&self.u, &self.next_v)]);
        add_scaled(&mut self.next_v, alpha.map(|alpha| -alpha), &self.v);
        swap(&mut self.last_v, &mut self.v);
        swap(&mut self.v, &mut self.next_v);

        // The earlier rotations turn the new column (beta, alpha) into (epsilon, delta, diagonal).
        let epsilon = old.map(|own| own.earlier_rotation.1 * own.beta);
        let turned = old.map(|own| own.earlier_rotation.0 * own.beta);
        let delta: [f64; N] =
            from_fn(|k| old[k].rotation.0 * turned[k] + old[k].rotation.1 * alpha[k]);
        let diagonal: [f64; N] =
            from_fn(|k| old[k].rotation.0 * alpha[k] - old[k].rotation.1 * turned[k]);
        // gamma · next w = u - delta w - epsilon · last w.
        blend(&mut self.last_w, epsilon.map(|epsilon| -epsilon), [1.0; N], &self.u);
        add_scaled(&mut self.last_w, delta.map(|delta| -delta), &self.w);
        swap(&mut self.last_w, &mut self.w);

        (system.preconditioner)(&self.v, &mut self.u)?;
        let [squares] = dots(system.comm, [(&self.v, &self.u)]);
        let is_indefinite = (0..N).any(|k| active[k] && old[k].sign * squares[k] < 0.0);
        let beta = squares.map(|square| square.abs().sqrt());
        self.normalise(active, beta);
        let gamma = from_fn(|k| diagonal[k].hypot(beta[k]));
        scale(&mut self.w, ratios(active, [1.0; N], gamma));
        let (cos, sin) = (ratios(active, diagonal, gamma), ratios(active, beta, gamma));
        self.scalars = from_fn(|k| Scalars {
            beta: beta[k],
            rotation: (cos[k], sin[k]),
            earlier_rotation: old[k].rotation,
            eta: -sin[k] * old[k].eta,
            ..old[k]
        });

        // r = sin² r + cos · eta v.
        let kept = from_fn(|k| if active[k] { sin[k] * sin[k] } else { 1.0 });
        let added = from_fn(|k| cos[k] * self.scalars[k].eta);
        blend(r, kept, added, &self.v);
        blend(&mut self.z, kept, from_fn(|k| old[k].sign * added[k]), &self.u);
        Ok(Step {
            alpha: from_fn(|k| cos[k] * old[k].eta),
            is_stuck: beta.map(|beta| !beta.is_normal()),
            successor: is_indefinite.then_some(Kind::Gmres),
        })
    }

    fn direction(&self) -> &[[f64; N]] {
        &self.w
    }
}
