//! Dirichlet rows that were zeroed while their columns were not.
//!
//! The matrix is then symmetric only on vectors that vanish in those rows. CG's residuals do, if it
//! starts from their solution. So the PC puts that into the first guess, where a KSP calls it directly.

use super::object::{Owned, read_vector, text, update_vector};
use super::{call, get, is_true, sys};
use r3mg_core::host::{Communicator, Reduction, Result, Setup};

/// The methods that need symmetry have one of these in their names.
const SYMMETRIC_KSPS: [&str; 4] = ["cg", "cr", "minres", "symmlq"];
/// These have too, but do not.
const GENERAL_KSPS: [&str; 3] = ["bcgs", "bicg", "gcr"];
/// CG is stuck once `rᵀ M r` cancels to this share of its terms.
const CANCELLED: f64 = 1e-10;

#[derive(Default)]
pub(super) struct Lifting {
    /// A KSP was told of a first guess, and has to be told again that there is none.
    has_lent_guess: bool,
    /// Its own tolerance for divergence, while it has another.
    divergence: Option<f64>,
    /// The method that is running needs no guard.
    is_safe: bool,
}

impl Lifting {
    pub fn begin_solve(
        &mut self,
        setup: &Setup,
        ksp: sys::KSP,
        [b, x]: [sys::Vec; 2],
    ) -> Result<()> {
        // A solve that ended in an error had no end.
        self.end_solve(ksp)?;
        if !setup.has_zeroed_rows() {
            return Ok(());
        }
        let method = text(get!(KSPGetType(ksp))?);
        let is_among = |names: &[&str]| names.iter().any(|name| method.contains(name));
        self.is_safe = method.contains("gmres") || is_among(&GENERAL_KSPS);
        if self.is_safe || !is_among(&SYMMETRIC_KSPS) || get!(r3mg_solves_transpose(ksp))? != 0 {
            return Ok(());
        }
        if !is_true(get!(KSPGetInitialGuessNonzero(ksp))?) {
            call!(VecSet(x, 0.0))?;
            call!(KSPSetInitialGuessNonzero(ksp, true.into()))?;
            self.has_lent_guess = true;
        }
        self.is_safe = true;
        let lifting = setup.lifting()?;
        read_vector(b, |b| {
            update_vector(x, |x| {
                lifting.into_iter().for_each(|(row, reciprocal)| x[row] = reciprocal * b[row])
            })
        })??;
        self.allow_for_guess(ksp, [b, x])
    }

    /// A KSP judges divergence against the load. The lifted guess has a residual in the units of the
    /// equation, which may be far larger than those of the boundary values, so it counts from there.
    fn allow_for_guess(&mut self, ksp: sys::KSP, [b, x]: [sys::Vec; 2]) -> Result<()> {
        let (mut operator, residual) = (Default::default(), Owned::new(get!(VecDuplicate(b))?));
        get!(KSPGetOperators(ksp, &mut operator))?;
        call!(MatResidual(operator, b, x, residual.handle()))?;
        let growth =
            get!(VecNorm(residual.handle(), sys::NORM_2))? / get!(VecNorm(b, sys::NORM_2))?;
        if growth > 1.0 {
            self.divergence = Some(change_divergence(ksp, |own| (growth * own).min(f64::MAX))?);
        }
        Ok(())
    }

    pub fn end_solve(&mut self, ksp: sys::KSP) -> Result<()> {
        let Self { has_lent_guess, divergence, .. } = std::mem::take(self);
        divergence.map(|own| change_divergence(ksp, |_| own)).transpose()?;
        match has_lent_guess {
            true => call!(KSPSetInitialGuessNonzero(ksp, false.into())),
            false => Ok(()),
        }
    }

    /// Whether a CG further out could stall on zeroed rows.
    pub fn needs_guard(&self, setup: &Setup) -> bool {
        !self.is_safe && setup.has_zeroed_rows()
    }

    /// Whether a CG further out is about to take `rᵀ z = 0` for convergence. Collective.
    pub fn is_stuck(&self, comm: &dyn Communicator, setup: &Setup, r: &[f64], z: &[f64]) -> bool {
        if !self.needs_guard(setup) {
            return false;
        }
        let mut sums = r
            .iter()
            .zip(z)
            .fold([0.0; 2], |[sum, size], (r, z)| [sum + r * z, size + (r * z).abs()]);
        comm.reduce(&mut sums, Reduction::Sum);
        sums[0].abs() < CANCELLED * sums[1]
    }
}

/// Sets a KSP's tolerance for divergence from its old one, which it returns.
fn change_divergence(ksp: sys::KSP, new: impl FnOnce(f64) -> f64) -> Result<f64> {
    let (mut relative, mut absolute, mut old) = (0.0, 0.0, 0.0);
    let iterations = get!(KSPGetTolerances(ksp, &mut relative, &mut absolute, &mut old))?;
    call!(KSPSetTolerances(ksp, relative, absolute, new(old), iterations)).map(|()| old)
}
