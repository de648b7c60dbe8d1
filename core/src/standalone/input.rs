//! What a Rust program gives the preconditioner.

use crate::error::{Error, Result, catching};
use crate::matrix::simd::{Isa, vectorized};
use crate::matrix::{Csr, Index, Starts, sample};
use crate::memory::{self, Collect};
use crate::options::Kernels;
use crate::solver::Loads;
use sprs::{CsMatViewI, SpIndex};
use std::any::TypeId;
use std::borrow::Cow;
use std::mem::replace;

/// A square matrix in compressed rows, checked once. It borrows what it need not convert.
pub struct SparseMatrix<'a> {
    pub(super) csr: Csr<'a>,
    /// A hash of the pattern, which tells new values from a new matrix.
    pub(super) pattern: u64,
}

/// `indices` as integers of the type `T`, in place if they are that already. One that does not fit
/// becomes negative.
fn converted<T: Copy + From<i8> + TryFrom<usize> + 'static, I: SpIndex>(
    indices: &[I],
) -> Cow<'_, [T]> {
    if typeid::of::<I>() == TypeId::of::<T>() {
        // SAFETY: the two types are one, and `T`, an integer, has no lifetime in which they could differ.
        return Cow::Borrowed(unsafe {
            std::slice::from_raw_parts(indices.as_ptr().cast(), indices.len())
        });
    }
    let convert = |index: &I| {
        index.try_index().and_then(|index| index.try_into().ok()).unwrap_or(T::from(-1))
    };
    indices.iter().map(convert).to_vec().into()
}

impl<'a> SparseMatrix<'a> {
    /// Row `i` has the `columns` and `values` from `starts[i]` up to `starts[i + 1]`, in any order.
    ///
    /// # Errors
    /// If the slices are not those of a square matrix with each entry stored once.
    pub fn from_csr<Iptr: SpIndex, I: SpIndex>(
        starts: &'a [Iptr],
        columns: &'a [I],
        values: &'a [f64],
    ) -> Result<Self, Error> {
        if starts.len().max(values.len()) > i32::MAX as usize {
            return Err(Error::TooLarge("entries"));
        }
        catching(|| Self::from_parts(converted(starts), converted(columns), values.into()))
    }

    /// From an [`sprs`] matrix, stored by rows or by columns.
    ///
    /// # Errors
    /// If it is not square, or too large.
    pub fn from_sprs<I: SpIndex, Iptr: SpIndex>(
        matrix: CsMatViewI<'a, f64, I, Iptr>,
    ) -> Result<Self, Error> {
        if matrix.rows() != matrix.cols() {
            return Err(Error::NotSquare(matrix.rows(), matrix.cols()));
        } else if matrix.rows().max(matrix.nnz()) > i32::MAX as usize {
            return Err(Error::TooLarge("entries"));
        }
        let by_rows = matrix.is_csr();
        let (starts, columns, values) = matrix.into_raw_storage();
        catching(|| {
            // A view of some of a matrix's rows does not start at zero.
            let starts = starts.iter().map(|start| (start.index() - starts[0].index()) as Index);
            let stored =
                Self::from_parts(starts.to_vec().into(), converted(columns), values.into())?;
            if by_rows { Ok(stored) } else { Self::hashed(stored.csr.transpose()) }
        })
    }

