//! The matrix that a Rust program gives the preconditioner.

use crate::error::{Error, Result, catching};
use crate::matrix::simd::{Isa, vectorized};
use crate::matrix::{Csr, Index, Starts, sample};
use crate::memory::{self, Collect};
use crate::options::Kernels;
use crate::solver::{Action, Matrix, Source};
use pulp::bytemuck::cast_slice;
use r3mg_gpu as gpu;
use sprs::{CsMatViewI, SpIndex};
use std::any::TypeId;
use std::borrow::Cow;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A square matrix in compressed rows, checked once. It borrows what it need not convert.
pub struct SparseMatrix<'a> {
    entries: Entries<'a>,
    /// A hash of the pattern, which tells new values from a new matrix.
    pub(super) pattern: u64,
    /// The caller's number for the first row, for messages.
    pub(super) base: usize,
}

impl std::fmt::Debug for SparseMatrix<'_> {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        formatter.debug_struct("SparseMatrix").field("rows", &self.rows()).finish_non_exhaustive()
    }
}

enum Entries<'a> {
    Host(Csr<'a>),
    /// As in [`Matrix::Complex`].
    Complex(Csr<'a>),
    Device(gpu::Matrix),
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
        catching(|| Self::from_parts(converted(starts), converted(columns), values.into(), 0))
    }

    /// Like [`Self::from_csr`], where each of the `values` is a real and an imaginary part.
    ///
    /// Its vectors are complex too, and have two numbers for each row: [`Loads`](crate::Loads) count
    /// those as two rows. Its transpose is the conjugate one. The matrix is copied.
    ///
    /// # Errors
    /// As for that.
    pub fn from_complex_csr<Iptr: SpIndex, I: SpIndex>(
        starts: &[Iptr],
        columns: &[I],
        values: &[[f64; 2]],
    ) -> Result<SparseMatrix<'static>, Error> {
        catching(|| {
            let [real, imaginary] = [0, 1].map(|part| values.iter().map(|own| own[part]).to_vec());
            SparseMatrix::from_csr(starts, columns, &real)?
                .complex(&SparseMatrix::from_csr(starts, columns, &imaginary)?)
        })
    }

    /// This matrix plus i times an `imaginary` one of the same pattern. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn complex(&self, imaginary: &SparseMatrix<'_>) -> Result<SparseMatrix<'static>> {
        let (Entries::Host(r), Entries::Host(s)) = (&self.entries, &imaginary.entries) else {
            unreachable!("the caller has read both on the host")
        };
        assert_eq!(self.pattern, imaginary.pattern);
        let entries = 4 * r.entry_count();
        if entries.max(2 * r.rows()) > i32::MAX as usize {
            return Err(Error::TooLarge("entries"));
        }
        let (mut columns, mut values) = (memory::populated(entries), memory::populated(entries));
        let mut starts = memory::filled(0, 2 * r.rows() + 1);
        for (row, end) in starts[1..].iter_mut().enumerate() {
            let ((own, r), (_, s)) = (r.stored(row / 2), s.stored(row / 2));
            columns.extend(own.iter().flat_map(|&column| [2 * column, 2 * column + 1]));
            values.extend(r.iter().zip(s).flat_map(|(&r, &s)| [[r, -s], [s, r]][row % 2]));
            *end = values.len() as Index;
        }
        let csr = Csr::new(Starts::Short(starts.into()), columns.into(), values.into());
        Ok(SparseMatrix { entries: Entries::Complex(csr), pattern: !self.pattern, base: self.base })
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
                Self::from_parts(starts.to_vec().into(), converted(columns), values.into(), 0)?;
            if by_rows { Ok(stored) } else { stored.transposed() }
        })
    }

    /// Like [`Self::from_csr`], from arrays that it may own. They count from zero, and its messages from
    /// `base`. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn from_parts(
        starts: Cow<'a, [i32]>,
        columns: Cow<'a, [i32]>,
        values: Cow<'a, [f64]>,
        base: usize,
    ) -> Result<Self> {
        let (entries, ends) =
            (values.len(), [starts.first(), starts.last()].map(|end| end.map(|&end| end as usize)));
        if ends != [Some(0), Some(entries)] || !starts.is_sorted() || columns.len() != entries {
            return Err(Error::Input(format!(
                "the row starts do not fit {} columns and {entries} values: give one more start than \
                 rows, ascending from {base} to {}",
                columns.len(),
                entries + base
            )));
        }
        Self::hashed(Csr::new(Starts::Short(starts), columns, values), base)
    }

    /// Checks the columns, and hashes them on the way. Most matrices have sorted rows, which a count
    /// of the places where the columns descend shows at the speed of memory.
    fn hashed(csr: Csr<'a>, base: usize) -> Result<Self> {
        const CHUNK: usize = 64;
        let (rows, mut pattern, mut is_plain) = (csr.rows(), 0_u64, true);
        let isa = Isa::widest(Kernels::preferred());
        vectorized!(isa, f64, |_simd| for first in (0..rows).step_by(CHUNK) {
            let (start, last) = (csr.span(first).start, rows.min(first + CHUNK) - 1);
            let columns = &csr.columns[start..csr.span(last).end];
            let (mut largest, mut descents) = (0, 0_u32);
            for &column in columns {
                largest = largest.max(column as u32);
            }
            for (column, next) in columns.iter().zip(columns.get(1..).unwrap_or_default()) {
                descents += u32::from(column >= next);
            }
            let mut ends = [0; CHUNK];
            for (span, end) in (first..last + 1).map(|row| csr.span(row)).zip(&mut ends) {
                *end = span.end as Index;
                if span.start > start && !span.is_empty() {
                    descents -= u32::from(csr.columns[span.start - 1] >= csr.columns[span.start]);
                }
            }
            is_plain &= descents == 0 && (largest as usize) < rows;
            pattern = xxh3_64_with_seed(cast_slice(&ends), pattern ^ xxh3_64(cast_slice(columns)));
        });
        if !is_plain {
            csr.check_columns(base)?;
        }
        Ok(Self { entries: Entries::Host(csr), pattern, base })
    }

    /// One that lies on a device. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn on_device(matrix: gpu::Matrix) -> Self {
        Self { pattern: matrix.pattern_hash, entries: Entries::Device(matrix), base: 0 }
    }

    /// One on the host that owns its arrays. It is for r3mg's own crates.
    #[doc(hidden)]
    pub fn copied(&self) -> Result<SparseMatrix<'static>> {
        SparseMatrix::hashed(self.copied_rows()?, self.base)
    }

    pub(super) fn copied_rows(&self) -> Result<Csr<'static>> {
        let all = (0..self.rows() as u32).to_vec();
        self.source().on_host(|own| Ok(own.local().block(&all, Some, None)))
    }

    pub(super) fn source(&self) -> Source<'_> {
        match &self.entries {
            Entries::Host(csr) => Source::Host(Matrix::Serial(csr)),
            Entries::Complex(csr) => Source::Host(Matrix::Complex(csr)),
            Entries::Device(matrix) => Source::Device(matrix),
        }
    }

    pub(super) fn action(&self) -> Action<'_> {
        match &self.entries {
            Entries::Host(csr) | Entries::Complex(csr) => Action::Matrix(csr),
            Entries::Device(matrix) => Action::Device(matrix),
        }
    }

    pub(super) fn transposed(&self) -> Result<SparseMatrix<'static>> {
        match &self.entries {
            Entries::Host(csr) | Entries::Complex(csr) => {
                SparseMatrix::hashed(csr.transpose(), self.base)
            }
            Entries::Device(matrix) => Ok(SparseMatrix::on_device(matrix.transposed()?)),
        }
    }

    /// The number of rows, and of columns.
    pub fn rows(&self) -> usize {
        match &self.entries {
            Entries::Host(csr) => csr.rows(),
            Entries::Complex(csr) => csr.rows() / 2,
            Entries::Device(matrix) => matrix.rows(),
        }
    }

    /// Whether its entries are complex.
    pub fn is_complex(&self) -> bool {
        matches!(self.entries, Entries::Complex(_))
    }

    /// Whether it has entries off the diagonal, and all on one side.
    pub(super) fn is_one_triangle(&self) -> bool {
        let Entries::Host(csr) = &self.entries else { return false };
        let (mut lower, mut upper) = (false, false);
        for row in 0..self.rows() {
            for (column, _) in csr.entries(row).filter(|&(_, value)| value != 0.0) {
                (lower, upper) = (lower | (column < row), upper | (column > row));
            }
            if lower && upper {
                break;
            }
        }
        lower != upper
    }

    /// A hash of the pattern and of some values, which tells this matrix from most others.
    pub(super) fn fingerprint(&self) -> u64 {
        let values = match &self.entries {
            Entries::Host(csr) | Entries::Complex(csr) => &csr.values,
            Entries::Device(matrix) => return matrix.fingerprint,
        };
        sample(values.len(), 1000)
            .fold(self.pattern, |hash, at| hash.rotate_left(7) ^ values[at].to_bits())
    }
}
