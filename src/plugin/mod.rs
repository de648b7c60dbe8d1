//! The PETSc plugin: the only code that knows PETSc or MPI.
//!
//! Handles that arrive from PETSc are taken to be valid for the call that brings them, and the
//! functions here that accept one rely on that.

mod apply;
mod coarse;
mod comm;
mod device;
mod discover;
mod edges;
mod exports;
mod host;
mod inputs;
mod levels;
mod lifting;
mod matrix;
mod methods;
mod object;
mod options;
mod register;
mod setters;
mod state;
mod unknowns;

use r3mg_core::host::{Error, Fault, Result, catching};
use r3mg_petsc_sys as sys;
use std::ffi::{CStr, CString};

/// Calls a C function that returns a PETSc error code.
macro_rules! call {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        // SAFETY: callers pass live handles, and pointers that suit the function as documented.
        #[allow(unused_unsafe, clippy::macro_metavars_in_unsafe)]
        let code = unsafe { $crate::plugin::sys::$function($($argument),*) };
        match code as i32 {
            0 => Ok(()),
            code if code == $crate::plugin::sys::R3MG_ERR_MEMORY as i32 => {
                Err(r3mg_core::host::out_of_memory())
            }
            code => Err(r3mg_core::Error::Host(code)),
        }
    }};
}

/// Calls a C function whose last argument receives a result, and returns that.
macro_rules! get {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        let mut result = Default::default();
        $crate::plugin::call!($function($($argument,)* &mut result)).map(|()| result)
    }};
}
use {call, get};

/// Runs the body of a function that C calls, and turns its errors and panics into PETSc errors.
fn boundary(function: &CStr, body: impl FnOnce() -> Result<()>) -> sys::PetscErrorCode {
    // The kernels divide by zero in lanes that they then discard, which must not trip -fp_trap.
    let mut environment = sys::R3MGEnvironment { room: [0; _] };
    // SAFETY: the environment is a live variable.
    unsafe { sys::r3mg_hold_exceptions(&mut environment) };
    let outcome = catching(body);
    // SAFETY: it has just been filled.
    unsafe { sys::r3mg_restore_exceptions(&environment) };

    let Err(error) = outcome else { return 0 };
    if let Error::Host(code) = error {
        // SAFETY: the name is a C string.
        return unsafe { sys::r3mg_trace(function.as_ptr(), code) };
    }
    let code = match error.fault() {
        Fault::Values => sys::R3MG_ERR_NUMERICAL,
        Fault::Coordinates
        | Fault::Components
        | Fault::Cells
        | Fault::Call
        | Fault::Interruption
        | Fault::Operator => sys::R3MG_ERR_INPUT,
        Fault::Range => sys::R3MG_ERR_RANGE,
        Fault::Memory => sys::R3MG_ERR_MEMORY,
        Fault::Internal => sys::R3MG_ERR_INTERNAL,
    };
    let message = c_string(&format!("r3mg: {}", explain(&error)));
    // SAFETY: the name and the message are C strings.
    unsafe { sys::r3mg_raise(function.as_ptr(), code as _, message.as_ptr()) }
}

/// Puts what `produce` returns where the caller asked for it.
fn getter<T>(
    function: &str,
    result: Option<&mut T>,
    produce: impl FnOnce() -> Result<T>,
) -> sys::PetscErrorCode {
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

/// The error's message, in the terms of PETSc's interface.
fn explain(error: &Error) -> String {
    if let Error::Option { name, value, expected, .. } = error {
        return format!("option -pc_r3mg_{name} cannot be {value}: use {expected}");
    }
    let hint = match error.fault() {
        Fault::Coordinates => {
            " (see PCSetCoordinates, which must follow KSPSetFromOptions or PCSetType)"
        }
        Fault::Components => " (see PCR3MGSetComponents)",
        Fault::Cells => " (see PCR3MGSetCells)",
        _ => "",
    };
    format!("{error}{hint}")
}

/// Writes a line for `-info`.
fn info(pc: sys::PC, line: &str) -> Result<()> {
    call!(r3mg_info(pc, c_string(&format!("r3mg: {line}")).as_ptr()))
}

fn c_string(text: &str) -> CString {
    CString::new(text.replace('\0', " ")).unwrap_or_default()
}

/// `PetscBool` is an integer up to PETSc 3.23, and then a `bool`.
fn is_true(flag: sys::PetscBool) -> bool {
    flag != sys::PetscBool::default()
}

/// The `len` items at `pointer`, which may be null if there are none.
///
/// # Safety
/// The items must be there, and stay unchanged for `'a`.
unsafe fn slice<'a, T>(pointer: *const T, len: usize) -> &'a [T] {
    if len == 0 || pointer.is_null() {
        &[]
    } else {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(pointer, len) }
    }
}

/// Like [`slice`], for writing.
///
/// # Safety
/// The items must be there, and nothing else may use them for `'a`.
unsafe fn slice_mut<'a, T>(pointer: *mut T, len: usize) -> &'a mut [T] {
    if len == 0 || pointer.is_null() {
        &mut []
    } else {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(pointer, len) }
    }
}
