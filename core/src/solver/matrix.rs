//! A matrix, wherever it lies, and its way to the other side.

use crate::error::{Error, Result};
use crate::matrix::{Csr, Operator, Share, Starts};
use crate::memory::Collect;
use crate::multigrid::Host;
use crate::parallel::{Communicator, Serial};
use crate::survey::check_rows;
use r3mg_gpu as gpu;
use std::sync::Arc;

/// One rank's rows of a matrix on the host.
#[derive(Clone, Copy)]
pub enum Matrix<'a> {
    /// With their couplings to other ranks.
    Distributed(&'a Operator<'a>),
    /// On the only rank.
    Serial(&'a Csr<'a>),
    /// Likewise, with two rows and two columns for each complex one: the real and the imaginary part.
    Complex(&'a Csr<'a>),
}

impl<'a> Matrix<'a> {
    pub(crate) fn local(self) -> &'a Csr<'a> {
        match self {
            Self::Distributed(operator) => &operator.local,
            Self::Serial(matrix) | Self::Complex(matrix) => matrix,
        }
    }

    /// Lends `work` a thread's `share` of the rows, or all of them. Collective.
    pub(super) fn with_operator<T>(
        self,
        comm: &dyn Communicator,
        share: Option<&Arc<Share>>,
        work: impl FnOnce(&Operator<'_>) -> T,
    ) -> T {
        match (share, self) {
            (Some(share), _) => work(&share.operator(comm, &self.local().borrowed())),
            (None, Self::Distributed(operator)) => work(operator),
            (None, Self::Serial(matrix) | Self::Complex(matrix)) => {
                work(&Operator::serial(matrix.borrowed()))
            }
        }
    }

    /// An `error` of the setup, with any row at fault named as the host names it. Threads have numbers
    /// of their own.
    pub(super) fn explain(self, host: &dyn Host, error: Error) -> Error {
        if !error.is_numerical() || host.comm().size() > 1 {
            return error;
        }
        self.with_operator(&Serial, None, |whole| check_rows(&Serial, whole, host.base()))
            .err()
            .unwrap_or(error)
    }
}

/// The caller's matrix.
#[derive(Clone, Copy)]
pub enum Source<'a> {
    /// In the host's memory.
    Host(Matrix<'a>),
    /// In a device's, on the only rank.
    Device(&'a gpu::Matrix),
}

impl<'a> Source<'a> {
    /// The matrix, if it lies on the host and has no ranks.
    pub(super) fn own(self) -> Option<Matrix<'a>> {
        match self {
            Self::Host(matrix @ (Matrix::Serial(_) | Matrix::Complex(_))) => Some(matrix),
            _ => None,
        }
    }

    /// Lends `work` the matrix on the host, in place or else as a copy.
    pub(crate) fn on_host<T>(self, work: impl FnOnce(Matrix<'_>) -> Result<T>) -> Result<T> {
        match self {
            Self::Host(matrix) => work(matrix),
            Self::Device(matrix) => {
                let (starts, columns, values) = matrix.arrays();
                let copy = Csr::new(
                    Starts::Short(starts.download()?.into()),
                    columns.download()?.into(),
                    values.download()?.into(),
                );
                // The device takes entries that are stored twice as they are, and the host cannot.
                let copy = if copy.check_columns(0).is_ok() { copy } else { copy.merged() };
                work(Matrix::Serial(&copy))
            }
        }
    }

    /// The matrix on a `device`, likewise.
    pub(crate) fn on_device(self, device: gpu::Device) -> Result<gpu::Matrix> {
        match self {
            Self::Device(matrix) if matrix.device() == device => Ok(matrix.clone()),
            _ => self.on_host(|matrix| upload(matrix.local(), device)),
        }
    }
}

pub(super) fn upload(matrix: &Csr<'_>, device: gpu::Device) -> Result<gpu::Matrix> {
    let starts = match &matrix.starts {
        Starts::Short(starts) => gpu::Indices::Short(device.upload(starts)?),
        Starts::Long(starts) => gpu::Indices::Long(device.upload(starts)?),
    };
    let columns = match matrix.patterns.is_empty() {
        true => device.upload(&matrix.columns)?,
        false => device
            .upload(&(0..matrix.rows()).flat_map(|row| matrix.stored(row).0).copied().to_vec())?,
    };
    Ok(gpu::Matrix::new(starts, gpu::Indices::Short(columns), device.upload(&matrix.values)?)?)
}
