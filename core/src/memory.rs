//! The large arrays, and their way through the caches.
//!
//! `Vec` aborts the host program when memory runs out. So every array that grows with the problem
//! is allocated through this module, which raises [`Error::OutOfMemory`] instead.

use crate::error::{Error, Result};
use std::sync::Mutex;

#[cold]
pub(crate) fn out_of_memory<T>(items: usize) -> ! {
    Error::OutOfMemory { bytes: items.saturating_mul(size_of::<T>()) }.raise()
}

/// An empty vector with room for `capacity` items. Room that stays untouched costs nothing.
pub fn reserved<T>(capacity: usize) -> Vec<T> {
    let mut items = Vec::new();
    items.try_reserve_exact(capacity).unwrap_or_else(|_| out_of_memory::<T>(capacity));

    items
}

/// Like `reserved`, for room that is about to be filled.
pub fn populated<T>(capacity: usize) -> Vec<T> {
    let items = reserved(capacity);
    populate(&items, capacity, usize::MAX);
    items
}

/// `vec![value; len]`, allocated by [`populated`].
pub fn filled<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut items = populated(len);
    items.resize(len, value);
    items
}

/// `Iterator::collect`, for arrays that grow with the problem.
pub trait Collect: Iterator + Sized {
    /// All the items.
    fn to_vec(self) -> Vec<Self::Item> {
        let mut all = populated(self.size_hint().0);
        all.add_all(self);
        all
    }
}

impl<I: Iterator> Collect for I {}

/// `Vec`'s `push`, `extend` and `resize`, for arrays that grow with the problem.
pub trait Grow<T> {
    /// `reserve`.
    fn make_room(&mut self, added: usize);
    /// `push`.
    fn add(&mut self, item: T);
    /// `extend`.
    fn add_all(&mut self, items: impl IntoIterator<Item = T>);
    /// `resize`.
    fn resize_to(&mut self, len: usize, value: T)
    where
        T: Clone;
}

impl<T> Grow<T> for Vec<T> {
    #[inline(always)]
    fn make_room(&mut self, added: usize) {
        #[cold]
        fn grow<T>(items: &mut Vec<T>, added: usize) {
            let wanted = items.len().saturating_add(added).max(2 * items.len()).max(4);
            (items.try_reserve_exact(wanted - items.len()))
                .unwrap_or_else(|_| out_of_memory::<T>(wanted));
        }
        if self.capacity() - self.len() < added {
            grow(self, added);
        }
    }

    #[inline(always)]
    fn add(&mut self, item: T) {
        self.make_room(1);
        self.push(item);
    }

    #[inline(always)]
    fn add_all(&mut self, items: impl IntoIterator<Item = T>) {
        let items = items.into_iter();
        match items.size_hint() {
            (least, Some(most)) if least == most => {
                self.make_room(most);
                self.extend(items);
            }
            _ => items.for_each(|item| self.add(item)),
        }
    }

    #[inline(always)]
    fn resize_to(&mut self, len: usize, value: T)
    where
        T: Clone,
    {
        self.make_room(len.saturating_sub(self.len()));
        self.resize(len, value);
    }
}

/// Workspaces that no call is using.
pub(crate) struct Spare<T>(Mutex<Vec<T>>);

impl<T> Default for Spare<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Spare<T> {
    /// Lends `work` one of them, or else one that it has to `make`. That is kept unless the work fails.
    pub fn lend<R>(
        &self,
        make: impl FnOnce() -> Result<T>,
        work: impl FnOnce(&mut T) -> Result<R>,
    ) -> Result<R> {
        // The lock is never waited for: after a `fork`, its holder may be gone.
        let idle = self.0.try_lock().ok().and_then(|mut idle| idle.pop());
        let mut own = idle.map_or_else(make, Ok)?;
        let result = work(&mut own)?;
        if let Ok(mut idle) = self.0.try_lock() {
            idle.push(own);
        }
        Ok(result)
    }
}

/// Pages are mapped this many bytes at a time, so that they are still in cache when written.
const BATCH: usize = 128 << 10;

/// Keeps mapped pages ahead of `items`, which has just grown by `added`.
#[inline(always)]
pub(crate) fn grown<T>(items: &[T], capacity: usize, added: usize) {
    if size_of_val(items) % BATCH < added * size_of::<T>() {
        populate(items, capacity, BATCH);
    }
}

/// Maps up to `bytes` of the room in `items` at once: page faults, one by one, would be a quarter
/// of the setup. Huge pages are no cure, since a virtual machine is slow to hand out fresh ones.
#[cold]
pub(crate) fn populate<T>(items: &[T], capacity: usize, bytes: usize) {
    let bytes = bytes.min((capacity - items.len()) * size_of::<T>());
    #[cfg(target_os = "linux")]
    if bytes >= BATCH {
        const PAGE: usize = 4096;
        let end = items.as_ptr_range().end.cast::<u8>();
        let start = end.wrapping_sub(end.addr() % PAGE).cast_mut();
        // SAFETY: the advice changes no contents and no protection, and a refusal is harmless.
        unsafe {
            libc::madvise(start.cast(), bytes + end.addr() % PAGE, libc::MADV_POPULATE_WRITE)
        };
    }
    #[cfg(not(target_os = "linux"))]
    let _ = bytes;
}

/// Returns the heap's free pages to the system, once something large has been dropped. Libraries such
/// as SuperLU_DIST tell glibc to keep them, and then arrays that do not fit the gaps add to the peak.
pub(crate) fn give_back() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: it touches only memory that is free.
    unsafe {
        libc::malloc_trim(0)
    };
}

/// The bytes in a cache line.
pub(crate) const LINE: usize = 64;

/// Asks for the cache lines of the `bytes` bytes at `start`, which may be any address.
#[inline(always)]
pub(crate) fn prefetch<T>(start: *const T, bytes: usize) {
    #[cfg(target_arch = "x86_64")]
    for line in 0..bytes.div_ceil(LINE) {
        use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
        // SAFETY: a prefetch never faults, and every x86-64 has it.
        unsafe { _mm_prefetch::<_MM_HINT_T0>(start.cast::<i8>().wrapping_add(line * LINE)) };
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = (start, bytes);
}

/// How far ahead of its reads a pass over an array prefetches, in bytes. The processor's own
/// prefetcher loses a backward pass, which reads each panel upward.
#[derive(Clone, Copy)]
pub(crate) struct Prefetch(isize);

impl Prefetch {
    pub const FORWARD: Self = Self(8192);
    pub const NEAR: Self = Self(2048);
    pub const BACKWARD: Self = Self(-8192);

    #[inline(always)]
    pub fn is_backward(self) -> bool {
        self.0 < 0
    }

    /// Prefetches what the pass will read as long after `item` as suits it.
    #[inline(always)]
    pub fn of<T: ?Sized>(self, item: &T) {
        prefetch(std::ptr::from_ref(item).cast::<u8>().wrapping_offset(self.0), size_of_val(item));
    }
}
