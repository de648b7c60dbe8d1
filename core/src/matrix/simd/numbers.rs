//! The formats in which kernels compute and matrices are stored.

use super::{Lanes, WIDTH};
#[cfg(target_arch = "x86_64")]
use super::{Simd, x86};
use std::ops::{Add, AddAssign, Mul, Sub};

/// A format for a matrix's entries.
pub(crate) trait Stored: Copy + Send + Sync + 'static {
    const ZERO: Self;
    /// What [`Self::units`] counts in. A kernel multiplies by it once, and not for each entry.
    const UNIT: f64 = 1.0;
    /// The format that goes with this one for numbers of any size, such as those of an inverse.
    type Floating: Real;

    fn from_f64(value: f64) -> Self;
    fn units(self) -> f64;

    #[inline(always)]
    fn to_f64(self) -> f64 {
        self.units() * Self::UNIT
    }
}

/// A format to compute in.
pub(crate) trait Real:
    Stored + Add<Output = Self> + AddAssign + Sub<Output = Self> + Mul<Output = Self>
{
    #[cfg(target_arch = "x86_64")]
    type Avx2: Simd<Self> + From<pulp::x86::V3>;
    #[cfg(target_arch = "x86_64")]
    type Avx512: Simd<Self> + From<pulp::x86::V4>;
}

macro_rules! real {
    ($real:ty, $widest:ident) => {
        impl Stored for $real {
            const ZERO: Self = 0.0;
            type Floating = Self;

            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                value as Self
            }

            #[inline(always)]
            fn units(self) -> f64 {
                self.into()
            }
        }

        impl Real for $real {
            #[cfg(target_arch = "x86_64")]
            type Avx2 = x86::Avx2;
            #[cfg(target_arch = "x86_64")]
            type Avx512 = x86::$widest;
        }
    };
}

// Eight `f32` fill a 256-bit register, so AVX-512 only gives them more registers.
real!(f32, Avx2);
real!(f64, Avx512);

/// Sixteen-bit fixed point, for the entries of a matrix with unit diagonal. Those are all below one,
/// and what harms is their absolute error, which is smaller here than in a floating format.
#[derive(Clone, Copy)]
pub(crate) struct Fixed(i16);

impl Fixed {
    /// Magnitudes must be below this.
    pub const LIMIT: f64 = 1.99;
    /// Adding this rounds a number to the unit, and leaves its count of those in the lowest bits.
    pub const SHIFTER: f64 = 1.5 * (1_u64 << 52) as f64 * Self::UNIT;
}

impl Stored for Fixed {
    const ZERO: Self = Self(0);
    const UNIT: f64 = 1.0 / 16384.0;
    type Floating = f32;

    #[inline(always)]
    fn from_f64(value: f64) -> Self {
        Self((value + Self::SHIFTER).to_bits() as i16)
    }

    #[inline(always)]
    fn units(self) -> f64 {
        self.0.into()
    }
}

#[inline(always)]
pub(crate) fn convert<From: Stored, To: Stored>(lanes: &Lanes<From>) -> Lanes<To> {
    let mut converted = [To::ZERO; WIDTH];
    for lane in 0..WIDTH {
        converted[lane] = To::from_f64(lanes[lane].to_f64());
    }
    converted
}
