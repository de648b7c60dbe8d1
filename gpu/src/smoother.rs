//! Chebyshev's iteration of the fourth kind (Lottes, 2023), on additive blocks.
//!
//! It needs only an upper bound on the spectrum, and no order among the rows.

use crate::device::Grid::{self, Threads};
use crate::device::{Buffer, Device, Kernels, Precision, Program, Reals, launch};
use crate::error::{Error, Result};
use crate::galerkin::{Assembled, rounded};
use crate::matrix::Pattern;
use crate::primitives::Groups;
use std::mem::swap;

/// The steps of Lanczos's method, and the factor by which its largest eigenvalue is raised.
const LANCZOS_STEPS: usize = 10;
const SAFETY: f64 = 1.1;
/// At unit diagonal, a block's pivot below this is zero.
const NULL_PIVOT: f64 = 1e-12;

/// The sets of rows that are solved for together.
#[derive(Clone)]
pub(crate) struct Blocks {
    starts: Buffer<i32>,
    members: Buffer<i32>,
    /// The block of each place in `members`, and each row's places.
    block_of: Buffer<i32>,
    place_starts: Buffer<i32>,
    places: Buffer<i32>,
    /// Where each block's inverse starts, and the entries of all.
    offsets: Buffer<i64>,
    entries: usize,
}

impl Blocks {
    pub fn upload(device: Device, rows: usize, starts: &[i32], members: &[i32]) -> Result<Self> {
        assert!(starts.is_sorted() && starts.last() == Some(&(members.len() as i32)));
        assert!(members.iter().all(|&row| (row as usize) < rows));
        let (mut block_of, mut offsets, mut entries) = (Vec::new(), Vec::new(), 0);
        block_of
            .try_reserve_exact(members.len())
            .and(offsets.try_reserve_exact(starts.len()))
            .map_err(|_| Error::OutOfMemory(size_of_val(members)))?;
        for (ends, block) in starts.windows(2).zip(0..) {
            block_of.resize(ends[1] as usize, block);
            offsets.push(entries as i64);
            entries += ((ends[1] - ends[0]) as usize).pow(2);
        }
        let members = device.upload(members)?;
        let Groups { starts: place_starts, members: places } = Groups::from_labels(&members, rows)?;
        let (starts, block_of, offsets) =
            (device.upload(starts)?, device.upload(&block_of)?, device.upload(&offsets)?);
        Ok(Self { starts, members, block_of, place_starts, places, offsets, entries })
    }

    fn inverses(&self, matrix: &Assembled<'_>, precision: Precision) -> Result<Reals> {
        let (device, Pattern { width, starts, columns }) = (self.starts.device(), matrix.pattern);
        let (negated, pivot_rows) =
            (device.zeros(self.entries)?, device.unset::<f64>(self.members.len())?);
        launch!(
            device.setup()?,
            Grid::Blocks(self.offsets.len()),
            invert_blocks(
                *width,
                matrix.sign(),
                NULL_PIVOT,
                starts,
                columns,
                &matrix.values,
                matrix.scale(),
                &self.starts,
                &self.members,
                &self.offsets,
                &pivot_rows,
                &negated
            )
        )?;
        rounded(&negated, -1.0, precision)
    }
}

/// The factors in `out = x·x + out·out + b·b + product·(A x)`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Factors {
    pub x: f64,
    pub out: f64,
    pub b: f64,
    pub product: f64,
}

/// A matrix as the cycle reads it.
pub(crate) struct Stored {
    pub pattern: Pattern,
    pub values: Reals,
}

impl Stored {
    /// The kernels that apply it to this `vector`.
    pub fn kernels(&self, vector: &Reals) -> Result<Program> {
        let (stored, vectors) = (self.values.precision(), vector.precision());
        vector.device().program(Kernels::Cycle { stored, vectors })
    }

    pub fn step(&self, of: Factors, x: &Reals, b: &Reals, out: &Reals) -> Result<()> {
        let pattern @ Pattern { width, starts, columns } = &self.pattern;
        let (rows, lanes) = (pattern.rows(), if of.product == 0.0 { 1 } else { pattern.lanes() });
        launch!(
            self.kernels(x)?,
            Threads(rows * lanes),
            step(
                rows,
                *width,
                lanes,
                starts,
                columns,
                &self.values,
                x,
                b,
                of.x,
                of.out,
                of.b,
                of.product,
                out
            )
        )
    }
}

/// All that changes on a level during a cycle.
pub(crate) struct Vectors {
    pub b: Reals,
    pub x: Reals,
    /// The iterate before `x` during a smoothing, and free at other times.
    pub spare: Reals,
    /// Only a smoother with blocks has room here.
    residual: Reals,
}

impl Vectors {
    pub fn new(
        device: Device,
        precision: Precision,
        rows: usize,
        has_blocks: bool,
    ) -> Result<Self> {
        let vector = |len| device.reals(precision, len);
        let residual = vector(if has_blocks { rows } else { 0 })?;
        Ok(Self { b: vector(rows)?, x: vector(rows)?, spare: vector(rows)?, residual })
    }
}

