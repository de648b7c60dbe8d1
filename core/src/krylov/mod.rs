//! Krylov methods for any operator and any preconditioner, on a batch of `N` loads in any [`Vector`].
//! Each vector of a batch has its own coefficients.

mod cg;
mod gmres;
mod minres;
mod report;
mod solve;
#[cfg(test)]
mod tests;
pub(crate) mod vectors;

pub(crate) use cg::ConjugateGradient;
pub(crate) use gmres::{Gmres, RESTART};
pub(crate) use report::{Ending, Progress};
pub use report::{Report, Stopping};
pub(crate) use solve::{Outlook, Task, solve};
pub(crate) use vectors::Vector;

use crate::error::Result;
use crate::parallel::Communicator;

/// A linear map, which sets its second argument to the image of its first. Collective.
pub(crate) type Linear<'a, V> = dyn FnMut(&V, &mut V) -> Result<()> + 'a;

/// What a method iterates with.
pub(crate) struct System<'a, V: ?Sized> {
    pub comm: &'a dyn Communicator,
    pub operator: &'a mut Linear<'a, V>,
    pub preconditioner: &'a mut Linear<'a, V>,
    /// Multiplies each row by its weight in the norm that GMRES minimises, unless that is the Euclidean one.
    pub weigh: Option<&'a Weigh<'a, V>>,
}

pub(crate) type Weigh<'a, V> = dyn Fn(&V, &mut V) + 'a;

impl<V: ?Sized> System<'_, V> {
    /// In one reduction. Collective.
    fn dots<const N: usize, const PAIRS: usize>(
        &self,
        pairs: [(&V, &V); PAIRS],
    ) -> [[f64; N]; PAIRS]
    where
        V: Vector<N>,
    {
        vectors::dots(self.comm, pairs)
    }
}

/// The methods, from the one that assumes most to the one that assumes nothing.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub(crate) enum Kind {
    /// For a symmetric definite operator and preconditioner.
    ConjugateGradient,
    /// For any symmetric operator, with a definite preconditioner.
    Minres,
    Gmres,
}

/// What a method has seen, for each vector, of the residual `r` and of `z = M r`.
pub(crate) struct Preconditioned<const N: usize> {
    /// `rᵀ z`.
    pub rho: [f64; N],
    /// `‖z‖`, which estimates the error.
    pub norm: [f64; N],
}

/// One iteration. The solution has yet to move by `alpha` times the method's direction.
pub(crate) struct Step<const N: usize> {
    /// Zero for a vector that is not active.
    pub alpha: [f64; N],
    /// The vectors that the method can take no further.
    pub is_stuck: [bool; N],
    /// The method that should take over, since the system lacks what this one assumes.
    pub successor: Option<Kind>,
}

/// A method, a step at a time. It allocates its vectors once. Each step follows one call of
/// `precondition`, and both are collective.
pub(crate) trait Method<V: ?Sized, const N: usize> {
    /// Forgets all earlier steps.
    fn restart(&mut self);
    fn precondition(
        &mut self,
        system: &mut System<'_, V>,
        active: [bool; N],
        r: &V,
    ) -> Result<Preconditioned<N>>;
    /// Finds a direction, and updates `r` for a step along it.
    fn step(&mut self, system: &mut System<'_, V>, active: [bool; N], r: &mut V)
    -> Result<Step<N>>;
    fn direction(&self) -> &V;
}

impl Kind {
    fn method<V: Vector<N> + ?Sized, const N: usize>(self, like: &V) -> Box<dyn Method<V, N>> {
        match self {
            Self::ConjugateGradient => Box::new(ConjugateGradient::new(like)),
            Self::Minres => Box::new(minres::Minres::new(like)),
            Self::Gmres => Box::new(Gmres::new(like)),
        }
    }
}

impl<const N: usize> Preconditioned<N> {
    /// In one reduction. Collective.
    fn of<V: Vector<N> + ?Sized>(comm: &dyn Communicator, active: [bool; N], r: &V, z: &V) -> Self {
        let [rho, squares] = vectors::dots(comm, [(r, z), (z, z)]);
        Self { rho, norm: vectors::roots(comm, active, z, squares) }
    }
}

/// `numerators / denominators` in the vectors that are `active`, with zeros where that is not finite.
fn ratios<const N: usize>(
    active: [bool; N],
    numerators: [f64; N],
    denominators: [f64; N],
) -> [f64; N] {
    std::array::from_fn(|k| match numerators[k] / denominators[k] {
        ratio if active[k] && ratio.is_finite() => ratio,
        _ => 0.0,
    })
}
