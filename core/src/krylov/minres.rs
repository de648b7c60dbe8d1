//! MINRES (Paige and Saunders, 1975). The residual `r` and `M r` follow by recurrences of their own,
//! so the stopping rule costs it no further cycle.

use super::{Kind, Method, Preconditioned, Step, System, Vector, ratios};
use crate::error::Result;
use std::array::from_fn;
use std::mem::swap;

pub(super) struct Minres<V: ?Sized, const N: usize> {
    /// Lanczos vectors, which are orthonormal in `M`: the last, the present and the next.
    last_v: Box<V>,
    v: Box<V>,
    next_v: Box<V>,
    /// `M v`.
    u: Box<V>,
    /// The last direction and the present one.
    last_w: Box<V>,
    w: Box<V>,
    /// `M r`.
    z: Box<V>,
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

impl<V: Vector<N> + ?Sized, const N: usize> Minres<V, N> {
    pub fn new(like: &V) -> Self {
        let [last_v, v, next_v, u, last_w, w, z] = [(); 7].map(|()| like.zeros_like());
        let scalars = [Scalars::default(); N];
        Self { last_v, v, next_v, u, last_w, w, z, scalars, is_started: false }
    }

    /// Scales `v` and `u` by the reciprocals of their `lengths`, and `u` by the sign of `M` too.
    fn normalise(&mut self, active: [bool; N], lengths: [f64; N]) {
        self.v.scale(ratios(active, [1.0; N], lengths));
        self.u.scale(ratios(active, self.scalars.map(|own| own.sign), lengths));
    }
}

impl<V: Vector<N> + ?Sized, const N: usize> Method<V, N> for Minres<V, N> {
    fn restart(&mut self) {
        self.is_started = false;
    }

    fn precondition(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &V,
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
        self.v.assign(r);
        self.u.assign(&self.z);
        self.normalise(active, self.scalars.map(|own| own.eta));
        Ok(seen)
    }

    fn step(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &mut V,
    ) -> Result<Step<N>> {
        // Lanczos: next beta · next v = A u - alpha v - beta · last v.
        let old = self.scalars;
        (system.operator)(&self.u, &mut self.next_v)?;
        self.next_v.add_scaled(old.map(|own| -own.beta), &self.last_v);
        let [alpha] = system.dots([(&self.u, &self.next_v)]);
        self.next_v.add_scaled(alpha.map(|alpha| -alpha), &self.v);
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
        self.last_w.blend(epsilon.map(|epsilon| -epsilon), [1.0; N], &self.u);
        self.last_w.add_scaled(delta.map(|delta| -delta), &self.w);
        swap(&mut self.last_w, &mut self.w);

        (system.preconditioner)(&self.v, &mut self.u)?;
        let [squares] = system.dots([(&self.v, &self.u)]);
        let is_indefinite = (0..N).any(|k| active[k] && old[k].sign * squares[k] < 0.0);
        let beta = squares.map(|square| square.abs().sqrt());
        self.normalise(active, beta);
        let gamma = from_fn(|k| diagonal[k].hypot(beta[k]));
        self.w.scale(ratios(active, [1.0; N], gamma));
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
        r.blend(kept, added, &self.v);
        self.z.blend(kept, from_fn(|k| old[k].sign * added[k]), &self.u);
        Ok(Step {
            alpha: from_fn(|k| cos[k] * old[k].eta),
            is_stuck: beta.map(|beta| !beta.is_normal()),
            successor: is_indefinite.then_some(Kind::Gmres),
        })
    }

    fn direction(&self) -> &V {
        &self.w
    }
}
