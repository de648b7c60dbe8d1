//! What crosses between C and Rust: pointers and counts one way, codes and messages the other.

use r3mg_core::Error;
use r3mg_core::host::{Fault, catching, gpu};
use std::cell::RefCell;
use std::ffi::{CStr, CString, c_char, c_int};

/// The codes of the header.
#[derive(Clone, Copy)]
enum Code {
    BadInput = 1,
    BadValues,
    NotConverged,
    OutOfMemory,
    Internal,
    OperatorFailed,
}

#[derive(Clone)]
pub(crate) struct Failure(Code, String);
pub(crate) type Outcome<T = ()> = Result<T, Failure>;

impl Failure {
    pub fn message(&self) -> &str {
        &self.1
    }

    pub fn not_converged(column: usize, why: &str) -> Self {
        Self(Code::NotConverged, format!("load {column} did not converge, as {why}"))
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let code = match error.fault() {
            Fault::Values => Code::BadValues,
            Fault::Memory => Code::OutOfMemory,
            Fault::Internal => Code::Internal,
            Fault::Operator => Code::OperatorFailed,
            _ => Code::BadInput,
        };
        Self(code, error.to_string())
    }
}

impl From<gpu::Error> for Failure {
    fn from(error: gpu::Error) -> Self {
        Error::from(error).into()
    }
}

thread_local!(static MESSAGE: RefCell<CString> = RefCell::default());

/// Room for any platform's `fenv_t`.
type Environment = [u64; 16];

#[cfg_attr(unix, link(name = "m"))]
unsafe extern "C" {
    safe fn feholdexcept(environment: &mut Environment) -> c_int;
    fn fesetenv(environment: &Environment) -> c_int;
}

/// Runs the body of a function that C calls, and turns its errors and panics into a code.
pub(crate) fn boundary(body: impl FnOnce() -> Outcome) -> c_int {
    // The kernels divide by zero in lanes that they then discard, which must not trip a program's traps.
    let mut environment = Environment::default();
    feholdexcept(&mut environment);
    let outcome = catching(|| Ok(body())).unwrap_or_else(|error| Err(error.into()));
    // SAFETY: the environment has just been filled.
    unsafe { fesetenv(&environment) };
    let Err(Failure(code, message)) = outcome else { return 0 };
    // A thread that is ending has no message any more, and nobody to read it.
    let _ = MESSAGE.try_with(|own| own.replace(CString::new(message).unwrap_or_default()));
    code as c_int
}

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_message() -> *const c_char {
    MESSAGE.try_with(|own| own.borrow().as_ptr()).unwrap_or(c"".as_ptr())
}

pub(crate) fn present<T>(pointer: Option<T>, name: &str) -> Outcome<T> {
    pointer
        .ok_or_else(|| Error::Input(format!("{name} is a null pointer: give its address")).into())
}

pub(crate) fn count(given: i64, name: &str) -> Outcome<usize> {
    let fits = i32::try_from(given).ok().and_then(|given| given.try_into().ok());
    fits.ok_or_else(|| {
        Error::Input(format!("there cannot be {given} {name}: give a number from 0 to 2147483647"))
            .into()
    })
}

/// # Safety
/// `pointer` must be null, or point to `len` items that stay as they are for `'a`.
pub(crate) unsafe fn array<'a, T>(pointer: *const T, len: usize, name: &str) -> Outcome<&'a [T]> {
    if len == 0 {
        return Ok(&[]);
    } else if !pointer.is_aligned() || len > isize::MAX as usize / size_of::<T>() {
        return Err(Error::Input(format!(
            "{name} cannot be an array of {len} items: check its type and size"
        ))
        .into());
    }
    // SAFETY: the caller's promise.
    present((!pointer.is_null()).then(|| unsafe { std::slice::from_raw_parts(pointer, len) }), name)
}

/// # Safety
/// `pointer` must be null, or a C string.
pub(crate) unsafe fn text(pointer: *const c_char, name: &str) -> Outcome<String> {
    // SAFETY: the caller's promise.
    present(
        (!pointer.is_null()).then(|| unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into()),
        name,
    )
}
