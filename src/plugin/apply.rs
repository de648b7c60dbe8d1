//! Applying a PC, and what it does around a KSP's solve.

use super::device::with_device_vectors;
use super::host::PcHost;
use super::matrix::operators;
use super::object::{read_vector, text, write_vector};
use super::state::State;
use super::{boundary, call, explain, get, info, is_true, slice, slice_mut, sys};
use r3mg_core::host::{Application, Host, Loads, Result, Solver, catching};
use std::ptr::null_mut;
use sys::{Mat, PC, PetscErrorCode};

/// The methods that reach their tolerance with a preconditioner that is linear only to single
/// precision. GMRES would report a residual far below the true one. Richardson's is left out since
/// a few steps of it often serve as a linear operator inside another method.
const FLEXIBLE_KSPS: [&str; 4] = ["cg", "fcg", "fgmres", "gcr"];

/// The methods that need a definite matrix.
const DEFINITE_KSPS: [&str; 7] =
    ["cg", "fcg", "groppcg", "pipecg", "pipecgrr", "pipefcg", "pipeprcg"];

/// Only between this and [`end_solve`] does the PC know which method applies it.
pub(super) extern "C" fn begin_solve(
    pc: PC,
    ksp: sys::KSP,
    b: sys::Vec,
    x: sys::Vec,
) -> PetscErrorCode {
    boundary(c"PCPreSolve_R3MG", || {
        call!(r3mg_user_presolve(pc, ksp))?;
        State::change(pc, |state| {
            let method = text(get!(KSPGetType(ksp))?);
            state.single = FLEXIBLE_KSPS.contains(&method.as_str());
            let [own, operator] = operators(pc);
            let setup = state
                .solver
                .as_ref()
                .filter(|_| own == operator && DEFINITE_KSPS.contains(&method.as_str()));
            state.refusal = setup.and_then(|solver| solver.setup().indefinite().cloned());
            if let Some(why) = &state.refusal {
                if is_true(get!(KSPGetErrorIfNotConverged(ksp))?) {
                    return call!(r3mg_abandon_presolve(pc, b)).and(Err(why.clone()));
                }
                // SAFETY: the PC is live.
                unsafe { sys::r3mg_set_failed(pc, 1) };
                info(pc, &explain(why))?;
            }
            state
                .solver
                .as_ref()
                .map_or(Ok(()), |solver| state.lifting.begin_solve(&solver.setup(), ksp, [b, x]))
        })
    })
}

/// A KSP cannot take another preconditioner in mid-solve, but a slow one is repaired before the next.
pub(super) extern "C" fn end_solve(
    pc: PC,
    ksp: sys::KSP,
    _: sys::Vec,
    _: sys::Vec,
) -> PetscErrorCode {
    boundary(c"PCPostSolve_R3MG", || {
        State::change(pc, |state| {
            let (iterations, [own, operator]) =
                (get!(KSPGetIterationNumber(ksp))? as usize, operators(pc));
            state.solver.iter().for_each(Solver::count_solve);
            // An operator that is not the PC's matrix may be slow by its own nature.
            if own == operator
                && state.solver.as_ref().is_some_and(|solver| solver.observe(iterations, 0.0))
                && state.is_built_from(pc)?
            {
                info(
                    pc,
                    &format!("{iterations} iterations are too many: the next solve sets up again"),
                )?;
                state.invalidate(pc);
            }
            if state.refusal.is_some() {
                // The next solve may have a method that the PC suits.
                // SAFETY: the PC is live.
                unsafe { sys::r3mg_set_failed(pc, 0) };
            }
            state.single = false;
            state.lifting.end_solve(ksp)
        })
    })
}

pub(super) extern "C" fn apply<const TRANSPOSED: bool>(
    pc: PC,
    b: sys::Vec,
    x: sys::Vec,
) -> PetscErrorCode {
    boundary(c"PCApply_R3MG", || {
        if cycle_on_device(pc, TRANSPOSED, [b, x])? {
            return Ok(());
        }
        read_vector(b, |b| {
            write_vector(x, |x| cycle(pc, TRANSPOSED, (b, Loads::ONE), (x, Loads::ONE)))
        })??
    })
}

pub(super) extern "C" fn apply_to_columns<const TRANSPOSED: bool>(
    pc: PC,
    b: Mat,
    x: Mat,
) -> PetscErrorCode {
    boundary(c"PCMatApply_R3MG", || {
        let mut rows = 0;
        get!(MatGetLocalSize(b, &mut rows))?;
        let (rows, count) = (rows as usize, get!(MatGetSize(b, null_mut()))? as usize);
        let strides = [get!(MatDenseGetLDA(b))? as usize, get!(MatDenseGetLDA(x))? as usize];
        let lengths = strides
            .map(|stride| if count == 0 || rows == 0 { 0 } else { stride * (count - 1) + rows });
        let [of_b, of_x] = strides.map(|stride| Loads::strided(count, stride));
        let (mut from, mut to) = (get!(MatDenseGetArrayRead(b))?, get!(MatDenseGetArrayWrite(x))?);
        // SAFETY: the arrays have those lengths, PETSc has checked that they differ, and they are ours
        // until they are restored.
        let (loads, solutions) = unsafe { (slice(from, lengths[0]), slice_mut(to, lengths[1])) };
        let outcome = catching(|| cycle(pc, TRANSPOSED, (loads, of_b), (solutions, of_x)));
        call!(MatDenseRestoreArrayRead(b, &mut from))
            .and(call!(MatDenseRestoreArrayWrite(x, &mut to)))
            .and(outcome)
    })
}

/// Runs the cycle in place if the hierarchy and the `vectors` lie on a device. Says whether they do.
fn cycle_on_device(pc: PC, transposed: bool, vectors: [sys::Vec; 2]) -> Result<bool> {
    State::read(pc, |state| {
        let solver =
            state.solver.as_ref().filter(|solver| !state.lifting.needs_guard(&solver.setup()));
        let Some((solver, device)) = solver.and_then(|own| Some((own, own.setup().device()?)))
        else {
            return Ok(false);
        };
        let (host, how) =
            (PcHost::new(pc, &state.coarse)?, Application { transposed, single: state.single });
        with_device_vectors(device, solver.options(), vectors, |b, x| {
            solver.apply_on_device(&host, how, (b, Loads::ONE), (x, Loads::ONE))
        })
    })
}

/// By PETSc's convention, a PC that has failed gives infinities.
fn cycle(pc: PC, transposed: bool, b: (&[f64], Loads), x: (&mut [f64], Loads)) -> Result<()> {
    State::read(pc, |state| {
        let Some(solver) = state.solver.as_ref().filter(|_| state.refusal.is_none()) else {
            x.0.fill(f64::INFINITY);
            return Ok(());
        };
        let (host, how) =
            (PcHost::new(pc, &state.coarse)?, Application { transposed, single: state.single });
        solver.apply(&host, how, b, (x.0, x.1))?;
        if b.1 == Loads::ONE && state.lifting.is_stuck(host.comm(), &solver.setup(), b.0, x.0) {
            x.0.fill(f64::INFINITY);
            // SAFETY: the PC is live.
            unsafe { sys::r3mg_set_failed(pc, 1) };
            info(
                pc,
                "Dirichlet rows without their columns have stalled an outer CG: use MatZeroRowsColumns, or GMRES",
            )?;
        }
        Ok(())
    })
}
