//! The methods that PETSc calls on a PC, the same for the native type and the shell.

use super::apply::{apply, apply_to_columns, begin_solve, end_solve};
use super::host::PcHost;
use super::levels::{coarse_operators, interpolations};
use super::object::has_type;
use super::setters::{
    PCR3MGSetCells, PCR3MGSetComponents, PCR3MGSetDiscreteGradient, set_coordinates,
    set_hypre_constants, set_hypre_interpolations,
};
use super::state::State;
use super::{boundary, c_string, call, explain, info, options, sys};
use r3mg_core::host::{Result, catching};
use std::ffi::{CStr, c_void};
use sys::{PC, PetscErrorCode};

const METHODS: sys::R3MGMethods = sys::R3MGMethods {
    setup: Some(setup),
    before_solve: Some(before_solve),
    presolve: Some(begin_solve),
    postsolve: Some(end_solve),
    reset: Some(reset),
    destroy: Some(destroy),
    setfromoptions: Some(set_from_options),
    apply: Some(apply::<false>),
    applytranspose: Some(apply::<true>),
    matapply: Some(apply_to_columns::<false>),
    matapplytranspose: Some(apply_to_columns::<true>),
    view: Some(view),
};

/// Makes `pc`, which is of the native type or a `shell`, run r3mg.
pub(super) fn attach(pc: PC, shell: bool) -> Result<()> {
    State::attach(pc)?;
    call!(r3mg_set_methods(pc, &METHODS, shell.into()))?;
    compose_functions(pc, true)
}

fn compose_functions(pc: PC, present: bool) -> Result<()> {
    let functions: [(&CStr, *const ()); 8] = [
        (c"PCSetCoordinates_C", set_coordinates as _),
        (c"PCGetInterpolations_C", interpolations as _),
        (c"PCGetCoarseOperators_C", coarse_operators as _),
        (c"PCR3MGSetCells_C", PCR3MGSetCells as _),
        (c"PCR3MGSetComponents_C", PCR3MGSetComponents as _),
        // So that a program that was written for hypre's AMS needs only another `-pc_type`.
        (c"PCHYPRESetDiscreteGradient_C", PCR3MGSetDiscreteGradient as _),
        (c"PCHYPRESetInterpolations_C", set_hypre_interpolations as _),
        (c"PCHYPRESetEdgeConstantVectors_C", set_hypre_constants as _),
    ];
    for (name, function) in functions {
        // SAFETY: PETSc stores functions untyped, and casts them back before it calls them.
        let function = unsafe { std::mem::transmute::<*const (), sys::R3MGFunction>(function) };
        call!(r3mg_compose_function(pc, name.as_ptr(), function.filter(|_| present)))?;
    }
    Ok(())
}

extern "C" fn set_from_options(pc: PC, items: *mut c_void) -> PetscErrorCode {
    boundary(c"PCSetFromOptions_R3MG", || options::set_from_options(pc, items))
}

extern "C" fn setup(pc: PC) -> PetscErrorCode {
    boundary(c"PCSetUp_R3MG", || {
        State::change(pc, |state| {
            state.refusal = None;
            let outcome = catching(|| state.set_up(pc));
            state.failure = outcome.clone().err().filter(|error| error.is_numerical());
            // SAFETY: the PC is live.
            let raises = unsafe {
                sys::r3mg_set_failed(pc, state.failure.is_some().into());
                sys::r3mg_errors_if_failed(pc) != 0
            };
            match &state.failure {
                // By PETSc's convention, the solve then ends with KSP_DIVERGED_PC_FAILED.
                Some(failure) if !raises => info(pc, &explain(failure)),
                _ => outcome.inspect_err(|_| state.invalidate(pc)),
            }
        })
    })
}

/// A KSP sets its PC up only for a new matrix. This hook, which it calls before every solve and
/// before it locks any vector, catches new options, geometry and values.
extern "C" fn before_solve(pc: PC) -> PetscErrorCode {
    boundary(c"PCSetUpOnBlocks_R3MG", || {
        options::restore_prefix(pc)?;
        State::change(pc, |state| {
            (state.single, state.refusal) = (false, None);
            if state.solver.is_some() {
                // A coarse solve that failed in the last solve says nothing of this one.
                // SAFETY: the PC is live.
                unsafe { sys::r3mg_set_failed(pc, 0) };
            }
            if !state.is_current(pc)? {
                // SAFETY: the PC is live.
                unsafe { sys::r3mg_forget_setup(pc) };
            }
            Ok(())
        })?;
        call!(PCSetUp(pc))
    })
}

extern "C" fn view(pc: PC, viewer: sys::PetscViewer) -> PetscErrorCode {
    boundary(c"PCView_R3MG", || {
        if !has_type(viewer, c"ascii")? {
            return Ok(());
        }
        State::read(pc, |state| {
            let lines = match (&state.solver, &state.failure) {
                (Some(solver), _) => {
                    let report = solver
                        .setup()
                        .report(&PcHost::new(pc, &state.coarse)?, solver.geometry().source)?;
                    state
                        .warning(pc)
                        .into_iter()
                        .chain(
                            state
                                .refusal
                                .iter()
                                .map(|why| format!("setup failed for CG: {}", explain(why))),
                        )
                        .chain(state.passed_over.iter().cloned())
                        .chain(report)
                        .collect()
                }
                (None, Some(failure)) => vec![format!("setup failed: {}", explain(failure))],
                (None, None) => vec!["not set up".into()],
            };
            for line in lines {
                call!(PetscViewerASCIIPrintf(
                    viewer,
                    c"  %s\n".as_ptr(),
                    c_string(&line).as_ptr()
                ))?;
            }
            state.coarse.existing().map_or(Ok(()), |ksp| call!(KSPView(ksp, viewer)))
        })
    })
}

/// Keeps the options and the geometry, so that the PC can solve again.
extern "C" fn reset(pc: PC) -> PetscErrorCode {
    boundary(c"PCReset_R3MG", || {
        State::change(pc, |state| {
            (state.solver, state.failure) = (None, None);
            state.invalidate(pc);
            state.coarse.existing().map_or(Ok(()), |ksp| call!(KSPReset(ksp)))
        })
    })
}

extern "C" fn destroy(pc: PC) -> PetscErrorCode {
    boundary(c"PCDestroy_R3MG", || compose_functions(pc, false).and(State::detach(pc)))
}
