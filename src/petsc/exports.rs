//! The C interface. `include/r3mg.h` documents it, and what makes each call safe.

#![allow(non_snake_case)]

use super::host::PcHost;
use super::matrix::{create_matrix, operators, with_operator};
use super::object::text;
use super::state::State;
use super::{boundary, c_string, call, is_true, register, sys};
use crate::error::{Error, Result};
use crate::multigrid::{Hierarchy, Host, Triplets};
use crate::options::DECLARATIONS;
use std::ffi::{c_char, c_int};
use sys::{Mat, PC, PetscBool, PetscErrorCode, PetscInt};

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

/// Changes the state of `pc`, if it runs r3mg. `change` says whether that needs a new setup.
fn setter(
    function: &str,
    pc: PC,
    change: impl FnOnce(&mut State) -> Result<bool>,
) -> PetscErrorCode {
    boundary(&c_string(function), || {
        if let Some(state) = State::find(pc)?
            && change(state)?
        {
            state.invalidate(pc);
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn PCR3MGSetCells(
    pc: PC,
    count: PetscInt,
    offsets: *const PetscInt,
    rows: *const PetscInt,
) -> PetscErrorCode {
    setter("PCR3MGSetCells", pc, |state| {
        // SAFETY: the header binds the caller to these arrays' lengths.
        unsafe { state.given.set_cells(count, offsets, rows) };
        Ok(true)
    })
}

#[unsafe(no_mangle)]
pub(super) unsafe extern "C" fn PCR3MGSetComponents(
    pc: PC,
    count: PetscInt,
    components: *const PetscInt,
) -> PetscErrorCode {
    setter("PCR3MGSetComponents", pc, |state| {
        // SAFETY: the header binds the caller to this array's length.
        unsafe { state.given.set_components(count, components) };
        Ok(true)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn PCR3MGSetViewAgglomerates(pc: PC, path: *const c_char) -> PetscErrorCode {
    let path = Some(text(path)).filter(|path| !path.is_empty());
    setter("PCR3MGSetViewAgglomerates", pc, |state| {
        Ok(std::mem::replace(&mut state.picture, path.clone()) != path)
    })
}

fn set_option(function: &str, pc: PC, name: &str, value: f64) -> PetscErrorCode {
    setter(function, pc, |state| {
        let option = DECLARATIONS
            .iter()
            .find(|option| option.name == name)
            .expect("each setter has an option");
        let before = (option.get)(&state.options);
        option.set(&mut state.options, value).map(|()| before != Some(value))
    })
}

macro_rules! option_setters {
    ($($function:ident($option:ident: $type:ty) = $number:expr;)*) => {$(
        #[unsafe(no_mangle)]
        extern "C" fn $function(pc: PC, $option: $type) -> PetscErrorCode {
            set_option(stringify!($function), pc, stringify!($option), $number)
        }
    )*};
}

option_setters! {
    PCR3MGSetPreset(preset: c_int) = preset.into();
    PCR3MGSetAgglomeration(agglomeration: c_int) = agglomeration.into();
    PCR3MGSetTree(tree: c_int) = tree.into();
    PCR3MGSetMinEntries(min_entries: PetscInt) = min_entries as f64;
    PCR3MGSetSkipLeaves(skip_leaves: PetscBool) = is_true(skip_leaves).into();
    PCR3MGSetAgglomerateSize(agglomerate_size: PetscInt) = agglomerate_size as f64;
    PCR3MGSetDegree(degree: PetscInt) = degree as f64;
    PCR3MGSetSpace(space: c_int) = space.into();
    PCR3MGSetLevels(levels: PetscInt) = levels as f64;
    PCR3MGSetCoarseEqLimit(coarse_eq_limit: PetscInt) = coarse_eq_limit as f64;
    PCR3MGSetCycleType(cycle_type: c_int) = cycle_type.into();
    PCR3MGSetSmoother(smoother: c_int) = smoother.into();
    PCR3MGSetSmootherSteps(smoother_steps: PetscInt) = smoother_steps as f64;
    PCR3MGSetSmootherBlockSize(smoother_block_size: PetscInt) = smoother_block_size as f64;
    PCR3MGSetChebyshevDegree(chebyshev_degree: PetscInt) = chebyshev_degree as f64;
    PCR3MGSetPrecision(precision: c_int) = precision.into();
    PCR3MGSetThreshold(threshold: f64) = threshold;
    PCR3MGSetReuseInterpolation(reuse_interpolation: PetscBool) = is_true(reuse_interpolation).into();
    PCR3MGSetKernels(kernels: c_int) = kernels.into();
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
    host.comm().agree(|| (lowest..levels).contains(&level).then_some(()).ok_or_else(missing))?;
    Ok(create_matrix(host.mpi.comm, &export(hierarchy, &host, (levels - 1 - level) as usize)?)?
        .release())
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
