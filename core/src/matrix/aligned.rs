//! Lists of SIMD vectors.

use super::simd::{Lanes, Stored, WIDTH, convert};
use crate::memory::{LINE, grown, out_of_memory, populate};
use aligned_vec::{AVec, ConstAlign};
use std::ops::{Deref, DerefMut};

/// A list of vectors, none of which straddles two cache lines. It grows without aborting.
pub(crate) struct Aligned<T>(AVec<Lanes<T>, ConstAlign<LINE>>);

impl<T: Stored> Aligned<T> {
    pub fn reserved(capacity: usize) -> Self {
        let mut list = Self::default();
        list.make_room(capacity);
        list
    }

    pub fn zeros(len: usize) -> Self {
        let mut zeros = Self::reserved(len);
        populate(&zeros, len, usize::MAX);
        zeros.resize(len);
        zeros
    }

    #[inline(always)]
    fn make_room(&mut self, len: usize) {
        if len > self.0.capacity() {
            self.grow(len.max(2 * self.len()));
        }
    }

    #[cold]
    fn grow(&mut self, capacity: usize) {
        (self.0.try_reserve_exact(capacity - self.len()))
            .unwrap_or_else(|_| out_of_memory::<Lanes<T>>(capacity));
    }

    /// Appends `vectors`, rounded if need be, and then `padding` zero vectors.
    #[inline(always)]
    pub fn append(&mut self, vectors: &[Lanes<f64>], padding: usize) {
        let (old, added) = (self.len(), vectors.len() + padding);
        self.make_room(old + added);
        // SAFETY: there is room for these vectors, and all are written before they are counted.
        unsafe {
            for at in 0..added {
                let vector = convert(vectors.get(at).unwrap_or(&[0.0; WIDTH]));
                self.0.as_mut_ptr().add(old + at).write(vector);
            }
            self.0.set_len(old + added);
        }
        grown(self, self.0.capacity(), added);
    }

    /// Truncates, or appends zeros.
    #[inline(always)]
    pub fn resize(&mut self, len: usize) {
        self.make_room(len);
        // SAFETY: as for `append`.
        unsafe {
            for at in self.len()..len {
                self.0.as_mut_ptr().add(at).write([T::ZERO; WIDTH]);
            }
            self.0.set_len(len);
        }
    }
}

impl<T> Default for Aligned<T> {
    fn default() -> Self {
        Self(AVec::new(LINE))
    }
}

impl<T> Deref for Aligned<T> {
    type Target = [Lanes<T>];

    #[inline(always)]
    fn deref(&self) -> &[Lanes<T>] {
        &self.0
    }
}

impl<T> DerefMut for Aligned<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [Lanes<T>] {
        &mut self.0
    }
}
