//! The large arrays, and their way through the caches.

use super::simd::{Lanes, Real, WIDTH, convert};
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

/// An empty vector with room for `capacity` items. Room that stays untouched costs nothing.
pub(crate) fn reserved<T>(capacity: usize) -> Vec<T> {
    let mut items = Vec::new();
    // Unwinds, where a plain allocation would abort the host program.
    items.try_reserve_exact(capacity).expect("out of memory");
    items
}

/// Like [`reserved`], for room that is about to be filled.
pub(crate) fn populated<T>(capacity: usize) -> Vec<T> {
    let items = reserved(capacity);
    populate(&items, usize::MAX);
    items
}

/// `vec![value; len]`, allocated by [`populated`].
pub(crate) fn filled<T: Clone>(value: T, len: usize) -> Vec<T> {
    let mut items = populated(len);
    items.resize(len, value);
    items
}

/// `items.collect()`, allocated by [`populated`].
pub(crate) fn collected<T>(items: impl ExactSizeIterator<Item = T>) -> Vec<T> {
    let mut all = populated(items.len());
    all.extend(items);
    all
}

/// Pages are mapped this many bytes at a time, so that they are still in cache when written.
const BATCH: usize = 128 << 10;

/// Keeps mapped pages ahead of `items`, which has just grown by `added`.
#[inline(always)]
pub(crate) fn grown<T>(items: &Vec<T>, added: usize) {
    if size_of_val(&**items) % BATCH < added * size_of::<T>() {
        populate(items, BATCH);
    }
}

/// Maps up to `bytes` of the room in `items` at once: page faults, one by one, would be a quarter
/// of the setup. Huge pages are no cure, since a virtual machine is slow to hand out fresh ones.
#[cold]
fn populate<T>(items: &Vec<T>, bytes: usize) {
    let bytes = bytes.min((items.capacity() - items.len()) * size_of::<T>());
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

const LINE: usize = 64;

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
pub(crate) struct Lookahead(isize);

impl Lookahead {
    pub const FORWARD: Self = Self(8192);
    pub const BACKWARD: Self = Self(-8192);

    /// Prefetches what the pass will read as long after `item` as suits it.
    #[inline(always)]
    pub fn of<T: ?Sized>(self, item: &T) {
        prefetch(std::ptr::from_ref(item).cast::<u8>().wrapping_offset(self.0), size_of_val(item));
    }
}

/// A growable list of vectors, none of which straddles two cache lines.
pub(crate) struct Aligned<T> {
    numbers: Vec<T>,
    /// The numbers that are only there to align the rest.
    skipped: usize,
}

impl<T: Real> Aligned<T> {
    pub fn reserved(capacity: usize) -> Self {
        let mut numbers: Vec<T> = reserved(capacity * WIDTH + LINE / size_of::<T>());
        let skipped = numbers.as_ptr().addr().wrapping_neg() % LINE / size_of::<T>();
        numbers.resize(skipped, T::ZERO);
        Self { numbers, skipped }
    }

    pub fn zeros(len: usize) -> Self {
        let mut zeros = Self::reserved(len);
        populate(&zeros.numbers, usize::MAX);
        zeros.resize(len);
        zeros
    }

    #[inline(always)]
    fn make_room(&mut self, len: usize) {
        if self.skipped + len * WIDTH > self.numbers.capacity() {
            self.grow(len);
        }
    }

    #[cold]
    fn grow(&mut self, len: usize) {
        let mut larger = Self::reserved(len.max(2 * self.len()));
        larger.numbers.extend_from_slice(self.as_flattened());
        *self = larger;
    }

    /// Appends `vectors`, narrowed if need be, and then `padding` zero vectors.
    #[inline(always)]
    pub fn append(&mut self, vectors: &[Lanes<f64>], padding: usize) {
        let added = vectors.len() + padding;
        self.make_room(self.len() + added);
        let end = self.numbers.len() + added * WIDTH;
        let room = self.numbers.spare_capacity_mut()[..added * WIDTH].as_chunks_mut().0;
        for (at, room) in room.iter_mut().enumerate() {
            *room = convert::<_, T>(vectors.get(at).unwrap_or(&[0.0; WIDTH])).map(MaybeUninit::new);
        }
        // SAFETY: the numbers up to `end` have just been written.
        unsafe { self.numbers.set_len(end) };
        grown(&self.numbers, added * WIDTH);
    }

    /// Truncates, or appends zeros.
    #[inline(always)]
    pub fn resize(&mut self, len: usize) {
        self.make_room(len);
        self.numbers.resize(self.skipped + len * WIDTH, T::ZERO);
    }
}

impl<T: Real> Default for Aligned<T> {
    fn default() -> Self {
        Self::reserved(0)
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [Lanes<T>];

    #[inline(always)]
    fn deref(&self) -> &[Lanes<T>] {
        // SAFETY: `numbers` is never shorter than `skipped`.
        unsafe { self.numbers.get_unchecked(self.skipped..) }.as_chunks().0
    }
}

impl<T> DerefMut for Aligned<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Lanes<T>] {
        // SAFETY: `numbers` is never shorter than `skipped`.
        unsafe { self.numbers.get_unchecked_mut(self.skipped..) }.as_chunks_mut().0
    }
}
