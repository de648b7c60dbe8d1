//! Vectors of eight numbers, on an instruction set chosen at run time.
//!
//! A kernel is an `#[inline(always)]` function that is generic over [`Simd`], called through
//! [`vectorized`]. It must not put vector operations in closures: those are compiled apart, without
//! the instruction set.

mod batch;
mod numbers;
#[cfg(target_arch = "x86_64")]
mod x86;

pub(crate) use batch::{Batch, panels, panels_mut, slots, slots_mut};
pub(crate) use numbers::{Fixed, Real, Stored, convert};

use crate::options::Kernels;

pub(crate) const WIDTH: usize = 8;
pub(crate) type Lanes<T> = [T; WIDTH];

/// Proof that an instruction set is there, and its operations.
pub(crate) trait Simd<T: Real>: Copy {
    type Vector: Copy;
    fn load(self, lanes: &Lanes<T>) -> Self::Vector;
    fn lanes(self, vector: Self::Vector) -> Lanes<T>;
    fn splat(self, value: T) -> Self::Vector;
    fn add(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn sub(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    fn mul(self, a: Self::Vector, b: Self::Vector) -> Self::Vector;
    /// `a * b + c`.
    fn mul_add(self, a: Self::Vector, b: Self::Vector, c: Self::Vector) -> Self::Vector;
    /// The sum of the lanes of each vector.
    fn sums(self, vectors: [Self::Vector; 4]) -> [T; 4];

    /// Loads numbers that are stored in another format, as multiples of its [`Stored::UNIT`].
    #[inline(always)]
    fn load_as<V: Stored>(self, lanes: &Lanes<V>) -> Self::Vector {
        let mut units = [T::ZERO; WIDTH];
        for lane in 0..WIDTH {
            units[lane] = T::from_f64(lanes[lane].units());
        }
        self.load(&units)
    }

    #[inline(always)]
    fn zero(self) -> Self::Vector {
        self.splat(T::ZERO)
    }

    #[inline(always)]
    fn sum(self, vector: Self::Vector) -> T {
        let v = self.lanes(vector);
        ((v[0] + v[4]) + (v[2] + v[6])) + ((v[1] + v[5]) + (v[3] + v[7]))
    }

    #[inline(always)]
    fn dot(self, a: &[Lanes<T>], b: &[Lanes<T>]) -> T {
        let mut sum = self.zero();
        for (a, b) in a.iter().zip(b) {
            sum = self.mul_add(self.load(a), self.load(b), sum);
        }
        self.sum(sum)
    }

    /// The sum of `columns` times `weights`.
    #[inline(always)]
    fn combine<V: Real>(self, columns: &[Lanes<V>], weights: &Lanes<T>) -> Self::Vector {
        let mut sums = [self.zero(); 2];
        // Unrolled for the usual, full set.
        if let Ok(columns) = <&[_; WIDTH]>::try_from(columns) {
            for k in 0..WIDTH {
                sums[k % 2] =
                    self.mul_add(self.load_as(&columns[k]), self.splat(weights[k]), sums[k % 2]);
            }
        } else {
            for (column, &weight) in columns.iter().zip(weights) {
                sums = [sums[1], self.mul_add(self.load_as(column), self.splat(weight), sums[0])];
            }
        }
        self.add(sums[0], sums[1])
    }

    /// The dot product of each of `vectors` with `other`.
    #[inline(always)]
    fn dots(self, mut vectors: [Self::Vector; 4], other: Self::Vector) -> [T; 4] {
        for vector in &mut vectors {
            *vector = self.mul(*vector, other);
        }
        self.sums(vectors)
    }

    /// `y += factor x`.
    #[inline(always)]
    fn axpy(self, factor: T, x: &[Lanes<T>], y: &mut [Lanes<T>]) {
        let factor = self.splat(factor);
        for (x, y) in x.iter().zip(y) {
            *y = self.lanes(self.mul_add(factor, self.load(x), self.load(y)));
        }
    }
}

/// Plain loops, which the compiler vectorises for the target's baseline: SSE2, or NEON on ARM.
#[derive(Clone, Copy)]
pub(crate) struct Portable;

macro_rules! lanewise {
    ($($name:ident $operator:tt),*) => {$(
        #[inline(always)]
        fn $name(self, a: Lanes<T>, b: Lanes<T>) -> Lanes<T> {
            std::array::from_fn(|lane| a[lane] $operator b[lane])
        }
    )*};
}

impl<T: Real> Simd<T> for Portable {
    type Vector = Lanes<T>;
    lanewise!(add +, sub -, mul *);
    #[inline(always)]
    fn load(self, lanes: &Lanes<T>) -> Lanes<T> {
        *lanes
    }
    #[inline(always)]
    fn lanes(self, vector: Lanes<T>) -> Lanes<T> {
        vector
    }
    #[inline(always)]
    fn splat(self, value: T) -> Lanes<T> {
        [value; WIDTH]
    }
    #[inline(always)]
    fn mul_add(self, a: Lanes<T>, b: Lanes<T>, c: Lanes<T>) -> Lanes<T> {
        self.add(self.mul(a, b), c)
    }
    #[inline(always)]
    fn sums(self, vectors: [Lanes<T>; 4]) -> [T; 4] {
        vectors.map(|vector| self.sum(vector))
    }
}

/// An instruction set that this processor has.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Isa {
    Portable,
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
}

impl Isa {
    /// Every instruction set that this processor runs, narrowest first.
    pub fn available() -> Vec<Self> {
        let sets = [
            Some(Self::Portable),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V3::try_new().map(Self::Avx2),
            #[cfg(target_arch = "x86_64")]
            pulp::x86::V4::try_new().map(Self::Avx512),
        ];
        sets.into_iter().flatten().collect()
    }

    pub fn widest(limit: Kernels) -> Self {
        let allowed = |isa: &Self| isa.name() as u8 <= limit as u8;
        Self::available().into_iter().rfind(allowed).unwrap_or(Self::Portable)
    }

    pub fn name(self) -> Kernels {
        match self {
            Self::Portable => Kernels::Portable,
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => Kernels::Avx2,
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => Kernels::Avx512,
        }
    }
}

/// Makes a closure `FnOnce` by birth. Any other kind is called through a shim that may not be
/// inlined, and would then be compiled without the instruction set.
#[inline(always)]
#[cfg(target_arch = "x86_64")]
pub(crate) fn once<R, F: FnOnce() -> R>(kernel: F) -> F {
    kernel
}

/// Evaluates `$body`, compiled for `$isa`, with `$simd` bound to its [`Simd<$real>`].
macro_rules! vectorized {
    ($isa:expr, $real:ty, |$simd:ident| $body:expr) => {{
        use $crate::matrix::simd as simd_module;
        match $isa {
            simd_module::Isa::Portable => {
                let $simd = simd_module::Portable;
                $body
            }
            #[cfg(target_arch = "x86_64")]
            simd_module::Isa::Avx2(token) => token.vectorize(simd_module::once(
                #[inline(always)]
                || {
                    let $simd = <$real as simd_module::Real>::Avx2::from(token);
                    $body
                },
            )),
            #[cfg(target_arch = "x86_64")]
            simd_module::Isa::Avx512(token) => token.vectorize(simd_module::once(
                #[inline(always)]
                || {
                    let $simd = <$real as simd_module::Real>::Avx512::from(token);
                    $body
                },
            )),
        }
    }};
}
pub(crate) use vectorized;
