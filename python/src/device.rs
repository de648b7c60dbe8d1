//! Other libraries' arrays, in place. `r3mg._device` has read their DLPack descriptions, and keeps them alive.

use crate::interpreter::exception;
use numpy::{PyArray1, PyReadonlyArray1};
use pyo3::prelude::*;
use r3mg_core::host::gpu;

/// An array whose items lie together.
#[derive(Clone, Copy, FromPyObject)]
pub(crate) struct View {
    address: usize,
    length: usize,
    item_bytes: usize,
    /// Its GPU. Without one it is the host's memory, which the emulated device shares.
    ordinal: Option<usize>,
}

fn device(ordinal: Option<usize>) -> gpu::Result<gpu::Device> {
    ordinal.map_or_else(gpu::Device::emulated, |ordinal| gpu::Device::cuda(Some(ordinal)))
}

impl View {
    fn bytes(self) -> gpu::Result<gpu::Buffer<u8>> {
        // SAFETY: as for a vector.
        unsafe {
            device(self.ordinal)?.borrow(self.address, self.length * self.item_bytes, "an array")
        }
    }

    /// Its doubles, on the device that has the array `beside` it.
    pub fn vector(self, beside: Self, name: &'static str) -> gpu::Result<gpu::Vector> {
        assert_eq!(self.item_bytes, size_of::<f64>());
        // SAFETY: its producer has described it so, and the caller in Python holds it.
        unsafe { device(beside.ordinal)?.borrow(self.address, self.length, name) }
    }
}

/// Row starts, columns and values.
#[derive(Clone, Copy, FromPyObject)]
pub(crate) struct Views(pub View, View, View);

impl Views {
    pub fn matrix(self) -> gpu::Result<gpu::Matrix> {
        let Self(starts, columns, values) = self;
        let (rows, entries) = (starts.length.saturating_sub(1), values.length);
        if starts.length == 0
            || columns.length != entries
            || starts.item_bytes != columns.item_bytes
        {
            return Err(gpu::Error::Malformed { rows, entries });
        }
        let addresses = [starts, columns, values].map(|view| view.address);
        // SAFETY: as for a vector.
        unsafe {
            gpu::Matrix::borrow(
                device(values.ordinal)?,
                addresses,
                [rows, entries],
                starts.item_bytes,
            )
        }
    }
}

/// The stream that does r3mg's work on a GPU. A producer makes it wait for its own.
#[pyfunction]
pub(crate) fn stream(ordinal: usize) -> PyResult<usize> {
    Ok(gpu::Device::cuda(Some(ordinal)).map_err(exception)?.stream().0)
}

/// Makes that stream wait for the caller's, where the producer does not.
#[pyfunction]
pub(crate) fn follow(ordinal: usize, stream: usize) -> PyResult<()> {
    gpu::Device::cuda(Some(ordinal))
        .and_then(|own| own.follow(gpu::Stream(stream)))
        .map_err(exception)
}

/// A copy of an array's bytes.
#[pyfunction]
pub(crate) fn download(py: Python<'_>, view: View) -> PyResult<Bound<'_, PyArray1<u8>>> {
    let copy = py.detach(|| view.bytes()?.download()).map_err(exception)?;
    Ok(PyArray1::from_vec(py, copy))
}

/// Fills an array with these bytes.
#[pyfunction]
pub(crate) fn upload(view: View, bytes: PyReadonlyArray1<'_, u8>) -> PyResult<()> {
    let bytes = bytes.as_slice()?;
    view.bytes().and_then(|own| own.write(bytes)).map_err(exception)
}

/// The most bytes that r3mg has held on a GPU, or on the emulated one, since this was last called.
#[pyfunction]
pub(crate) fn take_peak(ordinal: Option<usize>) -> PyResult<usize> {
    Ok(device(ordinal).map_err(exception)?.take_peak())
}
