//! The caller's arrays on a GPU. Under the option `device emulated` the host's take the same way.

use crate::boundary::{Outcome, boundary, count, present};
use crate::matrix::Description;
use crate::{Handle, check_apart};
use r3mg_core::host::gpu;
use r3mg_core::{Device, Error, Loads, SparseMatrix};
use std::ffi::{c_int, c_void};

#[unsafe(no_mangle)]
extern "C" fn r3mg_csr_set_device_arrays(
    solver: Option<&mut Handle>,
    on_device: i32,
    stream: *mut c_void,
) -> c_int {
    boundary(|| {
        present(solver, "the handle")?.stream =
            (on_device != 0).then_some(gpu::Stream(stream as usize));
        Ok(())
    })
}

impl Handle {
    /// The device that has the array at this `address`, ready to work after the caller's `stream`.
    fn device(
        &self,
        stream: gpu::Stream,
        address: usize,
        name: &'static str,
    ) -> Outcome<gpu::Device> {
        present((address != 0).then_some(()), name)?;
        let device = match self.options.device {
            Some(Device::Emulated) => gpu::Device::emulated()?,
            _ => gpu::Device::holding(address, name)?,
        };
        Ok(device.follow(stream).map(|()| device)?)
    }

    /// The matrix, if the caller's arrays lie on a device.
    ///
    /// # Safety
    /// As for [`Description::read`].
    pub unsafe fn device_matrix(&self, matrix: &Description) -> Outcome<Option<gpu::Matrix>> {
        let Some(stream) = self.stream else { return Ok(None) };
        let Description { starts, columns, values, index_bytes, base, triangle, .. } = *matrix;
        if !matches!((index_bytes, base, triangle), (4 | 8, 0, 0)) || self.is_complex {
            let cure = "give real values, index_bytes 4 or 8, base 0 and both triangles";
            return Err(Error::Input(format!(
                "a matrix on a device cannot have this form: {cure}"
            ))
            .into());
        }
        let sizes = [count(matrix.rows, "rows")?, count(matrix.entries, "entries")?];
        let addresses = [starts as usize, columns as usize, values as usize];
        present(
            (sizes[1] == 0 || !addresses.contains(&0)).then_some(()),
            "an array of the matrix",
        )?;
        let device = self.device(stream, addresses[0], "starts")?;
        // SAFETY: the caller's promise.
        Ok(Some(unsafe { gpu::Matrix::borrow(device, addresses, sizes, index_bytes as usize) }?))
    }

    /// The matrix, wherever it lies.
    ///
    /// # Safety
    /// Likewise.
    pub unsafe fn read<'a>(&self, matrix: &Description) -> Outcome<SparseMatrix<'a>> {
        // SAFETY: the caller's promise.
        unsafe {
            if self.is_complex && self.stream.is_none() {
                return matrix.read_complex();
            }
            self.device_matrix(matrix)?
                .map_or_else(|| matrix.read(), |own| Ok(SparseMatrix::on_device(own)))
        }
    }

    /// The loads and the solutions, if the caller's arrays lie on a device.
    ///
    /// # Safety
    /// `b` and `x` must be null, or have this many `loads`.
    pub unsafe fn device_vectors(
        &self,
        loads: i64,
        b: *const f64,
        x: *mut f64,
    ) -> Outcome<Option<(gpu::Vector, gpu::Vector, Loads)>> {
        let Some(stream) = self.stream else { return Ok(None) };
        let loads = count(loads, "loads")?;
        let len = loads.saturating_mul(self.built()?.description.rows as usize);
        check_apart(b, x, len)?;
        present((!x.is_null()).then_some(()), "x")?;
        let device = self.device(stream, b as usize, "b")?;
        // SAFETY: the caller's promise.
        let (b, x) =
            unsafe { (device.borrow(b as usize, len, "b")?, device.borrow(x as usize, len, "x")?) };
        Ok(Some((b, x, Loads::by_columns(loads))))
    }
}
