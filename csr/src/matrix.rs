//! The caller's arrays as the core's matrix: in place where they are in its form, and else a copy.

use crate::boundary::{Outcome, array, count};
use r3mg_core::host::{Collect, memory};
use r3mg_core::{Error, SparseMatrix, Transfer};
use std::ffi::c_void;

/// The header's `r3mg_csr_matrix`.
#[repr(C)]
#[derive(Clone, Copy)]
pub(crate) struct Description {
    pub rows: i64,
    pub entries: i64,
    pub starts: *const c_void,
    pub columns: *const c_void,
    pub values: *const f64,
    pub index_bytes: i32,
    pub base: i32,
    pub triangle: i32,
}

/// What the Fortran module gives as `index_bytes` for arrays that have no one address.
const SCATTERED: i32 = -1;

fn refuse<T>(message: String) -> Outcome<T> {
    Err(Error::Input(message).into())
}

impl Description {
    /// # Safety
    /// The pointers must be null, or to arrays of the lengths given that stay as they are for `'a`.
    pub unsafe fn read<'a>(&self) -> Outcome<SparseMatrix<'a>> {
        let (rows, entries) = (count(self.rows, "rows")?, count(self.entries, "entries")?);
        if self.index_bytes == SCATTERED {
            return refuse("an array of the matrix is not contiguous: give whole arrays, or sections with a stride of 1".into());
        }
        macro_rules! arrays {
            ($index:ty) => {
                // SAFETY: the caller's promise.
                unsafe {
                    let starts = array(self.starts.cast::<$index>(), rows + 1, "starts")?;
                    (
                        starts,
                        array(self.columns.cast::<$index>(), entries, "columns")?,
                        array(self.values, entries, "values")?,
                    )
                }
            };
        }
        match (self.index_bytes, self.base, self.triangle) {
            (4, 0, 0) => {
                let (starts, columns, values) = arrays!(i32);
                self.check_starts(starts)?;
                Ok(SparseMatrix::from_csr(starts, columns, values)?)
            }
            (4, 0 | 1, _) => self.convert(arrays!(i32)),
            (8, 0 | 1, _) => self.convert(arrays!(i64)),
            (4 | 8, base, _) => refuse(format!("the base cannot be {base}: give 0 or 1")),
            (bytes, ..) => refuse(format!("index_bytes cannot be {bytes}: give 4 or 8")),
        }
    }

    /// Likewise, where each value is a real and an imaginary part.
    ///
    /// # Safety
    /// As for [`Self::read`].
    pub unsafe fn read_complex(&self) -> Outcome<SparseMatrix<'static>> {
        // SAFETY: the caller's promise.
        let pairs = unsafe {
            array(self.values.cast::<[f64; 2]>(), count(self.entries, "entries")?, "values")
        }?;
        let parts = [0, 1].map(|part| pairs.iter().map(|pair| pair[part]).to_vec());
        // SAFETY: likewise, and the parts outlive both.
        let [real, imaginary] =
            parts.each_ref().map(|own| unsafe { Self { values: own.as_ptr(), ..*self }.read() });
        Ok(real?.complex(&imaginary?)?)
    }

    /// A copy of a matrix of this `width`.
    ///
    /// # Safety
    /// Likewise.
    pub unsafe fn read_transfer(&self, width: i64) -> Outcome<Transfer> {
        let (rows, entries) = (count(self.rows, "rows")?, count(self.entries, "entries")?);
        let from_zero = |index: i64| index.saturating_sub(self.base.into());
        // SAFETY: the caller's promise.
        let indices = |at: *const c_void, len: usize, name: &str| unsafe {
            match self.index_bytes {
                4 => Ok(array(at.cast::<i32>(), len, name)?
                    .iter()
                    .map(|&own| from_zero(own.into()))
                    .to_vec()),
                8 => Ok(array(at.cast::<i64>(), len, name)?
                    .iter()
                    .map(|&own| from_zero(own))
                    .to_vec()),
                bytes => refuse(format!("index_bytes cannot be {bytes}: give 4 or 8")),
            }
        };
        let (starts, columns) =
            (indices(self.starts, rows + 1, "starts")?, indices(self.columns, entries, "columns")?);
        // SAFETY: likewise.
        let values = unsafe { array(self.values, entries, "values") }?;
        Ok(Transfer::from_csr(&starts, &columns, values, count(width, "columns")?)?)
    }

    /// Starts that do not run from the base to the entries most often show a wrong description.
    fn check_starts<I: Copy + Into<i64>>(&self, starts: &[I]) -> Outcome {
        let [first, last] = [starts[0], starts[starts.len() - 1]].map(Into::into);
        let Self { base, entries, index_bytes, .. } = *self;
        if first == 1 - i64::from(base) && last == entries + first {
            refuse(format!(
                "the row starts count from {first}, but the base is {base}: set base to {first}"
            ))
        } else if first != base.into() || last != entries + first {
            refuse(format!(
                "the row starts run from {first} to {last}, not from {base} to {}: check the entries, the base, \
                 and that index_bytes = {index_bytes} is the size of the integers",
                entries + i64::from(base)
            ))
        } else {
            Ok(())
        }
    }

    fn convert<'a, I: Copy + Into<i64>>(
        &self,
        (starts, columns, values): (&[I], &[I], &'a [f64]),
    ) -> Outcome<SparseMatrix<'a>> {
        self.check_starts(starts)?;
        let base = self.base as usize;
        // An index that does not fit becomes negative, and is refused as such.
        let from_zero =
            |&index: &I| i32::try_from(index.into().saturating_sub(self.base.into())).unwrap_or(-1);
        let (starts, columns) =
            (starts.iter().map(from_zero).to_vec(), columns.iter().map(from_zero).to_vec());
        if self.triangle == 0 {
            return Ok(SparseMatrix::from_parts(
                starts.into(),
                columns.into(),
                values.into(),
                base,
            )?);
        }
        SparseMatrix::from_parts(starts[..].into(), columns[..].into(), values.into(), base)?;
        mirrored(&starts, &columns, values, base)
    }
}

/// The symmetric matrix of which the arrays, already checked, hold one triangle.
fn mirrored(
    starts: &[i32],
    columns: &[i32],
    values: &[f64],
    base: usize,
) -> Outcome<SparseMatrix<'static>> {
    let rows = starts.len() - 1;
    let span = |row: usize| starts[row] as usize..starts[row + 1] as usize;
    let mut next = memory::filled(0_usize, rows + 1);
    for row in 0..rows {
        next[row + 1] += span(row).len();
        for &column in &columns[span(row)] {
            next[column as usize + 1] += usize::from(column as usize != row);
        }
    }
    (0..rows).for_each(|row| next[row + 1] += next[row]);
    let total = count(next[rows] as i64, "entries in both triangles")?;
    let all_starts = next.iter().map(|&start| start as i32).to_vec();
    let (mut all_columns, mut all_values) = (memory::filled(0, total), memory::filled(0.0, total));
    let mut push = |row: usize, column: usize, value: f64| {
        (all_columns[next[row]], all_values[next[row]]) = (column as i32, value);
        next[row] += 1;
    };
    for row in 0..rows {
        for (&column, &value) in columns[span(row)].iter().zip(&values[span(row)]) {
            push(row, column as usize, value);
            if column as usize != row {
                push(column as usize, row, value);
            }
        }
    }
    SparseMatrix::from_parts(all_starts.into(), all_columns.into(), all_values.into(), base)
        .or_else(|_| refuse("both triangles have an entry for one pair of rows: give one triangle, or set triangle to 0".into()))
}
