//! Making r3mg known to PETSc, as a type of its own and as a kind of shell.

use super::state::State;
use super::{boundary, call, discover, get, host, methods, options, sys};
use r3mg_core::host::{Error, Result};
use std::ffi::c_void;
use std::sync::{Mutex, PoisonError};
use sys::{PC, PetscErrorCode};

/// PETSc's own constructor of PCSHELL, which ours wraps.
static SHELL_CONSTRUCTOR: Mutex<sys::R3MGMethod> = Mutex::new(None);

pub(super) fn register() -> Result<()> {
    call!(r3mg_check_petsc())?;
    call!(PCInitializePackage())?;
    host::register_events()?;
    // PetscFinalize forgets all types, so this also tells a second PetscInitialize from a second call.
    if get!(r3mg_find_constructor(c"r3mg".as_ptr()))?.is_none() {
        let shell = get!(r3mg_find_constructor(c"shell".as_ptr()))?;
        *SHELL_CONSTRUCTOR.lock().unwrap_or_else(PoisonError::into_inner) = shell;
        call!(PCRegister(c"shell".as_ptr(), Some(create_shell)))?;
        discover::track_field_splits()?;
        call!(PCRegister(c"r3mg".as_ptr(), Some(create)))?;
    }
    Ok(())
}

/// Makes `pc` a shell that runs r3mg.
pub(super) fn become_shell(pc: PC) -> Result<()> {
    if State::is_attached(pc)? && super::object::has_type(pc, c"shell")? {
        return Ok(());
    }
    // A change of type lets any earlier shell destroy its context.
    call!(PCSetType(pc, c"none".as_ptr()))?;
    call!(PCSetType(pc, c"shell".as_ptr()))?;
    methods::attach(pc, true)
}

extern "C" fn create(pc: PC) -> PetscErrorCode {
    boundary(c"PCCreate_R3MG", || methods::attach(pc, false))
}

/// An ordinary shell, which also reads `-pc_shell_type`.
extern "C" fn create_shell(pc: PC) -> PetscErrorCode {
    boundary(c"PCCreate_Shell", || {
        let constructor = *SHELL_CONSTRUCTOR.lock().unwrap_or_else(PoisonError::into_inner);
        let constructor = constructor.ok_or(Error::Internal("PETSc has no PCSHELL".into()))?;
        // SAFETY: this is the function that PETSc would have called, on the PC that it passed.
        match unsafe { constructor(pc) } {
            // SAFETY: the PC is live.
            0 => unsafe { sys::r3mg_set_options_method(pc, Some(choose_shell)) },
            code => return Err(Error::Host(code as _)),
        }
        Ok(())
    })
}

extern "C" fn choose_shell(pc: PC, items: *mut c_void) -> PetscErrorCode {
    boundary(c"PCSetFromOptions_Shell", || {
        // Any other value belongs to someone else's shell.
        if options::read(items, "-pc_shell_type", "Make this shell run r3mg", "none")?
            .is_some_and(|kind| kind == "r3mg")
        {
            become_shell(pc)?;
            options::set_from_options(pc, items)?;
        }
        Ok(())
    })
}
