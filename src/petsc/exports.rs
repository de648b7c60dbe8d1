//! The C interface, but for its setters. `include/r3mg.h` documents it, and what makes each call safe.

#![allow(non_snake_case)]

use super::host::PcHost;
use super::matrix::{create_matrix, operators, with_operator};

use super::object::Owned;
use super::state::State;
use super::{boundary, c_string, call, register, sys};
use crate::error::{Error, Result};
use crate::multigrid::{Hierarchy, Host, Triplets};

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
        Ok(State::of(pc)?.hierarchy.as_ref().map_or(0, |h| h.level_count() as PetscInt))
    })
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGGetCoarseKSP(pc: PC, ksp: Option<&mut sys::KSP>) -> PetscErrorCode {
    getter("PCR3MGGetCoarseKSP", ksp, || {
        let state = State::of(pc)?;
        if state.coarse.existing().is_none() {
            state.invalidate(pc);
        }
        state.coarse.lend(pc)
    })
}

/// The matrix that `export` gives for the depth of `level`, which must be at least `lowest`.
fn level_matrix(
    pc: PC,
    level: PetscInt,
    lowest: PetscInt,
    export: impl FnOnce(&Hierarchy, &PcHost<'_>, usize) -> Result<Triplets>,
) -> Result<Mat> {
    State::of(pc)?;
    call!(PCSetUp(pc))?;
    let state = State::of(pc)?;
    let failure =
        || state.failure.clone().unwrap_or(Error::Internal("setup left no hierarchy".into()));
    let (hierarchy, host) =
        (state.hierarchy.as_ref().ok_or_else(failure)?, PcHost::new(pc, &state.coarse)?);
    let levels = hierarchy.level_count() as PetscInt;
    let missing = || {
        Error::Input(format!(
            "level {level} has no such matrix: ask for one from {lowest} to {}",
            levels - 1
        ))
    };
    host.comm().together(|| {
        (lowest..levels).contains(&level).then_some(()).ok_or_else(missing)?;
        create_matrix(&host.mpi, &export(hierarchy, &host, (levels - 1 - level) as usize)?)
            .map(Owned::release)
    })
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGCreateInterpolation(
    pc: PC,
    level: PetscInt,
    matrix: Option<&mut Mat>,
) -> PetscErrorCode {
    getter("PCR3MGCreateInterpolation", matrix, || {
        level_matrix(
            pc,
            level,
            1,
            |hierarchy, host, depth| Ok(hierarchy.interpolation(host, depth)),
        )
    })
}

#[unsafe(no_mangle)]
extern "C" fn PCR3MGCreateOperator(
    pc: PC,
    level: PetscInt,
    matrix: Option<&mut Mat>,
) -> PetscErrorCode {
    getter("PCR3MGCreateOperator", matrix, || {
        level_matrix(pc, level, 0, |hierarchy, host, depth| {
            with_operator(host.comm(), operators(pc)[0], |finest| {
                hierarchy.operator(host, finest, depth)
            })
        })
    })
}
