//! The kernels' arithmetic on a *batch* of `N` vectors, where `N` is one or [`WIDTH`].
//!
//! A batch is stored slot by slot, so a panel of it is `N` SIMD vectors. For one vector their lanes
//! are the panel's rows. For eight, each is one row and its lanes are the vectors: an entry of the
//! matrix is then read once for all, and no sum runs across lanes.

use super::{Lanes, Real, Simd, Stored, WIDTH};

/// A batch by panels.
#[inline(always)]
pub(crate) fn panels<T, const N: usize>(batch: &[Lanes<T>]) -> &[[Lanes<T>; N]] {
    batch.as_chunks().0
}

#[inline(always)]
pub(crate) fn panels_mut<T, const N: usize>(batch: &mut [Lanes<T>]) -> &mut [[Lanes<T>; N]] {
    batch.as_chunks_mut().0
}

/// A batch by slots.
#[inline(always)]
pub(crate) fn slots<T, const N: usize>(batch: &[Lanes<T>]) -> &[[T; N]] {
    batch.as_flattened().as_chunks().0
}

#[inline(always)]
pub(crate) fn slots_mut<T, const N: usize>(batch: &mut [Lanes<T>]) -> &mut [[T; N]] {
    batch.as_flattened_mut().as_chunks_mut().0
}

macro_rules! each {
    ($simd:ident, $n:ident, |$k:ident| $vector:expr) => {{
        let mut result = [$simd.zero(); $n];
        for $k in 0..$n {
            result[$k] = $vector;
        }
        result
    }};
}

/// Operations on panels of a batch.
pub(crate) trait Batch<T: Real>: Simd<T> {
    #[inline(always)]
    fn load_panel<const N: usize>(self, panel: &[Lanes<T>; N]) -> [Self::Vector; N] {
        each!(self, N, |k| self.load(&panel[k]))
    }

    #[inline(always)]
    fn store_panel<const N: usize>(self, panel: [Self::Vector; N], into: &mut [Lanes<T>; N]) {
        for k in 0..N {
            into[k] = self.lanes(panel[k]);
        }
    }

    #[inline(always)]
    fn add_panels<const N: usize>(
        self,
        a: [Self::Vector; N],
        b: [Self::Vector; N],
    ) -> [Self::Vector; N] {
        each!(self, N, |k| self.add(a[k], b[k]))
    }

    /// The total of running sums. One vector needs four for its additions to overlap; eight use the first.
    #[inline(always)]
    fn join_panels<const N: usize>(
        self,
        [a, b, c, d]: [[Self::Vector; N]; 4],
    ) -> [Self::Vector; N] {
        if N == 1 { self.add_panels(self.add_panels(a, b), self.add_panels(c, d)) } else { a }
    }

    #[inline(always)]
    fn sub_panels<const N: usize>(
        self,
        a: [Self::Vector; N],
        b: [Self::Vector; N],
    ) -> [Self::Vector; N] {
        each!(self, N, |k| self.sub(a[k], b[k]))
    }

    #[inline(always)]
    fn scale_panel<const N: usize>(
        self,
        panel: [Self::Vector; N],
        factor: f64,
    ) -> [Self::Vector; N] {
        each!(self, N, |k| self.mul(panel[k], self.splat(T::from_f64(factor))))
    }

    /// Each row of `panel` times its lane of `factors`.
    #[inline(always)]
    fn scale_rows<V: Stored, const N: usize>(
        self,
        panel: [Self::Vector; N],
        factors: &Lanes<V>,
    ) -> [Self::Vector; N] {
        let factors = self.spread::<V, N>(factors);
        each!(self, N, |k| self.mul(panel[k], factors[k]))
    }

    /// A `column` of the matrix as a panel whose vectors all equal it.
    #[inline(always)]
    fn spread<V: Stored, const N: usize>(self, column: &Lanes<V>) -> [Self::Vector; N] {
        let column = self.load_as(column);
        let entries = self.lanes(column);
        each!(self, N, |k| if N == 1 { column } else { self.splat(entries[k]) })
    }

    /// One slot's numbers, ready to multiply any vector of a panel.
    #[inline(always)]
    fn load_slot<const N: usize>(self, slot: &[T; N]) -> Self::Vector {
        const { assert!(N == 1 || N == WIDTH) };
        match slot.first_chunk() {
            Some(lanes) => self.load(lanes),
            None => self.splat(slot[0]),
        }
    }

    /// `sum + column x`, for the `x` of one slot.
    #[inline(always)]
    fn outer<V: Stored, const N: usize>(
        self,
        column: &Lanes<V>,
        x: &[T; N],
        sum: [Self::Vector; N],
    ) -> [Self::Vector; N] {
        let (column, x) = (self.spread::<V, N>(column), self.load_slot(x));
        each!(self, N, |k| self.mul_add(column[k], x, sum[k]))
    }

    /// `sum + columnᵀ x`, for a panel `x`. [`Self::end_inner`] makes a slot's numbers of it.
    #[inline(always)]
    fn inner<V: Stored, const N: usize>(
        self,
        column: &Lanes<V>,
        x: &[Self::Vector; N],
        mut sum: Self::Vector,
    ) -> Self::Vector {
        let column = self.spread::<V, N>(column);
        for k in 0..N {
            sum = self.mul_add(column[k], x[k], sum);
        }
        sum
    }

    #[inline(always)]
    fn end_inner<const N: usize>(self, sum: Self::Vector) -> [T; N] {
        match self.lanes(sum).first_chunk() {
            Some(&slot) if N > 1 => slot,
            _ => [self.sum(sum); N],
        }
    }
}

impl<T: Real, S: Simd<T>> Batch<T> for S {}
