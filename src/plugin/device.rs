//! PETSc's matrices and vectors on a GPU, read in place.
//!
//! Under `-pc_r3mg_device emulated` the host's arrays take the same way, which is how it is tested without one.

use super::matrix::{check, with_operator};
use super::{call, get, sys};
use r3mg_core::Device;
use r3mg_core::host::{Communicator, Matrix, Options, Result, Source, catching, gpu};
use std::ptr::{null, null_mut};

fn is_emulated(options: &Options) -> bool {
    options.device == Some(Device::Emulated)
}

/// Whether `matrix` lies on a device that the `options` let r3mg use.
pub(super) fn is_on_device(matrix: sys::Mat, options: &Options) -> Result<bool> {
    let is_allowed = options.device != Some(Device::Cpu) && !matrix.is_null();
    Ok(is_allowed && get!(r3mg_is_on_device(matrix, is_emulated(options).into()))? != 0)
}

/// Makes the `device` wait for the work that PETSc has begun.
fn follow_petsc(device: gpu::Device, options: &Options) -> Result<()> {
    if !is_emulated(options) {
        device.follow(gpu::Stream(get!(r3mg_device_stream())? as usize))?;
    }
    Ok(())
}

/// Lends `matrix` to `read`: on its device if there is only one rank, and else on the host. Collective.
pub(super) fn with_source<R>(
    comm: &dyn Communicator,
    matrix: sys::Mat,
    options: &Options,
    read: impl FnOnce(Source<'_>) -> Result<R>,
) -> Result<R> {
    check(matrix)?;
    let is_empty = get!(MatGetSize(matrix, null_mut()))? == 0;
    if comm.size() > 1 || is_empty || !is_on_device(matrix, options)? {
        return with_operator(comm, matrix, |operator| {
            read(Source::Host(Matrix::Distributed(operator)))
        });
    }
    let (emulated, starts, columns) = (is_emulated(options).into(), null(), null());
    let mut arrays =
        sys::R3MGArrays { starts, columns, values: null(), rows: 0, entries: 0, index_bytes: 0 };
    call!(r3mg_get_device_arrays(matrix, emulated, &mut arrays))?;
    let outcome = catching(|| {
        let sys::R3MGArrays { starts, columns, values, rows, entries, index_bytes } = arrays;
        let device = match is_emulated(options) {
            true => gpu::Device::emulated()?,
            false => gpu::Device::holding(starts as usize, "the matrix")?,
        };
        follow_petsc(device, options)?;
        let addresses = [starts as usize, columns as usize, values as usize];
        // SAFETY: these are the sizes of its arrays, which PETSc leaves alone until they are restored.
        let own = unsafe { gpu::Matrix::borrow(device, addresses, [rows, entries], index_bytes) }?;
        let outcome = read(Source::Device(&own));
        device.synchronise().map_err(Into::into).and(outcome)
    });
    call!(r3mg_restore_device_arrays(matrix, emulated, &mut arrays)).and(outcome)
}

/// Lends `b` to `work` for reading and `x` for writing, if both lie on a device. Says whether they do.
pub(super) fn with_device_vectors(
    device: gpu::Device,
    options: &Options,
    [b, x]: [sys::Vec; 2],
    work: impl FnOnce(&gpu::Vector, &gpu::Vector) -> Result<()>,
) -> Result<bool> {
    let is_there = |vector| get!(r3mg_has_device_array(vector, is_emulated(options).into()));
    if is_there(b)? == 0 || is_there(x)? == 0 {
        return Ok(false);
    }
    let (len, mut from, mut to) = (get!(VecGetLocalSize(b))? as usize, null(), null_mut());
    call!(VecGetArrayReadAndMemType(b, &mut from, null_mut()))?;
    let outcome = call!(VecGetArrayWriteAndMemType(x, &mut to, null_mut())).and_then(|()| {
        let outcome = catching(|| {
            follow_petsc(device, options)?;
            // SAFETY: PETSc has checked that both have this length, and they are ours until they are restored.
            let [b, x] = [from as usize, to as usize]
                .map(|at| unsafe { device.borrow(at, len, "a vector") });
            work(&b?, &x?)
        });
        call!(VecRestoreArrayWriteAndMemType(x, &mut to)).and(outcome)
    });
    call!(VecRestoreArrayReadAndMemType(b, &mut from)).and(outcome).map(|()| true)
}
