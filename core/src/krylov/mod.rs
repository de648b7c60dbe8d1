//! Krylov methods for any operator and any preconditioner, on one rank's rows of a batch of `N` loads.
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

use crate::error::Result;
use crate::parallel::Communicator;

/// A linear map, which sets its second argument to the image of its first. Collective.
pub(crate) type Linear<'a, const N: usize> =
    dyn FnMut(&[[f64; N]], &mut [[f64; N]]) -> Result<()> + 'a;

/// What a method iterates with.
pub(crate) struct System<'a, const N: usize> {
    pub comm: &'a dyn Communicator,
    pub operator: &'a mut Linear<'a, N>,
    pub preconditioner: &'a mut Linear<'a, N>,
    /// The weight of each row in the norm that GMRES minimises, or none for the Euclidean norm.
    pub weights: &'a [f64],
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
pub(crate) trait Method<const N: usize> {
    /// Forgets all earlier steps.
    fn restart(&mut self);
    fn precondition(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &[[f64; N]],
    ) -> Result<Preconditioned<N>>;
    /// Finds a direction, and updates `r` for a step along it.
    fn step(
        &mut self,
        system: &mut System<'_, N>,
        active: [bool; N],
        r: &mut [[f64; N]],
    ) -> Result<Step<N>>;
    fn direction(&self) -> &[[f64; N]];
}

impl Kind {
    fn method<const N: usize>(self, rows: usize) -> Box<dyn Method<N>> {
        match self {
            Self::ConjugateGradient => Box::new(ConjugateGradient::new(rows)),
            Self::Minres => Box::new(minres::Minres::new(rows)),
            Self::Gmres => Box::new(Gmres::new(rows)),
        }
    }
}

impl<const N: usize> Preconditioned<N> {
    /// In one reduction. Collective.
    fn of(comm: &dyn Communicator, active: [bool; N], r: &[[f64; N]], z: &[[f64; N]]) -> Self {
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