pub(crate) struct Smoother {
    pub matrix: Stored,
    /// With their inverses.
    pub blocks: Option<(Blocks, Reals)>,
    /// A bound on the eigenvalues of the blocks' inverses times the matrix.
    pub top: f64,
}

impl Smoother {
    pub fn new(
        level: &Assembled<'_>,
        blocks: Option<&Blocks>,
        precision: Precision,
    ) -> Result<Self> {
        let matrix = Stored { pattern: level.pattern.clone(), values: level.stored(precision)? };
        let invert = |blocks: &Blocks| Ok((blocks.clone(), blocks.inverses(level, precision)?));
        let mut smoother = Self { matrix, blocks: blocks.map(invert).transpose()?, top: 0.0 };
        smoother.top = SAFETY * smoother.largest_eigenvalue(precision)?;
        Ok(smoother)
    }

    /// Improves `vectors.x` by a polynomial of this many `steps`. If it starts `from_zero`, `x` is not read.
    pub fn smooth(&self, steps: usize, from_zero: bool, vectors: &mut Vectors) -> Result<()> {
        let Vectors { b, x, spare, residual } = vectors;
        for k in (0..steps).map(|k| k as f64) {
            // The iterates that are still zero are not read.
            let [has_x, has_last] = [0.0, 1.0].map(|first| f64::from(!from_zero || k > first));
            let momentum = ((2.0 * k - 1.0) / (2.0 * k + 3.0)).max(0.0);
            let pace = (8.0 * k + 4.0) / (2.0 * k + 3.0) / self.top;
            let (of_x, out) = ((1.0 + momentum) * has_x, -momentum * has_last);
            if self.blocks.is_none() {
                let of = Factors { x: of_x, out, b: pace, product: -pace * has_x };
                self.matrix.step(of, x, b, spare)?;
            } else {
                self.matrix.step(
                    Factors { b: 1.0, product: -has_x, ..Factors::default() },
                    x,
                    b,
                    residual,
                )?;
                self.by_blocks(
                    Factors { x: of_x, out, b: 0.0, product: pace },
                    residual,
                    x,
                    spare,
                )?;
            }
            swap(x, spare);
        }
        Ok(())
    }

    /// As [`Stored::step`], where the product is that of the blocks' inverses with `r`.
    fn by_blocks(&self, of: Factors, r: &Reals, x: &Reals, out: &Reals) -> Result<()> {
        let Some((blocks, inverses)) = &self.blocks else { return out.assign(r) };
        let Blocks { starts, members, block_of, place_starts, places, offsets, entries } = blocks;
        let (rows, lanes) = (r.len(), r.device().lanes(*entries, members.len()));
        launch!(
            self.matrix.kernels(r)?,
            Threads(rows * lanes),
            step_by_blocks(
                rows,
                lanes,
                place_starts,
                places,
                block_of,
                starts,
                members,
                offsets,
                inverses,
                r,
                x,
                of.x,
                of.out,
                of.product,
                out
            )
        )
    }

    /// By Lanczos's method, in the inner product of the blocks' inverses.
    fn largest_eigenvalue(&self, precision: Precision) -> Result<f64> {
        let (device, rows) = (self.matrix.pattern.device(), self.matrix.pattern.rows());
        let Vectors { b: z, x: mut v, spare: mut last, .. } =
            Vectors::new(device, precision, rows, false)?;
        launch!(self.matrix.kernels(&v)?, Threads(rows), randomise(rows, &v))?;
        let (mut diagonal, mut beside) = (Vec::new(), Vec::new());
        while diagonal.len() < LANCZOS_STEPS {
            self.by_blocks(Factors { product: 1.0, ..Factors::default() }, &v, &v, &z)?;
            let beta = v.dot(&z)?.sqrt();
            // The space is invariant once only rounding is left.
            if !beta.is_finite() || beta < 1e-5 {
                break;
            }
            v.blend(beta.recip(), 0.0, &v)?;
            let out = if diagonal.is_empty() { 0.0 } else { -beta };
            self.matrix.step(
                Factors { out, product: beta.recip(), ..Factors::default() },
                &z,
                &z,
                &last,
            )?;
            let alpha = z.dot(&last)? / beta;
            last.blend(1.0, -alpha, &v)?;
            swap(&mut v, &mut last);
            diagonal.push(alpha);
            beside.push(out);
        }
        Ok(largest_of_tridiagonal(&diagonal, &beside).max(1.0))
    }
}

/// By bisection: a shift is above all eigenvalues if all pivots are negative. Each entry `beside` the
/// diagonal joins its row to the one before.
fn largest_of_tridiagonal(diagonal: &[f64], beside: &[f64]) -> f64 {
    let is_above = |shift: f64| {
        let next = |pivot: f64, (alpha, beta): (&f64, &f64)| {
            Some(alpha - shift - beta * beta / pivot).filter(|&pivot| pivot < 0.0)
        };
        diagonal.iter().zip(beside).try_fold(-1.0, next).is_some()
    };
    let bound = diagonal.iter().chain(beside).map(|entry| entry.abs()).sum::<f64>();
    let halve = |[low, high]: [f64; 2], _| match (low + high) / 2.0 {
        middle if is_above(middle) => [low, middle],
        middle => [middle, high],
    };
    (0..30).fold([0.0, bound], halve)[1]
}
