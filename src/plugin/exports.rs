//! The C interface, but for its setters and its matrices. `include/r3mg.h` documents it, and what makes each call safe.

#![allow(non_snake_case)]

use super::state::State;
use super::{boundary, call, getter, register, sys};
use r3mg_core::host::Error;
use sys::{PC, PetscErrorCode, PetscInt};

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

#[unsafe(no_mangle)]
extern "C" fn PCR3MGGetLevels(pc: PC, levels: Option<&mut PetscInt>) -> PetscErrorCode {
    getter("PCR3MGGetLevels", levels, || {
        State::read(pc, |state| {
            Ok(state.solver.as_ref().map_or(0, |solver| solver.setup().levels()) as PetscInt)
        })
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
