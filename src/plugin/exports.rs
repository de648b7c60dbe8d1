//! The C interface, but for its setters. `include/r3mg.h` documents it, and what makes each call safe.

#![allow(non_snake_case)]

use super::host::PcHost;
use super::matrix::{create_matrix, operators, with_operator};
use r3mg_core::host::{Error, Host, Matrix, Result, Solver, Triplets};

use super::object::Owned;
use super::state::State;
use super::{boundary, c_string, call, get, register, sys};

use sys::{Mat, PC, PetscErrorCode, PetscInt};

#[unsafe(no_mangle)]
extern "C" fn PCR3MGRegister() -> PetscErrorCode {
    // Checked apart, since an error cannot be traced through a PETSc that is not ours.
    match call!(r3mg_check_petsc()) {
        Err(Error::Host(code)) => code as _,
        _ => boundary(c"PCR3MGRegister", register::register),
    }
}

#[unsafe(no_mangle)]
extern "C" fn PetscDLLibraryRegister_r3mg() -> PetscErrorCode {
    PCR3MGRegister()
}

#[unsafe(no_mangle)]
extern "C" fn PCShellSetR3MG(pc: PC) -> PetscErrorCode {
    match PCR3MGRegister() {
        0 => boundary(c"PCShellSetR3MG", || register::become_shell(pc)),
        code => code,
    }
}

/// Puts what `produce` returns where the caller asked for it.
fn getter<T>(
    function: &str,
    result: Option<&mut T>,
    produce: impl FnOnce() -> Result<T>,
) -> PetscErrorCode {
    boundary(&c_string(function), || {
        let null = || {
            Error::Input(format!(
                "{function} got a null pointer for its result: give a variable's address"
            ))
        };
        let result = result.ok_or_else(null)?;
        produce().map(|value| *result = value)
    })
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGGetLevels(pc: PC, levels: Option<&mut PetscInt>) -> PetscErrorCode {
    getter("PCR3MGGetLevels", levels, || {
        State::read(pc, |state| Ok(state.solver.as_ref().map_or(0, Solver::levels) as PetscInt))
    })
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGGetCoarseKSP(pc: PC, ksp: Option<&mut sys::KSP>) -> PetscErrorCode {
    getter("PCR3MGGetCoarseKSP", ksp, || {
        if State::read(pc, |state| Ok(state.coarse.existing().is_none()))? {
            State::change(pc, |state| {
                state.invalidate(pc);
                Ok(())
            })?;
        }
        State::read(pc, |state| state.coarse.lend(pc))
    })
}

/// Sets `pc` up if need be, and lends its solver to `read`. Collective, and fails on every rank or none.
fn with_solver<T>(pc: PC, read: impl FnOnce(&Solver, &PcHost<'_>) -> Result<T>) -> Result<T> {
    State::read(pc, |_| Ok(()))?;
    call!(PCSetUp(pc))?;
    State::read(pc, |state| {
        let failure =
            || state.failure.clone().unwrap_or(Error::Internal("setup left no hierarchy".into()));
        let (solver, host) =
            (state.solver.as_ref().ok_or_else(failure)?, PcHost::new(pc, &state.coarse)?);
        host.comm().together(|| read(solver, &host))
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
        solver: &Solver,
        host: &PcHost<'_>,
        level: PetscInt,
    ) -> Result<Owned<sys::_p_Mat>> {
        let (lowest, finest) = (self.lowest(), solver.levels() as PetscInt - 1);
        if !(lowest..=finest).contains(&level) {
            return Err(Error::Input(format!(
                "level {level} has no such matrix: ask for one from {lowest} to {finest}"
            )));
        }
        let depth = (finest - level) as usize;
        let triplets: Triplets = match self {
            Self::Interpolation => solver.interpolation(host, depth)?,
            Self::Operator => with_operator(host.comm(), operators(host.pc)[0], |finest| {
                solver.operator(host, Matrix::Distributed(finest), depth)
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
            with_solver(pc, |solver, host| self.create(solver, host, level)).map(Owned::release)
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
            let created = with_solver(pc, |solver, host| {
                (self.lowest()..)
                    .take(solver.levels() - 1)
                    .map(|level| self.create(solver, host, level))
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