    /// Like [`Self::from_csr`], from arrays that it may own. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn from_parts(
        starts: Cow<'a, [i32]>,
        columns: Cow<'a, [i32]>,
        values: Cow<'a, [f64]>,
    ) -> Result<Self> {
        let (entries, ends) =
            (values.len(), [starts.first(), starts.last()].map(|end| end.map(|&end| end as usize)));
        if ends != [Some(0), Some(entries)] || !starts.is_sorted() || columns.len() != entries {
            return Err(Error::Input(format!(
                "the row starts do not fit {} columns and {entries} values: give one more start than \
                 rows, ascending from 0 to the number of entries",
                columns.len()
            )));
        }
        Self::hashed(Csr::new(Starts::Short(starts), columns, values))
    }

    /// Checks the columns, and hashes them on the way. Most matrices have sorted rows, which a count
    /// of the places where the columns descend shows at the speed of memory.
    fn hashed(csr: Csr<'a>) -> Result<Self> {
        const CHUNK: usize = 64;
        let (rows, mut pattern, mut is_plain) = (csr.rows(), 0_u64, true);
        let isa = Isa::widest(Kernels::preferred());
        vectorized!(isa, f64, |_simd| for first in (0..rows).step_by(CHUNK) {
            let (start, last) = (csr.span(first).start, rows.min(first + CHUNK) - 1);
            let columns = &csr.columns[start..csr.span(last).end];
            let (mut largest, mut hash, mut descents) = (0, 0_u32, 0_u32);
            for (at, &column) in columns.iter().enumerate() {
                largest = largest.max(column as u32);
                hash = hash.wrapping_add((column as u32).wrapping_mul(at as u32 + 1));
            }
            for (column, next) in columns.iter().zip(columns.get(1..).unwrap_or_default()) {
                descents += u32::from(column >= next);
            }
            let mut ends = 0_u32;
            for span in (first..last + 1).map(|row| csr.span(row)) {
                ends = ends.rotate_left(5) ^ span.end as u32;
                if span.start > start && !span.is_empty() {
                    descents -= u32::from(csr.columns[span.start - 1] >= csr.columns[span.start]);
                }
            }
            is_plain &= descents == 0 && (largest as usize) < rows;
            pattern = (pattern.rotate_left(29) ^ u64::from(hash) ^ u64::from(ends) << 32)
                .wrapping_mul(0x9E37_79B9_7F4A_7C15);
        });
        if !is_plain {
            check_columns(&csr)?;
        }
        Ok(Self { csr, pattern })
    }

    /// The number of rows, and of columns.
    pub fn rows(&self) -> usize {
        self.csr.rows()
    }

    /// A hash of the pattern and of some values, which tells this matrix from most others.
    pub(super) fn fingerprint(&self) -> u64 {
        let values = &self.csr.values;
        sample(values.len(), 1000)
            .fold(self.pattern, |hash, at| hash.rotate_left(7) ^ values[at].to_bits())
    }
}

/// Fails with the first column that is out of range, or twice in its row.
fn check_columns(csr: &Csr<'_>) -> Result<()> {
    let mut last_row = memory::filled(u32::MAX, csr.rows());
    for row in 0..csr.rows() as u32 {
        for &column in csr.row(row as usize).0 {
            if last_row.get_mut(column as usize).is_none_or(|last| replace(last, row) == row) {
                return Err(Error::Input(format!(
                    "row {row} has column {column} twice or out of range: give each of columns 0 to {} at most once",
                    csr.rows() - 1
                )));
            }
        }
    }
    Ok(())
}

/// What is known of a matrix's unknowns. All of it is optional.
///
/// ```
/// # use r3mg_core as r3mg;
/// let points = [[0.0, 0.0], [1.0, 0.0]];
/// let geometry = r3mg::Geometry::default().points(&points).components(&[0, 1, 0, 1]);
/// ```
#[derive(Clone, Copy, Debug, Default)]
pub struct Geometry<'a> {
    pub(super) points: Option<(usize, &'a [f64])>,
    pub(super) components: Option<&'a [u8]>,
    pub(super) near_null: Option<(&'a [f64], Loads)>,
    pub(super) block_size: usize,
    pub(super) keep_points: bool,
}

impl<'a> Geometry<'a> {
    /// One point for each row, or for each block of rows. Without them, points are made up.
    #[must_use]
    pub fn points<const D: usize>(self, points: &'a [[f64; D]]) -> Self {
        self.coordinates(D, points.as_flattened())
    }

    /// Like [`Self::points`], with `dimension` numbers for each point, one point after another.
    #[must_use]
    pub fn coordinates(self, dimension: usize, coordinates: &'a [f64]) -> Self {
        Self { points: Some((dimension, coordinates)), ..self }
    }

    /// For each row of a vector problem, its component, from 0 to 31.
    #[must_use]
    pub fn components(self, components: &'a [u8]) -> Self {
        Self { components: Some(components), ..self }
    }

    /// Vectors of little energy, such as the rigid-body modes, which lie in `values` as `layout` says.
    /// Zero and dependent ones are dropped.
    #[must_use]
    pub fn near_null(self, values: &'a [f64], layout: Loads) -> Self {
        Self { near_null: Some((values, layout)), ..self }
    }

    /// The number of interleaved components, for a vector problem without points or components.
    #[must_use]
    pub fn block_size(self, block_size: usize) -> Self {
        Self { block_size, ..self }
    }

    /// Whether to keep each row's point, for [`Preconditioner::points`](super::Preconditioner::points).
    #[must_use]
    pub fn keep_points(self, keep_points: bool) -> Self {
        Self { keep_points, ..self }
    }
}
