//! Lists of SIMD vectors.

use super::simd::{Lanes, Stored, WIDTH, convert};
use crate::memory::{LINE, grown, populate, reserved};
use std::mem::MaybeUninit;
use std::ops::{Deref, DerefMut};

/// A growable list of vectors, none of which straddles two cache lines.
pub(crate) struct Aligned<T> {
    numbers: Vec<T>,
    /// The numbers that are only there to align the rest.
    skipped: usize,
}

impl<T: Stored> Aligned<T> {
    pub fn reserved(capacity: usize) -> Self {
        let mut numbers: Vec<T> = reserved(capacity * WIDTH + LINE / size_of::<T>());
        let skipped = numbers.as_ptr().addr().wrapping_neg() % LINE / size_of::<T>();
        numbers.resize(skipped, T::ZERO);
        Self { numbers, skipped }
    }

    pub fn zeros(len: usize) -> Self {
        let mut zeros = Self::reserved(len);
        zeros.fill_room(len);
        zeros
    }

    /// Appends zeros up to `len`, which should be all the room that was reserved.
    pub fn fill_room(&mut self, len: usize) {
        populate(&self.numbers, usize::MAX);
        self.resize(len);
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

impl<T: Stored> Default for Aligned<T> {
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
