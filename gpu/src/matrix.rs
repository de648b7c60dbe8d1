//! The caller's matrix on a device.

use crate::device::Grid::{Blocks, Threads};
use crate::device::{Address, Buffer, Device, launch};
use crate::error::{Error, Result};
use crate::primitives::Groups;
use crate::vector::Vector;

/// The values that a fingerprint samples.
const SAMPLE: usize = 1000;

/// Row starts or columns, in either width.
pub enum Indices {
    /// They are read in place.
    Short(Buffer<i32>),
    /// They are copied into 32 bits.
    Long(Buffer<i64>),
}

impl Indices {
    fn narrowed(self) -> Result<Buffer<i32>> {
        match self {
            Self::Short(indices) => Ok(indices),
            Self::Long(wide) => {
                let (device, count) = (wide.device(), wide.len());
                let indices = device.unset(count)?;
                launch!(device.setup()?, Threads(count), narrow(count, &wide, &indices))?;
                Ok(indices)
            }
        }
    }

    fn len(&self) -> usize {
        match self {
            Self::Short(indices) => indices.len(),
            Self::Long(indices) => indices.len(),
        }
    }
}

/// Where a matrix of dense blocks has its entries, as `Row` in the kernels reads them.
#[derive(Clone)]
pub(crate) struct Pattern {
    /// The rows and columns of each block.
    pub width: usize,
    pub starts: Buffer<i32>,
    pub columns: Buffer<i32>,
}

impl Pattern {
    pub fn device(&self) -> Device {
        self.starts.device()
    }

    pub fn rows(&self) -> usize {
        self.width * (self.starts.len() - 1)
    }

    pub fn entries(&self) -> usize {
        self.width * self.width * self.columns.len()
    }

    /// The threads that should share each row.
    pub fn lanes(&self) -> usize {
        self.device().lanes(self.entries(), self.rows())
    }

    /// A pattern that outlives the caller's arrays.
    pub fn kept(&self) -> Result<Self> {
        Ok(Self { width: self.width, starts: self.starts.kept()?, columns: self.columns.kept()? })
    }
}

/// A square matrix in compressed rows, whose indices have been checked.
#[derive(Clone)]
pub struct Matrix {
    pub(crate) pattern: Pattern,
    pub(crate) values: Vector,
    /// A hash of the pattern, which tells new values from a new matrix.
    pub pattern_hash: u64,
    /// A hash of the pattern and of some values, which tells this matrix from most others.
    pub fingerprint: u64,
}

impl Matrix {
    /// Row `i` has the `columns` and `values` from `starts[i]` up to `starts[i + 1]`, in any order.
    pub fn new(starts: Indices, columns: Indices, values: Vector) -> Result<Self> {
        let (device, rows, entries) =
            (values.device(), starts.len().saturating_sub(1), values.len());
        if rows.max(entries) >= i32::MAX as usize {
            return Err(Error::TooLarge("entries"));
        } else if starts.len() == 0 || columns.len() != entries {
            return Err(Error::Malformed { rows, entries });
        }
        let (starts, columns) = (starts.narrowed()?, columns.narrowed()?);
        let (blocks, stride) = (device.reducing_blocks(entries), 1 + entries / SAMPLE);
        let partial = device.unset::<u64>(3 * blocks)?;
        launch!(
            device.setup()?,
            Blocks(blocks),
            check(rows, entries, stride, &starts, &columns, &values, &partial)
        )?;
        let add = |sums: [u64; 3], own: &[u64; 3]| [0, 1, 2].map(|k| sums[k].wrapping_add(own[k]));
        let [faults, pattern_hash, sampled] =
            partial.download()?.as_chunks().0.iter().fold([0; 3], add);
        let pattern = Pattern { width: 1, starts, columns };
        match faults {
            0 => Ok(Self { pattern, values, pattern_hash, fingerprint: pattern_hash ^ sampled }),
            _ => Err(Error::Malformed { rows, entries }),
        }
    }

    /// The caller's row starts, columns and values, in place. Its indices have 4 or 8 bytes.
    ///
    /// # Safety
    /// As for [`Device::borrow`], with the lengths that this many rows and entries give.
    pub unsafe fn borrow(
        device: Device,
        [starts, columns, values]: [Address; 3],
        [rows, entries]: [usize; 2],
        index_bytes: usize,
    ) -> Result<Self> {
        // SAFETY: the caller's promise.
        unsafe {
            let indices = |address, len, name| match index_bytes {
                4 => device.borrow(address, len, name).map(Indices::Short),
                _ => device.borrow(address, len, name).map(Indices::Long),
            };
            Self::new(
                indices(starts, rows + 1, "the array of row starts")?,
                indices(columns, entries, "the array of columns")?,
                device.borrow(values, entries, "the array of values")?,
            )
        }
    }

    /// From indices that a kernel has made.
    pub(crate) fn trusted(starts: Buffer<i32>, columns: Buffer<i32>, values: Vector) -> Self {
        let pattern = Pattern { width: 1, starts, columns };
        Self { pattern, values, pattern_hash: 0, fingerprint: 0 }
    }

    /// The device that has it.
    pub fn device(&self) -> Device {
        self.values.device()
    }

    /// The number of rows, and of columns.
    pub fn rows(&self) -> usize {
        self.pattern.rows()
    }

    /// Its row starts, columns and values.
    pub fn arrays(&self) -> (&Buffer<i32>, &Buffer<i32>, &Vector) {
        (&self.pattern.starts, &self.pattern.columns, &self.values)
    }

    /// `y = A x`.
    pub fn multiply(&self, x: &Vector, y: &Vector) -> Result<()> {
        let ((starts, columns, values), rows, lanes) =
            (self.arrays(), self.rows(), self.pattern.lanes());
        assert!(x.len() == rows && y.len() == rows);
        let kernels = self.device().setup()?;
        launch!(
            kernels,
            Threads(rows * lanes),
            multiply(rows, lanes, starts, columns, values, x, y)
        )
    }

    /// Its transpose.
    pub fn transposed(&self) -> Result<Self> {
        let ((starts, columns, values), device, rows) = (self.arrays(), self.device(), self.rows());
        let (entries, by_column) = (values.len(), Groups::from_labels(columns, rows)?);
        let (new_columns, new_values) = (device.unset(entries)?, device.unset(entries)?);
        launch!(
            device.setup()?,
            Threads(entries),
            transpose(rows, entries, &by_column.members, starts, values, &new_columns, &new_values)
        )?;
        Ok(Self::trusted(by_column.starts, new_columns, new_values))
    }
}
