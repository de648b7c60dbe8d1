//! [`Simd`] on AVX2 and AVX-512.

use super::{Lanes, Simd};
use pulp::cast;
use pulp::x86::{V3, V4};
use std::arch::x86_64::{__m256, __m256d, __m512d};

#[derive(Clone, Copy)]
pub(crate) struct Avx2(V3);

#[derive(Clone, Copy)]
pub(crate) struct Avx512(V4);

impl From<V3> for Avx2 {
    #[inline(always)]
    fn from(token: V3) -> Self {
        Self(token)
    }
}

impl From<V4> for Avx2 {
    #[inline(always)]
    fn from(token: V4) -> Self {
        Self(*token)
    }
}

impl From<V4> for Avx512 {
    #[inline(always)]
    fn from(token: V4) -> Self {
        Self(token)
    }
}

macro_rules! moves {
    ($real:ty) => {
        #[inline(always)]
        fn load(self, lanes: &Lanes<$real>) -> Self::Vector {
            cast(*lanes)
        }
        #[inline(always)]
        fn lanes(self, vector: Self::Vector) -> Lanes<$real> {
            cast(vector)
        }
        #[inline(always)]
        fn splat(self, value: $real) -> Self::Vector {
            cast([value; super::WIDTH])
        }
    };
}

/// Operations that are one instruction.
macro_rules! whole {
    ($($name:ident($($argument:ident),*) = $set:ident.$intrinsic:ident;)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: Self::Vector),*) -> Self::Vector {
            self.0.$set.$intrinsic($($argument),*)
        }
    )*};
}

/// Operations that are one instruction on each half.
macro_rules! halves {
    ($($name:ident($($argument:ident),*) = $set:ident.$intrinsic:ident;)*) => {$(
        #[inline(always)]
        fn $name(self, $($argument: Self::Vector),*) -> Self::Vector {
            [self.0.$set.$intrinsic($($argument[0]),*), self.0.$set.$intrinsic($($argument[1]),*)]
        }
    )*};
}

impl Simd<f32> for Avx2 {
    type Vector = __m256;
    moves!(f32);
    whole! {
        add(a, b) = avx._mm256_add_ps;
        sub(a, b) = avx._mm256_sub_ps;
        mul(a, b) = avx._mm256_mul_ps;
        mul_add(a, b, c) = fma._mm256_fmadd_ps;
    }
    #[inline(always)]
    fn sums(self, [a, b, c, d]: [__m256; 4]) -> [f32; 4] {
        let avx = self.0.avx;
        let ab = avx._mm256_add_ps(avx._mm256_unpacklo_ps(a, b), avx._mm256_unpackhi_ps(a, b));
        let cd = avx._mm256_add_ps(avx._mm256_unpacklo_ps(c, d), avx._mm256_unpackhi_ps(c, d));
        let low = avx._mm256_shuffle_ps::<0b01_00_01_00>(ab, cd);
        let all = avx._mm256_add_ps(low, avx._mm256_shuffle_ps::<0b11_10_11_10>(ab, cd));
        cast(
            self.0
                .sse
                ._mm_add_ps(avx._mm256_castps256_ps128(all), avx._mm256_extractf128_ps::<1>(all)),
        )
    }
}

impl Simd<f64> for Avx2 {
    type Vector = [__m256d; 2];
    moves!(f64);
    halves! {
        add(a, b) = avx._mm256_add_pd;
        sub(a, b) = avx._mm256_sub_pd;
        mul(a, b) = avx._mm256_mul_pd;
        mul_add(a, b, c) = fma._mm256_fmadd_pd;
    }
    #[inline(always)]
    fn sums(self, [a, b, c, d]: [[__m256d; 2]; 4]) -> [f64; 4] {
        let avx = self.0.avx;
        self.across([
            avx._mm256_add_pd(a[0], a[1]),
            avx._mm256_add_pd(b[0], b[1]),
            avx._mm256_add_pd(c[0], c[1]),
            avx._mm256_add_pd(d[0], d[1]),
        ])
    }
    #[inline(always)]
    fn dots(self, vectors: [[__m256d; 2]; 4], other: [__m256d; 2]) -> [f64; 4] {
        let mut halved = [other[0]; 4];
        for (halved, [low, high]) in halved.iter_mut().zip(vectors) {
            *halved =
                self.0.fma._mm256_fmadd_pd(low, other[0], self.0.avx._mm256_mul_pd(high, other[1]));
        }
        self.across(halved)
    }
}

impl Avx2 {
    /// The sum of the lanes of each register.
    #[inline(always)]
    fn across(self, [a, b, c, d]: [__m256d; 4]) -> [f64; 4] {
        let avx = self.0.avx;
        let (ab, cd) = (avx._mm256_hadd_pd(a, b), avx._mm256_hadd_pd(c, d));
        let crossed = avx._mm256_permute2f128_pd::<0x21>(ab, cd);
        cast(avx._mm256_add_pd(avx._mm256_blend_pd::<0b1100>(ab, cd), crossed))
    }
}

impl Simd<f64> for Avx512 {
    type Vector = __m512d;
    moves!(f64);
    whole! {
        add(a, b) = avx512f._mm512_add_pd;
        sub(a, b) = avx512f._mm512_sub_pd;
        mul(a, b) = avx512f._mm512_mul_pd;
        mul_add(a, b, c) = avx512f._mm512_fmadd_pd;
    }
    #[inline(always)]
    fn sums(self, vectors: [__m512d; 4]) -> [f64; 4] {
        Simd::<f64>::sums(Avx2::from(self.0), cast(vectors))
    }
}
