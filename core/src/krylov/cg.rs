//! The conjugate gradient method (Hestenes and Stiefel, 1952).

use super::{Kind, Method, Preconditioned, Step, System, Vector, ratios};
use crate::error::Result;
use std::array::from_fn;

/// The first few directions are checked for being conjugate to the one before, to within this share.
const CHECKED_STEPS: usize = 5;
const CONJUGATE: f64 = 1e-4;

pub(crate) struct ConjugateGradient<V: ?Sized, const N: usize> {
    /// `M r`.
    z: Box<V>,
    /// The direction, and `A p`.
    p: Box<V>,
    q: Box<V>,
    /// `rᵀ z`, now and at the last step.
    rho: [f64; N],
    last_rho: [f64; N],
    steps: usize,
    /// The operator is no longer suspected of being unsymmetric.
    is_cleared: bool,
}

impl<V: Vector<N> + ?Sized, const N: usize> ConjugateGradient<V, N> {
    pub fn new(like: &V) -> Self {
        let ([z, p, q], rho) = ([(); 3].map(|()| like.zeros_like()), [0.0; N]);
        Self { z, p, q, rho, last_rho: rho, steps: 0, is_cleared: false }
    }

    /// For an operator that is known to be symmetric, and so need not be checked.
    pub fn for_symmetric(like: &V) -> Self {
        Self { is_cleared: true, ..Self::new(like) }
    }

    /// Conjugate directions have `zᵀ q = pᵀ q`. Where they do not, one more product tells whether the
    /// operator is to blame, or only a preconditioner that rounds.
    fn is_unsymmetric(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        [pq, zq]: [[f64; N]; 2],
    ) -> Result<bool> {
        let differs = |k: usize, other: f64| (zq[k] - other).abs() > CONJUGATE * pq[k].abs();
        if !(0..N).any(|k| active[k] && differs(k, pq[k])) {
            return Ok(false);
        }
        let mut image = self.z.zeros_like();
        (system.operator)(&self.z, &mut image)?;
        let [transposed] = system.dots([(&self.p, &image)]);
        self.is_cleared = !(0..N).any(|k| active[k] && differs(k, transposed[k]));
        Ok(!self.is_cleared)
    }
}

impl<V: Vector<N> + ?Sized, const N: usize> Method<V, N> for ConjugateGradient<V, N> {
    fn restart(&mut self) {
        self.steps = 0;
    }

    fn precondition(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &V,
    ) -> Result<Preconditioned<N>> {
        (system.preconditioner)(r, &mut self.z)?;
        let seen = Preconditioned::of(system.comm, active, r, &self.z);
        self.rho = seen.rho;
        Ok(seen)
    }

    fn step(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &mut V,
    ) -> Result<Step<N>> {
        // p = z + beta p, with beta = rho / last rho.
        if self.steps == 0 {
            self.p.assign(&self.z);
        } else {
            self.p.blend(ratios(active, self.rho, self.last_rho), [1.0; N], &self.z);
        }
        (system.operator)(&self.p, &mut self.q)?;
        let (pq, is_unsymmetric) = if (1..CHECKED_STEPS).contains(&self.steps) && !self.is_cleared {
            let products = system.dots([(&self.p, &self.q), (&self.z, &self.q)]);
            (products[0], self.is_unsymmetric(system, active, products)?)
        } else {
            (system.dots([(&self.p, &self.q)])[0], false)
        };
        // r -= alpha q, with alpha = rho / pᵀ q.
        let alpha = ratios(active, self.rho, pq);
        r.add_scaled(alpha.map(|alpha| -alpha), &self.q);
        (self.last_rho, self.steps) = (self.rho, self.steps + 1);
        let successor = match alpha.iter().any(|&alpha| alpha < 0.0) {
            _ if is_unsymmetric => Some(Kind::Gmres),
            is_indefinite => is_indefinite.then_some(Kind::Minres),
        };
        Ok(Step { alpha, is_stuck: from_fn(|k| alpha[k] == 0.0), successor })
    }

    fn direction(&self) -> &V {
        &self.p
    }
}
