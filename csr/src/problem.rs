//! What the caller tells of a problem that is complex, a saddle point, or of edge elements.

use crate::Handle;
use crate::boundary::{boundary, present};
use crate::matrix::Description;
use std::ffi::c_int;

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_set_complex(solver: Option<&mut Handle>, is_complex: i32) -> c_int {
    boundary(|| present(solver, "the handle").map(|solver| solver.is_complex = is_complex != 0))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_schur(
    solver: Option<&mut Handle>,
    matrix: Option<&Description>,
) -> c_int {
    boundary(|| {
        // SAFETY: the header binds the caller to the arrays' lengths.
        let read = matrix.map(|own| unsafe { own.read() }).transpose()?;
        present(solver, "the handle")?.schur = read.map(|own| own.copied()).transpose()?;
        Ok(())
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_gradient(
    solver: Option<&mut Handle>,
    matrix: Option<&Description>,
    columns: i64,
) -> c_int {
    boundary(|| {
        // SAFETY: the header binds the caller to the arrays' lengths.
        let read = matrix.map(|own| unsafe { own.read_transfer(columns) }).transpose()?;
        present(solver, "the handle").map(|solver| solver.gradient = read)
    })
}

#[unsafe(no_mangle)]
unsafe extern "C" fn r3mg_csr_set_interpolation(
    solver: Option<&mut Handle>,
    matrix: Option<&Description>,
    columns: i64,
) -> c_int {
    boundary(|| {
        // SAFETY: the header binds the caller to the arrays' lengths.
        let read = matrix.map(|own| unsafe { own.read_transfer(columns) }).transpose()?;
        present(solver, "the handle").map(|solver| solver.interpolation = read)
    })
}
