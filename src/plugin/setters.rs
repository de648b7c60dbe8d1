//! The setters of the C interface. `include/r3mg.h` documents them, and what makes each call safe.

#![allow(non_snake_case)]

use super::edges::share;
use super::object::text;
use super::state::State;
use super::{boundary, c_string, is_true, slice, sys};
use r3mg_core::host::{DECLARATIONS, Error, Result};
use std::ffi::{c_char, c_int};
use sys::{Mat, PC, PetscBool, PetscErrorCode, PetscInt};

/// Changes the state of `pc`, if it runs r3mg. `change` says whether that needs a new setup.
fn setter(
    function: &str,
    pc: PC,
    change: impl FnOnce(&mut State) -> Result<bool>,
) -> PetscErrorCode {
    boundary(&c_string(function), || {
        if !State::is_attached(pc)? {
            return Ok(());
        }
        State::change(pc, |state| change(state).map(|is_changed| state.review(pc, is_changed)))
    })
}

pub(super) unsafe extern "C" fn set_coordinates(
    pc: PC,
    dimension: PetscInt,
    count: PetscInt,
    values: *const f64,
) -> PetscErrorCode {
    setter("PCSetCoordinates_R3MG", pc, |state| {
        // SAFETY: these are the arguments of `PCSetCoordinates`.
        Ok(unsafe { state.given.set_coordinates(dimension, count, values) })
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
        Ok(unsafe { state.given.set_cells(count, offsets, rows) })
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
        Ok(unsafe { state.given.set_components(count, components) })
    })
}

#[unsafe(no_mangle)]
pub(super) extern "C" fn PCR3MGSetDiscreteGradient(pc: PC, gradient: Mat) -> PetscErrorCode {
    setter("PCR3MGSetDiscreteGradient", pc, |state| {
        state.edges.gradient = share(&[gradient])?.pop();
        Ok(true)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn PCR3MGSetInterpolation(
    pc: PC,
    count: PetscInt,
    matrices: *const Mat,
) -> PetscErrorCode {
    setter("PCR3MGSetInterpolation", pc, |state| {
        if !(0..=3).contains(&count) || (count > 0 && matrices.is_null()) {
            return Err(Error::Input(format!(
                "got {count} interpolations, or a null array: give one matrix, or one for each axis"
            )));
        }
        // SAFETY: the header binds the caller to this array's length.
        state.edges.interpolation = share(unsafe { slice(matrices, count as usize) })?;
        Ok(true)
    })
}

/// `PCHYPRESetInterpolations`, whose first two matrices are for face elements.
pub(super) unsafe extern "C" fn set_hypre_interpolations(
    pc: PC,
    dimension: PetscInt,
    _: Mat,
    _: *const Mat,
    whole: Mat,
    by_axis: *const Mat,
) -> PetscErrorCode {
    // SAFETY: PETSc asks for a matrix for each axis, or none.
    unsafe {
        match whole.is_null() && !by_axis.is_null() {
            true => PCR3MGSetInterpolation(pc, dimension, by_axis),
            false => PCR3MGSetInterpolation(pc, 1, &whole),
        }
    }
}

/// `PCHYPRESetEdgeConstantVectors`.
pub(super) extern "C" fn set_hypre_constants(
    pc: PC,
    x: sys::Vec,
    y: sys::Vec,
    z: sys::Vec,
) -> PetscErrorCode {
    setter("PCHYPRESetEdgeConstantVectors_R3MG", pc, |state| {
        state.edges.constants = share(&[x, y, z])?;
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
    PCR3MGSetCoordinateSource(coordinate_source: c_int) = coordinate_source.into();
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
    PCR3MGSetSmootherOverlap(smoother_overlap: f64) = smoother_overlap;
    PCR3MGSetChebyshevDegree(chebyshev_degree: PetscInt) = chebyshev_degree as f64;
    PCR3MGSetPrecision(precision: c_int) = precision.into();
    PCR3MGSetThreshold(threshold: f64) = threshold;
    PCR3MGSetReuseInterpolation(reuse_interpolation: PetscBool) = is_true(reuse_interpolation).into();
    PCR3MGSetKernels(kernels: c_int) = kernels.into();
    PCR3MGSetDirect(direct: c_int) = direct.into();
    PCR3MGSetFactorMemory(factor_memory: PetscInt) = factor_memory as f64;
    PCR3MGSetLearn(learn: c_int) = learn.into();
    PCR3MGSetExpectedSolves(expected_solves: PetscInt) = expected_solves as f64;
    PCR3MGSetGuess(guess: PetscBool) = is_true(guess).into();
    PCR3MGSetThreads(threads: PetscInt) = threads as f64;
    PCR3MGSetDevice(device: c_int) = device.into();
    PCR3MGSetRecycle(recycle: PetscInt) = recycle as f64;
}
