//! The PETSc plugin: the only code that knows PETSc or MPI.
//!
//! Handles that arrive from PETSc are taken to be valid for the call that brings them, and the
//! functions here that accept one rely on that.

mod coarse;
mod comm;
mod discover;
mod exports;
mod host;
mod inputs;
mod matrix;
mod methods;
mod object;
mod options;
mod picture;
mod register;
mod state;

#[allow(warnings, missing_docs, clippy::all, clippy::undocumented_unsafe_blocks)]
mod sys {
    include!(concat!(env!("OUT_DIR"), "/petsc.rs"));
}

use crate::error::{Error, Result, catching};
use std::ffi::{CStr, CString};

/// Calls a C function that returns a PETSc error code.
macro_rules! call {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        // SAFETY: callers pass live handles, and pointers that suit the function as documented.
        #[allow(unused_unsafe, clippy::macro_metavars_in_unsafe)]
        let code = unsafe { $crate::petsc::sys::$function($($argument),*) };
        match code as i32 {
            0 => Ok(()),
            code => Err($crate::error::Error::Host(code)),
        }
    }};
}

/// Calls a C function whose last argument receives a result, and returns that.
macro_rules! get {
    ($function:ident($($argument:expr),* $(,)?)) => {{
        let mut result = Default::default();
        $crate::petsc::call!($function($($argument,)* &mut result)).map(|()| result)
    }};
}
use {call, get};

/// Runs the body of a function that C calls, and turns its errors and panics into PETSc errors.
fn boundary(function: &CStr, body: impl FnOnce() -> Result<()>) -> sys::PetscErrorCode {
    let Err(error) = catching(body) else { return 0 };
    let code = match error {
        // SAFETY: the name is a C string.
        Error::Host(code) => return unsafe { sys::r3mg_trace(function.as_ptr(), code) },
        Error::Internal(_) => sys::R3MG_ERR_INTERNAL,
        Error::Option { .. } | Error::TooLarge(_) => sys::R3MG_ERR_RANGE,
        _ if error.is_numerical() => sys::R3MG_ERR_NUMERICAL,
        _ => sys::R3MG_ERR_INPUT,
    };
    let message = c_string(&format!("r3mg: {}", explain(&error)));
    // SAFETY: the name and the message are C strings.
    unsafe { sys::r3mg_raise(function.as_ptr(), code as _, message.as_ptr()) }
}

/// The error's message, in the terms of PETSc's interface.
fn explain(error: &Error) -> String {
    let text = error.to_string();
    match error {
        Error::Option { .. } => text.replacen("option ", "option -pc_r3mg_", 1),
        _ if text.contains("coordinate") && !text.contains("PCSetCoordinates") => {
            text + " (see PCSetCoordinates)"
        }
        _ if text.contains("cells") && !text.contains("PCR3MG") => text + " (see PCR3MGSetCells)",
        _ if text.contains("components") && !text.contains("PCR3MG") => {
            text + " (see PCR3MGSetComponents)"
        }
        _ => text,
    }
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
