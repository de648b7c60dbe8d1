//! The hierarchy's matrices, for the user and for other PCs. `include/r3mg.h` documents the calls.

#![allow(non_snake_case)]

use super::host::PcHost;
use super::matrix::{create_matrix, operators, with_operator};
use super::object::Owned;
use super::state::State;
use super::{call, get, getter, sys};
use r3mg_core::host::{Error, Host, Matrix, Result, Setup, Triplets};
use sys::{Mat, PC, PetscErrorCode, PetscInt};

/// Sets `pc` up if need be, and lends its setup to `read`. Collective, and fails on every rank or none.
fn with_setup<T>(pc: PC, read: impl FnOnce(&Setup, &PcHost<'_>) -> Result<T>) -> Result<T> {
    State::read(pc, |_| Ok(()))?;
    call!(PCSetUp(pc))?;
    State::read(pc, |state| {
        let failure =
            || state.failure.clone().unwrap_or(Error::Internal("setup left no hierarchy".into()));
        let (solver, host) =
            (state.solver.as_ref().ok_or_else(failure)?, PcHost::new(pc, &state.coarse)?);
        host.comm().together(|| read(&solver.setup(), &host))
    })
}

/// The two kinds of matrix that a level has.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Operator,
    Interpolation,
}

impl Kind {
    /// The coarsest level that has one.
    fn lowest(self) -> PetscInt {
        (self == Self::Interpolation).into()
    }

    fn create(
        self,
        setup: &Setup,
        host: &PcHost<'_>,
        level: PetscInt,
    ) -> Result<Owned<sys::_p_Mat>> {
        let (lowest, finest) = (self.lowest(), setup.levels() as PetscInt - 1);
        if !(lowest..=finest).contains(&level) {
            return Err(Error::Input(format!(
                "level {level} has no such matrix: ask for one from {lowest} to {finest}"
            )));
        }
        let depth = (finest - level) as usize;
        let triplets: Triplets = match self {
            Self::Interpolation => setup.interpolation(host, depth)?,
            Self::Operator => with_operator(host.comm(), operators(host.pc)[0], |finest| {
                setup.operator(host, Matrix::Distributed(finest), depth)
            })?,
        };
        create_matrix(&host.mpi, &triplets)
    }

    fn one(
        self,
        function: &str,
        pc: PC,
        level: PetscInt,
        matrix: Option<&mut Mat>,
    ) -> PetscErrorCode {
        getter(function, matrix, || {
            with_setup(pc, |setup, host| self.create(setup, host, level)).map(Owned::release)
        })
    }

    /// One for each level but one, from the coarsest up, in an array that the caller frees.
    fn all(
        self,
        function: &str,
        pc: PC,
        levels: Option<&mut PetscInt>,
        matrices: Option<&mut *mut Mat>,
    ) -> PetscErrorCode {
        getter(function, matrices, || {
            // PCHMG builds its multigrid from these, and with none would be a bare smoother.
            let is_opaque = |setup: &Setup| setup.is_exact() || setup.device().is_some();
            State::change(pc, |state| {
                let is_first = !std::mem::replace(&mut state.lends_levels, true);
                if is_first
                    && state.solver.as_ref().is_some_and(|solver| is_opaque(&solver.setup()))
                {
                    state.invalidate(pc);
                }
                Ok(())
            })?;
            let created = with_setup(pc, |setup, host| {
                (self.lowest()..)
                    .take(setup.levels() - 1)
                    .map(|level| self.create(setup, host, level))
                    .collect::<Result<Vec<_>>>()
            })?;
            let array = get!(r3mg_allocate_matrices(created.len()))?;
            levels.into_iter().for_each(|levels| *levels = created.len() as PetscInt + 1);
            // SAFETY: PETSc has just allocated this many.
            let places = unsafe { super::slice_mut(array, created.len()) };
            places.iter_mut().zip(created).for_each(|(place, matrix)| *place = matrix.release());
            Ok(array)
        })
    }
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGCreateInterpolation(
    pc: PC,
    level: PetscInt,
    matrix: Option<&mut Mat>,
) -> PetscErrorCode {
    Kind::Interpolation.one("PCR3MGCreateInterpolation", pc, level, matrix)
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGCreateOperator(
    pc: PC,
    level: PetscInt,
    matrix: Option<&mut Mat>,
) -> PetscErrorCode {
    Kind::Operator.one("PCR3MGCreateOperator", pc, level, matrix)
}

pub(super) extern "C" fn interpolations(
    pc: PC,
    levels: Option<&mut PetscInt>,
    matrices: Option<&mut *mut Mat>,
) -> PetscErrorCode {
    Kind::Interpolation.all("PCGetInterpolations", pc, levels, matrices)
}

pub(super) extern "C" fn coarse_operators(
    pc: PC,
    levels: Option<&mut PetscInt>,
    matrices: Option<&mut *mut Mat>,
) -> PetscErrorCode {
    Kind::Operator.all("PCGetCoarseOperators", pc, levels, matrices)
}
