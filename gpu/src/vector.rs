//! Arithmetic on whole vectors.

use crate::device::Grid::{Blocks, Threads};
use crate::device::{Buffer, Kernels, Reals, launch};
use crate::error::Result;
use crate::primitives::Summary;

/// A vector of a Krylov method. Those that meet must have one length.
pub type Vector = Buffer<f64>;

impl Reals {
    /// `self = own self + factor x`.
    pub(crate) fn blend(&self, own: f64, factor: f64, x: &Self) -> Result<()> {
        assert_eq!(self.len(), x.len());
        let kernels = self.device().program(Kernels::uniform(self.precision()))?;
        launch!(kernels, Threads(self.len()), blend(self.len(), own, self, factor, x))
    }

    pub(crate) fn dot(&self, other: &Self) -> Result<f64> {
        assert_eq!(self.len(), other.len());
        let (device, blocks) = (self.device(), self.device().reducing_blocks(self.len()));
        let (kernels, partial) =
            (device.program(Kernels::uniform(self.precision()))?, device.unset::<f64>(blocks)?);
        launch!(kernels, Blocks(blocks), dot(self.len(), self, other, &partial))?;
        Ok(partial.download()?.iter().sum())
    }
}

impl Vector {
    /// `self = own self + factor x`. A vector whose factor is zero is not read.
    pub fn blend(&self, own: f64, factor: f64, x: &Self) -> Result<()> {
        self.as_reals().blend(own, factor, &x.as_reals())
    }

    /// The dot product.
    pub fn dot(&self, other: &Self) -> Result<f64> {
        self.as_reals().dot(&other.as_reals())
    }

    /// The largest magnitude, or NaN if an entry is that.
    pub fn largest(&self) -> Result<f64> {
        Summary::of(self)
            .map(|all| if all.sum.is_nan() { f64::NAN } else { all.largest_magnitude() })
    }

    /// Sets every `stride`th entry from every `from_stride`th of `from`, beginning with the first of each.
    pub fn copy_strided(&self, stride: usize, from: &Self, from_stride: usize) -> Result<()> {
        let count = self.len().div_ceil(stride).min(from.len().div_ceil(from_stride));
        let kernels = self.device().setup()?;
        launch!(kernels, Threads(count), copy_strided(count, from_stride, from, stride, self))
    }
}
