//! The conjugate gradient method (Hestenes and Stiefel, 1952).

use super::vectors::{add_scaled, blend, dots, zeros};
use super::{Kind, Method, Preconditioned, Step, System, ratios};
use crate::error::Result;
use std::array::from_fn;

/// The first few directions are checked for being conjugate to the one before, to within this share.
const CHECKED_STEPS: usize = 5;
const CONJUGATE: f64 = 1e-4;

pub(crate) struct ConjugateGradient<const N: usize> {
    /// `M r`.
    z: Vec<[f64; N]>,
    /// The direction, and `A p`.
    p: Vec<[f64; N]>,
    q: Vec<[f64; N]>,
    /// `rᵀ z`, now and at the last step.
    rho: [f64; N],
    last_rho: [f64; N],
    steps: usize,
    /// The operator is no longer suspected of being unsymmetric.
    is_cleared: bool,
}

impl<const N: usize> ConjugateGradient<N> {
    pub fn new(rows: usize) -> Self {
        let ([z, p, q], rho) = ([(); 3].map(|()| zeros(rows)), [0.0; N]);
        Self { z, p, q, rho, last_rho: rho, steps: 0, is_cleared: false }
    }

    /// For an operator that is known to be symmetric, and so need not be checked.
    pub fn for_symmetric(rows: usize) -> Self {
        Self { is_cleared: true, ..Self::new(rows) }
    }

    /// Conjugate directions have `zᵀ q = pᵀ q`. Where they do not, one more product tells whether the
    /// operator is to blame, or only a preconditioner that rounds.
    fn is_unsymmetric(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        [pq, zq]: [[f64; N]; 2],
    ) -> Result<bool> {
        let differs = |k: usize, other: f64| (zq[k] - other).abs() > CONJUGATE * pq[k].abs();
        if !(0..N).any(|k| active[k] && differs(k, pq[k])) {
            return Ok(false);
        }
        let mut image = zeros(self.z.len());
        (system.operator)(&self.z, &mut image)?;
        let [transposed] = dots(system.comm, [(&self.p, &image)]);
        self.is_cleared = !(0..N).any(|k| active[k] && differs(k, transposed[k]));
        Ok(!self.is_cleared)
    }
}

impl<const N: usize> Method<N> for ConjugateGradient<N> {
    fn restart(&mut self) {
        self.steps = 0;
    }

    fn precondition(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &[[f64; N]],
    ) -> Result<Preconditioned<N>> {
        (system.preconditioner)(r, &mut self.z)?;
        let seen = Preconditioned::of(system.comm, active, r, &self.z);
        self.rho = seen.rho;
        Ok(seen)
    }

    fn step(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &mut [[f64; N]],
    ) -> Result<Step<N>> {
        // p = z + beta p, with beta = rho / last rho.
        if self.steps == 0 {
            self.p.copy_from_slice(&self.z);
        } else {
            blend(&mut self.p, ratios(active, self.rho, self.last_rho), [1.0; N], &self.z);
        }
        (system.operator)(&self.p, &mut self.q)?;
        let (pq, is_unsymmetric) = if (1..CHECKED_STEPS).contains(&self.steps) && !self.is_cleared {
            let products = dots(system.comm, [(&self.p, &self.q), (&self.z, &self.q)]);
            (products[0], self.is_unsymmetric(system, active, products)?)
        } else {
            (dots(system.comm, [(&self.p, &self.q)])[0], false)
        };
        // r -= alpha q, with alpha = rho / pᵀ q.
        let alpha = ratios(active, self.rho, pq);
        add_scaled(r, alpha.map(|alpha| -alpha), &self.q);
        (self.last_rho, self.steps) = (self.rho, self.steps + 1);
        let successor = match alpha.iter().any(|&alpha| alpha < 0.0) {
            _ if is_unsymmetric => Some(Kind::Gmres),
            is_indefinite => is_indefinite.then_some(Kind::Minres),
        };
        Ok(Step { alpha, is_stuck: from_fn(|k| alpha[k] == 0.0), successor })
    }

    fn direction(&self) -> &[[f64; N]] {
        &self.p
    }
}
