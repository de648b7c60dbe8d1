//! Arrays in a device's memory.

use super::{Device, Precision};
use crate::error::{Error, Result};
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

/// An address in the space that the host and its GPUs share.
pub type Address = usize;

/// The types for which any bits are a value.
pub trait Item: Copy + Default {}
impl Item for u8 {}
impl Item for i32 {}
impl Item for i64 {}
impl Item for u64 {}
impl Item for f64 {}

/// An array on a device. A clone is another handle to the same memory, which kernels may write to.
#[derive(Clone)]
pub struct Buffer<T> {
    device: Device,
    pub(super) address: Address,
    len: usize,
    pub(super) item_bytes: usize,
    /// There is none if the memory is the caller's.
    allocation: Option<Arc<Allocation>>,
    item: PhantomData<T>,
}

/// Numbers whose precision is chosen at run time.
pub(crate) type Reals = Buffer<Precision>;

struct Allocation {
    device: Device,
    address: Address,
    bytes: usize,
}

impl Drop for Allocation {
    fn drop(&mut self) {
        let opened = self.device.0;
        // SAFETY: it is that backend's, and its last handle is gone.
        unsafe { opened.backend.free(self.address) };
        if opened.bytes.fetch_sub(self.bytes, Relaxed) == self.bytes {
            opened.backend.trim();
        }
    }
}

impl Device {
    fn allocate<T>(self, len: usize, item_bytes: usize) -> Result<Buffer<T>> {
        let bytes = len.saturating_mul(item_bytes).max(1);
        let address = self.0.backend.allocate(bytes)?;
        self.0.peak.fetch_max(self.0.bytes.fetch_add(bytes, Relaxed) + bytes, Relaxed);
        let allocation = Some(Arc::new(Allocation { device: self, address, bytes }));
        Ok(Buffer { device: self, address, len, item_bytes, allocation, item: PhantomData })
    }

    /// For a kernel to fill.
    pub(crate) fn unset<T: Item>(self, len: usize) -> Result<Buffer<T>> {
        self.allocate(len, size_of::<T>())
    }

    /// Likewise.
    pub(crate) fn reals(self, precision: Precision, len: usize) -> Result<Reals> {
        self.allocate(len, precision.bytes())
    }

    /// An array of zeros.
    pub fn zeros<T: Item>(self, len: usize) -> Result<Buffer<T>> {
        let buffer = self.unset(len)?;
        buffer.zero().map(|()| buffer)
    }

    /// A copy of the host's `items`.
    pub fn upload<T: Item>(self, items: &[T]) -> Result<Buffer<T>> {
        let buffer = self.unset(items.len())?;
        buffer.write(items).map(|()| buffer)
    }

    /// The caller's array, in place. Errors call it by its `name`.
    ///
    /// # Safety
    /// Unless the `address` is not this device's, which an emulated one cannot tell, it must have
    /// `len` items for as long as the buffer or a clone is used.
    pub unsafe fn borrow<T: Item>(
        self,
        address: Address,
        len: usize,
        name: &'static str,
    ) -> Result<Buffer<T>> {
        if len > 0 {
            self.check(address, name)?;
        }
        let item_bytes = size_of::<T>();
        Ok(Buffer { device: self, address, len, item_bytes, allocation: None, item: PhantomData })
    }
}

impl<T> Buffer<T> {
    /// The device that has it.
    pub fn device(&self) -> Device {
        self.device
    }

    /// The address of its first item.
    pub fn address(&self) -> Address {
        self.address
    }

    /// The number of items.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether it has none.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn bytes(&self) -> usize {
        self.len * self.item_bytes
    }

    /// Some of its items, in place.
    pub fn part(&self, first: usize, len: usize) -> Self {
        assert!(first + len <= self.len, "a part lies within its buffer");
        let address = self.address + first * self.item_bytes;
        Self { address, len, allocation: self.allocation.clone(), ..*self }
    }

    /// Sets all its items to zero.
    pub fn zero(&self) -> Result<()> {
        // SAFETY: the bytes are its own.
        unsafe { self.device.0.backend.zero(self.address, self.bytes()) }
    }

    /// Takes the items of another of the same length.
    pub fn assign(&self, other: &Self) -> Result<()> {
        assert_eq!(self.bytes(), other.bytes());
        // SAFETY: both have this many bytes.
        unsafe { self.device.0.backend.copy(self.address, other.address, self.bytes()) }
    }
}

impl<T: Item> Buffer<T> {
    /// A buffer with these items that outlives the caller's arrays.
    pub(crate) fn kept(&self) -> Result<Self> {
        if self.allocation.is_some() { Ok(self.clone()) } else { self.copied() }
    }

    /// A copy in memory of its own.
    pub fn copied(&self) -> Result<Self> {
        let copy = self.device.unset(self.len)?;
        copy.assign(self).map(|()| copy)
    }

    /// Takes the host's `items`, of which there must be as many.
    pub fn write(&self, items: &[T]) -> Result<()> {
        assert_eq!(self.len, items.len());
        self.transfer(self.address, items.as_ptr().expose_provenance())
    }

    /// Gives its items to the host, which must have room for as many.
    pub fn read(&self, items: &mut [T]) -> Result<()> {
        assert_eq!(self.len, items.len());
        self.transfer(items.as_mut_ptr().expose_provenance(), self.address)
    }

    /// A copy on the host.
    pub fn download(&self) -> Result<Vec<T>> {
        let mut items = Vec::new();
        items.try_reserve_exact(self.len).map_err(|_| Error::OutOfMemory(self.bytes()))?;
        items.resize(self.len, T::default());
        self.read(&mut items).map(|()| items)
    }

    pub(crate) fn item(&self, index: usize) -> Result<T> {
        Ok(self.part(index, 1).download()?[0])
    }

    fn transfer(&self, to: Address, from: Address) -> Result<()> {
        // SAFETY: the callers have checked the host's length, and it waits until the copy is done.
        unsafe { self.device.0.backend.copy(to, from, self.bytes()) }.and(self.device.synchronise())
    }
}

impl Buffer<f64> {
    pub(crate) fn as_reals(&self) -> Reals {
        let Self { device, address, len, item_bytes, .. } = *self;
        let allocation = self.allocation.clone();
        Buffer { device, address, len, item_bytes, allocation, item: PhantomData }
    }
}

impl Reals {
    pub(crate) fn precision(&self) -> Precision {
        if self.item_bytes == size_of::<f64>() { Precision::Double } else { Precision::Single }
    }
}
