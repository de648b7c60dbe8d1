//! Ownership of PETSc objects, and access to vectors.

use super::{call, get, is_true, slice, slice_mut, sys};
use r3mg_core::host::{Result, catching};
use std::ffi::{CStr, c_char};

/// One reference to a PETSc object.
pub(super) struct Owned<T>(*mut T);

// SAFETY: a handle is tied to no thread; PETSc only forbids using it from two at once.
unsafe impl<T> Send for Owned<T> {}

impl<T> Owned<T> {
    /// Takes over a reference that the caller holds.
    pub fn new(handle: *mut T) -> Self {
        Self(handle)
    }

    pub fn share(handle: *mut T) -> Result<Self> {
        call!(PetscObjectReference(handle.cast())).map(|()| Self(handle))
    }

    pub fn handle(&self) -> *mut T {
        self.0
    }

    /// Passes the reference on to the caller.
    pub fn release(self) -> *mut T {
        std::mem::ManuallyDrop::new(self).0
    }
}

impl<T> Drop for Owned<T> {
    fn drop(&mut self) {
        // PETSc has reported any failure, and nothing more can be done about it.
        let _ = call!(PetscObjectDestroy((&raw mut self.0).cast()));
    }
}

/// Whether `object` is of the type `name`.
pub(super) fn has_type<T>(object: *mut T, name: &CStr) -> Result<bool> {
    get!(PetscObjectTypeCompare(object.cast(), name.as_ptr())).map(is_true)
}

/// A copy of a string that PETSc has returned, which may be null.
pub(super) fn text(pointer: *const c_char) -> String {
    if pointer.is_null() {
        String::new()
    } else {
        // SAFETY: PETSc's strings end in a zero.
        unsafe { CStr::from_ptr(pointer) }.to_string_lossy().into()
    }
}

/// Lends this rank's entries of `vector` to `read`.
pub(super) fn read_vector<R>(vector: sys::Vec, read: impl FnOnce(&[f64]) -> R) -> Result<R> {
    let len = get!(VecGetLocalSize(vector))? as usize;
    let mut array = get!(VecGetArrayRead(vector))?;
    // SAFETY: the array has the local size, and is ours until it is restored.
    let entries = unsafe { slice(array, len) };
    let result = catching(|| Ok(read(entries)));
    call!(VecRestoreArrayRead(vector, &mut array)).and(result)
}

/// Lends this rank's entries of `vector` to `write`, which must set them all.
pub(super) fn write_vector<R>(vector: sys::Vec, write: impl FnOnce(&mut [f64]) -> R) -> Result<R> {
    let len = get!(VecGetLocalSize(vector))? as usize;
    let mut array = get!(VecGetArrayWrite(vector))?;
    // SAFETY: the array has the local size, and is ours alone until it is restored.
    let result = catching(|| Ok(write(unsafe { slice_mut(array, len) })));
    call!(VecRestoreArrayWrite(vector, &mut array)).and(result)
}

/// Lends them to `update`, which may leave some as they are.
pub(super) fn update_vector<R>(
    vector: sys::Vec,
    update: impl FnOnce(&mut [f64]) -> R,
) -> Result<R> {
    let len = get!(VecGetLocalSize(vector))? as usize;
    let mut array = get!(VecGetArray(vector))?;
    // SAFETY: as for `write_vector`.
    let result = catching(|| Ok(update(unsafe { slice_mut(array, len) })));
    call!(VecRestoreArray(vector, &mut array)).and(result)
}
